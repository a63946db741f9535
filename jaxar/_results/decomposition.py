"""A series as the sum of its trend, seasons, covariates and the rest."""

import numpy as np
import pandas as pd

from jaxar._results.record import FitRecord


def parts(record: FitRecord, series: int) -> pd.DataFrame:
    """On the fitted scale. The trend holds the level, so that the rest has mean 0."""
    data, spec, values = record.fitted, record.widest, record.fitted.dense(series)
    columns = {"trend": np.zeros(len(values))}
    if data.terms is not None:
        each, groups = (
            data.dense_design(series) * record.parameters[series, 1 + spec.order :][: spec.terms],
            data.terms.groups,
        )
        columns |= {
            name: each[:, groups == name].sum(1)
            for name in sorted(dict.fromkeys(groups.tolist()), key="covariates".__eq__)
        }
    rest = values - sum(columns.values()) + 0 * record.parameters[series, 0]
    level = rest[np.isfinite(rest)].mean() if np.isfinite(rest).any() else np.nan
    index = data.container.labels(series, len(values))
    index = index.rename("time") if index.names == [None] else index
    return pd.DataFrame(columns | {"trend": columns["trend"] + level, "rest": rest - level}, index)
