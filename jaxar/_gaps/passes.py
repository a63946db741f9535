"""A sequential pass over the rows of a lane.

Some releases of XLA dispatch each operation of a loop's body by itself on a CPU, row after row, unless the loop is
marked as one kernel. No option of a single compilation does that, and without it fits take up to a third longer.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_whole = ContextVar("whole", default=False)


@contextlib.contextmanager
def as_whole_kernels(marked: bool) -> Iterator[None]:
    """Mark the passes that this thread traces meanwhile."""
    token = _whole.set(marked)
    try:
        yield
    finally:
        _whole.reset(token)


def over_rows(
    step: Callable[[Carry, Any], tuple[Carry, Output]], start: Carry, inputs: Any, *, reverse: bool = False
) -> tuple[Carry, Output]:
    """`lax.scan`, for a step with no matrix product, sort or scatter."""

    def scan(start: Carry, inputs: Any) -> tuple[Carry, Output]:
        return lax.scan(step, start, inputs, reverse=reverse)

    if not _whole.get():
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
