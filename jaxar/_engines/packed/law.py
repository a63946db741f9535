"""The packed engine's law of the missing values. A state is the rows' latents."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Integer

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.common.law import Given, group_sums, innovation_terms, out_of_sight
from jaxar._engines.common.layout import Layout
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.common.units import Units
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Ends, Gaps, PerRow, Rows, find_gaps
from jaxar._engines.packed.kernel import walk
from jaxar._models import theory
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise
from jaxar._models.slopes import held_unless, with_slope_of

Stop = Integer[Array, ""]


class PackedLaw(eqx.Module):
    units: Units
    model: AR
    """The model in standard units."""
    gaps: Gaps

    @classmethod
    def of(cls, layout: Layout, model: AR, seen: Observations, stop: Stop) -> "PackedLaw":
        """The law of the values from time 0 to `stop`."""
        units = Units.of(seen.values)
        model, (z, _, _, limits) = units.model(model), units.seen(seen)
        return cls(units, model, find_gaps(z, model.order, layout, ends=ends_of(model, z, stop), limits=limits))

    @property
    def sampled(self) -> bool:
        return self.model.innovations.has_latents

    @property
    def fits(self) -> Flag:
        return self.gaps.fits

    @property
    def blind(self) -> Bool[Array, "lanes rows"]:
        rows = self.gaps.rows
        return rows.missing & rows.scored & out_of_sight(self.gaps.scored, rows.times, self.model.lags)

    @property
    def unbounded(self) -> Bool[Array, "lanes rows"]:
        return self.blind & jnp.isinf(self.model.innovations.variance())

    def states(self, noise: Noise, count: int) -> Latent:
        rows = self.gaps.rows
        return walk(noise, self.model, rows, count).latent if self.sampled else Latent(jnp.ones_like(rows.prior)[None])

    def given(self, noise: Noise, state: Latent, averaged: bool) -> Given:
        model, scale = self.model, self.units.scale

        def lane(rows: Rows, centre: PerRow, precision: PerRow, log_prior: PerRow) -> Given:
            def residuals(fill: PerRow) -> PerRow:
                return jnp.where(rows.scored, rows.innovations(model, fill) - centre, fill)

            precision = jnp.where(rows.scored, precision, rows.prior)
            factor, _ = banded.eliminate(model.phi, rows, precision, residuals(jnp.zeros_like(precision)))
            mean, drawn = banded.substitute(factor, factor.offset), banded.draw(factor, noise.at(rows.times).normal())
            terms = banded.log_likelihoods(model.phi, rows, precision, residuals(lax.stop_gradient(mean)))
            log_density = group_sums(terms + jnp.where(rows.scored, log_prior, 0), rows.group)[rows.group]
            mean, drawn = (self.units.restored(rows.placeholders + fill) for fill in (mean, drawn))
            return Given(mean, scale**2 * banded.covariances(model.phi, rows, factor).variances, drawn, log_density)

        return mapped(lane)(self.gaps.rows, *innovation_terms(model.innovations, state, self.blind & averaged))

    def placed(self, values: PerRow, elsewhere: Series) -> Series:
        rows = self.gaps.rows
        return elsewhere.at[jnp.where(rows.missing, rows.times, len(elsewhere))].set(values, mode="drop")


def _stationary(model: AR) -> tuple[Scalar, Scalar]:
    """The mean and the bulk variance of the stationary law."""
    variance = theory.autocovariance(model.phi, model.innovations.bulk_variance(), 0)[0]
    return (model.intercept + model.innovations.mean()) / (1 - model.phi.sum()), variance


def ends_of(model: AR, z: Series, stop: Stop) -> Ends:
    """Before the data starts, a stationary model is at its mean. Any other could be anywhere."""
    first, found = jnp.isnan(z).argmin(), _stationary(lax.stop_gradient(model))
    anywhere = 1e4 * (first + 1) * (model.innovations.bulk_variance() + (first + 1) * jnp.square(model.intercept))
    settled = found[1] < anywhere
    mean, variance = with_slope_of(
        lambda model: _stationary(held_unless(theory.is_stationary(model.phi), model)), found, model
    )
    return Ends(jnp.where(settled, mean, z[first]), jnp.where(settled, variance, anywhere), stop)
