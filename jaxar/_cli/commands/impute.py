"""`jaxar impute`."""

from argparse import Namespace

from jaxar._cli.filled import check_causal, write_fills
from jaxar._cli.obtaining import obtain


def run(args: Namespace) -> int:
    if args.parameter_uncertainty and not (args.level or args.draws or args.plot):
        raise ValueError("--parameter-uncertainty widens intervals and draws. Add --level or --draws.")
    check_causal(args)
    fit, source = obtain(args)
    return write_fills(fit, source, args, args.statistic or "mean", args.parameter_uncertainty)
