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

from jaxar._engines.common.coordinates import Matrix, Selection, Vector, at_bound, invert, moved, times
from jaxar._engines.common.layout import WideLayout
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import split
from jaxar._engines.common.units import Units
from jaxar._engines.packed import information
from jaxar._engines.packed.gaps import Series
from jaxar._engines.stationary import stationary
from jaxar._engines.stationary.schedule import Plan, Shape
from jaxar._engines.wide import expectation as wide
from jaxar._models.ar import AR, cast
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec

Objective = Callable[[Vector, Observations, Spec], Float[Array, ""]]


class Chart(NamedTuple):
    """The models near an estimate, as steps from it in the coordinates."""

    units: Units
    centre: AR

    @classmethod
    def of(cls, estimate: AR, seen: Observations, spec: Spec) -> "Chart":
        units = Units.covering(seen, spec, estimate.beta)
        return cls(units, units.model(estimate))

    def standard(self, step: Vector, spec: Spec) -> AR:
        return spec.impose(moved(self.centre, step), self.units.scale)

    def model(self, step: Vector, spec: Spec) -> AR:
        return spec.impose(self.units.restore(self.standard(step, spec)))

    def inverse(self, curvature: Matrix, y: Series, spec: Spec) -> tuple[Matrix, Selection]:
        """The inverse information off the bounds, or NaN if it is singular, and which coordinates are at one."""
        free = spec.identified() & spec.movable()
        scored = ~jnp.isnan(y) & (jnp.arange(len(y)) >= jnp.isnan(y).argmin() + spec.presample)
        bounded = at_bound(self.centre, jnp.asarray(free), scored.sum())
        inverse, pivot = invert(curvature, free & ~bounded)
        return jnp.where(pivot > 256 * jnp.finfo(y.dtype).eps, inverse, jnp.nan), bounded

    def objective(self, shape: Shape, key: PRNGKeyArray, seen: Observations, spec: Spec) -> Objective:
        """The log-likelihood, to be differentiated at the centre in the step, the data and the known values."""
        if isinstance(shape, Plan):
            return lambda step, own, spec: stationary.likelihood(
                self.standard(step, spec), self.units.seen(own._replace(times=seen.times)), shape
            )

        def gaps(own: Observations) -> Any:
            return split(self.units.seen(own), spec, shape)

        module: Any = wide if isinstance(shape, WideLayout) else information
        draws = module.snapshots(Noise.of(key), self.centre, gaps(seen))
        return lambda step, own, spec: module.local_likelihood(self.standard(step, spec), gaps(own), draws)


def _bends(height: Callable[[Vector], Array], axes: Matrix) -> Matrix:
    """The negative Hessian times each of these. One at a time, so that memory does not grow with the order."""
    return -lax.map(lambda axis: jax.jvp(jax.grad(height), (0 * axis,), (axis,))[1], axes)


def negative_hessian(objective: Objective, seen: Observations, spec: Spec) -> Matrix:
    bends = _bends(lambda step: objective(step, seen, spec), jnp.eye(spec.size, dtype=seen.values.dtype))
    return (bends + bends.T) / 2


def stationary_information(chart: Chart, plan: Plan, seen: Observations, spec: Spec) -> Matrix:
    """The negative Hessian of the exact likelihood. Only phi moves the filter, so the rest takes a single pass."""
    seen, axes, lags = chart.units.seen(seen), jnp.eye(spec.size, dtype=seen.values.dtype), slice(1, spec.order + 1)
    held = stationary.likelihood_at_phi(chart.standard(0 * axes[0], spec), seen, plan)
    bends = _bends(lambda step: held(chart.standard(step, spec)), axes)
    in_lags = _bends(lambda step: stationary.likelihood(chart.standard(step, spec), seen, plan), axes[lags])
    bends = bends.at[lags].set(in_lags).at[:, lags].set(in_lags.T)
    return (bends + bends.T) / 2


def differentiable(shape: Shape, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec) -> AR:
    """`estimate` itself, with the derivative in the values and the known parameters that the peak has."""
    return _attach(shape, key, lax.stop_gradient(estimate), seen, cast(spec, seen.values.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(shape: Shape, key: PRNGKeyArray, estimate: AR, seen: Observations, spec: Spec) -> AR:
    return estimate


@_attach.defjvp
def _attach_jvp(shape: Shape, primals: tuple, tangents: tuple) -> tuple[AR, AR]:
    (key, estimate, seen, spec), (_, _, seen_dot, spec_dot) = primals, tangents
    y, chart = seen.values, Chart.of(estimate, seen, spec)
    objective = chart.objective(shape, key, seen, spec)
    inverse, _ = chart.inverse(negative_hessian(objective, seen, spec), y, spec)
    origin = jnp.zeros_like(inverse[0])
    # The score must stay at zero as the data moves.
    data, data_dot = seen._replace(times=None), seen_dot._replace(times=None)
    pushed = jax.jvp(partial(jax.grad(objective), origin), (data, spec), (data_dot, spec_dot))[1]
    return estimate, jax.jvp(chart.model, (origin, spec), (times(inverse, pushed), spec_dot))[1]
