"""`jaxar fill`."""

from argparse import Namespace
from typing import Any

import jaxar
from jaxar._api.auto import Auto
from jaxar._cli import flags, output
from jaxar._cli.cubes import CubeSource
from jaxar._cli.filled import write_fills
from jaxar._cli.messages import Exit, say
from jaxar._cli.source import Source, is_saved, load
from jaxar._files.cubes import holds_cube, names_cube

_SEARCH = ("seasons", "bounds", "joint", "exog")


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
    source = None if is_saved(args) else Source.read(args, "co2.csv")
    best = (
        load(args, Auto, _SEARCH)
        if source is None
        else source.with_step(source.call(jaxar.auto, args, **_options(args)))
    )
    if args.save:
        best.save(args.save)
    for line in filter(None, str(best).splitlines()):
        say("note", line)
    write_fills(best, source, args, "median")
    return output.exit_status(best, args.strict)
