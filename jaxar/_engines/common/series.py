"""Lags, typical sizes and placeholders of a series with gaps."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Integer

from jaxar._models.logarithms import log

Series = Float[Array, " time"]
Columns = Float[Array, "columns time"]
Mask = Bool[Array, " time"]
Times = Integer[Array, " time"]
# The prior of a missing value that the likelihood conditions on is this many typical steps wide.
_PRIOR_STEPS = 4.0


def lagged(values: Float[Array, "*lanes time"], lags: int | tuple[int, ...]) -> list[Float[Array, "*lanes time"]]:
    """The values at lag 0 and at these lags, or at all up to this one, with zeros before the start."""
    length, lags = values.shape[-1], (0, *(range(1, lags + 1) if isinstance(lags, int) else lags))
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(lags[-1], 0)])
    return [padded[..., lags[-1] - lag : lags[-1] - lag + length] for lag in lags]


def filtered(phi: Float[Array, " order"], window: list[Array]) -> Array:
    """The newest value of each window, less what the lags predict."""
    return window[0] - sum(phi[lag] * values for lag, values in enumerate(window[1:]))


def typical(values: Float[Array, "..."], counted: Bool[Array, "..."]) -> Float[Array, ""]:
    """The geometric mean of the nonzero magnitudes: a scale that exists under any tails, without a sort."""
    counted = counted & (values != 0)
    return jnp.exp(log(jnp.abs(jnp.where(counted, values, 1))).sum() / jnp.maximum(counted.sum(), 1))


def carry_forward(y: Series) -> tuple[Series, Times]:
    """The series with each gap holding the value before it, and the time of that value."""
    observed = ~jnp.isnan(y)
    source = lax.cummax(jnp.where(observed, jnp.arange(len(y), dtype=jnp.int32), observed.argmax().astype(jnp.int32)))
    return jnp.where(observed, y, 0)[source], source


def typical_step(filled: Series) -> Float[Array, ""]:
    steps = jnp.diff(filled)
    return typical(steps, steps != 0)


def prior_variance(filled: Series) -> Float[Array, ""]:
    return jnp.square(_PRIOR_STEPS * typical_step(filled))
