"""Stochastic-approximation EM for one series, whole and in its parts."""

from collections.abc import Mapping
from typing import Any

from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxar._estimators.approximation import approximate
from jaxar._estimators.expectation import statistics
from jaxar._estimators.maximization import Statistics, maximize
from jaxar._estimators.published import Published
from jaxar._estimators.saem import SAEM, Info, State, step
from jaxar._estimators.solver import Result, begin, solve
from jaxar._gaps.layout import Layout
from jaxar._gaps.observations import Observations
from jaxar._gaps.windows import layout_of
from jaxar._models.ar import AR
from jaxar._models.simulation import as_series
from jaxar._models.spec import Spec

__all__ = ["Info", "State", "Statistics", "approximate", "init", "maximize", "run", "statistics", "step"]


def _call(key: PRNGKeyArray, y: ArrayLike, spec: Spec, paper: bool, layout: Layout | None, **settings: Any) -> tuple:
    if paper and not Published.fits(spec.law):
        raise ValueError("the papers' settings are for family 't'")
    solver, seen = (Published if paper else SAEM).of(spec, **settings), Observations(as_series(y))
    return solver, layout or layout_of(y, spec.order), key, seen, spec


def init(
    key: PRNGKeyArray,
    y: ArrayLike,
    order: int = 1,
    *,
    family: str = "t",
    components: int | None = None,
    intercept: bool = True,
    random_walk: bool = False,
    fixed: Mapping[str, Any] | None = None,
    init: AR | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    paper: bool = False,
    layout: Layout | None = None,
) -> State:
    """The state before the first step. The options are those of `run`."""
    spec = Spec.of(order, family, components, intercept, random_walk, fixed, init)
    return begin(*_call(key, y, spec, paper, layout, chains=chains, iterations=iterations, tolerance=tolerance))


def run(
    key: PRNGKeyArray,
    y: ArrayLike,
    order: int = 1,
    *,
    family: str = "t",
    components: int | None = None,
    intercept: bool = True,
    random_walk: bool = False,
    fixed: Mapping[str, Any] | None = None,
    init: AR | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    paper: bool = False,
    layout: Layout | None = None,
) -> Result:
    """Fit one series by scanning `step` until it settles. The estimate is differentiable in `y`.

    The model's options are those of `jaxar.fit`. It stops once the iterates show no trend and the Monte
    Carlo error is under `tolerance` standard errors, or after `iterations`. `paper` takes the papers'
    settings. When `y` is traced, `layout=jaxar.layout_of(batch, order)` saves the work on padding.
    """
    spec = Spec.of(order, family, components, intercept, random_walk, fixed, init)
    return solve(*_call(key, y, spec, paper, layout, chains=chains, iterations=iterations, tolerance=tolerance))
