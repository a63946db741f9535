"""Gaussian EM for one series."""

from collections.abc import Mapping
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxar._estimators.em import ECM, EM
from jaxar._estimators.solver import Result, solve
from jaxar._gaps.layout import Layout
from jaxar._gaps.observations import Observations
from jaxar._gaps.windows import layout_of
from jaxar._models.ar import AR
from jaxar._models.simulation import as_series
from jaxar._models.spec import Spec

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
    layout: Layout | None = None,
) -> Result:
    """Maximise the Gaussian likelihood of one series, conditional on its first p values.

    `coordinatewise` takes Tian's second M-step, one coefficient at a time. The estimate is
    differentiable in `y`.
    """
    spec = Spec.of(order, "gaussian", None, intercept, random_walk, fixed, init)
    solver, seen = (ECM if coordinatewise else EM).of(spec, iterations=iterations), Observations(as_series(y))
    return solve(solver, layout or layout_of(y, spec.order), jax.random.key(0), seen, spec)
