"""Each value's prediction from those before it, and the residuals that follow."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.

from jaxar._data.data import Data
from jaxar._engines.packed.particles import Prediction
from jaxar._results.ask import BySeries


class Steps(NamedTuple):
    """The series of a result on the scale of their models, and a way to predict them one step at a time."""

    data: Data
    levels: BySeries
    """Each series that has a model, without its regression."""
    predict: Callable[[BySeries, BySeries], Mapping[int, Prediction]]
    """Predicts the series of its first argument. The second has the values of all, for a model that couples them."""
    restore: Callable[[int, np.ndarray], np.ndarray]
    """Takes the levels at all of a series' times to the user's scale."""
    spans: Mapping[int, slice] = {}
    """The times that each of `levels` covers, if not all."""
    all_limits: Mapping[int, np.ndarray] = {}
    """The limits of each censored series about its levels."""
    presamples: Mapping[int, int] = {}
    """How many first values are predicted from a prior alone, and so have no residual."""
    forgetful: Collection[int] | None = None
    """The series whose models carry next to nothing forward, or None if the models cannot be run backwards."""
    coupled: bool = False
    """Whether one series' values bear on the predictions of others."""
    seed: int = 0
    """The seed of each censored value's random place within its limits."""

    def placed(self, results: BySeries, *shape: int, blank: Any = np.nan) -> list[np.ndarray]:
        """An array over all the times of each series, from results over the times of `levels`."""
        whole = [np.full((*shape, len(self.data.dense(series))), blank) for series in range(len(self.data))]
        for series, values in results.items():
            whole[series][..., self.spans.get(series, slice(None))] = values
        return whole

    def restored(self, whole: list[np.ndarray]) -> list[np.ndarray]:
        return [self.restore(series, rows) if series in self.levels else rows for series, rows in enumerate(whole)]

    def residuals(self, standardized: bool) -> list[np.ndarray]:
        found = {}
        for series, prediction in self.predict(self.levels, self.levels).items():
            limits = self.all_limits.get(series, np.zeros((1, 2)))
            errors = np.where(np.isinf(limits).any(1), np.nan, self.levels[series] - prediction.mean)
            found[series] = _normal_scores(prediction, limits, self.seed) if standardized else errors
            found[series][: self.presamples.get(series, 0)] = np.nan
        return self.placed(found)


def _normal_scores(prediction: Prediction, limits: np.ndarray, seed: int) -> np.ndarray:
    # A random place within a censored value's limits keeps the scores normal (Dunn and Smyth, 1996).
    share = np.random.default_rng(seed).random(len(limits))
    within = limits.any(1) * np.maximum(prediction.below + prediction.above - 1, 0)
    below, above = prediction.below - share * within, prediction.above - (1 - share) * within
    smaller = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
    return np.where(below < above, 1, -1) * scipy.special.ndtri(smaller)
