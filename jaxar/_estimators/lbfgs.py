"""Minimisation by optax's L-BFGS directions, in a loop that suits `vmap`.

Each pass of the loop evaluates the objective once, whether that ends a line search or not. So a series that
must shorten its step does not hold up the others, and the objective is compiled only once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

_DECREASE, _CURVATURE = 1e-4, 0.9
"""The constants of the weak Wolfe conditions."""
_MOST_TRIALS = 20


class Minimum(NamedTuple):
    """Where a descent ended."""

    position: Float[Array, " n"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    trace: Float[Array, "limit+1 record"]
    """The objective's record at the start and after each iteration, then NaN."""

    @staticmethod
    def nowhere(start: Float[Array, " n"], iterations: int, record_size: int) -> "Minimum":
        """The state before any evaluation, which every finite value beats."""
        trace = jnp.full((iterations + 1, record_size), jnp.nan, start.dtype)
        return Minimum(start, jnp.array(jnp.inf, start.dtype), jnp.array(False), jnp.array(-1), trace)


class _Line(NamedTuple):
    """A search along one direction, by doubling and then bisection."""

    direction: Array
    length: Array
    too_short: Array
    too_long: Array
    trials: Array


class _State(NamedTuple):
    best: Minimum
    gradient: Array
    memory: Any
    line: _Line
    done: Array


def minimize(
    objective: Callable[[Float[Array, " n"]], tuple[Float[Array, ""], Float[Array, " record"]]],
    start: Float[Array, " n"],
    axes: Float[Array, "n n"],
    *,
    record_size: int,
    iterations: int,
    tolerance: Float[Array, ""],
) -> Minimum:
    """Descend until the quadratic model promises a gain under `tolerance`, never accepting a higher value.

    The objective returns its value and a record for the trace. The search runs along the columns of
    `axes`, and is quickest when axes @ axes.T is the inverse Hessian; a row of zeros holds that coordinate
    still. A start without a finite value ends at inf.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=min(2 * start.size + 2, 20))
    zero, infinity = jnp.zeros((), start.dtype), jnp.array(jnp.inf, start.dtype)

    def step(state: _State) -> _State:
        best, line = state.best, state.line
        travelled = state.memory.params + line.length * line.direction
        position = start + jnp.sum(axes * travelled, axis=1)
        (value, record), gradient = jax.value_and_grad(objective, has_aux=True)(position)
        gradient = jnp.sum(axes.T * gradient, axis=1)

        starting = best.iterations < 0
        slope = jnp.sum(state.gradient * line.direction)
        lower = jnp.isfinite(value + jnp.sum(gradient)) & (
            value <= best.value + _DECREASE * line.length * slope
        )
        flatter = jnp.sum(gradient * line.direction) >= _CURVATURE * slope
        exhausted = line.trials + 1 >= _MOST_TRIALS

        with jax.default_matmul_precision("highest"):
            ascent, memory = lbfgs.update(gradient, state.memory, travelled)
        # optax shortens its first step to unit length, but along these axes the full step is Newton's.
        direction = -jnp.where(starting, gradient, jnp.asarray(ascent))
        converged = jnp.abs(jnp.sum(gradient * direction)) / 2 <= tolerance
        count = best.iterations + 1
        # Far out, the tan map is so flat that an overshoot would pass for a minimum.
        length = 1 / jnp.max(
            2 * jnp.abs(jnp.sum(axes * direction, axis=1)) / (1 + jnp.abs(position)), initial=1
        )
        accepted = _State(
            Minimum(position, value, converged, count, best.trace.at[count].set(record)),
            gradient,
            memory,
            _Line(direction, length, zero, infinity, jnp.zeros_like(line.trials)),
            converged | (count >= iterations) | ~flatter,
        )

        # When even the slope promises less than the tolerance, rounding is all that is left to search.
        settled = ~starting & ~lower & (-slope * line.length <= tolerance) & jnp.isfinite(value)
        retried = state._replace(
            best=best._replace(converged=settled),
            line=_retry(line, lower),
            done=starting | settled | exhausted,
        )
        accept = lower & (flatter | exhausted)
        return jax.tree.map(lambda yes, no: jnp.where(accept, yes, no), accepted, retried)

    nowhere = Minimum.nowhere(start, iterations, record_size)
    line = _Line(jnp.zeros_like(start), zero, zero, infinity, jnp.array(0))
    # optax makes this one field in the default dtype, whatever the parameters' is.
    memory: Any = lbfgs.init(start)
    memory = memory._replace(weights_memory=memory.weights_memory.astype(start.dtype))
    state = _State(nowhere, jnp.zeros_like(start), memory, line, jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.done, step, state).best


def _retry(line: _Line, lower: Bool[Array, ""]) -> _Line:
    too_short = jnp.where(lower, line.length, line.too_short)
    too_long = jnp.where(lower, line.too_long, line.length)
    length = jnp.where(jnp.isinf(too_long), 2 * too_short, (too_short + too_long) / 2)
    return _Line(line.direction, length, too_short, too_long, line.trials + 1)
