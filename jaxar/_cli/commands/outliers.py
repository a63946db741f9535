"""`jaxar outliers`."""

from argparse import Namespace

from jaxar._api.base import BaseResult
from jaxar._cli import output
from jaxar._cli.obtaining import obtain


def run(args: Namespace) -> int:
    fit, _ = obtain(args, BaseResult)
    output.write_table(fit.outliers(args.level).to_frame(), args)
    if args.plot:
        output.write_picture(fit.plot(outliers=args.level), args.plot)
    return output.exit_status(fit, args.strict)
