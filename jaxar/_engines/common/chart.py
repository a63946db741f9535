"""The models near an estimate, and the curvature of a likelihood among them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.algebra import Matrix, Scalar, Selection, Vector, invert
from jaxar._engines.common.coordinates import at_bound, moved
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.common.units import Units
from jaxar._models.ar import AR
from jaxar._models.spec import Spec

Objective = Callable[[Vector, Observations, Spec], Scalar]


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


def bends_of(height: Callable[[Vector], Array], axes: Matrix) -> Matrix:
    """The negative Hessian at 0 times each axis. One at a time, so that memory does not grow with the order."""
    return -lax.map(lambda axis: jax.jvp(jax.grad(height), (0 * axis,), (axis,))[1], axes)


def negative_hessian(objective: Objective, seen: Observations, spec: Spec) -> Matrix:
    bends = bends_of(lambda step: objective(step, seen, spec), jnp.eye(spec.size, dtype=seen.values.dtype))
    return (bends + bends.T) / 2
