"""The sample autocorrelation and partial autocorrelation of a series with NaN for gaps."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxar._models.theory import levinson_durbin


@partial(jax.jit, static_argnames="lags")
def acf(y: Float[ArrayLike, " T"], lags: int) -> Float[Array, " lags+1"]:
    """The autocorrelation at lags 0 to `lags`, within [-1, 1]. NaN at a lag with no observed pair.

    Each lag averages over its own pairs, which is consistent when gaps fall at random. The factor
    1 - lag / span then makes it the usual estimate when there are no gaps.
    """
    y = jnp.asarray(y, jnp.result_type(y, float))
    observed = ~jnp.isnan(y)
    span = (y.size - jnp.argmax(observed[::-1]) - jnp.argmax(observed)).astype(y.dtype)
    # Measured from its least value, a constant series is exactly 0, and so gives NaN and not rounding error.
    centred = jnp.where(observed, y, 0) - jnp.nanmin(y)
    centred = jnp.where(observed, centred - jnp.mean(centred, where=observed), 0)
    series = jnp.stack([centred / jnp.max(jnp.abs(centred)), observed])
    padded = jnp.pad(series, ((0, 0), (0, lags)))

    def sums(lag: Array) -> Float[Array, " 2"]:
        return jnp.sum(series * jax.lax.dynamic_slice_in_dim(padded, lag, y.size, axis=1), axis=1)

    products, pairs = jax.lax.map(sums, jnp.arange(lags + 1)).T
    covariance = products / jnp.maximum(pairs, 1) * (1 - jnp.arange(lags + 1, dtype=y.dtype) / span)
    return jnp.where(pairs > 0, jnp.clip(covariance / covariance[0], -1, 1), jnp.nan)


@partial(jax.jit, static_argnames="lags")
def pacf(y: Float[ArrayLike, " T"], lags: int) -> Float[Array, " lags+1"]:
    """The partial autocorrelation at lags 0 to `lags`. NaN from the first lag with no observed pair.

    With gaps the autocorrelations may fit no stationary series. The first lag to show it is held at ±1, and
    those after it are 0.
    """
    correlations = acf(y, lags)
    _, reflection, _ = levinson_durbin(jnp.nan_to_num(correlations))
    return jnp.where(jnp.cumsum(jnp.isnan(correlations)) > 0, jnp.nan, jnp.append(1, reflection))
