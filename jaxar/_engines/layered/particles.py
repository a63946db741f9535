"""A particle filter in which each particle has a volatility and draws the weights, and a Kalman filter does the rest.

The particles are sorted before they are resampled, and then move by the points of a shifted lattice, which takes out
most of the Monte Carlo error (Gerber and Chopin, 2015). Nothing that is said of a value depends on any later one.

Under differentiation the weights' proposals and the resampling stay as they are, and the particles' weights move.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.layered.kalman import Recent, Tick, coefficients
from jaxar._engines.layered.proposals import Course, lattice, variances
from jaxar._engines.layered.track import Track
from jaxar._engines.packed.particles import PerParticle, Prediction, parents_by
from jaxar._models.ar import AR
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise

# This much of the chance of being resampled is spread evenly, to keep explanations that have yet to prove right.
_EVEN = 0.1
_ROOT_STEPS = 10
_PARTICLES, _LEAST_FILTERS, _MOST_FILTERS = 512, 4, 24


class _Cloud(NamedTuple):
    recent: Recent
    departures: PerParticle
    """The levels of the volatility, less the centre of their course."""
    log_weights: PerParticle


class _Row(NamedTuple):
    tick: Tick
    course: Course | None
    time: Array
    certain: Flag
    unseen: Scalar
    """How many successive rows have been missing, with this one."""


def _quantiles(levels: Sequence[float], shares: PerParticle, means: PerParticle, scales: PerParticle) -> Array:
    """The quantiles of a mixture of normals, by Newton's method on an asinh scale, within a bracket."""
    unit = 1 / (shares / scales).sum()
    centre = (shares * means / scales).sum() * unit
    shares, means, scales = (part.astype(jnp.float32) for part in (shares, (means - centre) / unit, scales / unit))

    def one(side: Scalar, score: Scalar) -> Scalar:
        def miss(place: Scalar) -> Scalar:
            return ndtri((shares * ndtr((jnp.sinh(place) - side * means) / scales)).sum().clip(1e-30, 0.999)) - score

        def step(_: int, state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
            (place, low, high), (error, slope) = state, jax.jvp(miss, state[:1], (jnp.ones_like(state[0]),))
            low, high, onward = (
                jnp.where(error < 0, place, low),
                jnp.where(error < 0, high, place),
                place - error / slope,
            )
            return jnp.where((onward >= low) & (onward <= high), onward, (low + high) / 2), low, high

        each = jnp.arcsinh(side * means + score * scales)
        first = jnp.clip(jnp.arcsinh(score), each.min(), each.max())
        return side * jnp.sinh(lax.fori_loop(0, _ROOT_STEPS, step, (first, each.min(), each.max()))[0])

    # An upper quantile is a lower one of the mirror image, where the chances are precise.
    sides, tails = np.where(np.array(levels) > 0.5, -1, 1), np.minimum(levels, 1 - np.array(levels))
    return centre + unit * jax.vmap(one)(jnp.asarray(sides, jnp.float32), ndtri(tails.astype(np.float32)))


def _resampled(noise: Noise, cloud: _Cloud, keys: PerParticle, seen: Flag) -> _Cloud:
    """Systematic resampling in the order of the keys. Unless a value was `seen`, it only sorts."""
    count, keys = len(keys), lax.stop_gradient(keys)
    # One array of integers sorts several times as fast as a pair of arrays.
    ranks = ((keys - keys.min()) / (jnp.ptp(keys) + 1e-30) * (2**30 // count - 1)).astype(jnp.int32)
    order = lax.sort(ranks * count + jnp.arange(count, dtype=jnp.int32), is_stable=False) % count
    chances = jnp.where(seen, (1 - _EVEN) * jnp.exp(lax.stop_gradient(cloud.log_weights)) + _EVEN / count, 1 / count)
    parents = order[parents_by(noise, chances[order])]
    kept = cloud._replace(log_weights=cloud.log_weights - log(count * chances))
    return jax.tree.map(lambda part: part[..., parents], kept)


def filtered(
    noise: Noise, model: AR, track: Track, count: int, levels: Sequence[float] = (), course: Course | None = None
) -> tuple[Prediction, Array]:
    """The `Prediction` of each row, less its value or placeholder, and likewise its quantiles at these levels.

    Under a `course` that foresees the data, only the sum of the log densities has a meaning.
    """
    phi, family, (for_moves, for_parents) = coefficients(model, track), model.innovations, noise.split(2)
    course = course or (model.volatility and Course.prior(model.volatility, track.filled))

    def step(cloud: _Cloud, row: _Row) -> tuple[_Cloud, tuple[Prediction, Array]]:
        (recent, departures, before), tick, uniforms = cloud, row.tick, lattice(for_moves, row.time, count)
        swell, seen = departures, tick.recursive & tick.observed
        if row.course is not None:
            departures, ratios = row.course.onward(departures, uniforms[0])
            swell, before = row.course.centre + departures, before + ratios
        carried, own = (
            jax.vmap(lambda one: one.carried(phi, tick), -1, -1)(recent),
            family.bulk_variance() * jnp.exp(swell),
        )
        drive, blur, of_drive, of_blur = variances(model, uniforms, carried, own, seen, row.unseen)
        proposed, total = before + tick.recursive * of_drive + tick.observed * of_blur, carried.variance + drive + blur
        after = before + tick.recursive * (family.log_density(carried.mean * jnp.exp(-swell / 2)) - swell / 2)
        if not track.is_certain(model):
            mixed = proposed - jnp.where(seen, (log(2 * math.pi * total) + jnp.square(carried.mean) / total) / 2, 0)
            after = jnp.where(row.certain, after, mixed)
            recent = jax.vmap(Recent.after, (-1, -1, None, 0, 0), -1)(recent, carried, tick, drive, blur)

        shares, scores = jax.nn.softmax(proposed), carried.mean * lax.rsqrt(total)
        below, above = ((shares * ndtr(side * scores)).sum() for side in (-1, 1))
        found = Prediction(jax.nn.logsumexp(after), (jax.nn.softmax(before) * carried.mean).sum(), below, above)
        quantiles = zeros[:0]
        if levels:
            drive, blur, *ratios = variances(model, uniforms, carried, own, jnp.array(False), 0 * row.unseen)
            shares, scales = jax.nn.softmax(before + sum(ratios)), jnp.sqrt(carried.variance + drive + blur)
            quantiles = _quantiles(levels, shares, carried.mean, scales)
        cloud = _Cloud(recent, departures, after - found.log_density)
        keys = jnp.arcsinh(recent.mean[0] - recent.mean[0, count // 2]) if row.course is None else departures
        return _resampled(for_parents.at(row.time), cloud, keys, seen) if count > 1 else cloud, (found, quantiles)

    def unless_padding(cloud: _Cloud, row: tuple[_Row, Flag]) -> tuple[_Cloud, tuple[Prediction, Array]]:
        nothing = Prediction(*[zeros[0]] * 4), jnp.zeros(len(levels), phi.dtype)
        return lax.cond(row[1], lambda: step(cloud, row[0]), lambda: (cloud, nothing))

    zeros, time = jnp.zeros(count, phi.dtype), track.times
    cloud = _Cloud(
        jax.tree.map(lambda part: part[..., None] + zeros, Recent.blank(phi)), zeros, zeros - math.log(count)
    )
    unseen = (time - lax.cummax(jnp.where(track.missing, 0, time))).astype(phi.dtype)
    rows = _Row(Tick.all_of(model, track), course, time, track.certain(model), unseen)
    needed = lax.cummax((track.missing | track.observed).astype(jnp.int32), reverse=True) > 0
    return lax.scan(jax.checkpoint(unless_padding, prevent_cse=False), cloud, (rows, needed))[1]


def log_likelihood(noise: Noise, model: AR, track: Track, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-likelihood and its Monte Carlo error, from as many filters as the tolerance asks for, within a limit."""
    known = track.innovations(model), track.certain(model)
    course = (
        None if model.volatility is None or model.noise else Course.towards(model.volatility, model.innovations, *known)
    )

    def spread(found: Array) -> tuple[Scalar, Array]:
        return jnp.nanvar(found, ddof=1), (~jnp.isnan(found)).sum()

    def going(state: tuple[Array, Array]) -> Array:
        variance, count = spread(state[1])
        return (state[0] < _LEAST_FILTERS) | ((state[0] < _MOST_FILTERS) & (variance > count * tolerance**2))

    def more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = filtered(noise.fold(state[0]), model, track, _PARTICLES, (), course)[0].log_density.sum()
        return state[0] + 1, state[1].at[state[0]].set(found)

    _, found = lax.while_loop(going, more, (jnp.array(0), jnp.full(_MOST_FILTERS, jnp.nan, model.phi.dtype)))
    # Each filter's likelihood is unbiased and about log-normal.
    variance, count = spread(found)
    return jnp.nanmean(found) + variance / 2, jnp.sqrt(variance / count + variance**2 / (2 * count - 2))
