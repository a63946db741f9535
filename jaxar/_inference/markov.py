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
Heights = Float[np.ndarray, "points series"]
Models = Float[np.ndarray, "4 points series"]
"""The intercept, phi, sigma2 and nu at some points close to the first, where sigma2 is 1."""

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
        places = np.flatnonzero(~np.isnan(y))
        series, values = places // y.shape[1], y.ravel()[places]
        return cls(series[1:], np.diff(places), values[:-1], values[1:]).where(np.diff(series) == 0)

    def where(self, kept: np.ndarray) -> "Pairs":
        return Pairs(*(own[kept] for own in self))

    def totals(self, count: int, *terms: PerPair) -> Float[np.ndarray, "terms series"]:
        edges = np.searchsorted(self.series, np.arange(count + 1))
        present, found = np.diff(edges) > 0, np.zeros((len(terms), count))
        found[:, present] = [np.add.reduceat(own, edges[:-1][present]) for own in terms]
        return found

    def standard(self, parameters: Float[np.ndarray, "series 4"], centre: PerSeries) -> tuple["Pairs", np.ndarray]:
        """The pairs and the model about a centre, in units of sigma."""
        (intercept, phi, sigma2, nu), scale = parameters.T, np.sqrt(parameters[:, 2])
        before, after = ((own - centre[self.series]) / scale[self.series] for own in (self.before, self.after))
        model = np.stack([(intercept - centre * (1 - phi)) / scale, phi, sigma2 / sigma2, nu])
        return self._replace(before=before, after=after), model


def _adjacent(pairs: Pairs, models: Models) -> Heights:
    """The log-likelihood of pairs with no gap. Beyond the first point, its sum of logs is a second-order expansion."""
    (intercept, phi, sigma2, nu), (series, _, before, after), count = models, pairs, models.shape[2]
    errors, own = after - intercept[0, series] - phi[0, series] * before, nu[0, series]
    logs, counts = pairs.totals(count, np.log1p(errors * errors / own), np.ones_like(own))
    if len(nu) > 1:
        # The derivatives of log(1 + error²/spread), in the prediction and in log(spread).
        inverse = 1 / (own + errors * errors)
        pull, rest = 2 * errors * inverse, own * inverse
        bend, across = 2 * inverse * (2 * rest - 1), pull * rest
        a, b, c = intercept - intercept[0], phi - phi[0], np.log(nu * sigma2 / nu[0])
        slopes = pairs.totals(count, pull, pull * before, 1 - rest)
        bends = pairs.totals(count, bend, bend * before, bend * before**2, across, across * before, rest * (1 - rest))
        logs = logs - sum(slopes[:, None] * [a, b, c])
        logs += sum(bends[:, None] * [a * a / 2, a * b, b * b / 2, a * c, b * c, c * c / 2])
    constant = sums.log_gamma((nu + 1) / 2) - sums.log_gamma(nu / 2) - np.log(np.pi * nu * sigma2) / 2
    return counts * constant - (nu + 1) / 2 * logs


def _apart(pairs: Pairs, models: Models, moves: Float[np.ndarray, "points 4"]) -> Heights:
    """That of pairs with a gap. Points that have moved alike in phi and in nu share a law."""
    (intercept, phi, sigma2, nu), longest = models, np.zeros(models.shape[2], int)
    np.maximum.at(longest, pairs.series, pairs.steps)
    total, scale = np.where(longest > _LONGEST_GAP, np.nan, 0 * nu), np.sqrt(sigma2)
    live = np.flatnonzero((longest > 0) & (longest <= _LONGEST_GAP))
    pairs = pairs.where(longest[pairs.series] <= _LONGEST_GAP)

    _, distinct, laws = np.unique(3 * moves[:, 1] + moves[:, 3], return_index=True, return_inverse=True)
    _, tails, tail_of = np.unique(moves[:, 3], return_index=True, return_inverse=True)
    law, decay, drift = sums.transform(np.ones(1), nu[tails][:, live])[tail_of[distinct]], phi, intercept
    for steps in range(2, longest[live].max(initial=0) + 1):
        law, live = law[:, longest[live] >= steps], live[longest[live] >= steps]
        law *= sums.transform(decay[distinct][:, live], nu[distinct][:, live])
        decay, drift = decay * phi, drift * phi + intercept
        series, _, before, after = pairs.where(pairs.steps == steps)
        if len(series):
            present, first, places = np.unique(series, return_index=True, return_inverse=True)
            surprises = (after - decay[:, series] * before - drift[:, series]) / scale[:, series]
            own = np.ascontiguousarray(law[:, np.searchsorted(live, present)])
            terms = sums.log_density(own, laws, places, surprises) - np.log(scale)[:, series]
            total[:, present] += np.add.reduceat(terms, first, 1)
    return total


def _heights(pairs: Pairs, models: Models, moves: Float[np.ndarray, "points 4"]) -> Heights:
    return _adjacent(pairs.where(pairs.steps == 1), models) + _apart(pairs.where(pairs.steps > 1), models, moves)


def log_likelihood(y: Float[np.ndarray, "series time"], parameters: Float[np.ndarray, "series 4"]) -> PerSeries:
    """Given each series' first observed value."""
    with np.errstate(all="ignore"):
        pairs, model = Pairs.of(y).standard(parameters, y[np.arange(len(y)), np.isnan(y).argmin(1)])
        units = np.bincount(pairs.series, minlength=len(y)) * np.log(parameters[:, 2]) / 2
        return _heights(pairs, model[:, None], np.zeros((1, 4)))[0] - units


def _centre_and_steps(pairs: Pairs, parameters: Float[np.ndarray, "series 4"]) -> tuple[PerSeries, np.ndarray]:
    """Where the intercept and phi are nearly orthogonal, and each coordinate's step, from a rough information."""
    (intercept, phi, sigma2, nu), (series, steps, before, after) = parameters.T, pairs
    decay, drift, far = phi[series], intercept[series], np.flatnonzero(steps > 1)
    own = decay[far]
    decay[far] **= steps[far]
    drift[far] *= np.where(own == 1, steps[far], (1 - decay[far]) / (1 - own))
    weights = (nu + 1)[series] / ((nu * sigma2)[series] + (after - decay * before - drift) ** 2)
    mass, moment, reach = pairs.totals(len(nu), weights, weights * before, steps * steps)
    centre, reach = moment / mass, reach.clip(1)
    of_phi = pairs.totals(len(nu), weights * steps * (before - centre[series]) ** 2)[0] + reach
    # The tail coordinate is about 1/nu, and a step in it must stay well within that.
    return centre, _STEP / np.sqrt(np.stack([reach, of_phi, reach / 4, np.maximum(reach, nu * nu / 10)]))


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
        centre, steps = _centre_and_steps(pairs := Pairs.of(y), parameters)
        (pairs, (level, phi, _, nu)), moved = pairs.standard(parameters, centre), moves.T[..., None] * steps[:, None]
        models = level + moved[0], phi + moved[1], np.exp(moved[2]), 1 / np.expm1(np.log1p(1 / nu) + moved[3])
        heights = _heights(pairs, np.stack(models), moves)
    bends, found = (2 * heights[0] - heights[1:].reshape(2, -1, len(y)).sum(0)), np.empty((4, 4, len(y)))
    found[range(4), range(4)] = bends[:4]
    for (row, column), bend in zip(corners, bends[4:], strict=True):
        found[row, column] = found[column, row] = (bend - bends[row] - bends[column]) / 2
    return np.moveaxis(found / steps / steps[:, None], -1, 0), centre
