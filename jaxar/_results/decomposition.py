"""A series as the sum of its trend, seasons, covariates and the rest."""

import numpy as np
import pandas as pd

from jaxar._data.data import Data


def decomposed(fitted: Data, series: int, values: np.ndarray, beta: np.ndarray) -> pd.DataFrame:
    """The parts of a series' values, on the fitted scale. The trend holds the level, so that the rest has mean 0."""
    columns = {"trend": np.zeros(len(values))}
    if fitted.terms is not None:
        effects, groups = fitted.dense_design(series) * beta, fitted.terms.groups
        names = sorted(dict.fromkeys(groups.tolist()), key="covariates".__eq__)
        columns |= {name: effects[:, groups == name].sum(1) for name in names}
    rest = values - sum(columns.values())
    level = rest[np.isfinite(rest)].mean() if np.isfinite(rest).any() else np.nan
    index = fitted.container.labels(series, len(values))
    index = index.rename("time") if index.names == [None] else index
    return pd.DataFrame(columns | {"trend": columns["trend"] + level, "rest": rest - level}, index)
