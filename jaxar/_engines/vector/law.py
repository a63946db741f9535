"""The vector engine's law of the missing cells. A state is the rows' weights."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxar._engines.common import blocks
from jaxar._engines.common.algebra import Flag, invert, times
from jaxar._engines.common.law import Given, out_of_sight
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Mask, Series
from jaxar._engines.vector import kernel
from jaxar._engines.vector.system import PerCell, System, VectorLayout
from jaxar._models.dense import product
from jaxar._models.noise import Noise
from jaxar._models.var import VAR, assembled

PerSeries = Float[Array, " series"]
PerDraw = Float[Array, "draws blocks band"]


def in_units(model: VAR, y: Float[Array, "series time"]) -> tuple[PerSeries, PerSeries, VAR, Array]:
    """A centre and a scale for each series, and the model and the values in those units.

    The centre is the first value, or for a series without any the model's mean.
    """
    (scatter, nu), empty = (model.innovations.scatter, model.innovations.nu), jnp.isnan(y).all(1)
    scale, identity = lax.stop_gradient(jnp.sqrt(jnp.diagonal(scatter))), jnp.eye(len(y), dtype=y.dtype)
    phi = model.phi / scale[:, None] * scale
    persistence = identity - phi.sum(0)
    inverse, _ = invert(times(persistence.T, persistence), jnp.ones(len(y), bool))
    mean = scale * product("ij,kj,k->i", inverse, persistence, model.intercept / scale)
    centre = jnp.where(empty, mean, jnp.take_along_axis(y, jnp.isnan(y).argmin(1)[:, None], 1)[:, 0])
    intercept = model.intercept / scale - times(persistence, centre / scale)
    standard = assembled(model, intercept, phi, None, scatter / jnp.outer(scale, scale), nu)
    return centre, scale, standard, (y - centre[:, None]) / scale[:, None]


class VectorLaw(eqx.Module):
    centre: PerSeries
    scale: PerSeries
    model: VAR
    """The model in standard units."""
    system: System

    @classmethod
    def of(cls, layout: VectorLayout, model: VAR, seen: Observations, stop: Array) -> "VectorLaw":
        """The law of the rows from time 0 to `stop`."""
        centre, scale, model, y = in_units(model, seen.values)
        return cls(centre, scale, model, System.of(Observations(y), model.lags, layout, stop))

    @property
    def sampled(self) -> bool:
        return self.model.innovations.nu is not None

    @property
    def fits(self) -> Flag:
        return self.system.fits

    @property
    def blind(self) -> Mask:
        observed = self.system.observed > 0
        return self.system.counted & ~observed & out_of_sight(observed, jnp.arange(len(observed)), self.model.lags)

    @property
    def unbounded(self) -> Bool[Array, "blocks band"]:
        nu = self.model.innovations.nu
        return self.blind[self.system.times] & (nu is not None and nu <= 2)

    def states(self, noise: Noise, count: int) -> Float[Array, "moments time"]:
        return kernel.walk(noise, self.model, self.system, count)

    def given(self, noise: Noise, state: Series, averaged: bool) -> Given:
        system, model, nu = self.system, self.model, self.model.innovations.nu
        weights, log_priors = kernel.followed(system, nu, state, system.observed)
        if averaged and nu is not None:
            weights = jnp.where(self.blind, jnp.where(nu > 2, 1 - 2 / nu, 1), weights)
            log_priors *= ~self.blind
        law = system.conditional(model, weights)
        logs, groups = system.group_logs(model, weights, log_priors, law)
        scale = self.scale[system.series]
        held = self.centre[system.series] + scale * system.at_cells(system.remainder(model))
        mean, drawn = held + scale * law.fill, held + scale * kernel.draw_fill(noise, system, law)
        return Given(mean, scale**2 * blocks.inverse_diagonal(law.factors), drawn, logs[groups[system.times]])

    def placed(self, values: PerCell, elsewhere: Array) -> Array:
        return elsewhere.at[self.system.series, self.system.times].set(values, mode="drop")


def components(
    layout: VectorLayout, chains: int, count: int, key: PRNGKeyArray, model: VAR, y: Array, stop: Array, first: Array
) -> tuple[Array, Array, PerDraw, PerDraw, PerDraw]:
    """The missing cells before `stop`, and at each moment of each chain: their means, their scales, and a draw.

    The model and the values must be in standard units.
    """
    system, noise, ones = System.of(Observations(y), model.lags, layout, stop), Noise.of(key), jnp.ones_like(y[:, 0])
    law = VectorLaw(0 * ones, ones, model, system)

    def chain(number: Array) -> tuple[Array, Array, Array]:
        def given(moment: tuple[Array, Series]) -> tuple[Array, Array, Array]:
            mean, variance, drawn, _ = law.given(for_draws.fold(moment[0]), moment[1], False)
            return mean, jnp.sqrt(variance), drawn

        for_weights, for_draws = noise.fold(number).split(2)
        return lax.map(given, (jnp.arange(count), law.states(for_weights, count)))

    means, scales, draws = map(jnp.concatenate, jax.vmap(chain)(first + jnp.arange(chains)))
    return system.times, system.series, means, scales, draws
