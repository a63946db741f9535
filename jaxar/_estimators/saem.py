"""Stochastic-approximation EM with a Gibbs kernel (Liu, Kumar and Palomar, 2019)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray

from jaxar._estimators.approximation import Monitor, approximate
from jaxar._estimators.expectation import Chains, each_chain, expectation, refresh
from jaxar._estimators.implicit import conditional, differentiable
from jaxar._estimators.iterate import MAX_ITERATIONS, ROUND, Result, iterate
from jaxar._estimators.maximization import Matrix, at_bound, maximize, maximize_as_published
from jaxar._estimators.problem import Problem, blank_failure, first_of
from jaxar._estimators.search import is_rugged, search
from jaxar._estimators.start import collapsing, start
from jaxar._estimators.target import FamilyName, Target, count
from jaxar._gaps.layout import Layout
from jaxar._gaps.windows import Series, layout_of
from jaxar._kernels.gibbs import Chain, start_chain
from jaxar._models.ar import AR
from jaxar._models.noise import Noise
from jaxar._models.simulation import as_series
from jaxar._models.status import Status

Scalar = Float[Array, ""]

_BURN_IN = 3
_LEAST_AVERAGED = 4
# Between refreshes the gaps' curvature goes stale. Where weights tighten fast, beside a huge jump, it is then too
# small, and each step overshoots by more than the last. So a stride may grow only by this factor, or to this length.
_GROWTH = 1.5
_LEAST_REACH = 1.0
_PUBLISHED_UNIT_STEPS = 30


class Settings(NamedTuple):
    """How SAEM runs."""

    chains: int
    iterations: int
    tolerance: float
    paper: bool

    @classmethod
    def of(
        cls, target: Target, chains: int | None, iterations: int | None, tolerance: float | None, paper: bool
    ) -> "Settings":
        if paper and target.family != "t":
            raise ValueError("the papers' settings are for family 't'")
        if tolerance is not None and not tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {tolerance}")
        usual = cls(10, 100, 0.1, True) if paper else cls(8, 2000, 0.05, False)
        return cls(
            usual.chains if chains is None else count("chains", chains, 1, 10_000),
            usual.iterations if iterations is None else count("iterations", iterations, 1, MAX_ITERATIONS),
            usual.tolerance if tolerance is None else float(tolerance),
            paper,
        )


class State(eqx.Module):
    """SAEM between two steps."""

    _problem: Problem
    _model: AR
    _chains: Chains
    _curvature: Matrix
    _monitor: Monitor
    _reach: Scalar
    """The longest stride that the next M-step may take."""
    status: Integer[Array, ""]
    """A code of `jaxar.Status`: NOT_CONVERGED until the stopping rule is met."""
    iteration: Integer[Array, ""]
    _settings: Settings = eqx.field(static=True)

    @property
    def model(self) -> AR:
        """The current estimate."""
        model = self._problem.report(self._model)
        return blank_failure(AR(model.intercept, model.phi, model.innovations.canonical()), self.status)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether `run` would stop here."""
        return (self.status != Status.NOT_CONVERGED) | (self.iteration >= self._settings.iterations)


class Info(NamedTuple):
    """What happened in one step. Distances are in standard errors."""

    step_size: Scalar
    drift: Scalar
    """How far the averaged score says that the estimate is still moving."""
    error: Scalar
    """The largest Monte Carlo error of any parameter."""


def begin(key: PRNGKeyArray, y: Series, target: Target, settings: Settings, layout: Layout) -> State:
    problem = Problem.of(y, target, layout)
    for_start, for_chains = Noise.of(key).fold(MAX_ITERATIONS + 1).split(2)
    model = start(for_start, problem, layout.dense, gaussian=settings.paper)
    states = each_chain(lambda noise: start_chain(noise, model, problem.gaps.rows), for_chains, settings.chains)
    chains = Chains(states, jnp.zeros((target.order + 1,) * 2, y.dtype))
    zeros = jnp.zeros(len(target.free()), y.dtype)
    status = problem.diagnose(model, problem.status)
    monitor = Monitor.start(settings.chains, zeros)
    reach, iteration = jnp.full((), jnp.inf, y.dtype), jnp.zeros((), jnp.int32)
    return State(problem, model, chains, jnp.diag(zeros), monitor, reach, status, iteration, settings)


def wants_search(state: State) -> Bool[Array, ""]:
    """Whether the likelihood may have a higher peak than the one beside the start."""
    problem = state._problem
    chosen = problem.target.init is not None or state._settings.paper or "phi" in problem.target.known
    return (not chosen and problem.target.order > 0) & ~state.done & is_rugged(state._model, problem.gaps)


def searched(key: PRNGKeyArray, state: State) -> State:
    """The state at the highest peak that a search finds, if it wants one."""
    problem, wanted = state._problem, wants_search(state)
    if problem.target.family != "t" or problem.target.init is not None or state._settings.paper:
        return state

    def anew() -> tuple[AR, Chain]:
        for_search, for_chains = Noise.of(key).fold(MAX_ITERATIONS + 2).split(2)
        model, precision = search(for_search, problem, state._model, wanted)
        begun = partial(start_chain, model=model, rows=problem.gaps.rows, precision=precision)
        return model, each_chain(begun, for_chains, state._settings.chains)

    found = lax.cond(wanted, anew, lambda: (state._model, state._chains.states))
    return eqx.tree_at(lambda own: (own._model, own._chains.states), state, found)


def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
    """One iteration: the kernel, then stochastic approximation, then the M-step.

    The iteration number is folded into `key`, so every step may be given the same one.
    """
    return step_at(key, state, state.iteration % ROUND)


def step_at(key: PRNGKeyArray, state: State, phase: Integer[Array, ""]) -> tuple[State, Info]:
    """`step`, told its place in the round. A batch that shares one `phase` can skip work, and not just discard it."""
    problem, settings, model = state._problem, state._settings, state._model
    gaps, free, iteration = problem.gaps, problem.target.movable(), state.iteration + 1

    for_refresh, for_draws = Noise.of(key).fold(iteration).split(2)
    chains = lax.cond(phase == 0, partial(refresh, for_refresh, model, gaps.rows), lambda same: same, state._chains)
    chains, fresh, scatter = expectation(for_draws, model, gaps, chains, settings.paper)

    gain = state._monitor.gain()
    if settings.paper:
        gain = 1 / jnp.maximum(iteration - _PUBLISHED_UNIT_STEPS, 1).astype(gain.dtype)
    statistics = approximate(state._curvature, fresh, gain)

    updated, inverse, stride = maximize(model, statistics, free, gaps.scored.sum(), state._reach)
    if settings.paper:
        updated = maximize_as_published(model, statistics, free, gaps.complete.sum() + gaps.rows.scored.sum())
    # The curvature is in units of the variance, which has just changed.
    regression = jnp.arange(len(free)) <= model.order
    shrink = model.innovations.bulk_variance() / updated.innovations.bulk_variance()
    curvature = statistics.curvature * jnp.where(regression, shrink, 1)

    monitor = state._monitor.update(fresh.score, scatter, inverse, gain, _negligible_drift(state))
    sampled = gaps.rows.missing.any()
    monitor = monitor._replace(averaged=jnp.where(sampled & (iteration <= _BURN_IN), 0, monitor.averaged))
    ripe = iteration >= (settings.iterations if settings.paper else sampled * (_BURN_IN + _LEAST_AVERAGED))
    settled = ripe & monitor.steady & (monitor.error <= settings.tolerance)
    outcomes = {
        Status.NOT_CONVERGED: ~settled,
        Status.COMPONENT_AT_BOUND: collapsing(problem, updated, gaps.scored.sum()),
        Status.NU_AT_BOUND: at_bound(updated, free, gaps.scored.sum()).any(),
    }
    status = problem.diagnose(updated, first_of(outcomes, Status.CONVERGED))
    reach = jnp.maximum(_GROWTH * stride, _LEAST_REACH)
    state = State(problem, updated, chains, curvature, monitor, reach, status, iteration, settings)
    return state, Info(gain, monitor.drift, monitor.error)


def _negligible_drift(state: State) -> Scalar | float:
    """Even without noise the iterates cannot settle more finely than the data is rounded."""
    if state._settings.paper:
        return 2 * state._settings.tolerance
    rounding = jnp.sqrt(state._problem.least_variance / state._model.innovations.bulk_variance())
    return jnp.clip(10 * rounding, state._settings.tolerance / 50, state._settings.tolerance)


def init(
    key: PRNGKeyArray,
    y: ArrayLike,
    order: int = 1,
    *,
    family: FamilyName = "t",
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
    target = Target.of(order, family, components, intercept, random_walk, fixed, init)
    settings = Settings.of(target, chains, iterations, tolerance, paper)
    return _begin(key, as_series(y), target, settings, layout or layout_of(y, target.order))


def run(
    key: PRNGKeyArray,
    y: ArrayLike,
    order: int = 1,
    *,
    family: FamilyName = "t",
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
    target = Target.of(order, family, components, intercept, random_walk, fixed, init)
    settings = Settings.of(target, chains, iterations, tolerance, paper)
    return _run(key, as_series(y), target, settings, layout or layout_of(y, target.order))


@jax.jit(static_argnums=(3, 4))
def _begin(key: PRNGKeyArray, y: Series, target: Target, settings: Settings, layout: Layout) -> State:
    return searched(key, begin(key, y, target, settings, layout))


@jax.jit(static_argnums=(3, 4))
def _run(key: PRNGKeyArray, y: Series, target: Target, settings: Settings, layout: Layout) -> Result:
    state = _begin(key, *lax.stop_gradient((y, target)), settings, layout)
    result = iterate(lambda state, phase: step_at(key, state, phase)[0], state, settings.iterations)
    return result._replace(model=differentiable(partial(conditional, layout), key, result.model, y, target))
