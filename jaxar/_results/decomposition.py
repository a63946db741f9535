"""A series as the sum of its trend, seasons, covariates and the rest."""

import numpy as np
import pandas as pd

from jaxar._results.filling import completed
from jaxar._results.gap_laws import GapLaws
from jaxar._results.record import FitRecord


def parts(laws: GapLaws) -> list[pd.DataFrame]:
    """For each series. A censored value stands at its mean."""
    return [_parts(laws.assessment.record, *own) for own in enumerate(completed(laws, drawn=False))]


def _parts(record: FitRecord, series: int, values: np.ndarray) -> pd.DataFrame:
    """On the fitted scale, as `values` are. The trend holds the level, so that the rest has mean 0."""
    data, spec = record.fitted, record.widest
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
