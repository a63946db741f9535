"""SAEM's E-step: closed forms for the complete windows, and a chain's last pass for the rest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxar._estimators.maximization import Matrix, Quadratic, Statistics, regressors, window_statistics
from jaxar._gaps import banded
from jaxar._gaps.windows import Gaps, Rows, lagged
from jaxar._kernels import gibbs
from jaxar._models.ar import AR
from jaxar._models.mapping import mapped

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


def with_complete(model: AR, gaps: Gaps, of_rows: Quadratic) -> Statistics:
    score, curvature = jax.tree.map(
        jnp.add, window_statistics(model, lagged(gaps.filled, model.order), gaps.complete), of_rows
    )
    return Statistics(jnp.where(gaps.fits, score, jnp.nan), curvature, model, gaps.scored.sum(dtype=score.dtype))


def statistics(state: gibbs.State, *, gram: Matrix | None = None) -> Statistics:
    """The E-step from one chain, at the model of its last `gibbs.step`. Before any step the score is NaN.

    For several chains, average the results leaf by leaf. `gram` is for `saem.step`, which keeps that costly part of
    the curvature through a round.
    """
    gaps, model, chain, drawn = gibbs.last_pass(state)
    rows, family, variance = gaps.rows, model.innovations, model.innovations.bulk_variance()
    # The innovations deep in a long gap would add noise and nothing else.
    informed = rows.scored & rows.missing & (drawn.evidence.precision * variance >= _NO_INFORMATION)
    observed = rows.scored & ~rows.missing
    noisy, curvature = family.statistics(drawn.innovations, informed | observed, observed)
    of_family = Quadratic(noisy + family.control(drawn.innovations, drawn.evidence, informed), curvature)
    # The score changes to our coordinates as the regressors do.
    score, gram = drawn.score.sum(0), gram_of(model, rows, chain) if gram is None else gram
    regression = Quadratic(jnp.stack([score[0], *regressors(list(score))[1:]]), gram / variance)
    return with_complete(model, gaps, regression.beside(of_family))
