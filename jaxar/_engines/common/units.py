"""Standard units for a series and its covariates. They condition the arithmetic, and no estimate depends on them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxar._engines.common.algebra import Flag, Scalar, invert, times
from jaxar._engines.common.observations import Observations, scaled
from jaxar._engines.common.series import Series, carry_forward, typical, typical_step
from jaxar._models.ar import AR, cast
from jaxar._models.dense import roots
from jaxar._models.spec import Spec

PerTerm = Float[Array, " terms"]

_ROUGH_STEPS = 8


class Basis(NamedTuple):
    """Covariates as `(x - mean)·whitening`, which are orthonormal where there are values, and beta as from `origin`."""

    origin: PerTerm
    mean: PerTerm
    whitening: Float[Array, "terms terms"]
    root: Float[Array, "terms terms"]
    """The inverse of `whitening`."""
    collinear: Flag

    @classmethod
    def of(cls, seen: Observations, spec: Spec, origin: PerTerm | None = None) -> "Basis":
        """The basis for these covariates. By default its origin is a rough estimate of beta."""
        seen, held = lax.stop_gradient(seen), spec.free_terms == 0
        observed, columns, eps = ~jnp.isnan(seen.values), seen.columns(), jnp.finfo(seen.values.dtype).eps
        count = observed.sum(dtype=columns.dtype)
        mean = spec.centred * columns.sum(0) / count
        columns = observed[:, None] * (columns - mean)
        spread = jnp.where(held, 1, jnp.sqrt(jnp.square(columns).sum(0) / count))
        lower, inverse = roots(times((columns / spread).T, columns / spread) / count + jnp.diag(held))
        whitening = (inverse / spread).T
        sound = (jnp.square(jnp.diagonal(lower)) > 64 * eps) & (spread > 16 * eps * jnp.abs(mean))
        if origin is None:
            origin = times(whitening, _rough(seen.values, times(columns, whitening), spec.centred, ~held))
        return cls(origin, mean, whitening, lower.T * spread, ~sound.all())

    def standard(self, seen: Observations) -> Observations:
        return seen.less(self.origin)._replace(exog=times(seen.columns() - self.mean, self.whitening))


def _rough(y: Series, columns: Float[Array, "time terms"], centred: bool, free: Bool[Array, " terms"]) -> PerTerm:
    """A robust regression whose errors are an AR(1) from each observed value to the next.

    In the levels alone, persistent errors would make it spurious.
    """
    filled, source = carry_forward(y)
    both = jnp.vstack([filled - centred * filled[0], columns[source].T])
    now, before, paired = both[:, 1:], both[:, :-1], ~jnp.isnan(y[1:]) & (source[1:] > source[0])

    def step(number: Array, estimate: Array) -> Array:
        level, phi, polynomial = estimate[0], estimate[1], jnp.append(1, -estimate[2:])
        filtered = now - phi * before
        errors = times(polynomial, filtered) - level
        design = jnp.vstack([jnp.ones_like(errors), times(polynomial, before), filtered[1:]])
        weighted = design * paired / (8 + jnp.square(errors / typical(errors, paired)))
        inverse, _ = invert(times(weighted, design.T), jnp.append(jnp.array([centred, number > 2]), free))
        estimate += times(inverse, times(weighted, errors))
        return estimate.at[1].set(jnp.clip(estimate[1], 0, 0.98))

    return lax.fori_loop(0, _ROUGH_STEPS, step, jnp.zeros(2 + len(free), y.dtype).at[1].set(0.8))[2:]


class Units(NamedTuple):
    """The map y -> (y - centre) / scale, after the regression at the basis' origin is taken off."""

    centre: Scalar
    scale: Scalar
    basis: Basis | None = None

    @classmethod
    @partial(jax.jit, static_argnums=(0, 2))
    def of(cls, y: Series, centred: bool = True) -> "Units":
        """The units of a series, which count as constant under differentiation."""
        return cls.following(lax.stop_gradient(y), centred)

    @classmethod
    def following(cls, y: Series, centred: bool = True) -> "Units":
        """The same units, with their derivatives in the series."""
        observed, (filled, _) = ~jnp.isnan(y), carry_forward(y)
        scale = typical_step(filled)

        def towards_median(_: int, centre: Scalar) -> Scalar:
            weights = observed / (1 + jnp.abs(filled - centre) / scale)
            return centre + (weights * (filled - centre)).sum() / weights.sum()

        return cls(lax.fori_loop(0, 6, towards_median, filled[0]) if centred else jnp.zeros_like(scale), scale)

    @classmethod
    def covering(cls, seen: Observations, spec: Spec, beta: PerTerm | None = None) -> "Units":
        if seen.exog is None:
            return cls.of(seen.values, spec.centred)
        basis = Basis.of(seen, spec, beta)
        return cls.of(seen.less(basis.origin).values, spec.centred)._replace(basis=basis)

    def series(self, y: Series) -> Series:
        # Arithmetic on the NaN themselves would leak into gradients.
        missing = jnp.isnan(y)
        return jnp.where(missing, jnp.nan, (jnp.where(missing, 0, y) - self.centre) / self.scale)

    def restored(self, values: Array) -> Array:
        """Standard values in the user's units, without the regression."""
        return self.centre + self.scale * values

    def seen(self, seen: Observations) -> Observations:
        seen = seen if self.basis is None else self.basis.standard(seen)
        limits = None if seen.limits is None else scaled(seen.limits, 1 / self.scale)
        return seen._replace(values=self.series(seen.values), limits=limits)

    def keeping_beta(self, seen: Observations) -> Observations:
        """The observations in units that have no basis, with the covariates scaled so that beta stays as it is."""
        return self.seen(seen)._replace(exog=None if seen.exog is None else seen.exog / self.scale)

    def model(self, model: AR) -> AR:
        """The model in standard units."""
        model, centre = cast(model, self.scale.dtype), self.centre
        if self.basis is not None and model.beta is not None:
            change = model.beta - self.basis.origin
            model = replace(model, beta=times(self.basis.root, change) / self.scale)
            centre -= times(self.basis.mean, change)
        level = model.intercept - centre * (1 - model.phi.sum())
        intercept, innovations = model.innovations.scaled(1 / self.scale).absorb(level / self.scale)
        noise = model.noise and model.noise.scaled(1 / self.scale)
        return replace(model, intercept=intercept, innovations=innovations, noise=noise)

    def restore(self, model: AR) -> AR:
        """The model in the user's units."""
        centre = self.centre
        if self.basis is not None and model.beta is not None:
            change = self.scale * times(self.basis.whitening, model.beta)
            model, centre = replace(model, beta=self.basis.origin + change), centre - times(self.basis.mean, change)
        level = self.scale * model.intercept + centre * (1 - model.phi.sum())
        intercept, innovations = model.innovations.scaled(self.scale).absorb(level)
        noise = model.noise and model.noise.scaled(self.scale)
        return replace(model, intercept=intercept, innovations=innovations, noise=noise)
