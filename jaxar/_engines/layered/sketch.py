"""A quick approximation to the likelihood, which gives a fit its start and the length of its steps, never their end.

A filter keeps one normal law of the signal and one of the volatility, and takes each value to have a t law given the
past. That law's tail comes from those of the innovation, the volatility and the noise, by their shares of its variance.
Its Fisher information is known, and so the information on the parameters follows from the filter's derivatives.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Matrix, Scalar, Vector, times
from jaxar._engines.common.coordinates import moved
from jaxar._engines.layered.expectation import origin_of
from jaxar._engines.layered.kalman import Recent, Tick, coefficients
from jaxar._engines.layered.kernel import start_chain
from jaxar._engines.layered.track import Track
from jaxar._models import student
from jaxar._models.ar import AR
from jaxar._models.family import Family
from jaxar._models.innovations import StudentT
from jaxar._models.logarithms import log, log1p

# This keeps nu finite.
_LEAST_TAIL = 1e-4


class Sketch(NamedTuple):
    height: Scalar
    score: Vector
    information: Matrix


def breadth(family: Family) -> Scalar:
    """A law's variance as Fisher's information sees it, which is what the data pin down whatever nu is."""
    return family.bulk_variance() * (jnp.square(1 + 1 / family.nu) if isinstance(family, StudentT) else 1)


def _traits(family: Family | None, like: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """A law's tail coordinate, its breadth, and the power of its share of a variance that weighs its tail."""
    if not isinstance(family, StudentT):
        return 0 * like, 0 * like if family is None else breadth(family), 0 * like + 2
    return student.to_tail(family.nu), breadth(family), 2 * family.nu / (family.nu + 2)


def _predictions(model: AR, track: Track) -> Float[Array, "3 time"]:
    """Each value's error of prediction, the log of that error's variance, and its tail coordinate."""
    phi, volatility, zero = coefficients(model, track), model.volatility, jnp.zeros_like(model.intercept)
    (own_tail, own, own_power), (noise_tail, blur, noise_power) = (
        _traits(law, zero) for law in (model.innovations, model.noise)
    )
    persistence, novelty = (zero, zero) if volatility is None else (volatility.persistence, volatility.sigma2)

    def step(state: tuple[Recent, Scalar, Scalar], tick: Tick) -> tuple[tuple[Recent, Scalar, Scalar], Array]:
        (recent, level, doubt), carried = state, state[0].carried(phi, tick)
        drive = own * jnp.exp(level + doubt / 2)
        total, reach = carried.variance + drive + blur, drive / (drive + blur)
        of_signal = own_tail * (drive / total) ** own_power + reach * reach * doubt / (2 + 6 * own_tail + doubt)
        of_noise = zero if model.noise is None else noise_tail * (blur / total) ** noise_power
        tail = of_signal + of_noise + _LEAST_TAIL
        nu, square = student.from_tail(tail), jnp.square(carried.mean) * jnp.exp(2 * tail) / total
        # What the value has of an outlier is laid to the innovation and to the noise, as far as their tails are heavy.
        surprise = total * jnp.maximum(square - 1, 0) / (nu + 1) / tail
        recent = recent.after(
            carried, tick, drive + tick.observed * surprise * of_signal, blur + tick.recursive * surprise * of_noise
        )
        reach *= tick.recursive & tick.observed
        doubt /= 1 + doubt * reach * reach * nu / (2 * nu + 6)
        level += doubt * reach * (student.expected_weight(square, nu) * square - 1) / 2
        state = recent, persistence * level, persistence * persistence * doubt + novelty
        return state, jnp.stack([carried.mean, total, tail])

    start = Recent.blank(phi), zero, zero if volatility is None else volatility.variance()
    errors, totals, tails = lax.scan(step, start, Tick.all_of(model, track))[1].T
    return jnp.stack([errors, log(totals), tails])


def sketch(model: AR, track: Track) -> Sketch:
    """The approximate log-likelihood less a constant, and its score and information in the coordinates."""

    # Nothing comes before the first values that could show one of them for a spike.
    opening = jnp.where(track.recursive, 0, lax.stop_gradient(start_chain(model, track).fill))
    track = replace(track, filled=track.filled + opening)

    def twice(step: Vector) -> tuple[Array, Array]:
        found = _predictions(moved(model, step), track)
        return found, found

    def height(predictions: Array) -> Scalar:
        errors, log_scales, nu = predictions[0], predictions[1] - 2 * predictions[2], student.from_tail(predictions[2])
        # The first term is within 0.02 of the logarithm of the constant, for any nu over 1.
        terms = (
            log1p((1 + 1 / (4 * nu + 2)) / (2 * nu))
            + log_scales
            + (nu + 1) * log1p(errors**2 * jnp.exp(-log_scales) / nu)
        )
        return -jnp.where(track.scored, terms, 0).sum() / 2

    slopes, predictions = jax.jacfwd(twice, has_aux=True)(origin_of(model))
    (value, pulls), nu = jax.value_and_grad(height)(predictions), student.from_tail(predictions[2])
    in_scale, across, in_tail = student.information(nu)
    in_mean = (nu + 1) / (nu + 3) * jnp.exp(2 * predictions[2] - predictions[1])
    weights = track.scored * jnp.stack([in_mean, in_scale, in_tail - 2 * across])
    slopes = jnp.where(track.scored[:, None], slopes, 0).reshape(weights.size, -1)
    return Sketch(value, times(pulls.ravel(), slopes), times(slopes.T * weights.ravel(), slopes))
