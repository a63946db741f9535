"""`jaxar fit`."""

from argparse import Namespace

from jaxar._api.base import posterior_of
from jaxar._cli import output, records
from jaxar._cli.obtaining import obtain
from jaxar._files import write_frame
from jaxar._files.cubes import names_cube, write_cube


def run(args: Namespace) -> int:
    if args.plot_kind and not args.plot:
        raise ValueError("--plot-kind goes with --plot FILE.")
    fit, source = obtain(args)
    if names_cube(args.output) and posterior_of(fit).data.container.cube:
        write_cube(fit.to_xarray(), args.output)
    elif args.output:
        write_frame(fit.to_frame(), args.output)
    records.print_result(fit, args, lambda: records.of_fit(fit, source.notes if source else ()))
    return output.finish(fit, args, lambda: fit.plot(args.plot_kind or "series"))
