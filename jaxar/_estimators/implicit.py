"""An estimate as the peak of its likelihood: the information there, and its derivative in the data.

Neither looks back at the iterations, so their cost and memory do not depend on how many there were.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._estimators.information import information, local_likelihood, snapshots
from jaxar._estimators.maximization import Matrix, Selection, Vector, at_bound, invert, moved, times
from jaxar._estimators.problem import Units
from jaxar._estimators.target import Target
from jaxar._gaps.layout import Layout
from jaxar._gaps.windows import Series, find_gaps
from jaxar._models.ar import AR, cast
from jaxar._models.noise import Noise

Likelihood = Callable[[AR, Series], Float[Array, ""]]
"""A function of a model and a series in standard units."""


class Chart(NamedTuple):
    """The models near an estimate, as steps from it in the coordinates."""

    units: Units
    centre: AR

    @classmethod
    def of(cls, estimate: AR, y: Series, target: Target) -> "Chart":
        units = Units.of(y, target.centred)
        return cls(units, units.model(estimate))

    def standard(self, step: Vector, target: Target) -> AR:
        return target.impose(moved(self.centre, step), self.units.scale)

    def model(self, step: Vector, target: Target) -> AR:
        return target.impose(self.units.restore(self.standard(step, target)))


class Peak(NamedTuple):
    """The log-likelihood about an estimate."""

    chart: Chart
    objective: Callable[[Vector, Series, Target], Float[Array, ""]]
    inverse: Matrix
    """The inverse information off the bounds, or NaN if the information is singular."""
    bounded: Selection

    @classmethod
    def of(cls, estimate: AR, y: Series, target: Target, near: Callable[[AR, Series], Likelihood]) -> "Peak":
        """`near` makes the function to differentiate, from the estimate and the series in standard units."""
        chart = Chart.of(estimate, y, target)
        likelihood = near(chart.centre, chart.units.series(y))

        def objective(step: Vector, y: Series, target: Target) -> Array:
            return likelihood(chart.standard(step, target), chart.units.series(y))

        free = jnp.asarray(target.identified())
        scored = ~jnp.isnan(y) & (jnp.arange(len(y)) >= jnp.isnan(y).argmin() + target.presample)
        bounded = at_bound(chart.centre, free, scored.sum())
        curvature = information(lambda step: objective(step, y, target), jnp.zeros(len(free), y.dtype))
        inverse, pivot = invert(curvature, free & ~bounded)
        return cls(chart, objective, jnp.where(pivot > 256 * jnp.finfo(y.dtype).eps, inverse, jnp.nan), bounded)


def conditional(layout: Layout, key: PRNGKeyArray, target: Target, centre: AR, z: Series) -> Likelihood:
    """The likelihood given the first values, with the latents drawn at `centre`."""
    split = partial(find_gaps, order=target.order, layout=layout, presample=target.presample)
    draws = snapshots(Noise.of(key), centre, split(z))
    return lambda model, z: local_likelihood(model, split(z), draws)


def differentiable(near: Callable[..., Likelihood], extra: Any, estimate: AR, y: Series, target: Target) -> AR:
    """`estimate` itself, with the derivative in `y` and the known values that the peak has.

    `near(extra, target, centre, z)` makes the likelihood, as `conditional` does.
    """
    return _attach(near, extra, lax.stop_gradient(estimate), y, cast(target, y.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(near: Callable[..., Likelihood], extra: Any, estimate: AR, y: Series, target: Target) -> AR:
    return estimate


@_attach.defjvp
def _attach_jvp(near: Callable[..., Likelihood], primals: tuple, tangents: tuple) -> tuple[AR, AR]:
    (extra, estimate, y, target), (_, _, y_dot, target_dot) = primals, tangents
    peak = Peak.of(estimate, y, target, partial(near, extra, target))
    origin = jnp.zeros_like(peak.inverse[0])
    # The score must stay at zero as the data moves.
    pushed = jax.jvp(partial(jax.grad(peak.objective), origin), (y, target), (y_dot, target_dot))[1]
    return estimate, jax.jvp(peak.chart.model, (origin, target), (times(peak.inverse, pushed), target_dot))[1]
