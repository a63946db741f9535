"""Quick fits of one set of lags to a stack of series, by a few steps of stochastic EM.

The design enters beside the lags, so that each step is one ridge regression. For harmonics and a trend that is the
model of `jaxar.fit` in other coordinates. Each group of columns has a ridge of its own, by MacKay's evidence rule,
which takes out the harmonics, lags and covariates that do not help.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxar._auto import bands
from jaxar._auto.bands import Bands
from jaxar._auto.equations import Equations, PerTime, stretches

NU = 4.0
_LEAST_RIDGE, _FIRST_RIDGE, _MOST_RIDGE = 1e-10, 1e-3, 1e9
_LEAST_VARIANCE = 1e-12
# From this length on, the ridges are brought up to date before every regression, beside which that costs little.
_LONG = 400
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
    fill, missing = np.array(values, float, order="C"), np.isnan(values)
    # With their ends in place, the rows can be taken for one.
    for end, step in (0, 1), (-1, -1):
        fill[:, end] = values[:, ::step][np.arange(len(fill)), missing[:, ::step].argmin(1)]
    gaps, known = np.flatnonzero(np.isnan(fill)), np.flatnonzero(~np.isnan(fill))
    fill.ravel()[gaps] = np.interp(gaps, known, fill.ravel()[known])
    return fill


def _nearby(values: PerTime) -> PerTime:
    """Sums over the stretches about each time, with a wider one's values counting for less."""
    most, length = _STRETCHES[-1], values.shape[1]
    totals = np.zeros((len(values), length + 2 * most + 1))
    values.cumsum(1, out=totals[:, most + 1 : most + 1 + length])
    totals[:, most + 1 + length :] = totals[:, most + length, None]
    narrowest, *wider = (
        totals[:, most + reach + 1 :][:, :length] - totals[:, most - reach :][:, :length] for reach in _STRETCHES
    )
    for sums, reach in zip(wider, _STRETCHES[1:], strict=True):
        narrowest += _STRETCHES[0] / reach * sums
    return narrowest


def local_mean(sizes: PerTime, known: PerTime) -> PerTime:
    """The mean about each time of `sizes`, whose overall mean is 1. Each counts as far as it is `known`."""
    return (_nearby(known * sizes) + _OVERALL) / (_nearby(known) + _OVERALL)


@lru_cache(64)
def _together(lags: tuple[int, ...], groups: tuple[int, ...]) -> Float[np.ndarray, "columns columns"]:
    """Which columns share a ridge. Each short lag is a group, and so is each run of long ones."""
    runs = np.cumsum((np.diff(lags, prepend=-1) > 1) | (np.array(lags) == np.arange(1, len(lags) + 1)))
    numbers = np.r_[runs, len(lags) + 1 + np.array(groups)]
    return (numbers[:, None] == numbers).astype(float)


class Smoother:
    """Fits to copies of one series, or to `copies` rows for each of several that do not affect each other."""

    def __init__(self, stack: Stack, lags: tuple[int, ...], copies: int | None = None) -> None:
        self.stack, self.lags, self.missing = stack, lags, np.isnan(stack.values)
        self.copies = copies or len(stack.values)
        self.equations = Equations(self.missing, lags, self.copies)
        self.scored = self.equations.counted & ~self.missing
        self._ridge: np.ndarray | None = None

    def innovations(self, model: Coefficients, fill: PerTime) -> PerTime:
        return self.equations.filtered(model.polynomial, fill) - (model.gamma[:, None] @ self.stack.design)[:, 0]

    def _unknown(self, model: Coefficients) -> PerTime:
        """About how much of each innovation's variance the gaps hide."""
        squares = np.square(model.polynomial)
        return np.maximum(self.missing, self.equations.filtered(squares / squares.sum(1)[:, None], self.missing))

    def _sizes(self, model: Coefficients, fill: PerTime) -> PerTime:
        return np.abs(self.innovations(model, fill)) / np.sqrt(model.sigma2)[:, None]

    def _scales(self, sizes: PerTime, unknown: PerTime) -> PerTime:
        known, sizes = self.scored * (1 - unknown) ** 2, np.minimum(sizes, 8) + 0.01
        sizes /= ((known * sizes).sum(1, keepdims=True) + 1e-9) / (known.sum(1, keepdims=True) + 1e-9)
        cells = self.stack.phases + np.arange(len(sizes))[:, None] * (self.stack.phases.max() + 1)
        total, count = (np.bincount(cells.ravel(), summed.ravel()) + 4 * _OVERALL for summed in (known * sizes, known))
        seasonal = (total / count)[cells]
        return seasonal * local_mean(sizes / seasonal, known)

    def scales(self, model: Coefficients, fill: PerTime) -> PerTime:
        """How large the innovations are about each time and at its part of the season, over their overall size."""
        return self._scales(self._sizes(model, fill), self._unknown(model))

    def weights(self, model: Coefficients, fill: PerTime) -> PerTime:
        """The weights of t innovations whose scale changes, relative to the overall precision."""
        sizes, unknown = self._sizes(model, fill), self._unknown(model)
        return (NU + 1) / ((NU + unknown) * np.square(self._scales(sizes, unknown)) + np.square(sizes))

    def factor(self, model: Coefficients, weights: PerTime) -> Bands:
        places = self.equations.places
        precision = weights / model.sigma2[:, None]
        # A value before the longest lag stays about where it is, give or take a few innovations.
        return self.equations.factor(model.polynomial, precision, precision.ravel()[places] / 10)

    def centred(self, model: Coefficients, fill: PerTime, weights: PerTime, factor: Bands) -> PerTime:
        """The series with each gap at its conditional mean."""
        slopes = model.polynomial / -model.sigma2[:, None]
        pull = self.equations.transposed(slopes, weights * self.innovations(model, fill))
        return self._moved(fill, bands.solve(factor, pull))

    def _moved(self, fill: PerTime, change: np.ndarray) -> PerTime:
        moved = fill.copy()
        moved.ravel()[self.equations.places] += np.where(np.isnan(change), 0, change).clip(-1e3, 1e3)
        return moved

    def _design_gram(self, weights: PerTime) -> Float[np.ndarray, "stack columns columns"]:
        """The design's cross products, over the windows whose newest value is observed."""
        roots, gram = np.sqrt(weights * self.scored)[:, None], 0
        for times in stretches(weights.shape[1]):
            columns = self.stack.design[..., times] * roots[..., times]
            gram += columns @ columns.swapaxes(1, 2)
        return np.asarray(gram)

    def _gram(self, fill: PerTime, weights: PerTime, of_design: np.ndarray) -> Float[np.ndarray, "stack all all"]:
        """The cross products of the value, its lags and the design, given the design's own."""
        first, weights = len(self.lags) + 1, (weights * self.scored)[:, None]
        gram = np.zeros((len(fill), *[first + of_design.shape[1]] * 2))
        for times, lagged in self.equations.lagged(fill):
            weighted = lagged * weights[..., times]
            gram[:, :first, :first] += weighted @ lagged.swapaxes(1, 2)
            gram[:, :first, first:] += weighted @ self.stack.design[..., times].swapaxes(1, 2)
        gram[:, first:, :first], gram[:, first:, first:] = gram[:, :first, first:].swapaxes(1, 2), of_design
        return gram

    def _group_sums(self, values: Float[np.ndarray, "stack columns"]) -> Float[np.ndarray, "stack columns"]:
        """For each column, the sum over its group."""
        together = _together(self.lags, tuple(self.stack.groups.tolist()))
        return (values.reshape(-1, self.copies, len(together)) @ together).reshape(values.shape)

    def _ridged(
        self, gram: Float[np.ndarray, "stack columns columns"], ridge: np.ndarray
    ) -> tuple[Coefficients, np.ndarray]:
        """The regression under these ridges, and better ridges for the next."""
        total, cross, matrix, count = gram[:, 0, 0], gram[:, 1:, 0], gram[:, 1:, 1:].copy(), self.scored.sum(1)
        np.einsum("scc->sc", matrix)[:] += ridge
        inverse = np.linalg.inv(matrix)
        found = (inverse @ cross[..., None])[..., 0]
        used = (1 - ridge * np.diagonal(inverse, axis1=1, axis2=2)).clip(0, 1)
        squares = total - (found * (cross + ridge * found)).sum(1)
        sigma2 = np.maximum(squares / np.maximum(count - used.sum(1), 1), _LEAST_VARIANCE)
        ridge = sigma2[:, None] * (self._group_sums(used) + 1e-9) / (self._group_sums(np.square(found)) + 1e-30)
        ridge = ridge.clip(_LEAST_RIDGE * np.maximum(count, 1)[:, None], _MOST_RIDGE)
        return Coefficients(found[:, : len(self.lags)], found[:, len(self.lags) :], sigma2), ridge

    def _regress(self, gram: Float[np.ndarray, "stack all all"]) -> Coefficients:
        ridge = np.full((len(gram), gram.shape[1] - 1), _FIRST_RIDGE) if self._ridge is None else self._ridge
        if self._ridge is None or self.missing.shape[1] >= _LONG:
            ridge = self._ridged(gram, ridge)[1]
        model, self._ridge = self._ridged(gram, ridge)
        return model

    def fit(
        self, fill: PerTime, steps: int, seed: int, heavy: Coefficients | None = None
    ) -> tuple[Coefficients, PerTime]:
        """The model and its mean fill. The innovations are Gaussian, or else `heavy` is the model to start from."""
        model, weights, drawn = heavy, np.ones_like(fill), fill
        of_design = self._design_gram(weights) if heavy is None else np.empty(0)
        for step in range(steps):
            if heavy is not None and model is not None:
                weights = self.weights(model, fill)
                of_design = self._design_gram(weights)
            model = self._regress(self._gram(drawn, weights, of_design))
            factor = self.factor(model, weights)
            fill = self.centred(model, fill, weights, factor)
            if step < steps - 1:
                # A mean is smoother than the series, and would bias the next regression. Draws ignore the batch.
                rng = np.random.default_rng([seed, step, heavy is None, *self.lags])
                normal = rng.standard_normal(self.equations.block_sizes.max())[self.equations.ranks]
                drawn = self._moved(fill, bands.deviations(factor, normal))
            del factor
        assert model is not None
        return model, fill
