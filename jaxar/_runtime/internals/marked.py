"""A loop is marked so that XLA compiles it as one kernel.

On a CPU, releases before JAX 0.11 otherwise dispatch each operation of a loop's body by itself, row after row. No
option of a single compilation changes that. The plain way is the `lax.scan` of `passes.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxar._engines.common.passes import Loops
from jaxar._runtime.internals import options

Carry = TypeVar("Carry")
Output = TypeVar("Output")


def loops() -> Loops | None:
    """Return the marked loops, or None if this JAX does not need them or cannot trace or compile them."""
    usable = options.EARLY and options.NO_LIBRARY_CALLS not in options.refused and _traceable()
    return Loops(_in_sequence, _with_gradient) if usable else None


@functools.cache
def _traceable() -> bool:
    def copy(rows: jax.Array) -> jax.Array:
        return _in_sequence(lambda carry, row: (carry, row), (), rows)[1]

    try:
        jax.eval_shape(jax.vmap(_side_by_side(copy)), jax.ShapeDtypeStruct((1, 1), "float32"))
    except Exception:
        return False
    return True


def _in_sequence(
    step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any, *, reverse: bool = False
) -> tuple[Carry, Output]:
    from jax.experimental.xla_metadata import set_xla_metadata
    from jax.extend.core import ClosedJaxpr, jaxpr_as_fun  # pyright: ignore[reportPrivateImportUsage]

    # XLA folds a constant or empty operand into the kernel, and may then abort on the parameter that is left unused.
    # So empty ones are made inside, and the rest go through a barrier, with those that the step closes over.
    scan = functools.partial(lax.scan, step, reverse=reverse)
    traced, shapes = jax.make_jaxpr(scan, return_shape=True)(start, inputs)
    given, held = jax.tree.leaves((traced.consts, start, inputs)), len(traced.consts)

    def kernel(operands: list[Any]) -> Any:
        pairs = zip(operands, given, strict=True)
        whole = [jnp.zeros_like(leaf) if operand is None else operand for operand, leaf in pairs]
        return jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, whole[:held]))(*whole[held:])

    results = jax.jit(kernel)(lax.optimization_barrier([leaf if leaf.size else None for leaf in given]))
    marked: Any = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.structure(shapes).unflatten(marked)


def _with_gradient(step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any) -> Output:
    """Return the outputs of a marked loop. Its backward pass is written out, since JAX's would not be marked."""

    @_side_by_side
    def outputs_alone(start: Carry, inputs: Any) -> Output:
        return _in_sequence(step, start, inputs)[1]

    @_side_by_side
    def forward(start: Carry, inputs: Any) -> tuple[Output, Carry]:
        def keeping(carry: Carry, row: Any) -> tuple[Carry, tuple[Output, Carry]]:
            after, output = step(carry, row)
            return after, (output, carry)

        return _in_sequence(keeping, start, inputs)[1]

    def with_carries(inputs: Any) -> tuple[Output, Any]:
        outputs, carries = forward(start, inputs)
        return outputs, (carries, inputs)

    @_side_by_side
    def backward(kept: Any, slopes: Output) -> tuple[Any]:
        def undo(later: Carry, row: Any) -> tuple[Carry, Any]:
            earlier, of_row = jax.vjp(step, *row[0])[1]((later, row[1]))
            return earlier, jax.tree.map(lambda slope: None if slope.dtype == jax.dtypes.float0 else slope, of_row)

        zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), kept[0])
        return (_in_sequence(undo, zeros, (kept, slopes), reverse=True)[1],)

    scan = jax.custom_vjp(lambda inputs: outputs_alone(start, inputs))
    scan.defvjp(with_carries, backward)
    return scan(inputs)


def _side_by_side(function: Callable[..., Output]) -> Callable[..., Output]:
    """Make `vmap` put the series last, where they fill the vector units as a row's small matrices cannot."""
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def batched(size: int, mapped: Any, *arguments: Any) -> tuple[Output, Any]:
        def last(leaf: Any, has_series: bool) -> jax.Array:
            return jnp.moveaxis(leaf if has_series else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf))), 0, -1)

        results = function(*jax.tree.map(last, arguments, tuple(mapped)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results), jax.tree.map(lambda _: True, results)

    # The derivative that JAX would give `batchable` applies `vmap` to its rule.
    run = eqx.filter_custom_jvp(batchable)
    run.def_jvp(lambda *pair: _side_by_side(functools.partial(eqx.filter_jvp, function))(*pair))
    return run
