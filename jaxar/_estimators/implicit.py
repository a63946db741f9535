"""The derivative of an estimate in the data, as that of the peak of its likelihood.

It does not look back at the iterations, so its cost and memory do not depend on how many there were.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PRNGKeyArray

from jaxar._engines.common.algebra import times
from jaxar._engines.common.chart import Chart, negative_hessian
from jaxar._engines.common.observations import Observations
from jaxar._models.ar import AR, cast
from jaxar._models.spec import Spec


def differentiable(engine: Any, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec) -> AR:
    """`estimate` itself, with the derivative in the values and the known parameters that the peak has."""
    return _attach(engine, key, lax.stop_gradient(estimate), seen, cast(spec, seen.values.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(engine: Any, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec) -> AR:
    return estimate


@_attach.defjvp
def _attach_jvp(engine: Any, primals: tuple, tangents: tuple) -> tuple[AR, AR]:
    (key, estimate, seen, spec), (_, _, seen_dot, spec_dot) = primals, tangents
    y, chart = seen.values, Chart.of(estimate, seen, spec)
    objective = engine.objective(chart, key, seen, spec)
    inverse, _ = chart.inverse(negative_hessian(objective, seen, spec), y, spec)
    origin = jnp.zeros_like(inverse[0])
    # The score must stay at zero as the data moves.
    data, data_dot = seen._replace(times=None), seen_dot._replace(times=None)
    pushed = jax.jvp(partial(jax.grad(objective), origin), (data, spec), (data_dot, spec_dot))[1]
    return estimate, jax.jvp(chart.model, (origin, spec), (times(inverse, pushed), spec_dot))[1]
