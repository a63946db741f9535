"""`jaxar impute`."""

from argparse import Namespace

from jaxar._api.result import laws_of
from jaxar._cli import output
from jaxar._cli.filled import deliver, named_draws
from jaxar._cli.source import obtain
from jaxar._models.checks import tails
from jaxar._results import filling


def run(args: Namespace) -> int:
    if args.parameter_uncertainty and not (args.level or args.draws or args.plot):
        raise ValueError("--parameter-uncertainty widens intervals and draws. Add --level or --draws.")
    fit, source = obtain(args)
    laws, extra = laws_of(fit), {}
    filled = filling.impute(laws, args.statistic or "mean", args.edges, args.max_gap)
    if args.level:
        limits = filling.summary(laws, tails(args.level), args.edges, args.parameter_uncertainty)
        extra = {"lower": [rows[1] for rows in limits], "upper": [rows[2] for rows in limits]}
    if args.draws:
        extra |= named_draws(filling.sample(laws, args.draws, args.edges, args.parameter_uncertainty, args.seed))
    extra = {key: filling.leave_gaps(laws.data, own, args.max_gap) for key, own in extra.items()}
    deliver(laws.data, source, filled, extra, laws.orders(), args)
    if args.plot:
        figure = fit.plot(level=args.level or 0.95, edges=args.edges, parameter_uncertainty=args.parameter_uncertainty)
        output.write_picture(figure, args.plot)
    return output.exit_status(fit, args.strict)
