"""The sampling uncertainty of an estimate, from the observed information."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxar._estimators.implicit import Chart, Likelihood, Peak
from jaxar._estimators.maximization import Matrix, room, times
from jaxar._estimators.target import Target
from jaxar._gaps.windows import Series
from jaxar._models.ar import AR, cast, flatten


class Uncertainty(NamedTuple):
    covariance: Float[Array, "parameters parameters"]
    """NaN for a parameter at its bound, and throughout if the information is singular. 0 for a known one."""
    singular: Bool[Array, ""]
    inverse: Matrix
    """The same in the estimator's coordinates, where it is well conditioned."""


def uncertainty(near: Callable[[AR, Series], Likelihood], estimate: AR, y: Series, target: Target) -> Uncertainty:
    target = cast(target, y.dtype)
    peak = Peak.of(estimate, y, target, near)
    jacobian = jax.jacfwd(lambda step: flatten(peak.chart.model(step, target)))(jnp.zeros_like(peak.inverse[0]))
    covariance = times(times(jacobian, peak.inverse), jacobian.T)
    # There is one coordinate per parameter, in the same order, and only a family's have bounds.
    covariance = jnp.where(peak.bounded[:, None] | peak.bounded, jnp.nan, covariance)
    return Uncertainty(covariance, jnp.isnan(peak.inverse).any(), peak.inverse)


def draw_models(count: int, key: PRNGKeyArray, estimate: AR, y: Series, target: Target, inverse: Matrix) -> AR:
    """Models from the normal approximation to the estimate's law, kept within the family's bounds."""
    target = cast(target, y.dtype)
    chart = Chart.of(estimate, y, target)
    held = jnp.diagonal(inverse) == 0
    root = jnp.linalg.cholesky(inverse + jnp.diag(held))
    steps = times(jax.random.normal(key, (count, len(held)), y.dtype), root.T)
    steps = jnp.where(held, 0, jnp.clip(steps, *room(chart.centre, (~jnp.isnan(y)).sum())))
    return jax.vmap(lambda step: chart.model(step, target))(steps)
