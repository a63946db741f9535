"""A pass over the rows of a lane: one row after another on a CPU, and in logarithmic depth elsewhere.

On an accelerator the count of kernels launched in sequence sets the time. There the rows are cut into short blocks,
`reduction` finds the state that enters each block, and all blocks then take the same steps side by side. That moves
several times as many bytes, so a wide batch may do better with the serial pass, unrolled so that rows share kernels.

Some releases of XLA dispatch each operation of a loop's body by itself on a CPU, row after row, unless the loop is
marked as one kernel. No option of a single compilation does that, and without it fits take up to a third longer.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

Carry = TypeVar("Carry")
Output = TypeVar("Output")
Path = Literal["serial", "marked", "parallel", "unrolled"]
"""The first two are a CPU's. The last two are an accelerator's, and give the same draws to rounding."""

VARIABLE = "JAXAR_PASSES"
_WINDOWS_IN_A_BLOCK = 4
_ROWS_UNROLLED = 8
_path: ContextVar[Path | None] = ContextVar("path", default=None)


def preferred() -> Path | None:
    """The user's choice, if any."""
    wanted = os.environ.get(VARIABLE, "")
    if wanted not in ("", "serial", "parallel"):
        raise ValueError(f"{VARIABLE} must be 'serial' or 'parallel', not {wanted!r}")
    return wanted or None  # pyright: ignore[reportReturnType]


@contextlib.contextmanager
def taking(path: Path) -> Iterator[None]:
    """Meanwhile this thread traces only that path, for a caller that knows its device."""
    token = _path.set(path)
    try:
        yield
    finally:
        _path.reset(token)


def by_platform(serial: Callable[[], Output], parallel: Callable[[], Output]) -> Output:
    """If the device is not known yet, both are traced and one is compiled."""
    if (path := _path.get() or preferred()) is not None:
        return parallel() if path in ("parallel", "unrolled") else serial()

    def branch(path: Path, function: Callable[[], Output]) -> Callable[[], Output]:
        return taking(path)(function)

    return lax.platform_dependent(cpu=branch("serial", serial), default=branch("parallel", parallel))


def over_rows(
    step: Callable[[tuple[Any, Carry], Any], tuple[tuple[Any, Carry], Output]],
    start: tuple[Any, Carry],
    inputs: Any,
    entering: Callable[[Any], Any],
    lags: int,
    *,
    reverse: bool = False,
) -> tuple[Carry, Output]:
    """The sums and the outputs of a scan that carries a state and sums, which both start at zero.

    `entering` takes the inputs as (blocks, rows, ...), in the order of the pass, and gives each block's first state.
    """
    block = _WINDOWS_IN_A_BLOCK * lags

    def serial() -> tuple[Carry, Output]:
        (_, sums), outputs = in_sequence(step, start, inputs, reverse=reverse)
        return sums, outputs

    def guarded(carry: tuple[Any, Carry], row: tuple[Any, jax.Array]) -> tuple[tuple[Any, Carry], Output]:
        (state, sums), outputs = step(carry, row[0])
        return (state, jax.tree.map(lambda new, old: jnp.where(row[1], new, old), sums, carry[1])), outputs

    def within(state: Any, rows: Any) -> tuple[Carry, Output]:
        (_, sums), outputs = lax.scan(guarded, (state, start[1]), rows, unroll=2)
        return sums, outputs

    def parallel() -> tuple[Carry, Output]:
        count, order = len(jax.tree.leaves(inputs)[0]), slice(None, None, -1 if reverse else 1)

        def cut(leaf: jax.Array) -> jax.Array:
            padded = jnp.concatenate([leaf[order], leaf[order][-1:].repeat(-count % block, 0)])
            return padded.reshape(len(padded) // block, block, *leaf.shape[1:])

        blocks = jax.tree.map(cut, inputs)
        real = jnp.arange(count + -count % block).reshape(-1, block) < count
        sums, outputs = jax.vmap(within)(entering(blocks), (blocks, real))
        outputs = jax.tree.map(lambda leaf: leaf.reshape(real.size, *leaf.shape[2:])[:count][order], outputs)
        return jax.tree.map(lambda leaf: leaf.sum(0), sums), outputs

    return serial() if _path.get() == "unrolled" else by_platform(serial, parallel)


def in_sequence(
    step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any, *, reverse: bool = False
) -> tuple[Carry, Output]:
    """`lax.scan`, for a step with no matrix product, sort or scatter."""

    def scan(start: Carry, inputs: Any) -> tuple[Carry, Output]:
        return lax.scan(step, start, inputs, reverse=reverse, unroll=_ROWS_UNROLLED if _path.get() == "unrolled" else 1)

    if _path.get() != "marked":
        return scan(start, inputs)
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import ClosedJaxpr, jaxpr_as_fun  # pyright: ignore[reportPrivateImportUsage]

    # XLA folds a constant or empty operand into the kernel, and may then abort on the parameter that is left unused.
    # So empty ones are made inside, and the rest go through a barrier, with those that the step closes over.
    traced, shapes = jax.make_jaxpr(scan, return_shape=True)(start, inputs)
    given, held = jax.tree.leaves((traced.consts, start, inputs)), len(traced.consts)

    def kernel(operands: list[Any]) -> Any:
        whole = [jnp.zeros_like(leaf) if own is None else own for own, leaf in zip(operands, given, strict=True)]
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, whole[:held]))(*whole[held:])

    results = jax.jit(kernel)(lax.optimization_barrier([leaf if leaf.size else None for leaf in given]))
    marked: Any = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.structure(shapes).unflatten(marked)


def with_gradient(step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any) -> Output:
    """The outputs of `in_sequence`, for a step that closes over nothing and can take series along a further last axis.

    The pass that JAX derives for a gradient would not be marked, so here it is written out. That allows a gradient and
    its forward derivative, and no other kind.
    """
    if _path.get() != "marked":
        return in_sequence(step, start, inputs)[1]

    @_side_by_side
    def forward(start: Carry, inputs: Any) -> tuple[Output, Carry]:
        def keeping(carry: Carry, row: Any) -> tuple[Carry, tuple[Output, Carry]]:
            after, output = step(carry, row)
            return after, (output, carry)

        return in_sequence(keeping, start, inputs)[1]

    def with_carries(inputs: Any) -> tuple[Output, Any]:
        outputs, carries = forward(start, inputs)
        return outputs, (carries, inputs)

    @_side_by_side
    def backward(kept: Any, slopes: Output) -> tuple[Any]:
        def undo(later: Carry, row: Any) -> tuple[Carry, Any]:
            earlier, of_row = jax.vjp(step, *row[0])[1]((later, row[1]))
            return earlier, jax.tree.map(lambda slope: None if slope.dtype == jax.dtypes.float0 else slope, of_row)

        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), kept[0])
        return (in_sequence(undo, zeros, (kept, slopes), reverse=True)[1],)

    scan = jax.custom_vjp(lambda inputs: _side_by_side(lambda *own: in_sequence(step, *own)[1])(start, inputs))
    scan.defvjp(with_carries, backward)
    return scan(inputs)


def _side_by_side(function: Callable[..., Output]) -> Callable[..., Output]:
    """Under `vmap` the series go last, where they fill the vector units as a row's small matrices cannot."""
    function = taking("marked")(function)
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def batched(size: int, mapped: Any, *arguments: Any) -> tuple[Output, Any]:
        def last(leaf: Any, own: bool) -> jax.Array:
            return jnp.moveaxis(leaf if own else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))), 0, -1)

        results = function(*jax.tree.map(last, arguments, tuple(mapped)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results), jax.tree.map(lambda _: True, results)

    # The derivative that JAX would give `batchable` applies `vmap` to its rule.
    run = eqx.filter_custom_jvp(batchable)
    run.def_jvp(lambda *pair: _side_by_side(lambda *own: eqx.filter_jvp(function, *own))(*pair))
    return run
