"""The exact Gaussian likelihood as a function of the reflection coefficients alone.

Given those, the best mean (by generalised least squares) and the best variance have closed forms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxar._gaps.observations import Observations
from jaxar._gaps.schedule import Jumps, Plan, Walk, arrange
from jaxar._gaps.stationary import log_density, whiten
from jaxar._models.ar import AR, cast
from jaxar._models.innovations import Gaussian
from jaxar._models.spec import Spec
from jaxar._models.theory import from_reflection


class ProfileLikelihood(NamedTuple):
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
        """Minus the standardised series' log-likelihood, and a flat record of the model for `model`."""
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

    def model(self, record: Float[Array, " p+3"]) -> tuple[AR, Float[Array, ""]]:
        """The model of a record and its log-likelihood, in the units of the data."""
        reflection, (mean, variance, value) = record[:-3], record[-3:]
        intercept = (self.centre + self.scale * mean) * _reversion(reflection)
        model = AR(
            intercept=intercept if self.intercept is None else self.intercept,
            phi=from_reflection(reflection),
            innovations=Gaussian(variance * self.scale**2 if self.sigma2 is None else self.sigma2),
        )
        height = value - self.observations * jnp.log(self.scale)
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(value), jnp.nan, leaf), (model, height))


def make_profile(seen: Observations, spec: Spec, plan: Plan) -> ProfileLikelihood:
    """Prepare packed observations for many evaluations."""
    values, times, order = jnp.asarray(seen.values), jnp.asarray(seen.times), spec.order
    intercept, sigma2 = map(cast(spec.known, values.dtype).get, ("intercept", "sigma2"))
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
    return ProfileLikelihood(columns[0], observed, times, count, centre, scale, intercept, sigma2, schedule, plan)


def _reversion(reflection: Float[Array, " p"]) -> Float[Array, ""]:
    """1 - sum(phi), as a product that keeps its accuracy near a unit root."""
    return jnp.prod(1 - reflection)
