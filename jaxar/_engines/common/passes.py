"""A pass goes over the rows of a lane: one row after another on a CPU, and in logarithmic depth elsewhere.

On an accelerator the count of kernels launched in sequence sets the time. There the rows are cut into short blocks,
`reduction` finds the state that enters each block, and all blocks then take the same steps side by side. That moves
several times as many bytes, so a wide batch may do better with the serial pass, unrolled so that rows share kernels.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxar._runtime.internals import deferred

Carry = TypeVar("Carry")
Output = TypeVar("Output")
Path = Literal["serial", "parallel", "unrolled"]
"""A CPU takes the first path. The other two are an accelerator's, and give the same draws to rounding."""

VARIABLE = "JAXAR_PASSES"
_WINDOWS_IN_A_BLOCK, _LEAST_BLOCK = 2, 4
_ROWS_UNROLLED = 8


class Loops(NamedTuple):
    """A caller that knows its compiler may put these in the place of the functions below that have the same names."""

    in_sequence: Callable[..., Any]
    with_gradient: Callable[..., Any]


_path: ContextVar[Path | None] = ContextVar("path", default=None)
_loops: ContextVar[Loops | None] = ContextVar("loops", default=None)


def preferred() -> Path | None:
    """Return the path that the user has asked for in the environment, if any."""
    wanted = os.environ.get(VARIABLE, "")
    if wanted not in ("", "serial", "parallel"):
        raise ValueError(f"{VARIABLE} must be 'serial' or 'parallel', not {wanted!r}")
    return wanted or None  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def taking(path: Path, loops: Loops | None = None) -> Iterator[None]:
    """Make this thread trace only the given path, and with the given loops, for a caller that knows its device."""
    path_token, loops_token = _path.set(path), _loops.set(loops)
    try:
        yield
    finally:
        _path.reset(path_token)
        _loops.reset(loops_token)


def by_platform(serial: Callable[[], Output], parallel: Callable[[], Output]) -> Output:
    """Call the function that suits the device. If that is not known yet, both are traced and one is compiled."""
    if (path := _path.get() or preferred()) is not None:
        return parallel() if path in ("parallel", "unrolled") else serial()
    return lax.platform_dependent(cpu=taking("serial")(serial), default=taking("parallel")(parallel))


def without_derivative(function: Callable[..., Output], *arguments: Any) -> Output:
    """Return `function(*arguments)`, which counts as constant. The function must close over no traced value.

    Its passes for an accelerator are traced only if the program is lowered for one. With `by_platform` alone, every
    `vmap` and `grad` around them would go through both paths.
    """
    arguments = lax.stop_gradient(arguments)
    if _path.get() is not None or deferred.primitive() is None:
        return function(*arguments)
    (leaves, structure), wanted = jax.tree.flatten(arguments), preferred()
    double = jax.dtypes.canonicalize_dtype(float) == "float64"

    def on_path(path: Path, *leaves: Any) -> Output:
        with taking(wanted or path), jax.enable_x64(double):
            return function(*structure.unflatten(leaves))

    return deferred.by_lowering(partial(on_path, "serial"), partial(on_path, "parallel"), leaves)


def unrolling(steps: int) -> int:
    """How many of a short loop's steps share kernels on the parallel path. More would lengthen the compile."""
    return steps if steps <= 6 else 2


def over_rows(
    step: Callable[[tuple[Any, Carry], Any], tuple[tuple[Any, Carry], Output]],
    start: tuple[Any, Carry],
    inputs: Any,
    entering: Callable[[Any], Any],
    lags: int,
    *,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """Return the sums and the outputs of a scan that carries a state and sums, which both start at zero.

    `entering` takes the inputs as (blocks, rows, ...), in the order of the pass, and gives each block's first state.
    """

    def serial() -> tuple[Carry, Output]:
        (_, sums), outputs = in_sequence(step, start, inputs, reverse=reverse)
        return sums, outputs

    return by_depth(serial, partial(in_blocks, step, start[1], inputs, entering, lags, reverse))


def by_depth(serial: Callable[[], Output], in_log_depth: Callable[[], Output]) -> Output:
    """Call the form of a pass that suits the device and the width of the batch."""
    return serial() if _path.get() == "unrolled" else by_platform(serial, in_log_depth)


def in_blocks(
    step: Callable[[tuple[Any, Carry], Any], tuple[tuple[Any, Carry], Output]],
    zeros: Carry,
    inputs: Any,
    entering: Callable[[Any], Any],
    lags: int,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """`over_rows` in logarithmic depth, with sums that start at `zeros`."""
    block, count = max(_WINDOWS_IN_A_BLOCK * lags, _LEAST_BLOCK), len(jax.tree.leaves(inputs)[0])
    order = slice(None, None, -1 if reverse else 1)

    def guarded(carry: tuple[Any, Carry], row: tuple[Any, jax.Array]) -> tuple[tuple[Any, Carry], Output]:
        (state, sums), outputs = step(carry, row[0])
        return (state, jax.tree.map(lambda new, old: jnp.where(row[1], new, old), sums, carry[1])), outputs

    def within(state: Any, rows: Any) -> tuple[Carry, Output]:
        (_, sums), outputs = lax.scan(guarded, (state, zeros), rows, unroll=unrolling(block))
        return sums, outputs

    def cut(leaf: jax.Array) -> jax.Array:
        padded = jnp.concatenate([leaf[order], leaf[order][-1:].repeat(-count % block, 0)])
        return padded.reshape(len(padded) // block, block, *leaf.shape[1:])

    blocks, real = jax.tree.map(cut, inputs), jnp.arange(count + -count % block).reshape(-1, block) < count
    sums, outputs = jax.vmap(within)(entering(blocks), (blocks, real))
    outputs = jax.tree.map(lambda leaf: leaf.reshape(real.size, *leaf.shape[2:])[:count][order], outputs)
    return jax.tree.map(lambda leaf: leaf.sum(0), sums), outputs


def in_sequence(
    step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any, *, reverse: bool = False
) -> tuple[Carry, Output]:
    """Run `lax.scan` for a step that has no matrix product, sort or scatter."""
    if loops := _loops.get():
        return loops.in_sequence(step, start, inputs, reverse=reverse)
    return lax.scan(step, start, inputs, reverse=reverse, unroll=_ROWS_UNROLLED if _path.get() == "unrolled" else 1)


def with_gradient(step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any) -> Output:
    """Return the outputs of `in_sequence`, for a pass that needs no derivative but a gradient and its forward one.

    The step must close over nothing, and be able to take series along a further last axis.
    """
    loops = _loops.get()
    return loops.with_gradient(step, start, inputs) if loops else in_sequence(step, start, inputs)[1]
