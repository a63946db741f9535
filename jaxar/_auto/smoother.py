"""Quick fits of one set of lags to a stack of series, by a few steps of stochastic EM.

The design enters beside the lags, so that each step is one ridge regression. For harmonics and a trend that is the
model of `jaxar.fit` in other coordinates. Each group of columns has a ridge of its own, by MacKay's evidence rule,
which takes out the harmonics, lags and covariates that do not help.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxar._auto import equations
from jaxar._auto.equations import Equations, Factor, PerTime

NU = 4.0
_CHUNK = 16_384
_LEAST_RIDGE, _MOST_RIDGE = 1e-10, 1e9
_LEAST_VARIANCE = 1e-12
# The half-widths of the stretches that judge the local scale, and how many values' worth the overall scale counts.
_STRETCHES, _OVERALL = (6, 24, 96), 4.0


class Stack(NamedTuple):
    values: PerTime
    """The series in standard units, with NaN in their gaps."""
    design: Float[np.ndarray, "stack columns time"]
    groups: Integer[np.ndarray, " columns"]
    phases: Integer[np.ndarray, "stack time"]
    """The part of the shortest season that each time is in."""


class Coefficients(NamedTuple):
    phi: Float[np.ndarray, "stack lags"]
    gamma: Float[np.ndarray, "stack columns"]
    sigma2: Float[np.ndarray, " stack"]

    @property
    def polynomial(self) -> Float[np.ndarray, "stack lags+1"]:
        return np.concatenate([np.ones((len(self.phi), 1)), -self.phi], 1)


def straight(values: PerTime) -> PerTime:
    """The series with straight lines across their gaps, and level ones at their ends."""
    time = np.arange(values.shape[1])
    return np.stack([np.interp(time, time[~np.isnan(row)], row[~np.isnan(row)]) for row in values])


def _nearby(values: PerTime) -> PerTime:
    """Sums over the stretches about each time, with a wider one's values counting for less."""
    most, length = _STRETCHES[-1], values.shape[1]
    totals = np.zeros((len(values), length + 2 * most + 1))
    totals[:, most + 1 : most + 1 + length] = values
    totals = totals.cumsum(1)
    sums = (
        (totals[:, most + reach + 1 :][:, :length] - totals[:, most - reach :][:, :length]) / reach
        for reach in _STRETCHES
    )
    return _STRETCHES[0] * np.add.reduce(list(sums))


def local_mean(sizes: PerTime, known: PerTime) -> PerTime:
    """The mean about each time of `sizes`, whose overall mean is 1. Each counts as far as it is `known`."""
    return (_nearby(known * sizes) + _OVERALL) / (_nearby(known) + _OVERALL)


class Smoother:
    def __init__(self, stack: Stack, lags: tuple[int, ...]) -> None:
        self.stack, self.lags, self.missing = stack, lags, np.isnan(stack.values)
        self.equations = Equations(self.missing, lags)
        self.scored = self.equations.counted & ~self.missing
        # Each short lag is a group, and so is each run of long ones.
        runs = np.cumsum((np.diff(lags, prepend=-1) > 1) | (np.array(lags) == np.arange(1, len(lags) + 1)))
        groups = np.r_[runs, len(lags) + 1 + stack.groups]
        self._together = (groups[:, None] == groups).astype(float)
        self._ridge = np.full((len(stack.values), len(groups)), 1e-3)

    def innovations(self, model: Coefficients, fill: PerTime) -> PerTime:
        return self.equations.filtered(model.polynomial, fill) - (model.gamma[:, None] @ self.stack.design)[:, 0]

    def _unknown(self, model: Coefficients) -> PerTime:
        """About how much of each innovation's variance the gaps hide."""
        squares = np.square(model.polynomial)
        return np.where(self.missing, 1, self.equations.filtered(squares, self.missing * 1.0) / squares.sum(1)[:, None])

    def scales(self, model: Coefficients, fill: PerTime) -> PerTime:
        """How large the innovations are about each time and at its part of the season, over their overall size."""
        known = self.scored * (1 - self._unknown(model)) ** 2
        sizes = np.minimum(np.abs(self.innovations(model, fill)) / np.sqrt(model.sigma2)[:, None], 8) + 0.01
        sizes /= ((known * sizes).sum(1, keepdims=True) + 1e-9) / (known.sum(1, keepdims=True) + 1e-9)
        cells = self.stack.phases + np.arange(len(fill))[:, None] * (self.stack.phases.max() + 1)
        total, count = (np.bincount(cells.ravel(), summed.ravel()) + 4 * _OVERALL for summed in (known * sizes, known))
        seasonal = (total / count)[cells]
        return seasonal * local_mean(sizes / seasonal, known)

    def weights(self, model: Coefficients, fill: PerTime) -> PerTime:
        """The weights of t innovations whose scale changes, relative to the overall precision."""
        variances = np.square(self.scales(model, fill))
        squares = np.square(self.innovations(model, fill)) / model.sigma2[:, None] / variances
        return (NU + 1) / (NU + squares + self._unknown(model)) / variances

    def factor(self, model: Coefficients, weights: PerTime) -> Factor:
        places = self.equations.places
        precision = weights / model.sigma2[:, None]
        # A value before the longest lag stays about where it is, give or take a few innovations.
        return self.equations.factor(model.polynomial, precision, precision.ravel()[places] / 10)

    def centred(self, model: Coefficients, fill: PerTime, weights: PerTime, factor: Factor) -> PerTime:
        """The series with each gap at its conditional mean."""
        pull = self.equations.transposed(
            model.polynomial, weights * self.innovations(model, fill) / model.sigma2[:, None]
        )
        return self._moved(fill, -equations.solve(factor, pull))

    def _moved(self, fill: PerTime, change: np.ndarray) -> PerTime:
        moved = fill.copy()
        moved.ravel()[self.equations.places] += np.where(np.isnan(change), 0, change).clip(-1e3, 1e3)
        return moved

    def _gram(self, fill: PerTime, weights: PerTime) -> Float[np.ndarray, "stack columns columns"]:
        """The cross products of the value, its lags and the design, over the windows whose newest value is observed."""
        lags, roots, gram = self.equations.lags, np.sqrt(weights * self.scored), 0
        for start in range(lags[-1], fill.shape[1], _CHUNK):
            stop = min(start + _CHUNK, fill.shape[1])
            lagged = [fill[:, None, start - lag : stop - lag] for lag in lags]
            columns = np.concatenate([*lagged, self.stack.design[..., start:stop]], 1)
            columns *= roots[:, None, start:stop]
            gram += columns @ columns.swapaxes(1, 2)
        return np.asarray(gram)

    def _regress(self, fill: PerTime, weights: PerTime) -> Coefficients:
        gram, count = self._gram(fill, weights), self.scored.sum(1)
        total, cross, gram = gram[:, 0, 0], gram[:, 1:, 0], gram[:, 1:, 1:]

        def ridged() -> Coefficients:
            inverse = np.linalg.inv(gram + self._ridge[:, None] * np.eye(len(self._together)))
            found = (inverse @ cross[..., None])[..., 0]
            used = (1 - self._ridge * np.diagonal(inverse, axis1=1, axis2=2)).clip(0, 1)
            squares = total - (found * (cross + self._ridge * found)).sum(1)
            sigma2 = np.maximum(squares / np.maximum(count - used.sum(1), 1), _LEAST_VARIANCE)
            ridge = sigma2[:, None] * (used @ self._together + 1e-9) / (np.square(found) @ self._together + 1e-30)
            self._ridge = ridge.clip(_LEAST_RIDGE * np.maximum(count, 1)[:, None], _MOST_RIDGE)
            return Coefficients(found[:, : len(self.lags)], found[:, len(self.lags) :], sigma2)

        # The first pass only brings the ridges up to date.
        ridged()
        return ridged()

    def fit(
        self, fill: PerTime, steps: int, rng: np.random.Generator, heavy: Coefficients | None = None
    ) -> tuple[Coefficients, PerTime]:
        """The model and its mean fill. The innovations are Gaussian, or else `heavy` is the model to start from."""
        model, weights, drawn = heavy, np.ones_like(fill), fill
        for step in range(steps):
            if heavy is not None and model is not None:
                weights = self.weights(model, fill)
            model = self._regress(drawn, weights)
            factor = self.factor(model, weights)
            fill = self.centred(model, fill, weights, factor)
            if step < steps - 1:
                # A mean is smoother than the series, and would bias the next regression.
                drawn = self._moved(fill, equations.deviations(factor, rng.standard_normal(factor.shape[1])))
            del factor
        assert model is not None
        return model, fill
