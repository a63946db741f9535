"""A series as a wandering level, a damped slope, a steady drift, a passing swing, and seasons that may change.

Kalman filters run a grid of such models side by side, and the models are averaged by how well they had predicted up to
each time. Every unknown but the grid's is part of the state, so the predictive variance includes its error. The grid's
variances are in units of each model's own overall variance.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use.
from jaxtyping import Float, Integer

PerModel = Float[np.ndarray, " models"]
States = Float[np.ndarray, "*leading states"]

LEVEL, SLOPE, DRIFT, SWING, TERMS = range(5)
SLOPE_KEPT, SWING_KEPT = 0.85, 0.7

# Each choice has the logarithm of its prior weight, as the series of the M3 competition suggest it.
# First the variances of the level's steps, of the swing's, and of the noise.
_SHOCKS = {(1, 0, 0): 0.4, (0.6, 0, 0.3): -0.2, (0.25, 0, 0.6): -0.2, (0.05, 0, 0.8): 0.2, (0.003, 0, 1): 0.0}
_SHOCKS |= {(0.003, 1, 0): -0.2, (0.01, 0.4, 0.5): 0.2}
_SLOPES = {0: 1.0, 0.01: 0.0, 0.2: -1.0}
_DRIFTS = {0.002: -0.2, 0.05: 0.5, 1: -0.3, 1000: -3.0}
# The variance of a first harmonic's coefficients, and that of their change in a whole season.
_SEASONS = {(0, 0): 0.3, (0.3, 0.02): 0.0, (5, 0): -0.2, (5, 0.02): -0.2, (10, 0.2): 0.3, (1000, 0.02): -1.0}
_VAGUE, _COVARIATE = 1e7, 1000.0


class _Grid(NamedTuple):
    level: PerModel
    swing: PerModel
    noise: PerModel
    slope: PerModel
    drift: PerModel
    season: PerModel
    change: PerModel
    log_prior: PerModel


@cache
def _grid(seasonal: bool) -> _Grid:
    choices = _SHOCKS, _SLOPES, _DRIFTS, _SEASONS if seasonal else {(0, 0): 0.0}
    models = itertools.product(*(choice.items() for choice in choices))
    return _Grid(*np.transpose([np.hstack([*(part for part, _ in one), sum(log for _, log in one)]) for one in models]))


class Filtered(NamedTuple):
    """The average of the models, which all move alike, as one model with their mean and covariance."""

    states: Float[np.ndarray, "time states"]
    """What was expected at each time of the next time's state."""
    covariance: Float[np.ndarray, "states states"]
    """That of the state after the last time."""
    shocks: Float[np.ndarray, " states"]
    noise: float


class Structure:
    """The models of one design. Its first rows are waves, of these harmonics and periods, and the others covariates.

    The design goes on beyond the `length` of the series, for as many times as are to be forecast.
    """

    def __init__(
        self, design: Float[np.ndarray, "terms time"], harmonics: np.ndarray, periods: np.ndarray, length: int
    ) -> None:
        self.grid, self.length = (grid := _grid(bool(len(harmonics)))), length
        self.views = np.hstack([np.tile([1.0, 0, 0, 1], (design.shape[1], 1)), design.T])
        covariates, none = np.ones((len(grid.level), len(design) - len(harmonics))), 0 * grid.level
        self.shocks = np.column_stack(
            [grid.level, grid.slope, none, grid.swing, np.outer(grid.change, 1 / (harmonics * periods)), 0 * covariates]
        )
        steady = grid.slope / (1 - SLOPE_KEPT**2), grid.drift, grid.swing / (1 - SWING_KEPT**2)
        self.first = np.column_stack(
            [none + _VAGUE, *steady, np.outer(grid.season, 1 / harmonics), _COVARIATE * covariates]
        )

    def run(self, values: Float[np.ndarray, "copies time"]) -> list[Filtered]:
        """Filter copies of a series that begin with a value and have the same gaps, and so share their covariances."""
        (models, size), noise = self.first.shape, self.grid.noise
        means, covariances = np.zeros((len(values), models, size)), self.first[:, :, None] * np.eye(size)
        means[..., LEVEL] = values[:, :1]
        squares, logs, count = np.full((len(values), models), 1e-20), np.zeros(models), 0
        weights, states = np.full(squares.shape, 1 / models), []
        for time, (value, view) in enumerate(zip(values.T, self.views, strict=False)):
            if not np.isnan(value[0]):
                across = covariances @ view
                variances, errors = across @ view + noise, value[:, None] - means @ view
                gains = across / variances[:, None]
                means += errors[..., None] * gains
                covariances -= np.einsum("mi,mj->mij", gains, across)
                if time:
                    squares, logs, count = squares + errors**2 / variances, logs + np.log(variances), count + 1
                    heights = self.grid.log_prior - (count * np.log(squares) + logs) / 2
                    weights = np.exp(heights - heights.max(1, keepdims=True))
                    weights /= weights.sum(1, keepdims=True)
            for moved in (means, covariances, covariances.swapaxes(1, 2)):
                _step(moved)
            np.einsum("mss->ms", covariances)[:] += self.shocks
            states.append((weights[:, None] @ means)[:, 0])
        found = []
        for path, own, shares, sizes in zip(
            np.stack(states, 1), means, weights, weights * squares / count, strict=True
        ):
            covariance = np.tensordot(sizes, covariances, 1) + (own - path[-1]).T * shares @ (own - path[-1])
            found.append(Filtered(path, covariance, sizes @ self.shocks, sizes @ noise))
        return found

    def _loadings(
        self, origins: Integer[np.ndarray, " origins"], steps: int
    ) -> Float[np.ndarray, "origins steps states"]:
        """How each value after an origin depends on the first state. A drift fades in as long as it was seen."""
        ahead = np.arange(steps)
        sums = [(1 - kept**ahead) / (1 - kept) for kept in (SLOPE_KEPT, 1 - 1 / self.length)]
        loadings = self.views.take(origins[:, None] + 1 + ahead, 0, mode="clip")
        loadings[..., SLOPE:TERMS] = np.transpose([*sums, SWING_KEPT**ahead])
        return loadings

    def expected(self, filtered: Filtered, origins: np.ndarray, steps: int) -> Float[np.ndarray, "origins steps"]:
        """The forecasts that were made at these times."""
        return np.einsum("ohs,os->oh", self._loadings(origins, steps), filtered.states[origins])

    def spreads(self, filtered: Filtered, steps: int, back: int = 0) -> Float[np.ndarray, " steps"]:
        """The standard deviations of the values that follow the series, if its design were that many rows `back`."""
        (loadings,), shocks = self._loadings(np.array([self.length - 1 - back]), steps), filtered.shocks
        each = loadings[:, :TERMS] ** 2 @ shocks[:TERMS]
        later = each.cumsum() - each + np.arange(steps) * (loadings[:, TERMS:] ** 2 @ shocks[TERMS:])
        return np.sqrt((loadings @ filtered.covariance * loadings).sum(1).clip(0) + later + filtered.noise)

    def deviations(self, filtered: Filtered, steps: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws (count, steps) of the values that follow the series, less their means."""
        (loadings,), (sizes, axes) = (
            self._loadings(np.array([self.length - 1]), steps),
            np.linalg.eigh(filtered.covariance),
        )
        found = rng.standard_normal((count, len(sizes))) * np.sqrt(sizes.clip(0)) @ (loadings @ axes).T
        found += np.sqrt(filtered.noise) * rng.standard_normal(found.shape)
        for state in np.flatnonzero(filtered.shocks):
            shocks, loading = np.sqrt(filtered.shocks[state]) * rng.standard_normal(found.shape), loadings[:, state]
            shocks[:, 0] = 0
            lasting = state >= TERMS
            found += (
                shocks.cumsum(1) * loading if lasting else scipy.signal.fftconvolve(shocks, loading[None])[:, :steps]
            )
        return found


def _step(states: States) -> None:
    """Move states on by one time, in place."""
    states[..., LEVEL] += states[..., SLOPE] + states[..., DRIFT]
    states[..., SLOPE] *= SLOPE_KEPT
    states[..., SWING] *= SWING_KEPT
