"""The Gibbs kernel of a vector model: the missing cells given the rows' weights, then the weights given them."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._gaps import blocks
from jaxar._gaps.observations import Observations
from jaxar._gaps.vector import System, VectorLayout, Whitener
from jaxar._gaps.windows import Series
from jaxar._models.dense import product
from jaxar._models.noise import Noise, gamma
from jaxar._models.var import VAR, Rows

BURN_IN = 20


class VectorState(eqx.Module):
    """One Markov chain over the missing values of a system and the weights of its rows."""

    system: System
    model: VAR
    """That of the last step."""
    rows: Rows
    """What the regression leaves, with the current draw in its gaps."""
    every_weight: Series

    @property
    def series(self) -> Float[Array, "series time"]:
        """The system with the current draw in its gaps. Empty rows at the start and the end stay NaN."""
        system, beta = self.system, self.model.beta
        drawn = self.rows if beta is None else self.rows + product("tk,ik->ti", system.exog, beta)
        own = system.source == jnp.arange(len(drawn))[:, None]
        return jnp.where(system.missing & system.fits, drawn, jnp.where(own, system.values, jnp.nan)).T

    @property
    def weights(self) -> Series:
        """The current weight of each window that touches a gap, and NaN for the others."""
        return jnp.where(self.system.touched, self.every_weight, jnp.nan)


def draw_rows(noise: Noise, model: VAR, system: System, weights: Series) -> Rows:
    fill, factors = system.conditional(model, weights)
    normal = noise.at(system.times * system.values.shape[1] + system.series).normal().astype(fill.dtype)
    return system.filled(model, fill + blocks.backwards(factors, normal))


def draw_weights(noise: Noise, model: VAR, system: System, rows: Rows) -> Series:
    """After the last row with a value, they have their prior, so that a forecast needs no burn-in."""
    if (nu := model.innovations.nu) is None:
        return jnp.ones(len(rows), rows.dtype)
    informed = system.counted & (lax.cummax(system.observed, reverse=True) > 0)
    shape, rate = nu + informed * rows.shape[1], nu + jnp.where(informed, Whitener.of(model).squares(rows), 0)
    return 2 * gamma(noise.at(jnp.arange(len(rows), dtype=jnp.int32)), shape / 2) / rate


def start(noise: Noise, model: VAR, seen: Observations, layout: VectorLayout, series: Array | None) -> VectorState:
    (for_rows, for_weights), system = noise.split(2), System.of(seen, model.lags, layout)
    if series is None:
        rows = draw_rows(for_rows, model, system, jnp.ones_like(system.values[:, 0]))
    else:
        rows = replace(system, values=series.T, source=jnp.indices(system.source.shape)[0]).remainder(model)
    return VectorState(system, model, rows, draw_weights(for_weights, model, system, rows))


def sweep(noise: Noise, model: VAR, system: System, weights: Series) -> VectorState:
    for_rows, for_weights = noise.split(2)
    rows = draw_rows(for_rows, model, system, weights)
    return VectorState(system, model, rows, draw_weights(for_weights, model, system, rows))


def walk(noise: Noise, model: VAR, system: System, count: int) -> Float[Array, "moments time"]:
    """The weights of a new chain at `count` moments after its burn-in."""
    ones = jnp.ones_like(system.values[:, 0])
    if model.innovations.nu is None:
        return jnp.tile(ones, (count, 1))

    def moment(weights: Series, index: Array) -> tuple[Series, Series]:
        def one(number: Array, own: Series) -> Series:
            return sweep(noise.fold(index).fold(number), model, system, own).every_weight

        weights = lax.fori_loop(0, jnp.where(index == 0, BURN_IN, 2), one, weights)
        return weights, weights

    return lax.scan(moment, ones, jnp.arange(count))[1]
