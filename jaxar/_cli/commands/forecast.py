"""`jaxar forecast`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._api.result import Fit, record_of
from jaxar._api.var_result import VarFit, systems_of
from jaxar._cli import flags, output
from jaxar._cli.obtaining import obtain, uncertainty
from jaxar._files import read_table


def run(args: Namespace) -> int:
    fit, _ = obtain(args)
    exog = None if args.future is None else _future(fit, args)
    forecast = fit.forecast(args.horizon, exog=exog, **uncertainty(args))
    frame, extra = forecast.to_frame(args.level), {}
    if args.quantiles:
        quantiles = zip(args.quantiles, forecast.quantile(args.quantiles), strict=True)
        extra |= {f"q{level}": _end_to_end(values) for level, values in quantiles}
    if args.paths:
        paths = enumerate(forecast.paths(args.paths, seed=args.seed), 1)
        extra |= {f"path{number}": _end_to_end(values) for number, values in paths}
    output.write_table(pd.concat([frame, pd.DataFrame(extra, frame.index)], axis=1), args)
    if args.plot:
        history = max(100, 4 * args.horizon)
        figure = fit.plot(horizon=args.horizon, history=history, level=args.level, exog=exog, **uncertainty(args))
        output.write_picture(figure, args.plot)
    return output.exit_status(fit, args.strict)


def _future(fit: Fit | VarFit, args: Namespace) -> Any:
    """The covariates in `--future`: a table for all series, or from a long table one for each."""
    data = (record_of(fit) if isinstance(fit, Fit) else systems_of(fit)).data
    if not (data.terms and data.terms.covariates):
        raise ValueError("--future gives covariates, and this fit has none. Name them with --exog.")
    spelling = flags.given(args, ("na", "time", "id", "dayfirst", "decimal", "encoding", "value_flags"))
    table = read_table(args.future, columns=data.terms.covariates, **spelling)
    roles, headers, by_id = table.origin.roles, table.origin.numbers.sheet.names, {}
    rows = table.frame if roles.times else table.frame[: args.horizon]
    for series, (group, column) in table.origin.series.items():
        by_id.setdefault(roles.ids.names[group], {})[headers[column or 0]] = rows[series]
    frames = {name: pd.DataFrame(columns) for name, columns in by_id.items()}
    if not roles.ids.columns:
        return frames[""]
    names = [str(data.container.name(series)) for series in range(len(data))]
    own = [frames.get(name, frames.get(name.rpartition(":")[0])) for name in names]
    for name in (name for name, frame in zip(names, own, strict=True) if frame is None):
        raise ValueError(f"{args.future} has no rows for {name!r}.")
    return own if data.container.shape else own[0]


def _end_to_end(values: Any) -> np.ndarray:
    """One series after another, as in the rows of `Forecast.to_frame`."""
    return np.ravel(values.T if isinstance(values, pd.DataFrame) else values)
