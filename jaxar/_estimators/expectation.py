"""SAEM's E-step: closed forms for the complete windows, and the chains for the rest."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._estimators.maximization import Statistics, regressors, window_statistics
from jaxar._gaps import banded
from jaxar._gaps.windows import Gaps, Rows, lagged
from jaxar._kernels.gibbs import Chain, gaussian_terms, redraw, swap_weights
from jaxar._models.ar import AR
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

# An innovation of which later values say less than this, relative to its prior, has no score on average.
_NO_INFORMATION = 1e-12


Output = TypeVar("Output")


class Chains(NamedTuple):
    states: Chain
    gram: Float[Array, "regressors regressors"]
    """The rows' part of the regression's curvature, times the bulk variance."""


def each_chain(function: Callable[..., Output], noise: Noise, count: int, *states: Chain) -> Output:
    return jax.vmap(lambda index, *state: function(noise.fold(index), *state))(jnp.arange(count), *states)


def refresh(noise: Noise, model: AR, rows: Rows, chains: Chains) -> Chains:
    """The costly work that need not be done at every step: the swap move, and the rows' curvature.

    A draw of a value that follows a huge outlier would pin phi far more tightly than the data does, and
    EM would crawl. So the curvature leaves out what the missing values could mimic.
    """

    def gram(rows: Rows, chain: Chain) -> Array:
        columns = (rows.scored * column for column in regressors(rows.windows(chain.fill)))
        return banded.eliminate(model.phi, rows, *gaussian_terms(model, rows, chain), *columns)[1]

    def one(noise: Noise, chain: Chain) -> tuple[Chain, Array]:
        return swap_weights(noise, model, rows, chain), mapped(gram)(rows, chain).sum(0)

    states, grams = each_chain(one, noise, len(chains.states.fill), chains.states)
    return Chains(states, grams.mean(0) * model.innovations.bulk_variance())


def expectation(
    noise: Noise, model: AR, gaps: Gaps, chains: Chains, plain: bool
) -> tuple[Chains, Statistics, Float[Array, "chains coordinates"]]:
    """Move every chain, and return the averaged statistics and the chains' scatter about their score.

    With `plain`, the statistics are those of the drawn series, as in the papers.
    """
    rows, variance, count = gaps.rows, model.innovations.bulk_variance(), len(chains.states.fill)

    def one(noise: Noise, old: Chain) -> tuple[Chain, Statistics]:
        new, sweep = redraw(noise, model, rows, old.latent)
        if plain:
            return new, window_statistics(model, rows.windows(new.fill), rows.scored)
        # The innovations deep in a long gap would add noise and nothing else.
        informed = rows.scored & rows.missing & (sweep.evidence.precision * variance >= _NO_INFORMATION)
        observed = rows.scored & ~rows.missing
        noisy, curvature = model.innovations.statistics(sweep.innovations, informed | observed, observed)
        family = Statistics(noisy + model.innovations.control(sweep.innovations, sweep.evidence, informed), curvature)
        # The score changes to our coordinates as the regressors do.
        score = sweep.score.sum(0)
        regression = Statistics(jnp.stack([score[0], *regressors(list(score))[1:]]), chains.gram / variance)
        return new, regression.beside(family)

    states, drawn = each_chain(one, noise, count, chains.states)
    known = window_statistics(model, lagged(gaps.filled, model.order), gaps.complete)
    total = jax.tree.map(lambda exact, sampled: exact + sampled.mean(0), known, drawn)
    if count == 1:
        # A lone chain has only the size of the score itself to tell its noise by.
        scatter = total.score[None] * rows.missing.any()
    else:
        scatter = (drawn.score - drawn.score.mean(0)) / (count * (count - 1)) ** 0.5
    return Chains(states, chains.gram), total, scatter
