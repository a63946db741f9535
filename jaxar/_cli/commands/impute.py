"""`jaxar impute`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxar._api.result import Fit, laws_of, record_of
from jaxar._cli import output
from jaxar._cli.messages import say
from jaxar._cli.source import Source, obtain
from jaxar._files import write_filled, write_frame
from jaxar._models.checks import tails
from jaxar._results import filling

Columns = dict[str, list[np.ndarray]]
"""For each column of the result, an array for each series."""


def run(args: Namespace) -> int:
    if args.parameter_uncertainty and not (args.level or args.draws or args.plot):
        raise ValueError("--parameter-uncertainty widens intervals and draws. Add --level or --draws.")
    fit, source = obtain(args)
    filled, extra = filling.impute(laws_of(fit), args.statistic or "mean", args.edges), _extra(fit, args)
    if source is None:
        write_frame(_stacked(fit, {"value": filled, **extra}), args.output)
    else:
        _rewrite(source, fit, filled, extra, args)
    _report(fit, filled)
    if args.plot:
        figure = fit.plot(level=args.level or 0.95, edges=args.edges, parameter_uncertainty=args.parameter_uncertainty)
        output.write_picture(figure, args.plot)
    return output.exit_status(fit, args.strict)


def _extra(fit: Fit, args: Namespace) -> Columns:
    extra = {}
    if args.level:
        limits = filling.summary(laws_of(fit), tails(args.level), args.edges, args.parameter_uncertainty)
        extra = {"lower": [rows[1] for rows in limits], "upper": [rows[2] for rows in limits]}
    if args.draws:
        draws = filling.sample(laws_of(fit), args.draws, args.edges, args.parameter_uncertainty, args.seed)
        extra |= {f"draw{draw + 1}": [rows[draw] for rows in draws] for draw in range(args.draws)}
    return extra


def _rewrite(source: Source, fit: Fit, filled: list[np.ndarray], extra: Columns, args: Namespace) -> None:
    # The fit's own data has gaps where spikes were dropped, so that their cells are written anew.
    table = replace(source.table, frame=source.on_grid(record_of(fit).data.values))
    frames = {key: source.on_grid(series) for key, series in extra.items()}
    write_filled(
        table,
        source.on_grid(filled).fillna(source.table.frame),
        None if args.output == "-" else args.output,
        extra=frames,
        overwrite_input=args.overwrite,
    )


def _stacked(fit: Fit, columns: Columns) -> pd.DataFrame:
    """A saved fit has no file to keep the look of."""
    container, frames = record_of(fit).data.container, []
    for series, values in enumerate(columns["value"]):
        index = container.labels(series, len(values))
        index = index.rename("time") if index.names == [None] else index
        frames.append(pd.DataFrame({key: own[series] for key, own in columns.items()}, index))
    return container.stacked(frames)


def _report(fit: Fit, filled: list[np.ndarray]) -> None:
    usable = laws_of(fit).orders()
    gaps = sum(int(np.isnan(record_of(fit).data.dense(series)).sum()) for series in usable)
    left = sum(int(np.isnan(filled[series]).sum()) for series in usable)
    rest = f", and left {left:,} at the start or end, which --edges fills" if left else ""
    say("note", f"Filled {gaps - left:,} missing {'value' if gaps - left == 1 else 'values'}{rest}.")
