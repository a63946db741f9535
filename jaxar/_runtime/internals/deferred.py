"""A primitive holds a function that is traced for a CPU, and another that is traced only if an accelerator needs it.

It has no derivative. The engines use it directly, so it imports nothing of jaxar's. The plain way is to trace both.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax


def by_lowering(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], leaves: list) -> Any:
    """Return the result of the function that suits the device. Each takes the leaves, and closes over no tracer."""
    traced, results = jax.make_jaxpr(on_cpu, return_shape=True)(*leaves)
    found = primitive().bind(*leaves, traced=traced, elsewhere=lambda *leaves: jax.tree.leaves(elsewhere(*leaves)))
    return jax.tree.structure(results).unflatten(found)


@functools.cache
def primitive() -> Any:
    """Return the primitive with its rules, or None if this JAX lacks an interface for one."""
    try:
        return _registered()
    except (ImportError, AttributeError, TypeError):
        return None


def _registered() -> Any:
    from jax.extend.core import Primitive, jaxpr_as_fun
    from jax.interpreters import batching, mlir

    def on_cpu(*leaves: Any, traced: Any, elsewhere: Callable) -> list:
        return jaxpr_as_fun(traced)(*leaves)

    def batched(_: Any, leaves: list, axes: tuple, *, traced: Any, elsewhere: Callable) -> tuple[list, list]:
        if mapped := any(axis is not None for axis in axes):
            traced = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(traced), tuple(axes)))(*leaves)
            elsewhere = jax.vmap(elsewhere, tuple(axes))
        found = deferred.bind(*leaves, traced=traced, elsewhere=elsewhere)
        return found, [0 if mapped else None] * len(found)

    deferred = Primitive("deferred")
    deferred.multiple_results = True
    deferred.def_impl(on_cpu)
    deferred.def_abstract_eval(lambda *_, traced, elsewhere: traced.out_avals)
    batching.fancy_primitive_batchers[deferred] = batched
    mlir.register_lowering(deferred, mlir.lower_fun(on_cpu), platform="cpu")
    mlir.register_lowering(deferred, mlir.lower_fun(lambda *leaves, traced, elsewhere: elsewhere(*leaves)))
    return deferred
