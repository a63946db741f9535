"""Exact maximum likelihood for a stationary Gaussian AR model with gaps (Broersen and Bos, section 3).

The search is over tan(pi/2 · k) for each reflection coefficient k, so every point of it is stationary.
A series is its observed values and their increasing integer times, padded at the end with NaN values.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxar._estimators.exact_starts import MOST_STARTS, propose
from jaxar._estimators.lbfgs import Minimum, minimize
from jaxar._estimators.problem import first_of, screen
from jaxar._estimators.profile import Estimate, Profile, make_profile
from jaxar._gaps.schedule import ANY_SERIES, Plan
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.theory import is_stationary, predictors, to_reflection, unexplained


class ExactFit(NamedTuple):
    """The estimates, which are NaN when the status is a failure."""

    intercept: Float[Array, ""]
    phi: Float[Array, " p"]
    sigma2: Float[Array, ""]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    trace: Estimate
    """The winning start and its iterates, along a first axis one longer than the limit, padded with NaN."""


class ExactPath(NamedTuple):
    """A fit for each order from 0, with phi padded by zeros."""

    intercept: Float[Array, " p+1"]
    phi: Float[Array, "p+1 p"]
    sigma2: Float[Array, " p+1"]
    log_likelihood: Float[Array, " p+1"]
    status: Int[Array, " p+1"]
    iterations: Int[Array, " p+1"]


def fit(
    values: Float[ArrayLike, " capacity"],
    times: Int[ArrayLike, " capacity"],
    order: int,
    plan: Plan = ANY_SERIES,
    *,
    intercept: Float[ArrayLike, ""] | None = None,
    sigma2: Float[ArrayLike, ""] | None = None,
    init: Float[ArrayLike, " p"] | None = None,
    iterations: int = 200,
    tolerance: float = 1e-7,
) -> ExactFit:
    """Fit one order, from as many starts as the gaps call for.

    Args:
        values: The observed values, then NaN.
        times: Their positions.
        order: The number of lags.
        plan: Static sizes from `choose_plan`, which make the fit much quicker.
        intercept: Its known value, such as 0 for a series of mean 0, or None to estimate it.
        sigma2: The known innovation variance, or None to estimate it.
        init: A phi to use as the only start. Its reflection coefficients are first held within ±0.99.
        iterations: The most iterations from each start.
        tolerance: The gain in log-likelihood that is not worth another iteration.
    """
    profile = make_profile(values, times, order, plan, intercept, sigma2)
    if init is None:
        reflections, needed = propose(profile, order)
        starts, count = _to_line(reflections), needed[-1] if order else 1
    else:
        reflection = jnp.nan_to_num(to_reflection(jnp.asarray(init, profile.scale.dtype)))
        # From the very edge, where the tan map is flat, a descent would stall.
        starts, count = _to_line(jnp.clip(reflection, -0.99, 0.99))[None], 1

    problem = _find_problem(values, profile, order)
    best = _search(profile, starts, count * (problem < FIRST_FAILURE), jnp.ones(order, bool), iterations, tolerance)
    trace = jax.vmap(profile.estimate)(best.trace)
    estimate, status = _conclude(profile, Estimate(*(field[best.iterations] for field in trace)), best, problem)
    return ExactFit(*estimate, status, jnp.maximum(best.iterations, 0), trace)


def path(
    values: Float[ArrayLike, " capacity"],
    times: Int[ArrayLike, " capacity"],
    max_order: int,
    plan: Plan = ANY_SERIES,
    *,
    intercept: Float[ArrayLike, ""] | None = None,
    sigma2: Float[ArrayLike, ""] | None = None,
    starts: int = 3,
    iterations: int = 200,
    tolerance: float = 1e-7,
) -> ExactPath:
    """Fit orders 0 to `max_order`, each started from the one before, so that the maximum never falls.

    Where the gaps call for more starts, each order tries at most `starts` in all. Lower orders are the
    highest with its last coefficients held at 0, so they share one compilation. The rest is as in `fit`.
    """
    profile = make_profile(values, times, max_order, plan, intercept, sigma2)
    reflections, needed = propose(profile, max_order)
    counts = jnp.append(1, jnp.minimum(needed, min(starts, MOST_STARTS)))

    def step(previous: Array, order: Array) -> tuple[Array, ExactPath]:
        free = jnp.arange(max_order) < order
        candidates = jnp.where(free, _to_line(reflections), 0).at[0].set(previous)
        problem = _find_problem(values, profile, order)
        best = _search(profile, candidates, counts[order] * (problem < FIRST_FAILURE), free, iterations, tolerance)
        estimate, status = _conclude(profile, profile.estimate(best.trace[best.iterations]), best, problem)
        return best.position, ExactPath(*estimate, status, jnp.maximum(best.iterations, 0))

    return jax.lax.scan(step, jnp.zeros_like(reflections[0]), jnp.arange(max_order + 1))[1]


def _search(
    profile: Profile,
    starts: Float[Array, "starts p"],
    count: Int[Array, ""],
    free: Bool[Array, " p"],
    iterations: int,
    tolerance: float,
) -> Minimum:
    """The best of `count` descents. Of more than three, the last starts from the mirror image of the best."""
    order, dtype = free.size, starts.dtype
    # The log-likelihood is a sum over the observations, so it cannot be known better than this.
    resolution = jnp.maximum(tolerance, 2 * jnp.finfo(dtype).eps * profile.observations)
    # Negating every other value negates the poles, and with them the odd reflection coefficients.
    mirror = jnp.where(jnp.arange(order) % 2, 1, -1)

    def attempt(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
        index, best = state
        start = jnp.where((index >= 3) & (index == count - 1), mirror * best.position, starts[index])
        # Under vmap a series that has finished still runs this; from NaN it stops at once.
        start = jnp.where(index < count, start, jnp.nan)
        found = minimize(
            lambda position: profile.evaluate(_from_line(position)),
            lambda position: jnp.where(free & free[:, None], _axes(position, profile.observations), 0),
            start,
            record_size=order + 3,
            iterations=iterations,
            tolerance=resolution,
        )
        # The earlier start keeps a tie, so that rounding does not choose between peaks of one height.
        better = found.value < best.value - 10 * jnp.maximum(resolution, 1e-6)
        return index + 1, jax.tree.map(lambda new, old: jnp.where(better, new, old), found, best)

    nothing = Minimum.nowhere(starts[0], iterations, order + 3)
    return jax.lax.while_loop(lambda state: state[0] < count, attempt, (jnp.array(0), nothing))[1]


def _to_line(reflection: Array) -> Array:
    return jnp.tan(jnp.pi / 2 * _inside(reflection))


def _from_line(position: Array) -> Array:
    return _inside(2 / jnp.pi * jnp.arctan(position))


def _inside(reflection: Array) -> Array:
    """Keep rounding from reaching ±1."""
    edge = 1 - 4 * jnp.finfo(reflection.dtype).eps
    return jnp.clip(reflection, -edge, edge)


def _axes(position: Float[Array, " p"], observations: Float[Array, ""]) -> Float[Array, "p p"]:
    """A square root of the inverse information, as if there were no gaps.

    For phi that inverse is the precision matrix of p successive values, which the backward predictors
    factor. The chain rule carries it over to the position.
    """
    reflection, lags = _from_line(position), np.arange(position.size)
    # Nearer to ±1 the derivative is lost to rounding, so only the size is taken from the true value.
    edge = 1 - jnp.finfo(position.dtype).eps ** (1 / 3)
    mild = jnp.clip(reflection, -edge, edge)
    rows = predictors(mild)
    backward = jnp.eye(lags.size, dtype=rows.dtype) - jnp.triu(rows[lags, lags - lags[:, None] - 1], 1)
    root = backward * jnp.sqrt(jnp.cumprod(unexplained(mild)[::-1])[::-1])
    axes = jax.vmap(lambda axis: jax.jvp(to_reflection, (rows[-1],), (axis,))[1], 1, 1)(root)
    axes = jnp.where(jnp.isfinite(axes).all(), axes, jnp.diag(jnp.sqrt(unexplained(mild))))
    # The second term is what the first values tell through their variance. At the edge it is the larger.
    information = observations / unexplained(reflection) + 2 * (reflection / unexplained(reflection)) ** 2
    stretch = jnp.pi / 2 * (1 + position**2) / jnp.sqrt(information * unexplained(mild))
    return stretch[:, None] * axes


def _find_problem(values: ArrayLike, profile: Profile, order: Any) -> Int[Array, ""]:
    """The status of a series that cannot be fitted at this order, or else NOT_CONVERGED."""
    parameters = order + (profile.intercept is None) + (profile.sigma2 is None)
    return first_of({Status.LAYOUT_TOO_SMALL: ~profile.schedule.fits}, screen(jnp.asarray(values), parameters + 1))


def _conclude(
    profile: Profile, estimate: Estimate, best: Minimum, problem: Int[Array, ""]
) -> tuple[Estimate, Int[Array, ""]]:
    noise = estimate.sigma2 / profile.scale**2 if profile.sigma2 is None else jnp.ones_like(profile.scale)
    # An exact recursion has no maximum: the climb goes on until sigma2, or some 1 - |k|, is mere rounding.
    climbing = ~best.converged | jnp.any(jnp.abs(best.position) > 1e13)
    noiseless = noise < jnp.where(climbing, 1e-10, 1e-14)
    sound = jnp.isfinite(estimate.intercept + estimate.sigma2 + best.value) & is_stationary(estimate.phi)
    endings = {
        Status.DETERMINISTIC: noiseless & jnp.isfinite(profile.scale**2),
        # float32 cannot place a pole near enough to the unit circle to tell less noise than this from none.
        Status.NUMERICAL_FAILURE: ~sound | ~(noise >= jnp.finfo(noise.dtype).eps),
        Status.NOT_CONVERGED: ~best.converged,
    }
    status = jnp.where(problem >= FIRST_FAILURE, problem, first_of(endings, Status.CONVERGED))
    return Estimate(*(jnp.where(status < FIRST_FAILURE, field, jnp.nan) for field in estimate)), status
