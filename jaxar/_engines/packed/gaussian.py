"""Deterministic EM for Gaussian innovations, with exact conditional moments (Tian et al., 2003)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.algebra import Quadratic, Scalar, invert, times
from jaxar._engines.common.coordinates import moved, regression_statistics
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import lagged
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Gaps, Rows
from jaxar._engines.packed.kernel import conditional_moments
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.innovations import Gaussian
from jaxar._models.mapping import mapped


def expectations(model: AR, gaps: Gaps) -> tuple[Quadratic, Scalar]:
    """The E-step: the regression's statistics at unit variance, and the expected sum of squared innovations."""
    order, sigma2 = model.order, model.innovations.bulk_variance()

    def lane(rows: Rows) -> tuple[Array, Array]:
        mean, factor = conditional_moments(model, rows, Latent(jnp.ones_like(rows.prior)))
        return mean, banded.covariances(model.phi, rows, factor).total[: order + 1, : order + 1]

    rows = gaps.rows
    mean, covariance = mapped(lane)(rows)
    covariance = covariance.sum(0)
    known, expected = gaps.innovations(model), rows.innovations(model, mean)
    # The map from a window to its regressors, of which the constant has no variance.
    basis = jnp.asarray(np.pad(np.eye(order) - np.eye(order, k=-1), ((1, 0), (1, 0))), sigma2.dtype)
    polynomial = jnp.concatenate([jnp.ones(1, sigma2.dtype), -model.phi])
    with_innovation = times(covariance, polynomial)
    parts = (
        regression_statistics(lagged(gaps.filled, order), gaps.complete, known),
        regression_statistics(rows.windows(mean), rows.scored, expected),
        Quadratic(times(basis, with_innovation), times(times(basis, covariance), basis.T)),
    )
    squares = jnp.square(known).sum() + jnp.square(expected).sum() + (polynomial * with_innovation).sum()
    return jax.tree.map(lambda *terms: sum(terms), *parts), squares


def jointly(statistics: Quadratic, free: Array) -> Array:
    return times(invert(statistics.curvature, free)[0], statistics.score)


def one_at_a_time(statistics: Quadratic, free: Array) -> Array:
    """Tian's second method: maximise over the intercept and each of phi in turn."""
    size = len(free)
    # Each column is the move in our coordinates that changes one parameter. A random walk cannot change
    # one alone, and moves in the coordinates themselves.
    by_lag = np.triu(np.ones((size, size)))
    by_lag[0, 1:] = 0
    directions = (jnp.where(free[1:2].all(), by_lag, np.eye(size)) * free).astype(statistics.score.dtype)

    def along(step: Array, direction: Array) -> tuple[Array, None]:
        bend = times(statistics.curvature, direction)
        slope, curve = (direction * statistics.score - bend * step).sum(), (direction * bend).sum()
        return step + direction * jnp.where(curve > 0, slope / curve, 0), None

    return lax.scan(along, jnp.zeros_like(statistics.score), directions.T)[0]


def update(model: AR, problem: Problem, m_step: Callable[[Quadratic, Array], Array] = jointly) -> tuple[AR, Scalar]:
    """One E-step and M-step, and how far they moved the model, in complete-data standard errors."""
    gaps, sigma2 = problem.gaps, model.innovations.bulk_variance()
    free = problem.spec.movable()[: model.order + 1]
    statistics, squares = expectations(model, gaps)
    step = m_step(statistics, free)
    length = (step * times(statistics.curvature, step)).sum()
    windows = gaps.complete.sum() + gaps.rows.scored.sum()
    remaining = squares - 2 * (step * statistics.score).sum() + length
    # An exact fit leaves only rounding in that difference. The next step measures it afresh.
    variance = jnp.maximum(remaining, 64 * jnp.finfo(sigma2.dtype).eps * squares) / windows
    variance = jnp.maximum(variance, problem.least_variance / 2)
    growth = jnp.zeros_like(sigma2) if "sigma2" in problem.spec.known else jnp.log(variance / sigma2)
    return moved(model, jnp.append(step, growth)), jnp.sqrt(length / sigma2 + windows * growth**2 / 2)


def first_guess(problem: Problem) -> AR:
    """An AR(1) that matches the correlation of successive observed values. Zero can be a saddle point."""
    gaps, order = problem.gaps, problem.spec.order
    now, before = (jnp.where(gaps.scored, values, 0) for values in lagged(gaps.filled, 1))
    correlation = (now * before).sum() * lax.rsqrt(jnp.square(now).sum() * jnp.square(before).sum())
    correlation = jnp.nan_to_num(correlation)
    spacing = (gaps.complete.sum() + gaps.rows.scored.sum()).astype(now.dtype) / gaps.scored.sum()
    first = jnp.where(correlation < 0, correlation, jnp.maximum(correlation, 0.05) ** (1 / spacing))
    phi = jnp.where(jnp.arange(order) == 0, first, 0)
    sigma2 = jnp.square(now).sum() / gaps.scored.sum() * jnp.maximum(1 - jnp.square(phi).sum(), 1e-6)
    return problem.constrain(AR(jnp.zeros_like(sigma2), phi, Gaussian(sigma2)))
