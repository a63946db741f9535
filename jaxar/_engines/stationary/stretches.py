"""A Kalman filter's belief on entering each block, in a depth that grows with the logarithm of their number.

A stretch of steps is summarised by the law of the state that leaves it, given the one that enters, and by what its
observations say of the one that enters. Two such summaries join into one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import times
from jaxar._engines.packed import reduction

Square = Float[Array, "*stretches p p"]
Columns = Float[Array, "*stretches p columns"]


class Stretch(NamedTuple):
    """A state x leaves as N(transition·x + mean, covariance), and is seen at a cost of ½ xᵀ·precision·x − pullᵀ·x."""

    transition: Square
    mean: Columns
    covariance: Square
    precision: Square
    pull: Columns


def _solved(matrix: Float[Array, "p p"], sides: Float[Array, "p sides"]) -> Float[Array, "p sides"]:
    """Gauss-Jordan elimination with row pivoting, in plain arithmetic that any device fuses across a batch."""
    place = jnp.arange(size := len(matrix))

    def sweep(rows: Array, column: Array) -> tuple[Array, None]:
        largest = jnp.where(place >= column, jnp.abs(rows[:, column]), -1).argmax()
        rows = rows[jnp.where(place == column, largest, jnp.where(place == largest, column, place))]
        pivot = rows[column] / rows[column, column]
        return jnp.where((place == column)[:, None], pivot, rows - rows[:, column, None] * pivot), None

    return lax.scan(sweep, jnp.hstack([matrix, sides]), place)[0][:, size:]


def _join(first: Stretch, second: Stretch) -> Stretch:
    size = len(first.transition)
    doubt = jnp.eye(size, dtype=first.mean.dtype) + times(first.covariance, second.precision)
    sides = jnp.hstack([first.transition, first.covariance, first.mean + times(first.covariance, second.pull)])
    # The law of the state between the two, given the second's observations too.
    between = _solved(doubt, sides)
    transition, covariance, mean = jnp.split(times(second.transition, between), [size, 2 * size], 1)
    said = jnp.hstack([times(second.precision, first.transition), second.pull - times(second.precision, first.mean)])
    precision, pull = jnp.split(times(between[:, :size].T, said), [size], 1)
    covariance = times(covariance, second.transition.T) + second.covariance
    return Stretch(transition, mean + second.mean, covariance, precision + first.precision, pull + first.pull)


def entering(blocks: Stretch) -> tuple[Columns, Square]:
    """The mean and the covariance that enter each of these successive blocks, from a known state of zero."""
    whole = reduction.from_start(jax.vmap(_join), blocks)
    return reduction.entering(whole.mean), reduction.entering(whole.covariance)
