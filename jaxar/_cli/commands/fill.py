"""`jaxar fill`."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

import jaxar
from jaxar._api.auto import Auto, findings_of
from jaxar._auto import laws
from jaxar._auto.record import AutoRecord
from jaxar._cli import flags, output
from jaxar._cli.cubes import CubeSource
from jaxar._cli.filled import deliver, named_draws
from jaxar._cli.messages import Exit, say
from jaxar._cli.source import Source, is_saved, load, relabelled
from jaxar._files.cubes import holds_cube, names_cube
from jaxar._models.checks import tails

_SEARCH = ("seasons", "bounds", "joint", "exog")


def _obtain(args: Namespace) -> tuple[AutoRecord, Any]:
    if is_saved(args):
        return load(args, AutoRecord, _SEARCH), None
    source = Source.read(args, "co2.csv")
    record = findings_of(source.call(jaxar.auto, args, **_options(args)))
    if isinstance(source, Source):
        record = replace(record, data=relabelled(record.data, step=source.table.step))
    return record, source


def _options(args: Namespace) -> dict[str, Any]:
    return flags.model_options(args, _SEARCH) | ({"seasons": None} if args.no_seasons else {})


def _stream(args: Namespace) -> int:
    """From cube to cube a chunk at a time, which serves where only the fills are wanted."""
    source = CubeSource.read(args)
    filled = source.call(jaxar.fill, args, edges=args.edges, max_gap=args.max_gap, **_options(args))
    source.write(filled, args.output)
    return Exit.DONE


def run(args: Namespace) -> int:
    if args.no_seasons and args.seasons:
        raise ValueError("--seasons and --no-seasons do not go together.")
    more = args.save or args.plot or args.mark or args.level or args.draws or args.strict
    if holds_cube(args.file) and names_cube(args.output) and not more:
        return _stream(args)
    record, source = _obtain(args)
    best, data, extra = Auto(record), record.data, {}
    if args.save:
        best.save(args.save)
    filled = [own[0] for own in laws.fills(record, args.edges, args.max_gap)]
    marks = [np.isnan(data.exact(series)) & ~np.isnan(own) for series, own in enumerate(filled)]
    if args.mark:
        extra["filled"] = [own * 1.0 for own in marks]
    if args.level:
        limits = laws.fills(record, args.edges, args.max_gap, laws.at_levels(tails(args.level)), 2)
        extra |= {"lower": [rows[0] for rows in limits], "upper": [rows[1] for rows in limits]}
    if args.draws:
        chances = laws.at_random(record, args.draws, args.seed, sum(map(len, data.values)))
        extra |= named_draws(laws.fills(record, args.edges, args.max_gap, chances, args.draws))
    for line in filter(None, str(best).splitlines()):
        say("note", line)
    deliver(data, source, filled, extra, record.blends, args)
    if args.plot:
        output.write_picture(best.plot(level=args.level or 0.95, edges=args.edges, max_gap=args.max_gap), args.plot)
    return Exit.SOME_FAILED if args.strict and len(record.blends) < len(data) else Exit.DONE
