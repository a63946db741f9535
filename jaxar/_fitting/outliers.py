"""Residuals and outliers, from each value's prediction given those before it."""

from typing import Any

import numpy as np
import pandas as pd

from jaxar._fitting.filling import Filler
from jaxar._fitting.summary import tails
from jaxar._kernels.particles import Prediction

# The log of the likelihood ratio that it takes to call an outlier a spike or a shock.
_EVIDENCE = 2.0


def residuals(filler: Filler, standardized: bool) -> list[np.ndarray]:
    from scipy.special import ndtri  # Slow to import, and a fit does not need it.

    series, restore = filler.observed_spans()

    def of(levels: np.ndarray, prediction: Prediction) -> np.ndarray:
        if not standardized:
            return np.asarray(levels - prediction.mean)
        smaller = np.maximum(np.minimum(prediction.below, prediction.above), np.finfo(float).tiny)
        return np.where(prediction.below < prediction.above, ndtri(smaller), -ndtri(smaller))

    return restore({member: of(series[member], own) for member, own in filler.one_step(series).items()})


class Outliers:
    """Tail probabilities, and a verdict on the observations that are improbable. Made by `Fit.outliers`.

    A *spike* is a one-off: what follows is better predicted without it. A *shock* lasts: what follows
    carries on from it. Where what follows cannot tell, as at the last observation, an outlier is neither.
    """

    def __init__(self, filler: Filler, level: float, *per_series: list[np.ndarray]) -> None:
        self.level, self._filler = level, filler
        self._probabilities, self._expected, self._evidence = per_series
        self._spikes = [evidence > _EVIDENCE for evidence in self._evidence]
        self._shocks = [evidence < -_EVIDENCE for evidence in self._evidence]

    @property
    def probability(self) -> Any:
        """The two-sided chance of a value as far out, given those before it but for the spikes."""
        return self._filler.data.form.wrap(self._probabilities)

    @property
    def spike(self) -> Any:
        return self._filler.data.form.wrap(self._spikes)

    @property
    def shock(self) -> Any:
        return self._filler.data.form.wrap(self._shocks)

    def to_frame(self) -> Any:
        """The observations under `level`, the least probable of each series first."""
        data, frames = self._filler.data, []
        for series, probabilities in enumerate(self._probabilities):
            found = np.flatnonzero(probabilities < self.level)
            values, expected = data.dense(series), self._expected[series]
            found = found[np.lexsort((-np.abs(values - expected)[found], probabilities[found]))]
            kinds = np.select([self._spikes[series][found], self._shocks[series][found]], ["spike", "shock"], "unclear")
            columns = {
                "value": values[found],
                "expected": expected[found],
                "probability": probabilities[found],
                "kind": kinds,
            }
            index = data.form.labels(series, len(values))[found]
            frames.append(pd.DataFrame(columns, index.rename(index.name or "time")))
        return data.form.table(data.form.stacked(frames))

    def __repr__(self) -> str:
        spikes, shocks = (sum(int(own.sum()) for own in flags) for flags in (self._spikes, self._shocks))
        return f"<jaxar.Outliers: {spikes:,} spikes and {shocks:,} shocks under {self.level:g}>"

    def __str__(self) -> str:
        return str(self.to_frame())


class _Search:
    """One series, with its spikes taken out as they are found.

    A spike makes the values after it look improbable too. So suspects are tried in time order, and each
    round tries only those that are clear of the one before.
    """

    def __init__(self, levels: np.ndarray, order: int, level: float, prediction: Prediction) -> None:
        self.levels, self.order, self.level = levels.copy(), order, level
        self.probability, self.expected, self.evidence = np.full((3, len(levels)), np.nan)
        self.update(prediction)

    def update(self, prediction: Prediction) -> None:
        self.prediction, kept = prediction, ~np.isnan(self.levels)
        pending = kept & np.isnan(self.evidence)
        self.probability[pending] = np.minimum(2 * np.minimum(prediction.below, prediction.above), 1)[pending]
        self.expected[pending] = prediction.mean[pending]
        self.observed = np.flatnonzero(kept)
        ranks = np.flatnonzero((pending & (self.probability < self.level))[self.observed])
        self.suspects = ranks[np.diff(ranks, prepend=-self.order - 1) > self.order]

    def without_suspects(self) -> np.ndarray:
        levels = self.levels.copy()
        levels[self.observed[self.suspects]] = np.nan
        return levels

    def judge(self, without: Prediction) -> None:
        gains = np.nan_to_num(without.log_density - self.prediction.log_density)
        for rank in self.suspects:
            # With no lags, nothing can last.
            after = self.observed[rank + 1 : rank + 1 + self.order]
            self.evidence[self.observed[rank]] = gains[after].sum() if self.order else np.inf
        self.levels[self.evidence > _EVIDENCE] = np.nan


def find_outliers(filler: Filler, level: float) -> Outliers:
    tails(level)
    (series, restore), orders = filler.observed_spans(), filler.orders()
    searches = {
        member: _Search(series[member], orders[member], level, own) for member, own in filler.one_step(series).items()
    }
    while open_ := {member: search for member, search in searches.items() if len(search.suspects)}:
        for member, without in filler.one_step(
            {member: own.without_suspects() for member, own in open_.items()}
        ).items():
            open_[member].judge(without)
        for member, prediction in filler.one_step({member: own.levels for member, own in open_.items()}).items():
            open_[member].update(prediction)
    probabilities, expected, evidence = (
        restore({member: getattr(search, name) for member, search in searches.items()})
        for name in ("probability", "expected", "evidence")
    )
    return Outliers(filler, level, probabilities, [filler.transform.undo(own) for own in expected], evidence)
