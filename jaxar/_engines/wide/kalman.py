"""One-step predictions under any lags, by a Kalman filter whose state is the missing values within the longest lag.

It is exact for Gaussian innovations, and for any family at a complete window. Otherwise it takes the error that gaps
add to have the family's own shape, and weighs each observation by its expected weight.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.series import lagged
from jaxar._engines.packed.particles import Prediction
from jaxar._engines.wide.windows import Windows
from jaxar._models.ar import AR


def filter_windows(model: AR, windows: Windows) -> Prediction:
    """What the past predicts at each time, for windows that are `opened`."""
    family, recursion, band = model.innovations, windows.recursion(model), windows.places.shape[1]
    gain, bulk = jnp.where(windows.recursive, recursion.gain, 1), family.bulk_variance()
    # Each missing value takes the next slot of a ring.
    slots, absent = (
        jnp.stack(lagged(values, model.lags), axis=1)
        for values in (jnp.cumsum(windows.missing) % band, windows.missing)
    )

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (mean, covariance), (slots, absent, residual, gain) = state, row
        phi, slot, older = absent[1:] * model.phi, absent[0] & (jnp.arange(band) == slots[0]), slots[1:]
        across = (phi[:, None] * covariance[older]).sum(0)
        error, unknown = residual - (phi * mean[older]).sum(), jnp.maximum((phi * across[older]).sum(), 0)
        variance = unknown + bulk / jnp.square(gain)
        precision, _ = family.expected_weights(family.mean() + error * jnp.sqrt(bulk / variance))
        weight = jnp.where(absent[0], 0, across / (unknown + 1 / (precision * jnp.square(gain))))
        joined = jnp.where(slot, variance, across)
        covariance = jnp.where(
            slot[:, None], joined, jnp.where(slot, joined[:, None], covariance - jnp.outer(across, weight))
        )
        return (jnp.where(slot, -error, mean + weight * error), covariance), (error, variance)

    start = jnp.zeros(band, bulk.dtype), jnp.zeros((band, band), bulk.dtype)
    errors, variances = lax.scan(step, start, (slots, absent, (recursion.base - family.mean()) / gain, gain))[1]
    width = jnp.sqrt(variances / bulk)
    standard = family.mean() + errors / width
    above = family.scaled(-jnp.ones_like(bulk)).cdf(-standard)
    return Prediction(family.log_density(standard) - jnp.log(width), -errors, family.cdf(standard), above)
