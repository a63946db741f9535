"""The law of the hidden values under skipped lags, censoring, or models that differ in beta.

Each function takes a `Call`, and runs one block of chains over the series from time 0 to its `stop`.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.series import Series, lagged
from jaxar._engines.packed import posterior
from jaxar._engines.packed.particles import Prediction, unskipped
from jaxar._engines.packed.posterior import Bundle, Call, PerDraw
from jaxar._engines.wide import gaussian, kernel
from jaxar._engines.wide.iterative import least_squares
from jaxar._engines.wide.law import covered
from jaxar._engines.wide.windows import Windows
from jaxar._models.ar import AR, longest
from jaxar._models.family import Latent
from jaxar._models.noise import Noise


def _bundle(*call: *Call) -> Bundle:
    layout, _, _, _, models, seen, stop, _ = call
    return Bundle.of(*covered(layout, models.lags, seen, stop), call)


def _at_gaps(bundle: Bundle, fills: Float[Array, "*draws blocks band"]) -> tuple[Array, Array]:
    return bundle.gaps.places, bundle.units.restored(bundle.gaps.at_places(bundle.gaps.filled) + fills)


def sample(*call: *Call) -> tuple[Array, Array]:
    """The hidden times, and draws there, each from a chain of its own."""
    bundle = _bundle(*call)
    fills = bundle.over_chains(lambda noise, model: kernel.settled(noise, model, bundle.gaps).fill)
    return _at_gaps(bundle, bundle.gaps.at_places(fills))


def moments(*call: *Call) -> tuple[Array, PerDraw, PerDraw]:
    """The hidden times, and each value's means and scales. A censored value's normal laws are yet to be truncated.

    A Gaussian's are exact. Otherwise each value's law is given all the others, at each draw and at its mirror image.
    The mean of such a pair is that given the latents alone.
    """
    bundle = _bundle(*call)
    windows = bundle.gaps

    def one(noise: Noise, model: AR) -> tuple[Array, Array]:
        recursion = windows.recursion(model)

        def note(fill: Series, latent: Latent) -> tuple[Array, Array]:
            drawn = kernel.conditional(model, windows, fill, latent)
            centre, deviation = drawn.centre, fill - drawn.centre
            # The gap after a censored end is integrated out.
            precision = drawn.precision if windows.limits is None else drawn.precision * windows.informed
            diagonal = jnp.where(windows.missing, recursion.diagonal(drawn.precision), recursion.diagonal(precision))
            diagonal = jnp.where(windows.hidden, diagonal, 1)
            pull = recursion.transposed(drawn.precision * recursion.apply(deviation))
            if windows.limits is not None:
                slope = recursion.transposed(precision * (recursion.innovations(centre) - drawn.mean))
                centre -= windows.censored * slope / diagonal
                pull = jnp.where(windows.censored, recursion.transposed(precision * recursion.apply(deviation)), pull)
            deviation -= pull / diagonal
            means = windows.at_places(jnp.stack([centre + deviation, centre - deviation]))
            return means, jnp.broadcast_to(windows.at_places(lax.rsqrt(diagonal)), means.shape)

        if windows.needs_draws(model):
            return jax.tree.map(jnp.concatenate, kernel.walk(noise, model, windows, bundle.moments, note))
        mean, precision = kernel.bulk_terms(model, windows)
        centre = least_squares(recursion, windows, precision, (recursion.base - mean)[None])
        return windows.at_places(centre), jnp.sqrt(gaussian.variances(recursion, windows, precision))[None]

    means, scales = (part.swapaxes(0, 1) for part in bundle.over_chains(one))
    return *_at_gaps(bundle, means), bundle.units.scale * scales


def responsibilities(*call: *Call) -> Float[Array, "components time"]:
    bundle = _bundle(*call)
    windows = bundle.gaps

    def one(noise: Noise, model: AR) -> Array:
        recursion, shares = windows.recursion(model), model.innovations.responsibilities
        each = kernel.walk(noise, model, windows, bundle.moments, lambda fill, _: shares(recursion.innovations(fill)))
        return each.mean(0)

    whole = jnp.arange(len(windows.filled)) >= longest(bundle.models)
    return jnp.where(whole, bundle.over_chains(one).mean(0).T, jnp.nan)


def one_step(*call: *Call) -> Prediction:
    layout, _, particles, key, models, seen, stop, first = call
    if layout.hidden is not None:
        return posterior.one_step(layout.hidden, 1, particles, key, unskipped(models), seen, stop, first)
    bundle = _bundle(*call)
    return bundle.prediction(_filtered(bundle.model(0), bundle.gaps))


def _filtered(model: AR, windows: Windows) -> Prediction:
    """One-step predictions of `opened` windows, by a Kalman filter of the missing values within the longest lag.

    It is exact for Gaussian innovations, and for any family at a complete window. Otherwise it takes the error that
    gaps add to have the family's own shape, and weighs each observation by its expected weight.
    """
    family, recursion, band = model.innovations, windows.recursion(model), windows.places.shape[1]
    gain, bulk = jnp.where(windows.recursive, recursion.gain, 1), family.bulk_variance()
    # Each missing value takes the next slot of a ring.
    slots = jnp.stack(lagged(jnp.cumsum(windows.missing) % band, model.lags), axis=1)
    absent = jnp.stack(lagged(windows.missing, model.lags), axis=1)

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (mean, covariance), (slots, absent, residual, gain) = state, row
        phi, slot, older = absent[1:] * model.phi, absent[0] & (jnp.arange(band) == slots[0]), slots[1:]
        across = (phi[:, None] * covariance[older]).sum(0)
        error, unknown = residual - (phi * mean[older]).sum(), jnp.maximum((phi * across[older]).sum(), 0)
        variance = unknown + bulk / jnp.square(gain)
        precision, _ = family.expected_weights(family.mean() + error * jnp.sqrt(bulk / variance))
        weight = jnp.where(absent[0], 0, across / (unknown + 1 / (precision * jnp.square(gain))))
        joined = jnp.where(slot, variance, across)
        updated = covariance - jnp.outer(across, weight)
        covariance = jnp.where(slot[:, None], joined, jnp.where(slot, joined[:, None], updated))
        return (jnp.where(slot, -error, mean + weight * error), covariance), (error, variance)

    start = jnp.zeros(band, bulk.dtype), jnp.zeros((band, band), bulk.dtype)
    errors, variances = lax.scan(step, start, (slots, absent, (recursion.base - family.mean()) / gain, gain))[1]
    width = jnp.sqrt(variances / bulk)
    standard = family.mean() + errors / width
    above = family.scaled(-jnp.ones_like(bulk)).cdf(-standard)
    return Prediction(family.log_density(standard) - jnp.log(width), -errors, family.cdf(standard), above)
