"""The derivative of an estimate in the data, as that of the peak of its likelihood.

It does not look back at the iterations, so its cost and memory do not depend on how many there were.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from jaxar._engines.common.algebra import times
from jaxar._engines.common.observations import Observations
from jaxar._engines.protocol import Engine
from jaxar._models.ar import cast


def differentiable(
    engine: Engine, key: PRNGKeyArray, estimate: Any, status: Array, seen: Observations, spec: Any
) -> Any:
    """`estimate` itself, with the derivative in the values and the known parameters that the peak has."""
    return _attach(engine, key, lax.stop_gradient(estimate), status, seen, cast(spec, seen.values.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(engine: Engine, key: PRNGKeyArray, estimate: Any, status: Array, seen: Observations, spec: Any) -> Any:
    return estimate


@_attach.defjvp
def _attach_jvp(engine: Engine, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (_, estimate, _, seen, spec), (*_, seen_dot, spec_dot) = primals, tangents
    height, inverse, model = engine.summit(*primals)
    origin = jnp.zeros_like(inverse[0])
    # The score must stay at zero as the data moves.
    data, data_dot = seen._replace(times=None), seen_dot._replace(times=None)
    pushed = jax.jvp(partial(jax.grad(height), origin), (data, spec), (data_dot, spec_dot))[1]
    return estimate, jax.jvp(model, (origin, spec), (times(inverse, pushed), spec_dot))[1]
