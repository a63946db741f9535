"""`jaxar impute`."""

from argparse import Namespace
from functools import partial

from jaxar._api.result import laws_of
from jaxar._api.var_result import VarFit, systems_of
from jaxar._cli import output
from jaxar._cli.filled import deliver, named_draws
from jaxar._cli.obtaining import obtain, uncertainty
from jaxar._models.checks import tails
from jaxar._results import filling
from jaxar._results.vector import laws as vector


def run(args: Namespace) -> int:
    if args.parameter_uncertainty and not (args.level or args.draws or args.plot):
        raise ValueError("--parameter-uncertainty widens intervals and draws. Add --level or --draws.")
    fit, source = obtain(args)
    statistic, extra = args.statistic or "mean", {}
    if isinstance(fit, VarFit):
        record = systems_of(fit)
        data, usable = record.data, [series for system in record.usable for series in record.members(system)]
        fills = partial(vector.fills, record, edges=args.edges, max_gap=args.max_gap)
        filled = [rows[-1] for rows in fills(vector.Ask.summary(filling.check_statistic(statistic)))]
        limits = args.level and fills(vector.Ask.summary(tails(args.level)))
        draws = args.draws and fills(vector.Ask.draws(record, args.draws, args.seed, record.values.shape[2]))
    else:
        laws, how = laws_of(fit), (args.edges, args.parameter_uncertainty)
        data, usable, filled = laws.data, laws.orders(), filling.impute(laws, statistic, args.edges, args.max_gap)
        limits = args.level and filling.leave_gaps(data, filling.summary(laws, tails(args.level), *how), args.max_gap)
        draws = args.draws and filling.leave_gaps(data, filling.sample(laws, args.draws, *how, args.seed), args.max_gap)
    if limits:
        extra = {"lower": [rows[1] for rows in limits], "upper": [rows[2] for rows in limits]}
    deliver(data, source, filled, extra | (named_draws(draws) if draws else {}), usable, args)
    if args.plot:
        output.write_picture(fit.plot(level=args.level or 0.95, edges=args.edges, **uncertainty(args)), args.plot)
    return output.exit_status(fit, args.strict)
