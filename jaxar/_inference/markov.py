"""The likelihood of a t AR(1) and its curvature, with no draws.

Each observed value depends only on the one before it, however long the gap between them, and its surprise is a
weighted sum of t variates. A series with a surprise beyond the reach of `sums` gets NaN, and is left to Monte Carlo.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxar._inference import sums

PerSeries = Float[np.ndarray, " series"]
PerPair = Float[np.ndarray, " pairs"]

_LONGEST_GAP = 1000
# Differences take steps of about this many standard errors.
_STEP = 0.015


class Pairs(NamedTuple):
    """Successive observed values, series by series."""

    series: Integer[np.ndarray, " pairs"]
    steps: Integer[np.ndarray, " pairs"]
    before: PerPair
    after: PerPair

    @classmethod
    def of(cls, y: Float[np.ndarray, "series time"]) -> "Pairs":
        series, times = np.nonzero(~np.isnan(y))
        values, kept = y[series, times], np.flatnonzero(np.diff(series) == 0)
        return cls(series[kept], np.diff(times)[kept], values[kept], values[kept + 1])


def _heights(pairs: Pairs, models: Float[np.ndarray, "4 points series"], laws: np.ndarray) -> np.ndarray:
    """The log-likelihood of several models for each series. Those that share phi and nu share one of `laws`."""
    (intercept, phi, sigma2, nu), (points, count) = models, models.shape[1:]
    scale, distinct = np.sqrt(sigma2), np.unique(laws, return_index=True)[1]
    total, longest = np.zeros((points, count)), np.zeros(count, int)
    np.maximum.at(longest, pairs.series, pairs.steps)
    total[:, longest > _LONGEST_GAP] = np.nan

    live = np.flatnonzero(longest <= _LONGEST_GAP)
    law, decay, drift = np.ones((len(distinct), len(live), 1), complex), np.ones_like(phi), np.zeros_like(phi)
    for steps in range(1, longest[live].max(initial=0) + 1):
        kept = longest[live] >= max(steps, 2)
        live = live[kept]
        law = law[:, kept] * sums.transform(decay[distinct][:, live], nu[distinct][:, live])
        decay, drift = decay * phi, drift * phi + intercept
        series, _, before, after = (
            own[(pairs.steps == steps) & (longest <= _LONGEST_GAP)[pairs.series]] for own in pairs
        )
        if not len(series):
            continue
        present, first, counts = np.unique(series, return_index=True, return_counts=True)
        surprises = after - decay[:, present].repeat(counts, 1) * before - drift[:, present].repeat(counts, 1)
        if steps == 1:
            own, spread = nu[:, present], (nu * sigma2)[:, present].repeat(counts, 1)
            constant = sums.log_gamma((own + 1) / 2) - sums.log_gamma(own / 2) - np.log(np.pi * own) / 2
            terms = counts * constant - (own + 1) / 2 * np.add.reduceat(np.log(1 + surprises**2 / spread), first, 1)
        else:
            which = laws[:, None] * len(present) + np.arange(len(present)).repeat(counts)
            own = np.ascontiguousarray(law[:, np.searchsorted(live, present)])
            terms = np.add.reduceat(sums.log_density(own, which, surprises / scale[:, series]), first, 1)
        total[:, present] += terms - counts * np.log(scale[:, present])
    return total


class _Standard(NamedTuple):
    """Series about a centre at which the intercept and phi are nearly orthogonal, in units of sigma."""

    pairs: Pairs
    model: Float[np.ndarray, "4 series"]
    centre: PerSeries
    information: Float[np.ndarray, "4 series"]
    """A rough one for each coordinate."""

    @classmethod
    def of(cls, y: Float[np.ndarray, "series time"], model: Float[np.ndarray, "4 series"]) -> "_Standard":
        (intercept, phi, sigma2, nu), (series, steps, before, after) = model, Pairs.of(y)

        def total(values: PerPair) -> PerSeries:
            return np.bincount(series, values, len(y))

        decay = phi[series] ** steps
        drift = intercept[series] * np.where(phi[series] == 1, steps, (1 - decay) / (1 - phi[series]))
        surprises = after - decay * before - drift
        weights = (nu + 1)[series] / ((nu * sigma2)[series] + surprises**2)
        centre, scale = total(weights * before) / total(weights), np.sqrt(sigma2)
        before, after = ((own - centre[series]) / scale[series] for own in (before, after))
        reach = total(steps * steps).clip(1)
        of_phi = total(weights * steps * before * before) * sigma2 + reach
        # The tail coordinate is about 1/nu, and a step in it must stay well within that.
        information = np.stack([reach, of_phi, reach / 4, np.maximum(reach, nu * nu / 10)])
        level = (intercept - centre * (1 - phi)) / scale
        return cls(Pairs(series, steps, before, after), np.stack([level, phi, 1 + 0 * nu, nu]), centre, information)


def log_likelihood(y: Float[np.ndarray, "series time"], parameters: Float[np.ndarray, "series 4"]) -> PerSeries:
    """Given each series' first observed value."""
    with np.errstate(all="ignore"):
        pairs, model, _, _ = _Standard.of(y, parameters.T)
        units = np.bincount(pairs.series, minlength=len(y)) * np.log(parameters[:, 2]) / 2
        return _heights(pairs, model[:, None], np.zeros(1, int))[0] - units


def curvature(
    y: Float[np.ndarray, "series time"], parameters: Float[np.ndarray, "series 4"]
) -> tuple[Float[np.ndarray, "series 4 4"], PerSeries]:
    """The negative Hessian, by central differences, and a centre.

    The first coordinate is the intercept of the series less that centre, in units of sigma. The rest are as usual.
    """
    axes, corners = np.eye(4), list(itertools.combinations(range(4), 2))
    moves = np.vstack([axes, [axes[row] + axes[column] for row, column in corners]])
    moves = np.vstack([0 * moves[0], moves, -moves])
    with np.errstate(all="ignore"):
        pairs, (level, phi, _, nu), centre, information = _Standard.of(y, parameters.T)
        steps = _STEP / np.sqrt(information)
        moved = moves.T[..., None] * steps[:, None]
        models = level + moved[0], phi + moved[1], np.exp(moved[2]), 1 / np.expm1(np.log1p(1 / nu) + moved[3])
        heights = _heights(pairs, np.stack(models), np.unique(moves[:, 1::2], axis=0, return_inverse=True)[1].ravel())
    bends, found = (2 * heights[0] - heights[1:].reshape(2, -1, len(y)).sum(0)), np.empty((4, 4, len(y)))
    found[range(4), range(4)] = bends[:4]
    for (row, column), bend in zip(corners, bends[4:], strict=True):
        found[row, column] = found[column, row] = (bend - bends[row] - bends[column]) / 2
    return np.moveaxis(found / steps / steps[:, None], -1, 0), centre
