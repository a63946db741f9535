"""The two estimators that assume stationarity, with the options and results that the others have."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Integer

from jaxar._estimators import exact, ratio
from jaxar._estimators.implicit import Likelihood, differentiable
from jaxar._estimators.iterate import Result
from jaxar._estimators.problem import blank_failure
from jaxar._estimators.target import MAX_ORDER, Target, count
from jaxar._gaps import stationary
from jaxar._gaps.schedule import ANY_SERIES, Plan, choose_plan
from jaxar._gaps.windows import Series, observed_first
from jaxar._models.ar import AR
from jaxar._models.innovations import Gaussian
from jaxar._models.simulation import as_series
from jaxar._models.status import FIRST_FAILURE, Status

Times = Integer[Array, " time"]

ITERATIONS = 200
MOST_ITERATIONS = 10_000


def stationary_likelihood(plan: Plan, times: Times, target: Target, centre: AR, z: Series) -> Likelihood:
    return lambda model, z: stationary.log_likelihood(
        model.intercept, model.phi, model.innovations.bulk_variance(), z, times, plan
    )


def _unless_straight(result: Result, values: Series, times: Times) -> Result:
    """No stationary model fits a straight line exactly, so these methods would return one that nearly does."""
    missing = jnp.isnan(values)
    first, last = missing.argmin(), len(values) - 1 - missing[::-1].argmin()
    along = (times - times[first]).astype(values.dtype) / (times[last] - times[first])
    off = values - values[first] - (values[last] - values[first]) * along
    straight = jnp.nanmax(jnp.abs(off)) <= 8 * jnp.finfo(values.dtype).eps * jnp.nanmax(jnp.abs(values))
    straight &= (result.status < FIRST_FAILURE) & (result.model.order > 0)
    status = jnp.where(straight, int(Status.DETERMINISTIC), result.status)
    return result._replace(model=blank_failure(result.model, status), status=status)


def exact_result(plan: Plan, iterations: int, values: Series, times: Times, target: Target) -> Result:
    """The exact fit to observed values followed by NaN."""
    init = None if target.init is None else target.init.phi
    fit = exact.fit(values, times, target.order, plan, init=init, iterations=iterations, **target.known)
    model, trace = (AR(part.intercept, part.phi, Gaussian(part.sigma2)) for part in (fit, fit.trace))
    return _unless_straight(Result(model, fit.status, fit.iterations, trace), values, times)


def ratio_result(order: int, intercept: bool, y: Series) -> Result:
    fit = ratio.fit(y, order, centred=intercept)
    model = AR(fit.intercept, fit.phi, Gaussian(fit.sigma2))
    result = Result(model, fit.status, jnp.zeros((), jnp.int32), jax.tree.map(lambda leaf: leaf[None], model))
    return _unless_straight(result, y, jnp.arange(len(y)))


def run_exact(
    y: ArrayLike,
    order: int = 1,
    *,
    times: ArrayLike | None = None,
    intercept: bool = True,
    fixed: Mapping[str, Any] | None = None,
    init: AR | None = None,
    iterations: int = ITERATIONS,
) -> Result:
    """Maximise the exact stationary Gaussian likelihood of one series. The estimate is differentiable in `y`.

    `times`, increasing integers, places the values of a sparse series.
    """
    target = Target.of(order, "gaussian", None, intercept, False, fixed, init)
    if "phi" in target.known:
        raise ValueError("the exact method estimates phi; use jaxar.em.run to fix it")
    iterations = count("iterations", iterations, 1, MOST_ITERATIONS)
    values, positions = observed_first(as_series(y))
    if times is not None:
        given = jnp.asarray(times)
        if given.shape != values.shape or not jnp.issubdtype(given.dtype, jnp.integer):
            raise ValueError("times must be integers, one for each value")
        positions = given[positions]
    if not isinstance(values + positions, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        plan = choose_plan(np.asarray(values), np.asarray(positions), target.order)
    else:
        plan = Plan(steps=len(values)) if times is None else ANY_SERIES
    return _run_exact(plan, iterations, values, positions, target)


@jax.jit(static_argnums=(0, 1))
def _run_exact(plan: Plan, iterations: int, values: Series, times: Times, target: Target) -> Result:
    result = exact_result(plan, iterations, *lax.stop_gradient((values, times, target)))
    return result._replace(
        model=differentiable(partial(stationary_likelihood, plan), times, result.model, values, target)
    )


_run_ratio = jax.jit(ratio_result, static_argnums=(0, 1))


def run_ratio(y: ArrayLike, order: int = 1, *, intercept: bool = True) -> Result:
    """A robust ratio estimator after Kharin and Voloshko, about the median or, with no intercept, about 0."""
    return _run_ratio(count("order", order, 0, MAX_ORDER), bool(intercept), as_series(y))
