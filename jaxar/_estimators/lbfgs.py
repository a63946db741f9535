"""A function is minimised along optax's L-BFGS directions, in a loop that suits `vmap`.

Each pass of the loop evaluates the objective once, whether that ends a line search or not. So a series that
must shorten its step does not hold up the others, and the objective is compiled only once.

Moves and gradients are measured along axes that the caller gives for each position, in which the Hessian is
near the identity. L-BFGS then has only the remainder to learn. Axes fixed at the start would go stale on a
long descent, and a slope along one that had become far too short would pass for a minimum.

Optimistix's line search is no faster, and lacks the test of curvature, so that some sparse series take more iterations
and end 1e-5 away (docs/internals.md).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_DECREASE, _CURVATURE = 1e-4, 0.9
_MOST_TRIALS = 20


class Minimum(NamedTuple):
    """The point at which a descent ended, and the way there."""

    position: Float[Array, " n"]
    value: Float[Array, ""]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    trace: Float[Array, "limit+1 record"]
    """A row for the objective's record at the start and after each iteration, and then NaN."""

    @staticmethod
    def nowhere(start: Float[Array, " n"], iterations: int, record_size: int) -> "Minimum":
        """Return the state before any evaluation, which every finite value beats."""
        trace = jnp.full((iterations + 1, record_size), jnp.nan, start.dtype)
        return Minimum(start, jnp.array(jnp.inf, start.dtype), jnp.array(False), jnp.array(-1), trace)


class _Line(NamedTuple):
    """A line search goes along one direction, by doubling and then bisection."""

    direction: Array
    along_axes: Array
    slope: Array
    length: Array
    longest: Array
    too_short: Array
    too_long: Array
    trials: Array


class _Memory(NamedTuple):
    pairs: Any
    travelled: Array
    """The sum of the moves, each along the axes of its time, which optax takes for the position."""
    gradient: Array


class _State(NamedTuple):
    best: Minimum
    memory: _Memory
    line: _Line
    done: Array


def minimize(
    objective: Callable[[Float[Array, " n"]], tuple[Float[Array, ""], Float[Array, " record"]]],
    axes_at: Callable[[Float[Array, " n"]], Float[Array, "n n"]],
    start: Float[Array, " n"],
    *,
    record_size: int,
    iterations: int,
    tolerance: Float[Array, ""],
) -> Minimum:
    """Descend until the quadratic model promises a gain under `tolerance`, never accepting a higher value.

    The objective returns its value and a record for the trace. The axes are columns, at best such that
    axes @ axes.T is the inverse Hessian; a row of zeros holds that coordinate still. A start without a
    finite value ends at inf.
    """
    import optax  # Slow to import, and only exact Gaussian fits need it.

    lbfgs = optax.scale_by_lbfgs(memory_size=min(2 * start.size + 2, 20))
    origin, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    # optax makes some of its state in the default dtype, whatever that of the parameters.
    blank = jax.tree.map(lambda leaf: leaf.astype(start.dtype) if leaf.dtype.kind == "f" else leaf, lbfgs.init(start))

    def learn(memory: _Memory, move: Array, gradient: Array) -> tuple[Array, _Memory]:
        """Return the next direction along the axes. A move that shows no upward curvature starts L-BFGS afresh."""
        curved, travelled = jnp.sum(move * (gradient - memory.gradient)) > 0, memory.travelled + move
        with jax.default_matmul_precision("highest"):
            ascent, pairs = lbfgs.update(gradient, either(curved, memory.pairs, blank), travelled)
        # optax shortens its first step to unit length, but along these axes the full step is Newton's.
        return -either(curved, ascent, gradient), _Memory(pairs, travelled, gradient)

    def step(state: _State) -> _State:
        best, line = state.best, state.line
        position = best.position + line.length * line.direction
        (value, record), gradient = jax.value_and_grad(objective, has_aux=True)(position)
        lower, flatter = _wolfe(line, best.value, value, jnp.sum(gradient * line.direction))
        lower &= jnp.isfinite(value + jnp.sum(gradient))
        exhausted = line.trials + 1 >= _MOST_TRIALS

        axes = axes_at(position)
        gradient = jnp.sum(axes.T * gradient, axis=1)
        along_axes, memory = learn(state.memory, line.length * line.along_axes, gradient)
        direction, slope = jnp.sum(axes * along_axes, axis=1), jnp.sum(gradient * along_axes)
        # L-BFGS may have learnt too strong a curvature, so the plain gradient must be small as well.
        converged = jnp.maximum(-slope, jnp.sum(gradient**2) / 10) / 2 <= tolerance
        # The tan map is steep near 0 and flat far out, so a move is held in proportion to the position.
        reach = 0.5 + jnp.where(direction * position > 0, 2, 0.5) * jnp.abs(position)
        longest = jnp.min(reach / jnp.abs(direction), initial=jnp.inf)
        count = best.iterations + 1
        reached = Minimum(position, value, converged, count, best.trace.at[count].set(record))
        new = _Line(direction, along_axes, slope, jnp.minimum(longest, 1), longest, zero, zero + jnp.inf, jnp.array(0))
        accepted = _State(reached, memory, new, converged | (count >= iterations))

        # When even the slope promises less than the tolerance, rounding is all that is left to search.
        # That is a minimum only if the full step promised little too.
        starting = best.iterations < 0
        settled = ~starting & ~lower & (-line.slope * line.length <= tolerance) & jnp.isfinite(value)
        done = starting | settled | exhausted
        near = settled & (-line.slope <= 1e4 * tolerance)
        retried = _State(best._replace(converged=near), state.memory, _retry(line, lower), done)
        return either(lower & (flatter | exhausted | (line.length >= line.longest)), accepted, retried)

    line = _Line(origin, origin, zero, zero, zero, zero, zero, jnp.array(0))
    nowhere = Minimum.nowhere(start, iterations, record_size)
    state = _State(nowhere, _Memory(blank, origin, origin), line, jnp.array(False))
    return jax.lax.while_loop(lambda state: ~state.done, step, state).best


def _wolfe(line: _Line, before: Array, value: Array, slope: Array) -> tuple[Array, Array]:
    """Say whether a trial meets each weak Wolfe condition: that it is low enough, and that it is flat enough."""
    return value <= before + _DECREASE * line.length * line.slope, slope >= _CURVATURE * line.slope


def _retry(line: _Line, lower: Bool[Array, ""]) -> _Line:
    too_short = jnp.where(lower, line.length, line.too_short)
    too_long = jnp.where(lower, line.too_long, line.length)
    doubled = jnp.minimum(2 * too_short, line.longest)
    length = jnp.where(jnp.isinf(too_long), doubled, (too_short + too_long) / 2)
    return line._replace(length=length, too_short=too_short, too_long=too_long, trials=line.trials + 1)


def either(condition: Bool[Array, ""], if_so: Any, if_not: Any) -> Any:
    return jax.tree.map(lambda yes, no: jnp.where(condition, yes, no), if_so, if_not)
