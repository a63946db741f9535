"""The one value that fills each gap: what the law gives, or gave before rows were appended, and perhaps rounded."""

import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from jaxar._data.gaps import leave_gaps, longest_gaps
from jaxar._models.checks import count
from jaxar._results.ask import check_statistic
from jaxar._results.posterior import Posterior

Decimals = int | Literal["auto"] | None

# A number of more digits than this was not rounded.
_MOST_DIGITS = 11
_STATISTICS = ("mean", "median")


def check_decimals(decimals: Decimals) -> None:
    if decimals is not None and not (isinstance(decimals, str) and decimals == "auto"):
        count("decimals, unless it is 'auto',", decimals, 0, 15)  # pyright: ignore[reportArgumentType]


def points(
    posterior: Posterior, statistic: str, edges: bool, max_gap: Any, causal: bool = False, decimals: Decimals = None
) -> list[np.ndarray]:
    """Each series with its gaps filled."""
    data, median = posterior.data, bool(check_statistic(statistic))
    check_decimals(decimals)
    longest_gaps(data, max_gap)
    if causal:
        filled = leave_gaps(data, posterior.causal(median), max_gap, edges)
    else:
        filled = posterior.point(statistic, edges, max_gap)
        for series, rows in data.settled.items():
            early, settled = filled[series][: rows.shape[1]], rows[int(median)]
            np.copyto(early, settled, where=~np.isnan(early) & ~np.isnan(settled))
    for series, values in enumerate(filled) if decimals is not None else ():
        gaps = np.isnan(exact := data.exact(series))
        if (places := _decimals_of(exact[np.isfinite(exact)]) if decimals == "auto" else decimals) is not None:
            values[gaps] = _rounded(values, int(places), *posterior.limits(series))[gaps]
    return filled


def _decimals_of(values: np.ndarray) -> int | None:
    """The fewest decimals that spell all these values, be they of single precision, or None if they are not rounded."""
    with np.errstate(over="ignore", invalid="ignore"):
        digits = int(np.log10(np.abs(values).max(initial=1e-9))) + 1
        for places in range(max(_MOST_DIGITS - digits, 0) + 1 if len(values) else 0):
            rounded = np.round(values, places)
            if np.allclose(rounded, values, 1e-13, 0) or np.array_equal(rounded.astype(np.float32), values):
                return places
    return None


def _rounded(values: np.ndarray, places: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The nearest numbers with these decimals within the limits. A value stays as it is if there is none."""
    near = np.round(values, places)
    near = np.round(near + ((near < low) * 1.0 - (near > high)) / 10**places, places)
    return np.where((near < low) | (near > high), values, near) + 0.0


def with_settled(record: Any, earlier: Posterior) -> Any:
    """The record of longer series, whose gaps keep their earlier fills if a value had already closed them."""
    data, settled = earlier.data, {}
    ends = {series: np.flatnonzero(~np.isnan(data.dense(series))).max(initial=-1) + 1 for series in earlier.lags()}
    closed = {series: np.isnan(data.exact(series)[:end]) for series, end in ends.items()}
    leading = any(np.isnan(data.dense(series)[:1]).any() for series in closed)
    # A fit's chains differ with the edges, and it is the default that is to stay.
    for edges in (False, True)[: 1 + leading] if any(gaps.any() for gaps in closed.values()) else ():
        with warnings.catch_warnings(action="ignore"):
            fills = [points(earlier, statistic, edges, None) for statistic in _STATISTICS]
        for series, gaps in closed.items():
            rows = np.where(gaps, [filled[series][: len(gaps)] for filled in fills], np.nan)
            settled[series] = np.where(np.isnan(inner := settled.get(series, rows)), rows, inner)
    return replace(record, data=replace(record.data, settled=settled))
