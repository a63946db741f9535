"""Conjugate gradients find the missing values' Gaussian law under any lags.

Their precision matrix is Q = AᵀWA, with A the recursion and W the innovations' precisions. The banded factor of the
short lags preconditions it, and is exact if there are no others. Long lags then take from five to some tens of steps.
Lineax's `CG` cannot stop on the preconditioned residual, and makes a fit take 1.8 times as long (docs/internals.md).
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.layout import near_order
from jaxar._engines.common.series import Columns, Series
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Rows
from jaxar._engines.wide.windows import Recursion, Windows, leading
from jaxar._models.mapping import mapped
from jaxar._models.slopes import with_slope_of

Operator = Callable[[Series], Series]

_MOST_STEPS = 5000


def _factor(recursion: Recursion, windows: Windows, precision: Series) -> banded.Factor:
    """Return the preconditioner, in which a run of long lags counts as the short ones repeated a season later."""
    lags, order, near = recursion.lags, near_order(recursion.lags), precision * jnp.square(recursion.gain)
    heads = [place for place, lag in enumerate(lags) if lag > order and lag - 1 not in lags]
    ahead = leading(recursion.carry * near, tuple(lags[place] for place in heads))
    far = sum((jnp.square(recursion.phi[place]) * later for place, later in zip(heads, ahead, strict=True)), 0 * near)
    short = np.array([lag - 1 for lag in lags if lag <= order], int)
    phi = jnp.zeros(order, near.dtype).at[short].set(recursion.phi[: len(short)])

    def lane(rows: Rows) -> banded.Factor:
        scored = (recursion.carry | (far > near)).at[rows.times].get(mode="fill", fill_value=0)
        weights = (near + far).at[rows.times].get(mode="fill", fill_value=0)
        return banded.eliminate(phi, rows._replace(scored=scored), weights, jnp.zeros_like(weights))[0]

    return mapped(lane)(windows.near.rows)


def allowance(windows: Windows, loose: Array | bool = False) -> Float[Array, ""]:
    """Return the squared error that a draw may have in all its values together, in units of their variances.

    A `loose` one may leave a few directions short, which moves a score by far less than its standard error.
    """
    count = windows.missing.sum(dtype=windows.filled.dtype) + 10
    return jnp.where(loose, 2e-3 * jnp.sqrt(count), 1e-6 * count)


def least_squares(
    recursion: Recursion, windows: Windows, precision: Series, residuals: Columns, allowed: Array | None = None
) -> Columns:
    """For each column r, return the fill x that minimises Σ precision·(r + A·x)². It is NaN if that is not reached.

    Unless some excess is `allowed`, it is exact to rounding. Its derivatives are those of the exact fill in any case.
    """
    if windows.gapless:
        return jnp.zeros_like(residuals)
    arguments = recursion, windows, precision, residuals
    if allowed is None:
        return _solved(*arguments)
    return with_slope_of(_solved, _solved(*lax.stop_gradient((*arguments, allowed))), *arguments)


def _solved(
    recursion: Recursion, windows: Windows, precision: Series, residuals: Columns, allowed: Array | None = None
) -> Columns:
    missing, times, rough = windows.missing, windows.near.rows.times, allowed is not None
    factor = _factor(*lax.stop_gradient((recursion, windows, precision)))

    def multiply(fill: Series) -> Series:
        return jnp.where(missing, recursion.transposed(precision * recursion.apply(missing * fill)), fill)

    def preconditioned(pull: Series) -> Series:
        solved = mapped(banded.solve)(factor, pull.at[times].get(mode="fill", fill_value=0))
        return jnp.where(missing, solved.ravel().at[windows.row].get(mode="promise_in_bounds"), 0)

    def descend(multiply: Operator, pull: Series) -> Series:
        return jnp.where(missing, _conjugate_gradients(multiply, preconditioned, missing * pull, allowed), pull)

    def one(residual: Series) -> Series:
        pull = -(missing * recursion.transposed(precision * residual))
        return descend(multiply, pull) if rough else lax.custom_linear_solve(multiply, pull, descend, symmetric=True)

    return mapped(one)(residuals)


def _conjugate_gradients(multiply: Operator, preconditioned: Operator, pull: Series, allowed: Array | None) -> Series:
    """Solve multiply(x) = pull. The loop starts half a step early, so that it traces the preconditioner only once."""
    relative = max(1e-22, (10 * float(jnp.finfo(pull.dtype).eps)) ** 2)

    def step(carry: tuple) -> tuple:
        steps, fill, rest, direction, size, goal = carry
        bent = multiply(direction)
        length = jnp.where(steps > 0, size / (direction * bent).sum(), 0)
        fill, rest = fill + length * direction, rest - length * bent
        slope = preconditioned(rest)
        new = (rest * slope).sum()
        goal = jnp.where(steps > 0, goal, jnp.maximum(relative * new, 0 if allowed is None else allowed))
        return steps + 1, fill, rest, slope + new / size * direction, new, goal

    zeros, zero = jnp.zeros_like(pull), jnp.zeros((), pull.dtype)
    start = jnp.array(0), zeros, pull, zeros, zero + 1, zero
    _, fill, *_, size, goal = lax.while_loop(lambda last: (last[4] > last[5]) & (last[0] < _MOST_STEPS), step, start)
    return jnp.where(size <= goal, fill, jnp.nan)
