"""The factors of a block-tridiagonal precision matrix, and the solves, determinant and variances that they give.

In the list of missing values their precision is banded, and so block-tridiagonal in blocks as wide as the band.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._models.dense import roots

Blocks = Float[Array, "blocks band band"]
PerPlace = Float[Array, "blocks band"]
Factors = tuple[Blocks, Blocks]
"""The inverses of Cholesky's lower triangles, and the transposes of the blocks under those."""


def _product(*matrices: Array) -> Array:
    return jnp.linalg.multi_dot(matrices, precision="highest")


def factor(uppers: Float[Array, "blocks band 2*band"]) -> Factors:
    """The factors, from each block on the diagonal without its lower triangle, and the one to its right."""

    def step(taken: Array, upper: Array) -> tuple[Array, tuple[Array, Array]]:
        diagonal, beside = jnp.split(upper, 2, axis=1)
        _, inverse = roots(diagonal + jnp.triu(diagonal, 1).T - taken)
        coupling = _product(inverse, beside)
        return _product(coupling.T, coupling), (inverse, coupling)

    return lax.scan(step, jnp.zeros_like(uppers[0, :, : uppers.shape[1]]), uppers)[1]


def log_pivots(factors: Factors) -> PerPlace:
    """The log of the diagonal of Cholesky's factor."""
    return -jnp.log(jnp.diagonal(factors[0], axis1=1, axis2=2))


def log_root(factors: Factors) -> Float[Array, ""]:
    """Half the log of the determinant."""
    return log_pivots(factors).sum()


def forwards(factors: Factors, values: PerPlace) -> PerPlace:
    def step(taken: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, coupling, value = block
        solved = _product(inverse, value - taken)
        return _product(solved, coupling), solved

    return lax.scan(step, jnp.zeros_like(values[0]), (*factors, values))[1]


def backwards(factors: Factors, values: PerPlace) -> PerPlace:
    """Back substitution, which finishes the solve of `forwards`, or makes standard normal values a centred draw."""

    def step(later: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, coupling, value = block
        solved = _product(value - _product(coupling, later), inverse)
        return solved, solved

    return lax.scan(step, jnp.zeros_like(values[0]), (*factors, values), reverse=True)[1]


def covariances(factors: Factors, kept: Callable[[Array, Array], Any] = lambda *both: both) -> Any:
    """What is `kept` of each block on the inverse's diagonal and the one to its right (Takahashi's recursion)."""

    def step(later: Array, block: tuple[Array, Array]) -> tuple[Array, Any]:
        lean = _product(block[0].T, block[1])
        beside = -_product(lean, later)
        covariance = _product(block[0].T, block[0]) - _product(beside, lean.T)
        return covariance, kept(covariance, beside)

    return lax.scan(step, jnp.zeros_like(factors[0][0]), factors, reverse=True)[1]


def inverse_diagonal(factors: Factors) -> PerPlace:
    return covariances(factors, lambda block, _: jnp.diagonal(block))


def log_root_near(factors: Factors, uppers: Float[Array, "blocks band 2*band"]) -> Float[Array, ""]:
    """`log_root` to first order in `uppers`, about the ones that gave these factors. Its slope factors nothing."""
    diagonal, beside = covariances(factors)
    slopes = jnp.concatenate([(jnp.triu(diagonal) + jnp.triu(diagonal, 1)) / 2, beside], axis=2)
    return log_root(factors) + (slopes * (uppers - lax.stop_gradient(uppers))).sum()
