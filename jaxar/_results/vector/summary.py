"""A vector fit as a table and as text."""

from collections import Counter

import numpy as np
import pandas as pd

from jaxar._models.ar import is_subset
from jaxar._models.status import Status
from jaxar._results.summary import limits, wald
from jaxar._results.vector.record import MOST_FOR_ERRORS, VarRecord

_WIDTH, _MOST_LINES = 72, 120


def title(record: VarRecord) -> str:
    spec = record.spec
    lags = f"VAR with lags {', '.join(map(str, spec.lags))}" if is_subset(spec.lags) else f"VAR({spec.order})"
    systems = f", for {len(record):,} systems" * bool(record.shape)
    transform = f" ({record.options.transform})" * bool(record.options.transform)
    return f"{'Student-t' if spec.family == 't' else 'Gaussian'} {lags} of {spec.series} series{transform}{systems}"


def frame(record: VarRecord, inference: bool) -> pd.DataFrame:
    status, missing = record.estimates.status, np.isnan(record.values).sum((1, 2))
    columns = dict(zip(record.names, record.estimates.parameters.T, strict=True))
    if inference and record.spec.size <= MOST_FOR_ERRORS:
        columns |= {f"se_{name}": own for name, own in zip(record.names, record.errors.T, strict=True)}
    if inference:
        columns |= {
            "log_likelihood": record.likelihoods[:, 0],
            **{name: record.criterion(name) for name in ("aic", "bic")},
        }
    columns |= {
        "observed": record.values[0].size - missing,
        "missing": missing,
        "iterations": record.estimates.iterations,
    }
    columns |= {"converged": status <= Status.NU_AT_BOUND, "status": [Status(own).name.lower() for own in status]}
    index = (
        pd.MultiIndex.from_product(list(map(range, record.shape)))
        if len(record.shape) > 1
        else pd.RangeIndex(len(record), name="system")
    )
    return pd.DataFrame(columns, index)


def _one(record: VarRecord) -> list[str]:
    (value, error), missing, values = (
        record.likelihoods[0],
        np.isnan(record.values).sum(),
        record.estimates.parameters[0],
    )
    iterations = record.estimates.iterations[0]
    lines = [
        f"{record.values.size - missing:,} values observed and {missing:,} missing; {iterations:,} iterations",
        f"log-likelihood {value:.2f}{f' +/- {error:.2f}' * bool(error >= 0.005)}, "
        f"AIC {record.criterion('aic')[0]:.2f}, BIC {record.criterion('bic')[0]:.2f}",
        "-" * _WIDTH,
    ]
    if len(values) > _MOST_LINES:
        return [*lines, f"Its {len(values):,} parameters are in model and to_frame()."]
    columns = np.c_[values, record.errors[0], *limits(record.names, values, wald(record.errors[0], 0.95))]
    table = pd.DataFrame(columns, pd.Index(record.names), pd.Index(["estimate", "std. error", "[2.5%", "97.5%]"]))
    lines += table.to_string(float_format=lambda own: f"{own:.5g}", na_rep="-", col_space=11).splitlines()
    singular = "The data cannot tell some parameters apart, so there are no standard errors."
    return lines + [singular] * bool(np.isnan(record.errors[0]).all())


def text(record: VarRecord) -> str:
    lines = frame(record, False).to_string(max_rows=10, max_cols=8).splitlines() if record.shape else _one(record)
    remarks = [
        f"{count:,} systems: {Status(code).message}." if record.shape else f"Status: {Status(code).message}."
        for code, count in sorted(Counter(record.estimates.status).items())
    ]
    remarks += [f"Shrunk by {record.spec.shrinkage[0]:g} rows' worth."] * bool(record.spec.shrinkage[0])
    return "\n".join([title(record), "=" * _WIDTH, *lines, "-" * _WIDTH, *remarks, *record.data.notes])
