"""The Gibbs kernel: swap weights, draw the missing values given the weights, then the weights given them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.chain import BURN_IN, THINNING, Chain
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import PerRow, Rows
from jaxar._engines.packed.swap import swapped_latents
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise


class Drawn(NamedTuple):
    """The Gaussian law from which a fill was drawn, and the latents that set it. The E-step needs them."""

    latent: Latent
    factor: banded.Factor


def gaussian_terms(model: AR, rows: Rows, chain: Chain) -> tuple[PerRow, PerRow]:
    """Each row's precision and residual, given its latent."""
    mean, precision = model.innovations.given(chain.latent)
    residuals = rows.innovations(model, chain.fill) - mean
    return jnp.where(rows.scored, precision, rows.prior), jnp.where(rows.scored, residuals, chain.fill)


def _factor(model: AR, rows: Rows, latent: Latent) -> banded.Factor:
    return banded.eliminate(model.phi, rows, *gaussian_terms(model, rows, Chain(jnp.zeros_like(rows.prior), latent)))[0]


def conditional_moments(model: AR, rows: Rows, latent: Latent) -> tuple[PerRow, banded.Factor]:
    """The mean fill of one lane given its latents, and the factor that holds its covariance."""
    factor = _factor(model, rows, latent)
    return banded.substitute(factor, factor.offset), factor


def start_chain(noise: Noise, model: AR, rows: Rows, precision: PerRow | None = None) -> Chain:
    """A draw from the Gaussian law with these precisions or the model's bulk variance, and latents to suit it."""

    def lane(rows: Rows, given: PerRow | None) -> Chain:
        for_values, for_latent = noise.at(rows.times).split(2)
        family, empty = model.innovations, jnp.zeros_like(rows.prior)
        precision = jnp.where(rows.scored, 1 / family.bulk_variance() if given is None else given, rows.prior)
        residuals = jnp.where(rows.scored, rows.innovations(model, empty) - family.mean(), 0)
        factor, _ = banded.eliminate(model.phi, rows, precision, residuals)
        fill = banded.draw(factor, for_values.normal())
        informed = ~rows.missing | (factor.future > 0)
        return Chain(fill, family.draw(for_latent, rows.innovations(model, fill), informed))

    return mapped(lane)(rows, precision)


def swap_weights(noise: Noise, model: AR, rows: Rows, chain: Chain) -> Latent:
    """The latents after the Metropolis move on every lane. The fill is then stale, so `redraw` must follow."""
    return mapped(lambda rows, chain: swapped_latents(noise.at(rows.times), model, rows, *chain))(rows, chain)


def redraw(noise: Noise, model: AR, rows: Rows, latent: Latent) -> tuple[Chain, Drawn]:
    """The two Gibbs draws on every lane: the missing values given the latents, then the reverse."""

    def lane(rows: Rows, latent: Latent) -> tuple[Chain, Drawn]:
        for_values, for_latent = noise.at(rows.times).split(2)
        factor = _factor(model, rows, latent)
        fill = banded.draw(factor, for_values.normal())
        redrawn = model.innovations.redraw(for_latent, rows.innovations(model, fill), latent)
        return Chain(fill, redrawn), Drawn(latent, factor)

    return mapped(lane)(rows, latent)


def walk(noise: Noise, model: AR, rows: Rows, count: int) -> Chain:
    """A new chain's state at `count` moments after its burn-in, stacked."""
    # With nothing observed after the gaps, as in most forecasts, the start has exact latents already.
    burn_in = jnp.where((rows.scored & ~rows.missing).any(), BURN_IN, THINNING)

    def moment(chain: Chain, index: Array) -> tuple[Chain, Chain]:
        def one(number: Array, chain: Chain) -> Chain:
            for_swap, for_draws = noise.fold(index + 1).fold(number).split(2)
            return redraw(for_draws, model, rows, swap_weights(for_swap, model, rows, chain))[0]

        chain = lax.fori_loop(0, jnp.where(index == 0, burn_in, THINNING), one, chain)
        return chain, chain

    start = start_chain(noise.fold(0), model, rows)
    if count == 1 and not model.innovations.has_latents:
        # Without latents the first draw is already exact.
        return jax.tree.map(lambda part: part[None], start)
    return lax.scan(moment, start, jnp.arange(count))[1]
