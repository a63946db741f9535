"""The sampling uncertainty of an estimate, from the observed information."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxar._engines.common.algebra import Matrix, times
from jaxar._engines.common.chart import Chart
from jaxar._engines.common.coordinates import bounds
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.scalar import ScalarEngine
from jaxar._models.ar import AR, flatten
from jaxar._models.dense import roots
from jaxar._models.family import Latent
from jaxar._models.spec import Spec


class Uncertainty(NamedTuple):
    covariance: Float[Array, "parameters parameters"]
    """NaN for a parameter at its bound, and throughout if the information is singular. 0 for a known one."""
    singular: Bool[Array, ""]
    inverse: Matrix
    """The covariance in the estimator's coordinates, where it is well conditioned."""
    curvature: Matrix
    """The observed information in those coordinates."""
    jacobian: Matrix
    """The slopes of the parameters in them."""


def uncertainty(
    engine: ScalarEngine, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec, latents: Latent | None
) -> Uncertainty:
    """The estimate's covariance. `latents` are the draws that the engine's `information_plan` asks for, if any."""
    chart = Chart.of(estimate, seen, spec)
    return _inverted(chart, engine.information(chart, key, seen, spec, latents), seen.values, spec)


def from_curvature(
    _: PRNGKeyArray, estimate: AR, y: Series, spec: Spec, curvature: Matrix, centre: Array
) -> Uncertainty:
    """The estimate's covariance, from the observed information and the centre that `markov.curvature` gives."""
    chart = Chart.of(estimate, Observations(y), spec)
    in_level = jnp.stack([chart.units.scale, centre - chart.units.centre])
    in_level /= jnp.sqrt(estimate.innovations.bulk_variance())
    change = jnp.eye(len(curvature), dtype=y.dtype).at[0, :2].set(in_level)
    return _inverted(chart, times(times(change.T, curvature), change), y, spec)


def _inverted(chart: Chart, curvature: Matrix, y: Series, spec: Spec) -> Uncertainty:
    inverse, bounded = chart.inverse(curvature, y, spec)
    jacobian = jax.jacfwd(lambda step: flatten(chart.model(step, spec)))(jnp.zeros_like(inverse[0]))
    # There is one coordinate per parameter, in the same order, and only a family's have bounds.
    covariance = jnp.where(bounded[:, None] | bounded, jnp.nan, times(times(jacobian, inverse), jacobian.T))
    return Uncertainty(covariance, jnp.isnan(inverse).any(), inverse, curvature, jacobian)


def draw_models(count: int, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec, inverse: Matrix) -> Array:
    """Parameters from the normal approximation to the estimate's law, kept within the family's bounds."""
    y, chart, held = seen.values, Chart.of(estimate, seen, spec), jnp.diagonal(inverse) == 0
    root, _ = roots(inverse + jnp.diag(held))
    steps = times(jax.random.normal(key, (count, len(held)), y.dtype), root.T)
    steps = jnp.where(held, 0, jnp.clip(steps, *bounds(chart.centre, (~jnp.isnan(y)).sum())))
    return jax.vmap(lambda step: flatten(chart.model(step, spec)))(steps)
