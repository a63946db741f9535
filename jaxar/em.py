"""Gaussian EM for one series."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxar._engines.choice import engine_holding
from jaxar._engines.common.layout import Layout, WideLayout
from jaxar._estimators.em import ECM, EM
from jaxar._estimators.solver import Result, observe, solve
from jaxar._models.ar import AR
from jaxar._models.spec import Spec
from jaxar._models.terms import Seasons

__all__ = ["run"]


def run(
    y: ArrayLike,
    order: int = 1,
    *,
    intercept: bool = True,
    random_walk: bool = False,
    fixed: Mapping[str, Any] | None = None,
    init: AR | None = None,
    coordinatewise: bool = False,
    iterations: int = EM.iterations,
    layout: Layout | WideLayout | None = None,
    lags: Iterable[int] | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Result:
    """Maximise the Gaussian likelihood of one series, conditional on its first p values.

    `coordinatewise` takes Tian's second M-step, one coefficient at a time. The estimate is
    differentiable in `y`.
    """
    spec = Spec.of(order, "gaussian", None, intercept, random_walk, fixed, init, lags)
    seen, spec = observe(y, spec, exog, trend, seasons)
    solver = (ECM if coordinatewise else EM).of(spec, iterations=iterations)
    return solve(solver, engine_holding(y, spec.blank(), layout), jax.random.key(0), seen, spec)
