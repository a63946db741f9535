"""The determinant and the variances of the missing values' law under any lags, which no iteration gives.

In the list of missing values their precision matrix is banded, and so block-tridiagonal in blocks as wide as the band.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxar._gaps.iterative import least_squares
from jaxar._gaps.wide import Recursion, Windows
from jaxar._gaps.windows import Series

Blocks = Float[Array, "blocks band band"]


def _product(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


def _upper(recursion: Recursion, windows: Windows, precision: Series) -> Float[Array, "blocks band 2*band"]:
    """Each block on the diagonal without its lower triangle, and the one to its right."""
    (blocks, band), lags = windows.places.shape, np.array([0, *recursion.lags])
    # A window joins the value at its longer lag to that at its shorter one.
    longer, shorter = np.tril_indices(len(lags))
    own, polynomial = windows.places.reshape(-1, 1), jnp.append(1, -recursion.phi)
    window, other = own + lags[longer], own + lags[longer] - lags[shorter]

    def at(values: Array, times: Array) -> Array:
        return values.at[times].get(mode="fill", fill_value=0)

    counted = at(windows.missing, other) & (at(recursion.carry, window) | (longer == 0))
    entries = counted * at(precision * jnp.square(recursion.gain), window) * polynomial[longer] * polynomial[shorter]
    row = jnp.arange(blocks * band)[:, None]
    column = jnp.where(counted, at(jnp.cumsum(windows.missing), other) - 1 - row // band * band, 0)
    padding = (own == len(precision)) & (jnp.arange(2 * band) == row % band)
    return padding.astype(precision.dtype).at[row, column].add(entries, mode="drop").reshape(blocks, band, -1)


def _factor(recursion: Recursion, windows: Windows, precision: Series) -> tuple[Blocks, Blocks]:
    """Cholesky's lower triangles, and the transposes of the blocks under them."""

    def step(taken: Array, upper: Array) -> tuple[Array, tuple[Array, Array]]:
        own, beside = jnp.split(upper, 2, axis=1)
        root = jnp.linalg.cholesky(own + jnp.triu(own, 1).T - taken)
        coupling = solve_triangular(root, beside, lower=True)
        return _product(coupling.T, coupling), (root, coupling)

    band = windows.places.shape[1]
    return lax.scan(step, jnp.zeros((band, band), precision.dtype), _upper(recursion, windows, precision))[1]


def variances(recursion: Recursion, windows: Windows, precision: Series) -> Float[Array, "blocks band"]:
    """Those of the values at `windows.places`."""

    def step(later: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        identity = jnp.eye(len(later), dtype=later.dtype)
        inverse = solve_triangular(own[0], identity, lower=True)
        covariance = _product(inverse.T, identity + _product(own[1], later, own[1].T), inverse)
        return covariance, jnp.diagonal(covariance)

    factor = _factor(recursion, windows, precision)
    return lax.scan(step, jnp.zeros_like(factor[0][0]), factor, reverse=True)[1]


def log_likelihood(
    recursion: Recursion, windows: Windows, mean: Series, precision: Series, counted: Array
) -> Float[Array, ""]:
    """The log density of the observed values of the `counted` windows, given each innovation's mean and precision."""
    (fill,) = least_squares(recursion, windows, precision, (recursion.base - mean)[None])
    volumes = jnp.log(jnp.where(counted, precision * jnp.square(recursion.gain), 1) / (2 * math.pi))
    terms = jnp.where(counted, volumes - precision * jnp.square(recursion.innovations(fill) - mean), 0)
    pivots = jnp.diagonal(_factor(recursion, windows, precision)[0], axis1=1, axis2=2)
    return (terms.sum() + windows.missing.sum(dtype=fill.dtype) * math.log(2 * math.pi)) / 2 - jnp.log(pivots).sum()
