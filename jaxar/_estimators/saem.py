"""Stochastic-approximation EM with a Gibbs kernel (Liu, Kumar and Palomar, 2019)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray

from jaxar._engines.common.coordinates import Matrix, Maximum, Statistics, Vector, at_bound, maximize
from jaxar._engines.common.layout import Layout, WideLayout
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import Problem, blank_failure, first_of
from jaxar._engines.packed import kernel as gibbs
from jaxar._engines.packed import search, start
from jaxar._engines.packed.expectation import blank_memo, expect, following, lost_information, mean_gram
from jaxar._engines.wide import kernel as wide
from jaxar._estimators.approximation import Monitor, approximate, discounted, observed
from jaxar._estimators.solver import MAX_ITERATIONS, ROUND, Solver
from jaxar._models.ar import AR
from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.innovations import StudentT
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec
from jaxar._models.status import Status

Scalar = Float[Array, ""]
Count = Integer[Array, ""]

MAX_CHAINS = 10_000
# Between refreshes the gaps' curvature goes stale. Where weights tighten fast, beside a huge jump, it is then too
# small, and each step overshoots by more than the last. So a stride may grow only by this factor, or to this length.
_GROWTH = 1.5
_LEAST_REACH = 1.0


class State(eqx.Module):
    """SAEM between two steps."""

    _problem: Problem
    _model: AR
    _chains: gibbs.Chain
    _memo: Array
    _average: Statistics
    _lost: Matrix
    """The running average of `lost_information`, in the coordinates that are `corrected`."""
    _monitor: Monitor
    _reach: Scalar
    """The longest stride that the next M-step may take."""
    _rugged: Bool[Array, ""]
    status: Integer[Array, ""]
    """A code of `jaxar.Status`: NOT_CONVERGED until the stopping rule is met."""
    iteration: Count
    _solver: "SAEM" = eqx.field(static=True)

    @property
    def model(self) -> AR:
        """The current estimate."""
        model = self._problem.report(self._model)
        return blank_failure(replace(model, innovations=model.innovations.canonical()), self.status)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether `run` would stop here."""
        return self._solver.done(self)


class Info(NamedTuple):
    """What happened in one step. Distances are in standard errors."""

    step_size: Scalar
    drift: Scalar
    """How far the averaged score says that the estimate is still moving."""
    error: Scalar
    """The largest Monte Carlo error of any parameter."""


@dataclass(frozen=True)
class SAEM(Solver):
    """The methods from `start` on are the parts that a variant may choose otherwise."""

    name, title, rank, heeds_dense, takes_terms, takes_bounds = "saem", "SAEM", 0, True, True, True

    iterations: int = 2000
    chains: int = 8
    tolerance: float = 0.05

    @classmethod
    def fits(cls, family: type[Family]) -> bool:
        return family.has_latents

    @classmethod
    def of(cls, spec: Spec, **settings: Any) -> "SAEM":
        solver: Any = super().of(spec, **settings)
        if not solver.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {solver.tolerance}")
        return replace(solver, chains=count("chains", solver.chains, 1, MAX_CHAINS), tolerance=float(solver.tolerance))

    @property
    def width(self) -> int:
        return self.chains

    def init(self, key: PRNGKeyArray, seen: Observations, spec: Spec, shape: Layout | WideLayout) -> State:
        problem = Problem.of(seen, spec, shape)
        for_start, for_chains = Noise.of(key).fold(MAX_ITERATIONS + 1).split(2)
        model, rugged = self.start(for_start, problem, shape) if spec.init is None else (problem.init(spec), False)
        zeros = jnp.zeros(spec.size, seen.values.dtype)
        return State(
            _problem=problem,
            _model=model,
            _chains=self._new_chains(for_chains, problem, model),
            _memo=blank_memo(model, problem.gaps),
            _average=Statistics(zeros, jnp.diag(zeros), model, zeros[0]),
            _lost=jnp.diag(zeros[: self.corrected(spec)]),
            _monitor=Monitor.start(self.chains, zeros),
            _reach=zeros[0] + jnp.inf,
            _rugged=jnp.asarray(rugged),
            status=problem.diagnose(model, problem.status),
            iteration=jnp.zeros((), jnp.int32),
            _solver=self,
        )

    def _new_chains(self, noise: Noise, problem: Problem, model: AR, precision: Array | None = None) -> gibbs.Chain:
        if problem.spec.plain:
            begun = partial(gibbs.start_chain, model=model, rows=problem.gaps.rows, precision=precision)
        else:
            begun = partial(wide.start_chain, model=model, windows=problem.gaps)
        return jax.vmap(lambda number: begun(noise.fold(number)))(jnp.arange(self.chains))

    def wants_search(self, state: State) -> Bool[Array, ""]:
        return state._rugged & ~state.done

    def search(self, key: PRNGKeyArray, state: State) -> State:
        def anew() -> tuple[AR, gibbs.Chain]:
            for_search, for_chains = Noise.of(key).fold(MAX_ITERATIONS + 2).split(2)
            model, precision = search.search(for_search, state._problem, state._model, wanted)
            return model, self._new_chains(for_chains, state._problem, model, precision)

        if not search.applies(state._problem.spec):
            return state
        wanted = self.wants_search(state)
        model, chains = lax.cond(wanted, anew, lambda: (state._model, state._chains))
        return replace(state, _model=model, _chains=chains)

    def step(self, key: PRNGKeyArray, state: State, phase: Count) -> State:
        return _step(key, state, phase)[0]

    def start(self, noise: Noise, problem: Problem, layout: Layout | WideLayout) -> tuple[AR, Array | bool]:
        """The first model, and whether the likelihood may have a higher peak than the one beside it."""
        if isinstance(layout, WideLayout):
            return start.interpolated(noise, problem), False
        model = start.robust(noise, problem, layout.dense)
        return model, search.applies(problem.spec) and search.is_rugged(model, problem.gaps)

    def statistics(self, chain: gibbs.State, gram: Matrix) -> tuple[Statistics, Vector]:
        return expect(chain, gram)

    def corrected(self, spec: Spec) -> int:
        """In how many of the leading coordinates EM may be so slow that its curvature needs correcting."""
        return spec.size if spec.censored else (spec.order + 1) * spec.plain

    def sampled(self, problem: Problem) -> Bool[Array, ""]:
        """Whether the score is noisy."""
        return (problem.gaps.hidden if problem.spec.censored else problem.gaps.missing).any()

    def step_size(self, monitor: Monitor, iteration: Count) -> Scalar:
        return monitor.gain()

    def maximize(self, problem: Problem, average: Statistics, reach: Scalar) -> tuple[AR, Maximum]:
        return maximize(average, free=problem.spec.movable(), reach=reach)

    def negligible_drift(self, problem: Problem, model: AR) -> Scalar | float:
        """Even without noise the iterates cannot settle more finely than the data is rounded."""
        rounding = jnp.sqrt(problem.least_variance / model.innovations.bulk_variance())
        return jnp.clip(10 * rounding, self.tolerance / 50, self.tolerance)

    def burn_in(self, spec: Spec) -> int:
        """A score in which each weight is integrated out hardly feels where the chains began."""
        return 2 if spec.plain and spec.law is StudentT else 3

    def least_iterations(self, spec: Spec, sampled: Bool[Array, ""]) -> Count | int:
        return sampled * (3 * self.burn_in(spec) - 2)


def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
    """One iteration: `gibbs.step` and `statistics` for each chain, then `approximate`, then `maximize`.

    The iteration number is folded into `key`, so every step may be given the same one.
    """
    return _step(key, state, state.iteration % ROUND)


def _step(key: PRNGKeyArray, state: State, phase: Count) -> tuple[State, Info]:
    solver, problem, model, iteration = state._solver, state._problem, state._model, state.iteration + 1
    gaps, sources = problem.gaps, Noise.of(key).fold(iteration).split(2)
    # The swap move and the gaps' curvature are costly, and once a round is enough for both.
    refresh = phase == 0
    gram, memo = mean_gram(model, gaps, state._chains, state._memo, refresh)

    def one(number: Array, chain: gibbs.Chain) -> tuple[gibbs.Chain, tuple[Statistics, Vector]]:
        streams = gibbs.Streams(*(noise.fold(number) for noise in sources))
        moved, _ = gibbs.step(streams, gibbs.resume(gaps, chain), model, swap=refresh)
        return gibbs.last_pass(moved).chain, solver.statistics(moved, gram)

    axes = 0, (Statistics(0, 0, None, None), 0)  # pyright: ignore[reportArgumentType]
    chains, (each, scores) = jax.vmap(one, out_axes=axes)(jnp.arange(solver.chains), state._chains)
    fresh = each._replace(score=each.score.mean(0), curvature=each.curvature.mean(0))
    gain = solver.step_size(state._monitor, iteration)
    average = guide = approximate(state._average, fresh, gain)
    if size := len(lost := state._lost):
        free, whole = problem.spec.movable()[:size], average.curvature[:size, :size]
        lost += gain * (lost_information(model, gaps, scores) - lost)
        if problem.spec.censored:
            kept = discounted(whole, lost, free, gain)
        else:
            kept = observed(whole, lost, free, average.score[:size])
        guide = average._replace(curvature=average.curvature.at[:size, :size].set(kept))
    updated, peak = solver.maximize(problem, guide, state._reach)

    sampled = solver.sampled(problem)
    monitor = state._monitor.update(each.score, sampled, peak.inverse, gain, solver.negligible_drift(problem, model))
    monitor = monitor._replace(
        averaged=jnp.where(sampled & (iteration <= solver.burn_in(problem.spec)), 0, monitor.averaged)
    )
    settled = (
        (iteration >= solver.least_iterations(problem.spec, sampled))
        & monitor.steady
        & (monitor.error <= solver.tolerance)
    )
    outcomes = {
        Status.NOT_CONVERGED: ~settled,
        Status.COMPONENT_AT_BOUND: start.collapsing(problem, updated, average.observations),
        Status.NU_AT_BOUND: at_bound(updated, problem.spec.movable(), average.observations).any(),
    }
    state = replace(
        state,
        _model=updated,
        _chains=following(chains, memo, model, updated),
        _memo=memo,
        _average=average,
        _lost=lost,
        _monitor=monitor,
        _reach=jnp.maximum(_GROWTH * peak.stride, _LEAST_REACH),
        status=problem.diagnose(updated, first_of(outcomes, Status.CONVERGED)),
        iteration=iteration,
    )
    return state, Info(gain, monitor.drift, monitor.error)
