"""Scores and curvatures, and the small linear algebra on them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Vector = Float[Array, " coordinates"]
Matrix = Float[Array, "coordinates coordinates"]
Selection = Bool[Array, " coordinates"]


class Statistics(NamedTuple):
    """The expected complete log-likelihood, as its score and curvature (the negative Hessian) at a model."""

    score: Vector
    curvature: Any
    """A matrix, or for a vector model its factors."""
    model: Any
    observations: Scalar
    """How many values the likelihood counts, which sets the bounds of a short series."""


class Quadratic(NamedTuple):
    """The score and curvature of some of the windows, or in some of the coordinates."""

    score: Vector
    curvature: Matrix

    def beside(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(jnp.concatenate([self.score, other.score]), block_diag(self.curvature, other.curvature))


class Maximum(NamedTuple):
    """What an M-step found on its way."""

    inverse: Matrix
    """The inverse curvature among the coordinates that are off their bounds. A vector model has 1 for each of those."""
    stride: Scalar
    """How many standard errors the intercept and phi moved."""

    @property
    def reach(self) -> Scalar:
        """The longest stride that the next M-step should take: half as long again, or one standard error.

        Between refreshes the gaps' curvature goes stale. Where weights tighten fast, beside a huge jump, it is then too
        small, and without this limit each step would overshoot by more than the last.
        """
        return jnp.maximum(1.5 * self.stride, 1.0)


def times(matrix: Array, other: Array) -> Array:
    return jnp.matmul(matrix, other, precision="highest")


@jax.jit
def invert(curvature: Matrix, free: Selection) -> tuple[Matrix, Scalar]:
    """The inverse among the free coordinates, with zeros elsewhere, and the least relative pivot.

    Gauss-Jordan sweeps in plain arithmetic run on any device and across a batch. A pivot lost to
    rounding is replaced by a small one, which shortens that step and leaves its fixed point alone.
    """
    diagonal = jnp.diagonal(curvature)
    usable = free & (diagonal > 0)
    unit = jnp.where(usable, lax.rsqrt(jnp.where(usable, diagonal, 1)), 0)
    index = jnp.arange(len(unit))
    scaled = jnp.where(index[:, None] == index, 1, jnp.clip(curvature * jnp.outer(unit, unit), -1, 1))
    floor = 16 * jnp.finfo(unit.dtype).eps

    def sweep(k: int, carry: tuple[Matrix, Array]) -> tuple[Matrix, Array]:
        matrix, least = carry
        pivot = jnp.maximum(jnp.abs(matrix[k, k]), floor)
        column, here = jnp.where(index == k, -1, matrix[k]), index == k
        cleared = jnp.where(here[:, None] | here, 0, matrix)
        return cleared - jnp.outer(column, column) / pivot, jnp.minimum(least, matrix[k, k])

    start = scaled, (usable == free).all().astype(unit.dtype)
    swept, least = lax.fori_loop(0, len(unit), sweep, start, unroll=0 < len(unit) <= 2)
    return -swept * jnp.outer(unit, unit), least
