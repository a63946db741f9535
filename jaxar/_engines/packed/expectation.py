"""SAEM's E-step: closed forms for the complete windows, and a chain's last pass for the rest."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.coordinates import (
    Matrix,
    Quadratic,
    Statistics,
    Vector,
    expected_scores,
    regression_statistics,
    regressors,
    times,
    window_statistics,
)
from jaxar._engines.packed import banded
from jaxar._engines.packed import kernel as gibbs
from jaxar._engines.packed.gaps import Gaps, Rows, lagged
from jaxar._engines.vector import coordinates as vector_parts
from jaxar._engines.vector.kernel import VectorState
from jaxar._engines.wide import expectation as wide
from jaxar._engines.wide.windows import Windows
from jaxar._models.ar import AR, linear
from jaxar._models.family import Belief, Family
from jaxar._models.mapping import mapped, stored, totals

# An innovation of which later values say less than this, relative to its prior, has no score on average.
_NO_INFORMATION = 1e-12


def gram_of(model: AR, rows: Rows, chain: gibbs.Chain) -> Matrix:
    """The rows' part of the regression's curvature, times the bulk variance.

    A draw of a value that follows a huge outlier would pin phi far more tightly than the data does, and
    EM would crawl. So it leaves out what the missing values could mimic.
    """

    def lane(rows: Rows, chain: gibbs.Chain) -> Array:
        columns = (rows.scored * column for column in regressors(rows.windows(chain.fill)))
        return banded.eliminate(model.phi, rows, *gibbs.gaussian_terms(model, rows, chain), *columns)[1]

    return mapped(lane)(rows, chain).sum(0) * model.innovations.bulk_variance()


def blank_memo(model: AR, gaps: Gaps | Windows) -> Array:
    """What SAEM keeps through a round: the gram itself, or for `Windows` the solves that it takes."""
    return jnp.zeros((linear(model), len(gaps.filled) if isinstance(gaps, Windows) else linear(model)), model.phi.dtype)


def mean_gram(
    model: AR, gaps: Gaps | Windows, chains: gibbs.Chain, memo: Array, refresh: Array
) -> tuple[Matrix, Array]:
    """The chains' gram, and the next memo."""
    if isinstance(gaps, Windows):
        memo = lax.cond(refresh, lambda: wide.mimic(model, gaps, chains, memo), lambda: memo)
        return wide.gram_of(model, gaps, chains, memo), memo
    memo = lax.cond(refresh, lambda: jax.vmap(partial(gram_of, model, gaps.rows))(chains).mean(0), lambda: memo)
    return memo, memo


def following(chains: gibbs.Chain, memo: Array, old: AR, new: AR) -> gibbs.Chain:
    """The chains with their fills moved to suit a new beta."""
    if old.beta is None or new.beta is None:
        return chains
    return chains._replace(fill=chains.fill - times(new.beta - old.beta, memo[old.order + 1 :]))


def with_complete(model: AR, gaps: Gaps, of_rows: Quadratic) -> Statistics:
    score, curvature = jax.tree.map(
        jnp.add, window_statistics(model, lagged(gaps.filled, model.order), gaps.complete), of_rows
    )
    return Statistics(jnp.where(gaps.fits, score, jnp.nan), curvature, model, gaps.scored.sum(dtype=score.dtype))


def _moments(model: AR, rows: Rows, factor: banded.Factor) -> tuple[Array, Array, Array]:
    _, unknown, joint, _ = banded.covariances(model.phi, rows, factor)
    return banded.substitute(factor, factor.offset), unknown, joint


def statistics(state: gibbs.State | VectorState, *, gram: Matrix | None = None) -> Statistics:
    """The E-step from one chain, at the model of its last `gibbs.step`. Before any step the score is NaN.

    For several chains, average the results leaf by leaf. `gram` is for `saem.step`, which keeps that costly part of
    the curvature through a round.
    """
    if isinstance(state, VectorState):
        score, moments, windows = vector_parts.expectation(state)
        return Statistics(score, moments, state.model, windows)
    return expect(state, gram)[0]


def expect(state: gibbs.State, gram: Matrix | None) -> tuple[Statistics, Vector]:
    """The statistics, and the score given the latents alone. That has the variance which `lost_information` needs."""
    gaps, model, chain, drawn = gibbs.last_pass(state)
    if isinstance(gaps, Windows):
        return wide.statistics(model, gaps, chain, drawn, gram)
    rows, family, variance = gaps.rows, model.innovations, model.innovations.bulk_variance()
    means, unknown, joint = stored(mapped(partial(_moments, model))(rows, drawn.factor))
    # The innovations deep in a long gap would add noise and nothing else.
    informed = stored(rows.scored & ~(rows.missing & (drawn.factor.future * variance < _NO_INFORMATION)))
    belief = Belief(drawn.latent, rows.innovations(model, means), unknown)
    score, curvature = family.statistics(rows.innovations(model, chain.fill), informed, rows.scored & ~rows.missing)
    *quiet, score = family.integrated(belief, informed, score)

    def regression(pull: Array, precision: Array, *_: Array) -> Vector:
        scores = expected_scores(rows.windows(means), joint, pull, precision)
        return totals(informed, scores)

    linear_part = Quadratic(regression(*quiet), (gram_of(model, rows, chain) if gram is None else gram) / variance)
    whole = with_complete(model, gaps, linear_part.beside(Quadratic(score, curvature)))
    return whole, regression(*Family.integrated(family, belief, informed, score))


def lost_information(model: AR, gaps: Gaps | Windows, scores: Float[Array, "chains leading"]) -> Matrix:
    """What the latents hide of the leading coordinates: the variance of the score given them (Louis's identity)."""
    scores -= scores.mean(0)
    lost = times(scores.T, scores) / max(len(scores) - 1, 1)
    if isinstance(gaps, Windows):
        return lost
    # From few chains the largest eigenvalue comes out too large, by this factor. Steps can bear up to 3.
    lost *= min(3 / (1 + (len(lost) / max(len(scores) - 1, 1)) ** 0.5) ** 2, 1)
    innovations = gaps.innovations(model)
    (precision, _), (_, slope) = jax.jvp(model.innovations.expected_weights, (innovations,), (1 + 0 * innovations,))
    variances = gaps.complete * (precision - slope)
    return lost + regression_statistics(lagged(gaps.filled, model.order), variances, variances).curvature
