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
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.layered.kalman import Carried, Recent, Tick, coefficients
from jaxar._engines.layered.timeline import Timeline
from jaxar._engines.packed.particles import PerParticle, Prediction
from jaxar._models import student
from jaxar._models.ar import AR
from jaxar._models.family import Family
from jaxar._models.innovations import StudentT
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise, normal_quantile

# The fractions of the golden ratio and of the roots of 2 and 3, out of 2³².
_LATTICE = np.array([0x9E3779B9, 0x6A09E667, 0xBB67AE85], np.uint32)
# This much of the chance of being resampled is spread evenly, to keep explanations that have yet to prove right.
_EVEN = 0.1
# Where no value is seen, this share of the particles tries log weights about -6, with a standard deviation of 5.
_DARING, _DARING_CENTRE, _DARING_SLOPE = 0.2, -6.0, 0.35
_ROOT_STEPS = 10
_PARTICLES, _LEAST_FILTERS, _MOST_FILTERS = 512, 4, 24


class _Cloud(NamedTuple):
    recent: Recent
    levels: PerParticle
    log_weights: PerParticle


class _Row(NamedTuple):
    tick: Tick
    time: Array
    certain: Flag
    unseen: Scalar
    """How many rows in a row have been missing, with this one."""


def _lattice(noise: Noise, count: int) -> Float[Array, "3 particles"]:
    """Three uniform variates for each particle. Any one is independent of all earlier rows."""
    shifts = (noise.at(jnp.arange(len(_LATTICE))).uniform() * 2.0**32).astype(jnp.uint32)
    points = shifts[:, None] + _LATTICE[:, None] * jnp.arange(count, dtype=jnp.uint32)
    return ((points >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _weights(family: Family | None, uniform: Array, square: PerParticle, chance: Array, seen: Array) -> tuple:
    """Draws of a t law's weight, and their log prior over their log proposal.

    The log weights come from logistic laws. One is near the prior. The other, which has this `chance`, is near the
    posterior after a value of this standard `square` if one is `seen`, and else far out.
    """
    if not isinstance(family, StudentT):
        return jnp.ones_like(square), jnp.zeros_like(square)
    nu, square, chance = (lax.stop_gradient(part).astype(jnp.float32) for part in (family.nu, square, chance))
    slopes = [jnp.minimum(0.45 * degrees, 1.15 * jnp.sqrt(degrees)) for degrees in (nu, nu + 1)]
    centres = (
        -0.9 / nu,
        jnp.where(seen, jnp.log((nu + 1) / (nu + jnp.minimum(square, 1e30))) - 0.9 / (nu + 1), _DARING_CENTRE),
    )
    slopes[1], other = jnp.where(seen, slopes[1], _DARING_SLOPE), uniform < chance
    odds = jnp.where(other, uniform, uniform - chance).clip(1e-9) / jnp.where(
        other, chance - uniform, 1 - uniform
    ).clip(1e-9)
    drawn = jnp.where(other, centres[1], centres[0]) + jnp.log(odds) / jnp.where(other, slopes[1], slopes[0])

    def density(centre: Array, slope: Array) -> Array:
        decay = jnp.exp(-jnp.abs(slope * (drawn - centre)))
        return slope * decay / jnp.square(1 + decay)

    proposal = (1 - chance) * density(centres[0], slopes[0]) + chance * density(centres[1], slopes[1])
    drawn, log_proposal = (part.astype(family.nu.dtype) for part in (drawn, jnp.log(proposal)))
    drawn_within = drawn.clip(-60, 30)
    return jnp.exp(drawn_within), student.log_weight_prior(jnp.minimum(drawn, 30), family.nu) - log_proposal


def _variances(model: AR, uniforms: Array, carried: Carried, own: PerParticle, seen: Array, unseen: Scalar) -> tuple:
    """The variances of each particle's innovation and noise, and their log prior over their log proposal."""
    blur, square = 0 * own if model.noise is None else 0 * own + model.noise.sigma2, jnp.square(carried.mean)
    total, heavy = (
        carried.variance + own + blur,
        sum(isinstance(law, StudentT) for law in (model.innovations, model.noise)),
    )

    def drawn(family: Family | None, uniform: Array, variance: PerParticle) -> tuple[PerParticle, PerParticle]:
        blamed = 0.9 * jnp.maximum(square / (square + 4 * total) / max(heavy, 1), jnp.square(variance / total))
        chance = jnp.where(seen, blamed, _DARING / jnp.maximum(unseen, 1))
        weights, ratios = _weights(family, uniform, square / jnp.where(variance > 0, variance, 1), chance, seen)
        return variance / weights, ratios

    (drive, of_drive), (blur, of_blur) = (
        drawn(model.innovations, uniforms[1], own),
        drawn(model.noise, uniforms[2], blur),
    )
    return drive, blur, of_drive, of_blur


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
    return centre + unit * jax.vmap(one)(sides.astype(np.float32), ndtri(tails.astype(np.float32)))


def _resampled(noise: Noise, cloud: _Cloud, keys: PerParticle, seen: Flag) -> _Cloud:
    """Systematic resampling in the order of the keys. Unless a value was `seen`, it only sorts."""
    count, keys = len(keys), lax.stop_gradient(keys)
    # One array of integers sorts several times as fast as a pair of arrays.
    ranks = ((keys - keys.min()) / (jnp.ptp(keys) + 1e-30) * (2**30 // count - 1)).astype(jnp.int32)
    order = lax.sort(ranks * count + jnp.arange(count, dtype=jnp.int32), is_stable=False) % count
    chances = jnp.where(seen, (1 - _EVEN) * jnp.exp(lax.stop_gradient(cloud.log_weights)) + _EVEN / count, 1 / count)
    taken = jnp.ceil(count * jnp.cumsum(chances[order][:-1]) - noise.uniform()).astype(jnp.int32)
    parents = order[jnp.cumsum(jnp.zeros(count, jnp.int32).at[taken].add(1, mode="drop"))]
    kept = cloud._replace(log_weights=cloud.log_weights - log(count * chances))
    return jax.tree.map(lambda part: part[..., parents], kept)


def filtered(noise: Noise, model: AR, timeline: Timeline, count: int, levels: Sequence[float] = ()) -> tuple:
    """The `Prediction` of each row, less its value or placeholder, and likewise its quantiles at these levels."""
    phi, volatility, (for_moves, for_parents) = coefficients(model, timeline), model.volatility, noise.split(2)

    def step(cloud: _Cloud, row: _Row) -> tuple[_Cloud, tuple[Prediction, Array]]:
        (recent, swell, before), tick, uniforms = cloud, row.tick, _lattice(for_moves.fold(row.time), count)
        if volatility is not None:
            spread = jnp.sqrt(jnp.where(row.time == 0, volatility.variance(), volatility.sigma2))
            swell = volatility.persistence * swell + spread * normal_quantile(uniforms[0]).astype(phi.dtype)
        carried, seen = jax.vmap(lambda one: one.carried(phi, tick), -1, -1)(recent), tick.recursive & tick.observed
        own = model.innovations.bulk_variance() * jnp.exp(swell)
        drive, blur, of_drive, of_blur = _variances(model, uniforms, carried, own, seen, row.unseen)
        proposed, total = before + tick.recursive * of_drive + tick.observed * of_blur, carried.variance + drive + blur
        after = before + tick.recursive * (
            model.innovations.log_density(carried.mean * jnp.exp(-swell / 2)) - swell / 2
        )
        if not timeline.is_certain(model):
            mixed = proposed - jnp.where(seen, (log(2 * math.pi * total) + jnp.square(carried.mean) / total) / 2, 0)
            after = jnp.where(row.certain, after, mixed)
            recent = jax.vmap(lambda *one: Recent.after(one[0], one[1], tick, *one[2:]), -1, -1)(
                recent, carried, drive, blur
            )
        log_density, shares, scores = jax.nn.logsumexp(after), jax.nn.softmax(proposed), carried.mean * lax.rsqrt(total)
        mean, found = (jax.nn.softmax(before) * carried.mean).sum(), jnp.zeros(0, phi.dtype)
        if levels:
            drive, blur, *ratios = _variances(
                model, uniforms, carried, own, jnp.array(False), jnp.ones_like(row.unseen)
            )
            found = _quantiles(
                levels, jax.nn.softmax(before + sum(ratios)), carried.mean, jnp.sqrt(carried.variance + drive + blur)
            )
        cloud = _Cloud(recent, swell, after - log_density)
        if count > 1:
            keys = jnp.arcsinh(recent.mean[0] - recent.mean[0, count // 2]) if volatility is None else swell
            cloud = _resampled(for_parents.at(row.time), cloud, keys, seen)
        return cloud, (
            Prediction(log_density, mean, (shares * ndtr(-scores)).sum(), (shares * ndtr(scores)).sum()),
            found,
        )

    def unless_padding(cloud: _Cloud, row: tuple[_Row, Flag]) -> tuple[_Cloud, tuple[Prediction, Array]]:
        nothing = Prediction(*[zeros[0]] * 4), jnp.zeros(len(levels), phi.dtype)
        return lax.cond(row[1], lambda: step(cloud, row[0]), lambda: (cloud, nothing))

    zeros, time = jnp.zeros(count, phi.dtype), timeline.times
    cloud = _Cloud(
        jax.tree.map(lambda part: part[..., None] + zeros, Recent.blank(phi)), zeros, zeros - math.log(count)
    )
    unseen = (time - lax.cummax(jnp.where(timeline.missing, 0, time))).astype(phi.dtype)
    rows = _Row(Tick.all_of(model, timeline), time, timeline.certain(model), unseen)
    needed = lax.cummax((timeline.missing | timeline.observed).astype(jnp.int32), reverse=True) > 0
    return lax.scan(jax.checkpoint(unless_padding, prevent_cse=False), cloud, (rows, needed))[1]


def log_likelihood(noise: Noise, model: AR, timeline: Timeline, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-likelihood and its Monte Carlo error, from as many filters as the tolerance asks for, within a limit."""

    def spread(found: Array) -> tuple[Scalar, Array]:
        return jnp.nanvar(found, ddof=1), (~jnp.isnan(found)).sum()

    def going(state: tuple[Array, Array]) -> Array:
        variance, count = spread(state[1])
        return (state[0] < _LEAST_FILTERS) | ((state[0] < _MOST_FILTERS) & (variance > count * tolerance**2))

    def more(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = filtered(noise.fold(state[0]), model, timeline, _PARTICLES)[0].log_density.sum()
        return state[0] + 1, state[1].at[state[0]].set(found)

    _, found = lax.while_loop(going, more, (jnp.array(0), jnp.full(_MOST_FILTERS, jnp.nan, model.phi.dtype)))
    # Each filter's likelihood is unbiased and about log-normal.
    variance, count = spread(found)
    return jnp.nanmean(found) + variance / 2, jnp.sqrt(variance / count + variance**2 / (2 * count - 2))
