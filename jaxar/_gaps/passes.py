"""A sequential pass over the rows of a lane.

On a CPU, JAX 0.10.2 dispatches each operation of a loop's body by itself, row after row, unless the loop is tiny.
It can be told to compile a loop as one kernel. JAX 0.12 gains nothing from being told.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax import lax

Carry = TypeVar("Carry")
Output = TypeVar("Output")

_whole = ContextVar("whole", default=False)


@contextlib.contextmanager
def as_whole_kernels(wanted: bool) -> Iterator[dict[str, Any]]:
    """Mark the passes that this thread traces meanwhile, and give the options with which they must be compiled."""
    marked = wanted and jax.__version__.startswith("0.10.")
    token = _whole.set(marked)
    try:
        # XLA would hand large sums to a library, which such a kernel cannot call.
        yield {"xla_cpu_experimental_ynn_fusion_type": ""} if marked else {}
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

    results: Any = set_xla_metadata(jax.jit(scan)(start, inputs), xla_cpu_small_call="true", inlineable="false")
    return results
