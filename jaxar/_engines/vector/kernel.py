"""The Gibbs kernel of a vector model: the rows' weights given the missing cells, and the cells given the weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common import blocks
from jaxar._engines.common.series import Series
from jaxar._engines.vector.system import CellLaw, PerCell, System, Whitener
from jaxar._models import student
from jaxar._models.noise import Noise, gamma
from jaxar._models.var import VAR, Rows

BURN_IN = 20


class Weighted(NamedTuple):
    """The weight of every row, and the Gaussian law that they give the missing cells. The E-step needs both."""

    weights: Series
    law: CellLaw


def draw_fill(noise: Noise, system: System, law: CellLaw) -> PerCell:
    normal = noise.at(system.times * system.values.shape[1] + system.series).normal().astype(law.fill.dtype)
    return law.fill + blocks.backwards(law.factors, normal)


def _draw_weights(noise: Noise, model: VAR, system: System, rows: Rows) -> Series:
    """The rows' weights. After the last row with a value they have their prior, so a forecast needs no burn-in."""
    if (nu := model.innovations.nu) is None:
        return jnp.ones(len(rows), rows.dtype)
    informed = system.counted & (lax.cummax(system.observed, reverse=True) > 0)
    shape, rate = nu + informed * rows.shape[1], nu + jnp.where(informed, Whitener.of(model).squares(rows), 0)
    return 2 * gamma(noise.at(jnp.arange(len(rows), dtype=jnp.int32)), shape / 2) / rate


def followed(system: System, nu: Array | None, weights: Series, squares: Series) -> tuple[Series, Series]:
    """The weights and their log prior densities, with each weight keeping its place in its law as nu moves.

    That leaves the derivatives unbiased, and takes most of the noise out of them. Given the data a weight is about
    Gamma((nu + count) / 2, rate (nu + squares) / 2), where `count` is that of its row's values.
    """
    if nu is None:
        return weights, jnp.zeros_like(weights)
    shape = nu + system.observed
    centre, spread = jnp.log(shape / (nu + squares)) - 1 / shape, jnp.sqrt(2 / shape + 4 / shape**2)
    logs = centre + spread * lax.stop_gradient((jnp.log(weights) - centre) / spread)
    return jnp.exp(logs), system.touched * (student.log_weight_prior(logs, nu) + jnp.log(spread))


def step(noise: Noise, model: VAR, system: System, fill: PerCell) -> tuple[PerCell, Weighted]:
    """Draw the weights and then the fill. So the weights suit this model, and the E-step can share their factors."""
    for_fill, for_weights = noise.split(2)
    weights = _draw_weights(for_weights, model, system, system.filled(model, fill))
    law = system.conditional(model, weights)
    return draw_fill(for_fill, system, law), Weighted(weights, law)


def sweep(noise: Noise, model: VAR, system: System, weights: Series) -> tuple[Rows, Series]:
    """Draw the fill and then the weights, for a caller that keeps only the weights."""
    for_fill, for_weights = noise.split(2)
    rows = system.filled(model, draw_fill(for_fill, system, system.conditional(model, weights)))
    return rows, _draw_weights(for_weights, model, system, rows)


def walk(noise: Noise, model: VAR, system: System, count: int) -> Float[Array, "moments time"]:
    """The weights of a new chain at `count` moments after its burn-in."""
    ones = jnp.ones_like(system.values[:, 0])
    if model.innovations.nu is None:
        return jnp.tile(ones, (count, 1))

    def moment(weights: Series, index: Array) -> tuple[Series, Series]:
        def one(number: Array, latest: Series) -> Series:
            return sweep(noise.fold(index).fold(number), model, system, latest)[1]

        weights = lax.fori_loop(0, jnp.where(index == 0, BURN_IN, 2), one, weights)
        return weights, weights

    return lax.scan(moment, ones, jnp.arange(count))[1]
