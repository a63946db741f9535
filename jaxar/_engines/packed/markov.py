"""The likelihood of a t AR(1) and its curvature, with no draws.

Each observed value depends only on the one before it, however long the gap between them, and its surprise is a
weighted sum of t variates. A series with a surprise beyond the reach of `sums` gets NaN, and is left to Monte Carlo.
The tail is the coordinate log(1 + 1/nu). NumPy takes a batch, and only the pairs of values that each step needs. An
accelerator takes `measured`, which has the same shapes for every series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.common import sums

Batch = Float[np.ndarray, "series time"]
Parameters = Float[np.ndarray, "series 4"]
PerSeries = Float[np.ndarray, " series"]
PerPair = Float[np.ndarray, " pairs"]
Model = Float[np.ndarray, "3 series"]
"""The intercept, phi and nu, where sigma2 is 1."""

# A chunk on an accelerator takes as many steps as its longest gap, so it leaves the long ones to the host.
_LONGEST_GAP, _LONGEST_ON_DEVICE = 1000, 64
# Laws are differenced over these moves in phi and the tail. The first three hold all the moves in the tail.
_MOVES = np.array([[0, 0], [0, 1], [0, -1], [1, 0], [-1, 0], [1, 1], [-1, -1]])
_STEP = 1e-3


class Pairs(NamedTuple):
    """Successive observed values, series by series."""

    series: Integer[np.ndarray, " pairs"]
    steps: Integer[np.ndarray, " pairs"]
    before: PerPair
    after: PerPair

    def where(self, kept: np.ndarray) -> "Pairs":
        places = np.flatnonzero(kept)
        return Pairs(*(field.take(places) for field in self))

    def totals(self, count: int, *terms: PerPair) -> Float[np.ndarray, "terms series"]:
        edges = np.searchsorted(self.series, np.arange(count + 1))
        present, found = np.diff(edges) > 0, np.zeros((len(terms), count))
        found[:, present] = [np.add.reduceat(term, edges[:-1][present]) for term in terms]
        return found


def _standard(y: Batch, parameters: Parameters) -> tuple[Pairs, Pairs, Model, PerSeries]:
    """The pairs without and with a gap, and the model, in units of sigma about a centre that ignores outliers."""
    (intercept, phi, sigma2, nu), seen = parameters.T, ~np.isnan(y)
    places, counts, scale = np.flatnonzero(seen), seen.sum(1), np.sqrt(sigma2)
    some = (counts.cumsum() - counts + np.linspace(0, counts - 1, 9)).astype(int)
    centre, series = np.sort(y.take(places[some]), 0)[4], np.arange(len(y)).repeat(counts)
    values = ((y - centre[:, None]) / scale[:, None]).take(places)
    pairs = Pairs(series[1:], np.diff(places) * (series[1:] == series[:-1]), values[:-1], values[1:])
    model = np.stack([(intercept - centre * (1 - phi)) / scale, phi, nu])
    return pairs.where(pairs.steps == 1), pairs.where(pairs.steps > 1), model, centre


def _moved(nu: PerSeries, moves: Integer[np.ndarray, " moves"]) -> Float[np.ndarray, "moves series"]:
    """Each series' nu after each move in the tail."""
    xp = sums.library_of(nu)
    return 1 / xp.expm1(xp.log1p(1 / nu) + _STEP * moves[:, None])


def _at_zero(nu: sums.Values) -> sums.Values:
    """The log density of a standard t variate at 0."""
    return sums.log_gamma((nu + 1) / 2) - sums.log_gamma(nu / 2) - sums.library_of(nu).log(np.pi * nu) / 2


class _Span(NamedTuple):
    """Pairs that are equally far apart."""

    surprises: PerPair
    leans: tuple[PerPair, PerPair, PerPair, PerPair]
    """Derivatives of the prediction: in the intercept, in phi, in both, and twice in phi."""
    densities: Float[np.ndarray, "3 moves pairs"]
    """The log density of each surprise under each law, with its slope and its bend."""


def _spans(pairs: Pairs, model: Model, moves: np.ndarray, stride: PerSeries) -> Iterator[tuple[Pairs, _Span]]:
    """The pairs with a gap, by their distance, with their densities under each move. A move in phi is one `stride`."""
    (intercept, phi, nu), longest = model, _longest(pairs, model)
    live = np.flatnonzero((longest > 0) & (longest <= _LONGEST_GAP))
    pairs = pairs.where(longest[pairs.series] <= _LONGEST_GAP)
    phis, nus, reach = phi + stride * moves[:, :1], _moved(nu, moves[:3, 1]), _reach(pairs, model)
    law, nus = sums.transform(np.ones(1), nus[:, live], reach)[moves[:, 1]], nus[moves[:, 1]]
    # phi to the power of the steps and the sum of its lower powers, each with two derivatives.
    powers, orders = np.zeros((3, 2, len(phi))), np.arange(3)[:, None, None]
    powers[0, 0], powers[0, 1], powers[1, 0] = phi, 1, 1
    for steps in range(2, longest[live].max(initial=0) + 1):
        if (longest[live] < steps).any():
            law, live = law.compress(longest[live] >= steps, 1), live[longest[live] >= steps]
        law *= sums.transform(phis[:, live] ** (steps - 1), nus[:, live], reach)
        powers = powers * phi + orders * powers[[0, 0, 1]]
        powers[0, 1] += 1
        series, _, before, after = spanned = pairs.where(pairs.steps == steps)
        if len(series):
            decay, drift = powers[..., series].swapaxes(0, 1)
            prediction, lean, bend = decay * before + drift * intercept[series]
            densities = sums.log_density(law, np.searchsorted(live, series), after - prediction)
            yield spanned, _Span(after - prediction, (drift[0], lean, drift[1], bend), densities)


def _reach(pairs: Pairs, model: Model) -> float:
    """A bound on every surprise, and on the sum of its weights."""
    intercept, phi, _ = model[:, pairs.series]
    decay = phi**pairs.steps
    gathered = pairs.steps * np.abs(decay).clip(1) * (1 + np.abs(intercept))
    return np.fmax.reduce(np.abs(pairs.after - decay * pairs.before) + gathered, initial=0)


def _longest(pairs: Pairs, model: Model) -> Integer[np.ndarray, " series"]:
    np.maximum.at(longest := np.zeros(model.shape[1], int), pairs.series, pairs.steps)
    return longest


def log_likelihood(y: Batch, parameters: Parameters) -> PerSeries:
    """The log-likelihood of each series, given its first observed value."""
    with np.errstate(all="ignore"):
        adjacent, apart, model, _ = _standard(y, parameters)
        (intercept, phi, nu), (series, _, before, after) = model, adjacent
        logs = np.log1p(np.square(after - intercept[series] - phi[series] * before) / nu[series])
        total = np.bincount(series, minlength=len(y)) * _at_zero(nu)
        total -= (nu + 1) / 2 * adjacent.totals(len(y), logs)[0]
        for pairs, span in _spans(apart, model, _MOVES[:1], 0 * phi):
            total += pairs.totals(len(y), span.densities[0, 0])[0]
        units = ((~np.isnan(y)).sum(1) - 1) * np.log(parameters[:, 2]) / 2
        return np.where(_longest(apart, model) > _LONGEST_GAP, np.nan, total - units)


def _adjacent(pairs: Pairs, model: Model) -> list[PerSeries]:
    """The upper triangle of the Hessian, for pairs with no gap."""
    (intercept, phi, nu), (series, _, before, after) = model, pairs
    z, pair_nu = after - intercept.take(series) - phi.take(series) * before, nu.take(series)
    squares = z * z
    inverse = 1 / (pair_nu + squares)
    # Each derivative of the log density is a sum of these, with factors in nu.
    pull, share = z * inverse, squares * inverse
    bend, twist = inverse * (1 - 2 * share), pull * inverse
    bends = -(nu + 1) * pairs.totals(len(nu), bend, bend * before, bend * before * before)
    pulls, twists = (pairs.totals(len(nu), term, term * before) for term in (pull, twist))
    shares, spread, logs = pairs.totals(len(nu), share, share * (1 - share), np.log1p(squares / pair_nu))

    constants, rate = _at_zero(_moved(nu, _MOVES[:3, 1])), -nu * (nu + 1)
    of_scale, of_tail = rate * twists, rate * (pulls - (nu + 1) * twists)
    in_nu, twice_in_nu = ((nu + 1) / nu * shares - logs) / 2, shares / nu - (nu + 1) / (2 * nu * nu) * (shares + spread)
    tail = twice_in_nu * rate**2 - in_nu * rate * (2 * nu + 1)
    tail += np.bincount(series, minlength=len(nu)) * (constants[1] + constants[2] - 2 * constants[0]) / _STEP**2
    scale, across = -(nu + 1) / 2 * spread, rate / 2 * (shares - (nu + 1) / nu * spread)
    return [*bends[:2], of_scale[0], of_tail[0], bends[2], of_scale[1], of_tail[1], scale, across, tail]


def _apart(span: _Span, stride: sums.Values) -> list[PerPair]:
    """The upper triangle of the Hessian for each pair with a gap, by the chain rule."""
    z, (level, lean, across, curve), (heights, slopes, bends) = span.surprises, span.leans, span.densities
    slope, bend = slopes[0], bends[0]
    in_tail, in_phi = (slopes[1] - slopes[2]) / (2 * _STEP), (slopes[3] - slopes[4]) / (2 * stride)
    tail, phi, both = heights[1::2] + heights[2::2] - 2 * heights[0]
    # How the slope in the prediction changes with phi and with log(sigma2).
    by_phi, by_scale = bend * lean - in_phi, (bend * z + slope) / 2
    return [
        *(bend * level * level, by_phi * level - slope * across, by_scale * level, -in_tail * level),
        (by_phi - in_phi) * lean - slope * curve + phi / stride**2,
        by_scale * lean - in_phi * z / 2,
        (both - phi - tail) / (2 * _STEP * stride) - in_tail * lean,
        *(by_scale * z / 2, -in_tail * z / 2, tail / _STEP**2),
    ]


def curvature(y: Batch, parameters: Parameters) -> tuple[Float[np.ndarray, "series 4 4"], PerSeries]:
    """The negative Hessian, and a centre.

    The first coordinate is the intercept of the series less that centre, in units of sigma. The rest are phi,
    log(sigma2) and the tail.
    """
    with np.errstate(all="ignore"):
        adjacent, apart, model, centre = _standard(y, parameters)
        longest, upper = _longest(apart, model), np.array(_adjacent(adjacent, model))
        # The law after a gap changes with phi as fast as the series' memory is long.
        stride = _STEP / np.minimum(longest, 1 / (1 - np.abs(model[1])).clip(0)).clip(1)
        for pairs, span in _spans(apart, model, _MOVES, stride):
            upper += pairs.totals(len(y), *_apart(span, stride[pairs.series]))
    found, (rows, columns) = np.empty((len(y), 4, 4)), np.triu_indices(4)
    found[:, rows, columns] = found[:, columns, rows] = np.where(longest > _LONGEST_GAP, np.nan, -upper).T
    return found, centre


def measured(curved: bool, _: PRNGKeyArray, y: Float[Array, " time"], parameters: Float[Array, " 4"]) -> tuple:
    """As a pure function of one series in float64: its `log_likelihood` alone, or if `curved` its `curvature`."""
    (intercept, phi, sigma2, nu), seen, time = parameters, ~jnp.isnan(y), jnp.arange(len(y))
    some = jnp.searchsorted(
        seen.cumsum(), jnp.linspace(0, seen.sum() - 1, 9).astype(int), "right", method="compare_all"
    )
    centre, scale, earlier = jnp.sort(y[some])[4], jnp.sqrt(sigma2), lax.cummax(jnp.where(seen, time, -1))[:-1]
    values, intercept = jnp.where(seen, y - centre, 0) / scale, (intercept - centre * (1 - phi)) / scale
    before, after, distances = values[earlier], values[1:], (time[1:] - earlier) * (seen[1:] & (earlier >= 0))

    def adjacent(coordinates: Float[Array, " 4"]) -> Float[Array, ""]:
        (intercept, phi, log_sigma2, _), nu = coordinates, 1 / jnp.expm1(coordinates[3])
        logs = jnp.log1p(jnp.square(after - intercept - phi * before) / (nu * jnp.exp(log_sigma2)))
        return jnp.where(distances == 1, _at_zero(nu) - (nu + 1) / 2 * logs - log_sigma2 / 2, 0).sum()

    longest, moves = distances.max(initial=1), _MOVES if curved else _MOVES[:1]
    stride = _STEP / jnp.minimum(longest, 1 / (1 - jnp.abs(phi)).clip(0))
    phis, nus = phi + stride * moves[:, :1], _moved(nu[None], moves[:, 1])

    def further(steps: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        law, powers, total = carry
        law *= sums.transform(phis ** (steps - 1), nus)
        powers = (powers * phi + np.arange(3)[:, None] * powers[np.array([0, 0, 1])]).at[0, 1].add(1)
        decay, drift = powers.T[..., None]
        prediction, lean, bend = decay * before + drift * intercept
        densities = sums.log_density(law, 0 * distances, surprises := after - prediction)
        terms = (
            _apart(_Span(surprises, (drift[0], lean, drift[1], bend), densities), stride) if curved else densities[0]
        )
        return law, powers, total + jnp.where(distances == steps, jnp.asarray(terms), 0).sum(1)

    reached, at = longest <= _LONGEST_ON_DEVICE, jnp.stack([intercept, phi, 0, jnp.log1p(1 / nu)])
    start = sums.transform(np.ones(1), nus), jnp.array([[phi, 1], [1, 0], [0, 0]]), jnp.zeros(10 if curved else 1)
    apart = jnp.where(reached, lax.fori_loop(2, reached * longest + 1, further, start)[2], jnp.nan)
    if not curved:
        return (adjacent(at) + apart[0] - (seen.sum() - 1) * jnp.log(scale),)
    upper = jnp.zeros((4, 4)).at[np.triu_indices(4)].set(apart)
    return -(jax.hessian(adjacent)(at) + upper + jnp.triu(upper, 1).T), centre
