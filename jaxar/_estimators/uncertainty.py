"""The sampling uncertainty of an estimate, from the observed information."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxar._engines.common.coordinates import Matrix, room, times
from jaxar._engines.common.layout import WideLayout
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import split
from jaxar._engines.packed.gaps import Series, find_gaps
from jaxar._engines.packed.information import affordable, information
from jaxar._engines.stationary.schedule import Plan, Shape
from jaxar._engines.wide import expectation as wide
from jaxar._estimators.implicit import Chart, negative_hessian, stationary_information
from jaxar._models.ar import AR, flatten
from jaxar._models.dense import roots
from jaxar._models.family import Latent
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec

# The closed form of a complete window costs about as much as this many chains' shares of a row.
_WINDOWS_PER_ROW = 32


class Uncertainty(NamedTuple):
    covariance: Float[Array, "parameters parameters"]
    """NaN for a parameter at its bound, and throughout if the information is singular. 0 for a known one."""
    singular: Bool[Array, ""]
    inverse: Matrix
    """The same in the estimator's coordinates, where it is well conditioned."""


def uncertainty(
    shape: Shape, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec, latents: Latent | None
) -> Uncertainty:
    """`latents` are those of `posterior.moments`, if the family has any."""
    y, chart = seen.values, Chart.of(estimate, seen, spec)
    if isinstance(shape, Plan):
        curvature = stationary_information(chart, shape, seen, spec)
    elif isinstance(shape, WideLayout) and not spec.sampled:
        curvature = negative_hessian(chart.objective(shape, key, seen, spec), seen, spec)
    elif isinstance(shape, WideLayout):
        windows = split(chart.units.seen(seen), spec, shape)
        curvature = wide.information(Noise.of(key), chart.centre, windows, jnp.zeros(spec.size, y.dtype))
    else:
        gaps = find_gaps(chart.units.series(y), spec.order, shape, presample=spec.presample)
        latents = Latent(jnp.ones_like(gaps.rows.prior)[None, None]) if latents is None else latents
        moments, _ = affordable(gaps.rows.prior.size + len(y) // _WINDOWS_PER_ROW, spec.order)
        thinned = jax.tree.map(lambda part: part[:: -max(len(part) // moments, 1)][:moments], latents)
        curvature = information(chart.centre, gaps, thinned)
    return _inverted(chart, curvature, y, spec)


def from_curvature(
    _: PRNGKeyArray, estimate: AR, y: Series, spec: Spec, curvature: Matrix, centre: Array
) -> Uncertainty:
    """From what `markov.curvature` gives."""
    chart = Chart.of(estimate, Observations(y), spec)
    in_level = jnp.stack([chart.units.scale, centre - chart.units.centre]) / jnp.sqrt(
        estimate.innovations.bulk_variance()
    )
    change = jnp.eye(len(curvature), dtype=y.dtype).at[0, :2].set(in_level)
    return _inverted(chart, times(times(change.T, curvature), change), y, spec)


def _inverted(chart: Chart, curvature: Matrix, y: Series, spec: Spec) -> Uncertainty:
    inverse, bounded = chart.inverse(curvature, y, spec)
    jacobian = jax.jacfwd(lambda step: flatten(chart.model(step, spec)))(jnp.zeros_like(inverse[0]))
    # There is one coordinate per parameter, in the same order, and only a family's have bounds.
    covariance = jnp.where(bounded[:, None] | bounded, jnp.nan, times(times(jacobian, inverse), jacobian.T))
    return Uncertainty(covariance, jnp.isnan(inverse).any(), inverse)


def draw_models(count: int, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec, inverse: Matrix) -> Array:
    """Parameters from the normal approximation to the estimate's law, kept within the family's bounds."""
    y, chart, held = seen.values, Chart.of(estimate, seen, spec), jnp.diagonal(inverse) == 0
    root, _ = roots(inverse + jnp.diag(held))
    steps = times(jax.random.normal(key, (count, len(held)), y.dtype), root.T)
    steps = jnp.where(held, 0, jnp.clip(steps, *room(chart.centre, (~jnp.isnan(y)).sum())))
    return jax.vmap(lambda step: flatten(chart.model(step, spec)))(steps)
