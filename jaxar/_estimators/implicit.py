"""An estimate as the peak of its likelihood: its covariance, and its derivative in the data.

Both come from the information at the peak, so neither looks back at the iterations.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxar._estimators.information import information, local_likelihood, snapshot_count, snapshots
from jaxar._estimators.maximization import Matrix, Selection, Vector, at_bound, invert, moved, times
from jaxar._estimators.problem import Units
from jaxar._estimators.target import Target
from jaxar._gaps.layout import Layout
from jaxar._gaps.windows import Series, find_gaps
from jaxar._models.ar import AR, cast
from jaxar._models.noise import Noise

DRAWS = 512

Likelihood = Callable[[AR, Series], Float[Array, ""]]


class Peak(NamedTuple):
    """The neighbourhood of an estimate, as functions of a step away from it in the coordinates."""

    objective: Callable[[Vector, Series, Target], Float[Array, ""]]
    model: Callable[[Vector, Target], AR]
    origin: Vector
    inverse: Matrix
    """The inverse information, or NaN if the information is singular."""
    bounded: Selection

    @classmethod
    def of(cls, estimate: AR, y: Series, target: Target, likelihood: Callable[[AR, Series], Likelihood]) -> "Peak":
        """`likelihood` makes the function to differentiate, from the estimate and series in standard units."""
        units = Units.of(y, target.centred)
        centre, z = units.model(estimate), units.series(y)
        local = likelihood(centre, z)

        def objective(step: Vector, y: Series, target: Target) -> Array:
            return local(target.impose(moved(centre, step), units.scale), units.series(y))

        def model(step: Vector, target: Target) -> AR:
            return target.impose(units.restore(target.impose(moved(centre, step), units.scale)))

        free = jnp.asarray(target.identified())
        origin = jnp.zeros(len(free), y.dtype)
        scored = (~jnp.isnan(y) & (jnp.arange(len(y)) >= jnp.isnan(y).argmin() + target.presample)).sum()
        bounded = at_bound(centre, free, scored)
        inverse, pivot = invert(information(lambda step: objective(step, y, target), origin), free & ~bounded)
        return cls(objective, model, origin, jnp.where(regular(pivot), inverse, jnp.nan), bounded)


def regular(pivot: Float[Array, ""]) -> Bool[Array, ""]:
    return pivot > 256 * jnp.finfo(pivot.dtype).eps


def conditional(
    key: PRNGKeyArray | None, target: Target, layout: Layout, draws: int = DRAWS
) -> Callable[[AR, Series], Likelihood]:
    """The likelihood given the first values. Gaussian innovations need no draws, and take no key."""

    def split(z: Series):  # noqa: ANN202
        return find_gaps(z, target.order, layout, presample=target.presample)

    def near(centre: AR, z: Series) -> Likelihood:
        rows = split(z).rows
        latents = None if key is None else snapshots(Noise.of(key), centre, rows, snapshot_count(draws, rows))
        return lambda model, z: local_likelihood(model, split(z), latents)

    return near


def tangent(peak: Peak, y: Series, target: Target, y_dot: Series, target_dot: Target) -> AR:
    """How the estimate moves with the data and the known values: the score must stay at zero."""

    def score(y: Series, target: Target) -> Vector:
        return jax.grad(peak.objective)(peak.origin, y, target)

    step = times(peak.inverse, jax.jvp(score, (y, target), (y_dot, target_dot))[1])
    return jax.jvp(peak.model, (peak.origin, target), (step, target_dot))[1]


def differentiable(key: PRNGKeyArray | None, estimate: AR, y: Series, target: Target, layout: Layout) -> AR:
    """`estimate` itself, with the derivative in `y` that the peak of the conditional likelihood has."""
    return attach(partial(conditional, layout=layout), key, lax.stop_gradient(estimate), y, cast(target, y.dtype))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach(likelihood: Callable, key: PRNGKeyArray | None, estimate: AR, y: Series, target: Target) -> AR:
    return estimate


@attach.defjvp
def _(likelihood: Callable, primals: tuple, tangents: tuple) -> tuple[AR, AR]:
    key, estimate, y, target = primals
    peak = Peak.of(estimate, y, target, likelihood(key, target))
    return estimate, tangent(peak, y, target, *tangents[2:])
