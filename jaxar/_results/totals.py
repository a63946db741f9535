"""Sums over periods, with the uncertainty that their gaps bring."""

from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.containers import Container
from jaxar._data.seasons import periods_of
from jaxar._models.checks import MAX_DRAWS, count, tails
from jaxar._results.points import points
from jaxar._results.posterior import Posterior
from jaxar._results.warning import warn
from jaxar._runtime.workers import MAX_SEED

# The most values that are drawn at one time.
_HELD = 20_000_000


def totals_by_series(
    posterior: Posterior, period: str | int, level: float, max_gap: Any, draws: int, seed: int | None
) -> list[pd.DataFrame]:
    data, levels, draws = posterior.data, tails(level), count("draws", draws, 2, MAX_DRAWS)
    container, lengths = data.container, [len(data.dense(series)) for series in range(len(data))]
    periods = [periods_of(period, container.labels(series, length)) for series, length in enumerate(lengths)]
    # A t law of logarithms has no mean, and the mean of a root says too little, so there the total is a median.
    exact = posterior.transform in (None, "diff")
    means = points(posterior, "mean", True, max_gap)

    def sums(series: int, rows: np.ndarray) -> np.ndarray:
        summands = posterior.summands(series, rows)
        return np.add.reduceat(np.nan * rows if summands is None else summands, periods[series][1], -1)

    if without := [series for series, mean in enumerate(means) if posterior.summands(series, mean) is None]:
        reason = f"angles and categories do not add up, so {container.describe(without[0])} has no totals"
        if len(without) == len(data):
            raise ValueError(reason)
        warn(f"{reason[0].upper()}{reason[1:]}.")
    size, seed = max(_HELD // sum(lengths), 1), seed if seed is None else count("seed", seed, 0, MAX_SEED)
    seeds, drawn = np.random.default_rng(seed or 0), [[] for _ in lengths]
    for start in range(0, draws, size):
        batch = posterior.draws(
            min(size, draws - start), True, max_gap, False, int(seeds.integers(MAX_SEED)) if start else seed
        )
        for series, rows in enumerate(batch):
            drawn[series].append(sums(series, rows))
    frames = []
    for series, (labels, starts) in enumerate(periods):
        # An infinite reading leaves its period without an interval.
        with np.errstate(invalid="ignore"):
            lower, upper, median = np.quantile(np.vstack(drawn[series]), [*levels, 0.5], 0)
        total = sums(series, means[series]) if exact else median
        shares = np.add.reduceat(1.0 * np.isnan(data.exact(series)), starts) / np.diff(starts, append=lengths[series])
        columns = {
            "total": total,
            "lower": np.minimum(lower, total),
            "upper": np.maximum(upper, total),
            "filled": shares,
        }
        frames.append(pd.DataFrame(columns, labels.rename("time") if labels.names == [None] else labels))
    return frames


def table_of_totals(container: Container, frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The totals of all the series side by side."""
    if not container.shape:
        return frames[0]
    names = container.series_index().to_flat_index()
    table = pd.concat(frames, axis=1, sort=True)
    table.columns = pd.MultiIndex.from_product([names, frames[0].columns], names=["series", None])
    return table if container.library == "pandas" else flattened(table)


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """The totals under plain names, such as rain_lower."""
    return table.set_axis([f"{name}_{part}" for name, part in table], axis=1) if table.columns.nlevels > 1 else table
