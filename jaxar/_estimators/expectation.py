"""SAEM's E-step: closed forms for the complete windows, and the chains for the rest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._estimators.gibbs import Chain, Sweep, sweep
from jaxar._estimators.maximization import Statistics, regressors, window_statistics
from jaxar._gaps.windows import Gaps, Rows, lagged
from jaxar._models.ar import AR
from jaxar._models.noise import Noise

# An innovation of which later values say less than this, relative to its prior, has no score on average.
_NO_INFORMATION = 1e-12


def _regression(model: AR, rows: Rows, drawn: Sweep) -> Statistics:
    """The regression's statistics given the weights, with the missing values integrated out.

    A draw of a value that follows a huge outlier would pin phi far more tightly than the data does,
    and EM would crawl. So the score uses the Gaussian mean, and needs the draw only for the covariance
    of each innovation with its lags. The curvature leaves out what the missing values could mimic.
    """
    centre, precision = model.innovations.given(drawn.latent)
    precision = jnp.where(rows.scored, precision, 0)
    pull = precision * (rows.innovations(model, drawn.mean) - centre)
    deviations = lagged(drawn.deviation, model.order)
    foreseen = sum((drawn.factor.gain[..., lag] - model.phi[lag]) * deviations[lag + 1] for lag in range(model.order))
    at_mean, spread = regressors(rows.windows(drawn.mean)), [0, *regressors(deviations)[1:]]
    score = [(pull * a + precision * foreseen * b).sum() for a, b in zip(at_mean, spread, strict=True)]
    return Statistics(jnp.stack(score), drawn.gram.sum(0))


def _chain_step(noise: Noise, model: AR, rows: Rows, chain: Chain, plain: bool) -> tuple[Chain, Statistics]:
    if plain:
        chain, _ = sweep(noise, model, rows, chain)
        return chain, window_statistics(model, rows.windows(chain.fill), rows.scored)
    columns = [rows.scored * column for column in regressors(rows.windows(chain.fill))]
    chain, drawn = sweep(noise, model, rows, chain, *columns)
    # The innovations deep in a long gap would add noise and nothing else.
    silent = rows.missing & (drawn.factor.future * model.innovations.bulk_variance() < _NO_INFORMATION)
    innovations = rows.innovations(model, chain.fill)
    family = model.innovations.statistics(innovations, rows.scored & ~silent, rows.scored & ~rows.missing)
    return chain, _regression(model, rows, drawn).beside(Statistics(*family))


def expectation(
    noise: Noise, model: AR, gaps: Gaps, chains: Chain, plain: bool
) -> tuple[Chain, Statistics, Float[Array, "chains coordinates"]]:
    """Move every chain, and return the averaged statistics and the chains' scatter about their score.

    With `plain`, the statistics are those of the drawn series, as in the papers.
    """
    count = len(chains.fill)
    chains, drawn = jax.vmap(lambda index, chain: _chain_step(noise.fold(index), model, gaps.rows, chain, plain))(
        jnp.arange(count), chains
    )
    known = window_statistics(model, lagged(gaps.filled, model.order), gaps.complete)
    total = jax.tree.map(lambda exact, sampled: exact + sampled.mean(0), known, drawn)
    if count == 1:
        # A lone chain has only the size of the score itself to tell its noise by.
        return chains, total, total.score[None] * gaps.rows.missing.any()
    return chains, total, (drawn.score - drawn.score.mean(0)) / (count * (count - 1)) ** 0.5
