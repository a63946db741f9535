"""The Gibbs kernel of a vector model: the rows' weights given the missing cells, and the cells given the weights."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common import blocks
from jaxar._engines.common.observations import Observations
from jaxar._engines.packed.gaps import Series
from jaxar._engines.vector.system import CellLaw, PerCell, System, VectorLayout, Whitener
from jaxar._models.dense import product
from jaxar._models.noise import Noise, gamma
from jaxar._models.var import VAR, Rows

BURN_IN = 20


class VectorState(eqx.Module):
    """One Markov chain over the missing values of a system and the weights of its rows."""

    system: System
    model: VAR
    """That of the last step."""
    fill: PerCell
    every_weight: Series
    law: CellLaw
    """That of the fill, given the weights."""

    @property
    def rows(self) -> Rows:
        """What the regression leaves, with the current draw in its gaps."""
        return self.system.filled(self.model, self.fill)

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


def draw_fill(noise: Noise, system: System, law: CellLaw) -> PerCell:
    normal = noise.at(system.times * system.values.shape[1] + system.series).normal().astype(law.fill.dtype)
    return law.fill + blocks.backwards(law.factors, normal)


def _draw_weights(noise: Noise, model: VAR, system: System, rows: Rows) -> Series:
    """After the last row with a value, they have their prior, so that a forecast needs no burn-in."""
    if (nu := model.innovations.nu) is None:
        return jnp.ones(len(rows), rows.dtype)
    informed = system.counted & (lax.cummax(system.observed, reverse=True) > 0)
    shape, rate = nu + informed * rows.shape[1], nu + jnp.where(informed, Whitener.of(model).squares(rows), 0)
    return 2 * gamma(noise.at(jnp.arange(len(rows), dtype=jnp.int32)), shape / 2) / rate


def start(noise: Noise, model: VAR, seen: Observations, layout: VectorLayout, series: Array | None) -> VectorState:
    system = System.of(seen, model.lags, layout)
    if series is None:
        return step(noise, model, system, jnp.zeros(layout, seen.values.dtype))
    rows = replace(system, values=series.T, source=jnp.indices(system.source.shape)[0]).remainder(model)
    fill = system.at_cells(rows - system.remainder(model))
    return replace(step(noise, model, system, fill), fill=fill)


def step(noise: Noise, model: VAR, system: System, fill: PerCell) -> VectorState:
    """Weights come first, so that they suit this model and the E-step can share the factors that they give."""
    for_fill, for_weights = noise.split(2)
    weights = _draw_weights(for_weights, model, system, system.filled(model, fill))
    law = system.conditional(model, weights)
    return VectorState(system, model, draw_fill(for_fill, system, law), weights, law)


def sweep(noise: Noise, model: VAR, system: System, weights: Series) -> tuple[Rows, Series]:
    """The same draws in the other order, for a caller that keeps only the weights."""
    for_fill, for_weights = noise.split(2)
    rows = system.filled(model, draw_fill(for_fill, system, system.conditional(model, weights)))
    return rows, _draw_weights(for_weights, model, system, rows)


def walk(noise: Noise, model: VAR, system: System, count: int) -> Float[Array, "moments time"]:
    """The weights of a new chain at `count` moments after its burn-in."""
    ones = jnp.ones_like(system.values[:, 0])
    if model.innovations.nu is None:
        return jnp.tile(ones, (count, 1))

    def moment(weights: Series, index: Array) -> tuple[Series, Series]:
        def one(number: Array, own: Series) -> Series:
            return sweep(noise.fold(index).fold(number), model, system, own)[1]

        weights = lax.fori_loop(0, jnp.where(index == 0, BURN_IN, 2), one, weights)
        return weights, weights

    return lax.scan(moment, ones, jnp.arange(count))[1]
