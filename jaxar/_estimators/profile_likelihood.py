"""The exact Gaussian likelihood as a function of the reflection coefficients alone.

Given those, the best mean and beta (by generalised least squares) and the best variance have closed forms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxar._engines.common.algebra import invert, times
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.units import Basis
from jaxar._engines.stationary.schedule import Jumps, Plan, Walk, arrange, condensed
from jaxar._engines.stationary.stationary import log_density, whiten
from jaxar._models.ar import AR, cast
from jaxar._models.innovations import Gaussian
from jaxar._models.spec import Spec
from jaxar._models.theory import from_reflection


class ProfileLikelihood(NamedTuple):
    """A series, centred and scaled so that a fit does not depend on its units, with what is known of it."""

    standardised: Float[Array, " capacity"]
    """The observed values less `centre` and over `scale`, with 0 in the padding."""
    observed: Bool[Array, " capacity"]
    times: Int[Array, " capacity"]
    observations: Float[Array, ""]
    centre: Float[Array, ""]
    scale: Float[Array, ""]
    intercept: Float[Array, ""] | None
    sigma2: Float[Array, ""] | None
    schedule: Walk | Jumps
    plan: Plan
    basis: Basis | None
    free_terms: Bool[Array, " terms"]

    @classmethod
    def of(cls, seen: Observations, spec: Spec, plan: Plan) -> "ProfileLikelihood":
        """Prepare packed observations for many evaluations."""
        basis = None if seen.exog is None else Basis.of(seen, spec)
        seen, free = (seen, jnp.zeros(0, bool)) if basis is None else (basis.standard(seen), spec.free_terms > 0)
        values, places, order = jnp.asarray(seen.values), jnp.asarray(seen.times), spec.order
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
        columns = columns if seen.exog is None else jnp.vstack([columns, seen.exog.T])
        schedule = condensed(arrange(columns, observed, places, order, plan))
        return cls(columns[0], observed, places, count, centre, scale, intercept, sigma2, schedule, plan, basis, free)

    def evaluate(self, reflection: Float[Array, " p"]) -> tuple[Float[Array, ""], Float[Array, " record"]]:
        """Minus the standardised series' log-likelihood, and a flat record of the model for `model`."""
        whitened, log_determinant = whiten(reflection, self.schedule, self.plan)
        of_series, of_ones, design, beta = whitened[0], whitened[1], whitened[1:], whitened[:0, 0]
        free = self.intercept is None
        mean = 0.0 if self.intercept is None else (self.intercept / _reversion(reflection) - self.centre) / self.scale
        # At the best coefficients, the slope is the same whether or not they follow.
        if self.basis is not None:
            held, target = jax.lax.stop_gradient((design, of_series - mean * of_ones))
            best = times(invert(times(held, held.T), jnp.append(free, self.free_terms))[0], times(held, target))
            mean, beta = mean + best[0], best[1:]
            of_series -= times(beta, design[1:])
        elif free:
            mean = jax.lax.stop_gradient(jnp.sum(of_series * of_ones) / jnp.sum(of_ones**2))
        squares = jnp.sum((of_series - mean * of_ones) ** 2)
        variance = squares / self.observations if self.sigma2 is None else self.sigma2 / self.scale**2
        # An exact fit would make the likelihood infinite.
        variance = jnp.maximum(variance, jnp.finfo(variance.dtype).eps ** 2)
        value = log_density(squares, log_determinant, self.observations, variance)
        return -value, jnp.concatenate([reflection, beta, jnp.stack([mean, variance, value])])

    def model(self, record: Float[Array, " record"]) -> tuple[AR, Float[Array, ""]]:
        """The model of a record and its log-likelihood, in the units of the data."""
        order = len(record) - 3 - len(self.free_terms)
        reflection, steps, (mean, variance, value) = jnp.split(record, [order, len(record) - 3])
        level, beta = self.centre + self.scale * mean, None
        if self.basis is not None:
            change = self.scale * times(self.basis.whitening, steps)
            level, beta = level - times(self.basis.mean, change), self.basis.origin + change
        intercept = level * _reversion(reflection) if self.intercept is None else self.intercept
        sigma2 = variance * self.scale**2 if self.sigma2 is None else self.sigma2
        model = AR(intercept, from_reflection(reflection), Gaussian(sigma2), beta=beta)
        height = value - self.observations * jnp.log(self.scale)
        return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(value), jnp.nan, leaf), (model, height))


def _reversion(reflection: Float[Array, " p"]) -> Float[Array, ""]:
    """1 - sum(phi), as a product that keeps its accuracy near a unit root."""
    return jnp.prod(1 - reflection)
