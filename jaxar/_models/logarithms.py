"""Logarithms in plain arithmetic, for long arrays.

On a CPU, XLA takes those of doubles from the C library one at a time, and the whole loop around them then loses its
vector instructions. These agree with it to three units in the last place, at a fifth of the cost. Other devices take
their own logarithms.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Values = Float[Array, "..."]

_ROOT_OF_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_FRACTION_BITS = 52


def _series(x: Values, less_one: Values) -> Values:
    """log(x), given x - 1 too. With x = 2ⁿ·m and m near 1, log(m) is twice the artanh of (m - 1) / (m + 1)."""
    bits = lax.bitcast_convert_type(x, jnp.int64) - _ROOT_OF_HALF
    exponent = (bits >> 32).astype(jnp.int32) >> (_FRACTION_BITS - 32)
    mantissa = lax.bitcast_convert_type((bits & (2**_FRACTION_BITS - 1)) + _ROOT_OF_HALF, x.dtype)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1)
    ratio, total = excess / (excess + 2), 2 / 19
    for power in range(17, 0, -2):
        total = 2 / power + total * (ratio * ratio)
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, x))
    return jnp.where((x > 0) & (x < jnp.inf), math.log(2) * exponent.astype(x.dtype) + ratio * total, special)


@jax.jit
def _log(x: Values) -> Values:
    return lax.platform_dependent(x, cpu=lambda x: _series(x, x - 1), default=jnp.log)


@jax.jit
def _log1p(x: Values) -> Values:
    return lax.platform_dependent(x, cpu=lambda x: _series(x + 1, x), default=jnp.log1p)


@jax.custom_jvp
def log(x: Values) -> Values:
    return _log(x) if x.dtype == jnp.float64 else jnp.log(x)


@jax.custom_jvp
def log1p(x: Values) -> Values:
    return _log1p(x) if x.dtype == jnp.float64 else jnp.log1p(x)


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (x + 1))
