"""`jaxar fill`."""

from argparse import Namespace

import jaxar
from jaxar._api.auto import Auto
from jaxar._cli import flags
from jaxar._cli.cubes import CubeSource
from jaxar._cli.filled import write_fills
from jaxar._cli.messages import Exit, say
from jaxar._cli.source import Source, is_saved, load
from jaxar._files.cubes import names_cube

_SEARCH = ("seasons", "bounds", "joint", "exog")


def run(args: Namespace) -> int:
    if args.no_seasons and args.seasons:
        raise ValueError("--seasons and --no-seasons do not go together.")
    options = flags.model_options(args, _SEARCH) | ({"seasons": None} if args.no_seasons else {})
    source = None if is_saved(args) else Source.read(args, "co2.csv")
    more = args.save or args.plot or args.mark or args.level or args.draws or args.strict
    if isinstance(source, CubeSource) and names_cube(args.output) and not more:
        # Where only the fills are wanted, they go from cube to cube a chunk at a time.
        source.write(source.call(jaxar.fill, args, edges=args.edges, max_gap=args.max_gap, **options), args.output)
        return Exit.DONE
    best = load(args, Auto, _SEARCH) if source is None else source.with_step(source.call(jaxar.auto, args, **options))
    if args.save:
        best.save(args.save)
    for line in filter(None, str(best).splitlines()):
        say("note", line)
    return write_fills(best, source, args, "median")
