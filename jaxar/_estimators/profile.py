"""The exact Gaussian likelihood as a function of the reflection coefficients alone.

Given those, the best mean (by generalised least squares) and the best variance have closed forms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxar._gaps.schedule import Jumps, Plan, Walk, arrange
from jaxar._gaps.stationary import log_density, whiten
from jaxar._models.theory import from_reflection


class Estimate(NamedTuple):
    """A Gaussian AR model in the units of the data, and its exact log-likelihood."""

    intercept: Float[Array, "*batch"]
    phi: Float[Array, "*batch p"]
    sigma2: Float[Array, "*batch"]
    log_likelihood: Float[Array, "*batch"]


class Profile(NamedTuple):
    """A series, centred and scaled so that a fit does not depend on its units, with what is known of it."""

    standardised: Float[Array, " capacity"]
    """0 in the padding."""
    observed: Bool[Array, " capacity"]
    times: Int[Array, " capacity"]
    observations: Float[Array, ""]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    intercept: Float[Array, ""] | None
    sigma2: Float[Array, ""] | None
    schedule: Walk | Jumps
    plan: Plan

    def evaluate(self, reflection: Float[Array, " p"]) -> tuple[Float[Array, ""], Float[Array, " p+3"]]:
        """Minus the standardised series' log-likelihood, and a flat record of the model for `estimate`."""
        (of_series, of_ones), log_determinant = whiten(reflection, self.schedule, self.plan)
        if self.intercept is None:
            mean = jnp.sum(of_series * of_ones) / jnp.sum(of_ones**2)
        else:
            mean = (self.intercept / _reversion(reflection) - self.centre) / self.scale
        squares = jnp.sum((of_series - mean * of_ones) ** 2)
        variance = squares / self.observations if self.sigma2 is None else self.sigma2 / self.scale**2
        # An exact fit would make the likelihood infinite.
        variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2)
        value = log_density(squares, log_determinant, self.observations, variance)
        return -value, jnp.append(reflection, jnp.stack([mean, variance, value]))

    def estimate(self, record: Float[Array, " p+3"]) -> Estimate:
        """The model of a record, in the units of the data."""
        reflection, (mean, variance, value) = record[:-3], record[-3:]
        intercept = (self.centre + self.scale * mean) * _reversion(reflection)
        estimate = Estimate(
            intercept=intercept if self.intercept is None else self.intercept,
            phi=from_reflection(reflection),
            sigma2=variance * self.scale**2 if self.sigma2 is None else self.sigma2,
            log_likelihood=value - self.observations * jnp.log(self.scale),
        )
        return Estimate(*(jnp.where(jnp.isnan(value), jnp.nan, field) for field in estimate))


def make_profile(
    values: Float[ArrayLike, " capacity"],
    times: Int[ArrayLike, " capacity"],
    order: int,
    plan: Plan,
    intercept: Float[ArrayLike, ""] | None,
    sigma2: Float[ArrayLike, ""] | None,
) -> Profile:
    """Prepare a series for many evaluations. An intercept or sigma2 of None is to be estimated."""
    values, times = jnp.asarray(values, jnp.result_type(values, float)), jnp.asarray(times)
    intercept, sigma2 = (None if known is None else jnp.asarray(known, values.dtype) for known in (intercept, sigma2))
    observed = ~jnp.isnan(values)
    count = jnp.sum(observed, dtype=values.dtype)

    centre = jnp.nansum(values) / count
    if intercept is not None:
        # The starts must see the level of a series that the model says has none.
        centre = jnp.where(intercept == 0, 0, centre)
    centred = jnp.where(observed, values - centre, 0)
    scale = jnp.sum(jnp.abs(centred)) / count
    columns = jnp.stack([centred / scale, jnp.ones_like(values)])
    schedule = arrange(columns, observed, times, order, plan)
    return Profile(columns[0], observed, times, count, centre, scale, intercept, sigma2, schedule, plan)


def _reversion(reflection: Float[Array, " p"]) -> Float[Array, ""]:
    """1 - sum(phi), as a product that keeps its accuracy near a unit root."""
    return jnp.prod(1 - reflection)
