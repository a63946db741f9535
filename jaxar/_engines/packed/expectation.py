"""SAEM's E-step: closed forms for the complete windows, and a chain's last pass for the rest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxar._engines.common.algebra import Matrix, Quadratic, Statistics, Vector
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.coordinates import expected_scores, regression_statistics, regressors, window_statistics
from jaxar._engines.common.series import lagged
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Gaps, Rows
from jaxar._engines.packed.kernel import Drawn, gaussian_terms
from jaxar._models.ar import AR
from jaxar._models.family import Belief, Family
from jaxar._models.mapping import mapped, stored, totals

# An innovation of which later values say less than this, relative to its prior, has no score on average.
_NO_INFORMATION = 1e-12


def gram_of(model: AR, rows: Rows, chain: Chain) -> Matrix:
    """The rows' part of the regression's curvature, times the bulk variance.

    A draw of a value that follows a huge outlier would pin phi far more tightly than the data does, and
    EM would crawl. So it leaves out what the missing values could mimic.
    """

    def lane(rows: Rows, chain: Chain) -> Array:
        columns = (rows.scored * column for column in regressors(rows.windows(chain.fill)))
        return banded.eliminate(model.phi, rows, *gaussian_terms(model, rows, chain), *columns)[1]

    return mapped(lane)(rows, chain).sum(0) * model.innovations.bulk_variance()


def with_complete(model: AR, gaps: Gaps, of_rows: Quadratic) -> Statistics:
    known = window_statistics(model, lagged(gaps.filled, model.order), gaps.complete)
    score, curvature = jax.tree.map(jnp.add, known, of_rows)
    return Statistics(jnp.where(gaps.fits, score, jnp.nan), curvature, model, gaps.scored.sum(dtype=score.dtype))


def expect(model: AR, gaps: Gaps, chain: Chain, drawn: Drawn, gram: Matrix | None) -> tuple[Statistics, Vector]:
    """One chain's statistics, and the regression's score given the latents alone, whose variance they hide."""
    rows, family, variance = gaps.rows, model.innovations, model.innovations.bulk_variance()

    def lane(rows: Rows, factor: banded.Factor) -> tuple[Array, ...]:
        return banded.substitute(factor, factor.offset), *banded.covariances(model.phi, rows, factor)[1:3]

    means, unknown, joint = stored(mapped(lane)(rows, drawn.factor))
    # The innovations deep in a long gap would add noise and nothing else.
    informed = stored(rows.scored & ~(rows.missing & (drawn.factor.future * variance < _NO_INFORMATION)))
    belief = Belief(drawn.latent, rows.innovations(model, means), unknown)
    score, curvature = family.statistics(rows.innovations(model, chain.fill), informed, rows.scored & ~rows.missing)
    *quiet, score = family.integrated(belief, informed, score)

    def regression(pull: Array, precision: Array, *_: Array) -> Vector:
        return totals(informed, expected_scores(rows.windows(means), joint, pull, precision))

    linear_part = Quadratic(regression(*quiet), (gram_of(model, rows, chain) if gram is None else gram) / variance)
    whole = with_complete(model, gaps, linear_part.beside(Quadratic(score, curvature)))
    return whole, regression(*Family.integrated(family, belief, informed, score))


def lost_information(model: AR, gaps: Gaps, lost: Matrix, chains: int) -> Matrix:
    """What the weights hide of the regression, from the variance of these chains' scores and the complete windows'."""
    # From few chains the largest eigenvalue comes out too large, by this factor. Steps can bear up to 3.
    lost *= min(3 / (1 + (len(lost) / max(chains - 1, 1)) ** 0.5) ** 2, 1)
    innovations = gaps.innovations(model)
    (precision, _), (_, slope) = jax.jvp(model.innovations.expected_weights, (innovations,), (1 + 0 * innovations,))
    variances = gaps.complete * (precision - slope)
    return lost + regression_statistics(lagged(gaps.filled, model.order), variances, variances).curvature
