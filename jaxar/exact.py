"""Exact stationary Gaussian maximum likelihood for one series."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxar._engines.common.observations import Observations
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._engines.stationary.schedule import ANY_SERIES, Plan, choose_plan
from jaxar._estimators.exact import Exact
from jaxar._estimators.solver import Result, observe, solve
from jaxar._models.ar import AR
from jaxar._models.spec import Spec
from jaxar._models.terms import Seasons

__all__ = ["run"]


def run(
    y: ArrayLike,
    order: int = 1,
    *,
    times: ArrayLike | None = None,
    intercept: bool = True,
    fixed: Mapping[str, Any] | None = None,
    init: AR | None = None,
    iterations: int = Exact.iterations,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Result:
    """Maximise the exact stationary Gaussian likelihood of one series. The estimate is differentiable in `y`.

    `times`, increasing integers, places the values of a sparse series.
    """
    spec = Spec.of(order, "gaussian", None, intercept, False, fixed, init)
    if "phi" in spec.known:
        raise ValueError("the exact method estimates phi; use jaxar.em.run to fix it")
    if times is not None and (trend or seasons is not None):
        raise ValueError("with times, give the columns of a trend or a season in exog")
    (values, _, columns, _), spec = observe(y, spec, exog, trend, seasons)
    given = None if times is None else jnp.asarray(times)
    if given is not None and (given.shape != values.shape or not jnp.issubdtype(given.dtype, jnp.integer)):
        raise ValueError("times must be integers, one for each value")
    seen: Any = Observations(values, given, columns).packed()
    if not isinstance(seen.times, jax.core.Tracer) and not isinstance(seen.values, jax.core.Tracer):  # pyright: ignore[reportAttributeAccessIssue]
        plan = choose_plan(seen.values, seen.times, spec.order)
    else:
        plan = Plan(steps=len(values)) if times is None else ANY_SERIES
    return solve(Exact.of(spec, iterations=iterations), StationaryEngine(plan), jax.random.key(0), seen, spec)
