"""Stochastic-approximation EM for one series, whole and in its parts."""

from collections.abc import Iterable, Mapping
from typing import Any

from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxar._engines.choice import engine_holding
from jaxar._engines.common.algebra import Statistics
from jaxar._engines.common.layout import Layout, WideLayout
from jaxar._engines.common.observations import Bounds
from jaxar._estimators.parts import Averages, approximate, maximize, penalize, precondition, statistics
from jaxar._estimators.published import Published
from jaxar._estimators.saem import SAEM, Info, State, step
from jaxar._estimators.solver import Result, begin, observe, solve
from jaxar._models.ar import AR
from jaxar._models.spec import Spec
from jaxar._models.terms import Seasons

__all__ = [
    "Averages",
    "Info",
    "State",
    "Statistics",
    "approximate",
    "init",
    "maximize",
    "penalize",
    "precondition",
    "run",
    "statistics",
    "step",
]


def _call(
    key: PRNGKeyArray, y: ArrayLike | Bounds, spec: Spec, terms: tuple, paper: bool, layout: Any, **settings: Any
) -> tuple:
    if paper and not Published.fits(spec.law):
        raise ValueError("the papers' settings are for family 't'")
    seen, spec = observe(y, spec, *terms)
    solver = (Published if paper else SAEM).of(spec, **settings)
    return solver, engine_holding(y, spec.blank(), layout), key, seen, spec


def init(
    key: PRNGKeyArray,
    y: ArrayLike | Bounds,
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
    layout: Layout | WideLayout | None = None,
    lags: Iterable[int] | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
    volatility: bool = False,
    noise: str | None = None,
) -> State:
    """The state before the first step. The options are those of `run`."""
    spec = Spec.of(order, family, components, intercept, random_walk, fixed, init, lags, volatility, noise)
    settings = {"chains": chains, "iterations": iterations, "tolerance": tolerance}
    return begin(*_call(key, y, spec, (exog, trend, seasons), paper, layout, **settings))


def run(
    key: PRNGKeyArray,
    y: ArrayLike | Bounds,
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
    layout: Layout | WideLayout | None = None,
    lags: Iterable[int] | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
    volatility: bool = False,
    noise: str | None = None,
) -> Result:
    """Fit one series by scanning `step` until it settles. The estimate is differentiable in `y` and `exog`.

    The model's options are those of `jaxar.fit`, with seasons as `{steps: harmonics}`, and `y` may be `Censored`.
    It stops once the iterates show no trend and the Monte
    Carlo error is under `tolerance` standard errors, or after `iterations`. `paper` takes the papers'
    settings. When `y` is traced, `layout=jaxar.layout_of(batch, order)` saves the work on padding.
    """
    spec = Spec.of(order, family, components, intercept, random_walk, fixed, init, lags, volatility, noise)
    settings = {"chains": chains, "iterations": iterations, "tolerance": tolerance}
    return solve(*_call(key, y, spec, (exog, trend, seasons), paper, layout, **settings))
