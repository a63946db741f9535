"""`jaxar fill`."""

from argparse import Namespace
from typing import Any

import jaxar
from jaxar._api.auto import Auto
from jaxar._api.base import posterior_of
from jaxar._auto.facts import Facts
from jaxar._cli import flags, output
from jaxar._cli.cubes import CubeSource
from jaxar._cli.filled import check_causal, write_fills
from jaxar._cli.messages import Exit, say
from jaxar._cli.records import print_json
from jaxar._cli.source import Source, is_saved, load
from jaxar._files import write_frame
from jaxar._files.atomic import write_bytes
from jaxar._files.cubes import names_cube
from jaxar._results.totals import flattened
from jaxar._version import __version__

_SEARCH = ("seasons", "bounds", "kind", "joint", "exog", "holidays")


def run(args: Namespace) -> int:
    if args.no_seasons and args.seasons:
        raise ValueError("--seasons and --no-seasons do not go together.")
    check_causal(args)
    options = flags.model_options(args, _SEARCH) | ({"seasons": None} if args.no_seasons else {})
    options |= {"kind": _kinds(args.kind)} if args.kind else {}
    if args.totals and (args.mark or args.draws or not args.edges or names_cube(args.output)):
        raise ValueError("--totals writes a table of sums. It takes no --mark, --draws or --no-edges, and is no cube.")
    if args.totals and args.decimals is not None:
        raise ValueError("--decimals rounds fills, and --totals writes none.")
    source = None if is_saved(args) else Source.read(args, "co2.csv")
    if isinstance(source, Source):
        options = _for_table(source, options)
    more = args.save or args.plot or args.mark or args.level or args.draws or args.strict or args.statistic == "mean"
    more = more or args.causal or args.assess or args.report or args.json
    if isinstance(source, CubeSource) and names_cube(args.output) and not more:
        # Where only the fills are wanted, they go from cube to cube a chunk at a time.
        options |= flags.given(args, ("edges", "max_gap", "decimals"))
        source.write(source.call(jaxar.fill, args, **options), args.output)
        return Exit.DONE
    best = load(args, Auto, _SEARCH) if source is None else source.with_step(source.call(jaxar.auto, args, **options))
    if args.save:
        best.save(args.save)
    for line in filter(None, str(best).splitlines()):
        say("note", line)
    _give_account(best, getattr(source, "notes", ()), args)
    if not args.totals:
        return write_fills(best, source, args, args.statistic)
    if args.output or not (args.json or args.assess):
        write_frame(flattened(best.totals(args.totals, args.level or 0.9, max_gap=args.max_gap)), args.output)
    return output.finish(best, args, lambda: best.plot(level=args.level or 0.9, max_gap=args.max_gap))


def _give_account(best: Auto, notes: tuple[str, ...], args: Namespace) -> None:
    """Write any report, and print any JSON or else assessment."""
    posterior, level, facts = posterior_of(best), args.level or 0.9, None
    if args.report or args.json:
        facts = Facts.of(posterior, tuple(dict.fromkeys((*notes, *best.notes))), level, args.totals, args.max_gap)
    if facts and args.report:
        from jaxar._plots.page import page_of

        write_bytes(page_of(posterior, facts, args.max_gap).encode(), args.report)
    if facts and args.json:
        print_json({"version": __version__} | facts.plain())
    elif args.assess:
        write_frame((facts.assessment if facts else best.assess(level)).set_index("series"), None)


def _kinds(given: list[str]) -> str | dict[str, str]:
    pairs = [text.rpartition("=") for text in given]
    if len(given) > 1 and not all(equals for _, equals, _ in pairs):
        raise ValueError("Give --kind once for all the series, or as SERIES=KIND for each.")
    return {name: kind for name, _, kind in pairs} if pairs[0][1] else given[0]


def _for_table(source: Source, options: dict[str, Any]) -> dict[str, Any]:
    """The options with the columns that bound the fills. Series that span different rows may be neighbours too."""
    if len(set(map(str, source.spans))) > 1:
        options = {"joint": True} | options
    frame, ends = source.table.frame, options.get("bounds", ())
    for name in (end for end in ends if isinstance(end, str) and end not in frame):
        raise ValueError(f"--bounds names {name!r}, which is no number, and no series that was read from the file.")
    return options | ({"bounds": tuple(frame[end] if isinstance(end, str) else end for end in ends)} if ends else {})
