"""`jaxar outliers`."""

from argparse import Namespace

from jaxar._api.base import BaseResult
from jaxar._cli import output
from jaxar._cli.obtaining import obtain


def run(args: Namespace) -> int:
    fit, _ = obtain(args, BaseResult)
    output.write_table(fit.outliers(args.level).to_frame(), args)
    return output.finish(fit, args, lambda: fit.plot(outliers=args.level))
