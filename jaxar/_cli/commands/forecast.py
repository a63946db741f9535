"""`jaxar forecast`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._cli import output
from jaxar._cli.source import obtain


def run(args: Namespace) -> int:
    fit, _ = obtain(args)
    forecast = fit.forecast(args.horizon, parameter_uncertainty=args.parameter_uncertainty)
    frame, extra = forecast.to_frame(args.level), {}
    if args.quantiles:
        quantiles = zip(args.quantiles, forecast.quantile(args.quantiles), strict=True)
        extra |= {f"q{level}": _end_to_end(values) for level, values in quantiles}
    if args.paths:
        paths = enumerate(forecast.paths(args.paths, seed=args.seed), 1)
        extra |= {f"path{number}": _end_to_end(values) for number, values in paths}
    output.write_table(pd.concat([frame, pd.DataFrame(extra, frame.index)], axis=1), args)
    if args.plot:
        figure = fit.plot(
            "forecast",
            horizon=args.horizon,
            level=args.level,
            parameter_uncertainty=args.parameter_uncertainty,
        )
        output.write_picture(figure, args.plot)
    return output.exit_status(fit, args.strict)


def _end_to_end(values: Any) -> np.ndarray:
    """One series after another, as in the rows of `Forecast.to_frame`."""
    return np.ravel(values.T if isinstance(values, pd.DataFrame) else values)
