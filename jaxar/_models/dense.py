"""Dense factorisations that are safe under `vmap`.

On a CPU, jaxlib shares a batch of LAPACK calls among the threads of the pool that it runs in, and waits for them. With
as many such calls at once as there are cores, nothing ever ends. So there the matrices go one at a time, and small ones
are factored in plain arithmetic, which runs across the batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

Square = Float[Array, "size size"]

_SMALL = 16


def product(subscripts: str, *operands: Any) -> Array:
    return jnp.einsum(subscripts, *operands, precision="highest")


def unbatched(function: Callable[..., Any], *arguments: Array) -> Any:
    """`function(*arguments)`, which under `vmap` a CPU runs one at a time. The result must not be differentiated."""
    in_turn = jax.custom_batching.sequential_vmap(lambda *operands: function(*operands))
    return lax.platform_dependent(*arguments, cpu=in_turn, default=function)


def _roots(matrix: Square) -> tuple[Square, Square]:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return lower, solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)


@jax.jit
def _by_elimination(matrix: Square) -> tuple[Square, Square]:
    """Cholesky's lower factor and its inverse, by elimination.

    The row operations that turn the matrix into the upper factor turn the identity into the lower one's inverse.
    """
    size, index = len(matrix), jnp.arange(len(matrix))

    def clear(place: Array, rows: Array) -> Array:
        row = rows[place] * lax.rsqrt(rows[place, place])
        return jnp.where((index == place)[:, None], row, rows - jnp.outer(jnp.where(index > place, row[:size], 0), row))

    rows = lax.fori_loop(0, size, clear, jnp.hstack([matrix.T, jnp.eye(size, dtype=matrix.dtype)]))
    # As with LAPACK, a matrix that is not positive gives only NaN.
    rows = jnp.where(rows[-1, size - 1] > 0, rows, jnp.nan)
    return jnp.tril(rows[:, :size].T), rows[:, size:]


@jax.custom_jvp
def roots(matrix: Square) -> tuple[Square, Square]:
    """Cholesky's lower triangle, and its inverse. They have two derivatives."""
    if len(matrix) > _SMALL:
        return unbatched(_roots, matrix)
    return _by_elimination(matrix) if matrix.size else (matrix, matrix)


def _changes(lower: Square, inverse: Square, change: Square) -> tuple[Square, Square]:
    half = jnp.tril(jnp.ones_like(lower)) - jnp.eye(len(lower), dtype=lower.dtype) / 2
    relative = half * product("ij,jk,lk->il", inverse, (change + change.T) / 2, inverse)
    return product("ij,jk->ik", lower, relative), -product("ij,jk->ik", relative, inverse)


@roots.defjvp
def _roots_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple[Square, Square], tuple[Square, Square]]:
    # Within a scan, JAX forgets this rule after using it once. So the second derivative comes from adding a zero.
    held = lax.stop_gradient(primals[0])
    found = roots(held)
    lower, inverse = jax.tree.map(jnp.add, found, _changes(*found, primals[0] - held))
    return (lower, inverse), _changes(lower, inverse, tangents[0])
