"""Stochastic-approximation EM with a Gibbs kernel (Liu, Kumar and Palomar, 2019), for every engine."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Integer, PRNGKeyArray

from jaxar._engines.choice import engine_for
from jaxar._engines.common.algebra import Maximum, Scalar, Statistics
from jaxar._engines.common.monitor import Monitor
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import blank_failure, first_of
from jaxar._engines.protocol import Engine, Posed
from jaxar._estimators import gibbs
from jaxar._estimators.parts import Averages, approximate, maximize, precondition, statistics
from jaxar._estimators.solver import MAX_ITERATIONS, ROUND, Solver
from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.noise import Noise
from jaxar._models.status import Status

Count = Integer[Array, ""]

MAX_CHAINS = 10_000


class State(eqx.Module):
    """SAEM between two steps. All but `model` is in the standard units of `chains.problem`."""

    chains: gibbs.Chains
    standard: Any
    """The current estimate."""
    average: Averages
    reach: Scalar
    """The longest stride that the next M-step may take, in standard errors."""
    monitor: Monitor
    rugged: Bool[Array, ""]
    """Whether the likelihood may have a higher peak than the one beside the start."""
    status: Integer[Array, ""]
    """A code of `jaxar.Status`: NOT_CONVERGED until the stopping rule is met."""
    iteration: Count
    solver: "SAEM" = eqx.field(static=True)

    @property
    def model(self) -> Any:
        """The current estimate, in the user's units."""
        return blank_failure(self.chains.problem.report(self.standard), self.status)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether `run` would stop here."""
        return self.solver.done(self)


class Info(NamedTuple):
    """What happened in one step. Distances are in standard errors."""

    step_size: Scalar
    drift: Scalar
    """How far the averaged score says that the estimate is still moving."""
    error: Scalar
    """The largest Monte Carlo error of any parameter."""


@dataclass(frozen=True)
class SAEM(Solver):
    """The SAEM solver. Its methods from `start` on are the parts that a variant may choose otherwise."""

    name, title, rank, heeds_dense, takes_terms, takes_bounds = "saem", "SAEM", 0, True, True, True
    preconditions: ClassVar[bool] = True

    iterations: int = 2000
    chains: int = 8
    tolerance: float = 0.05

    @classmethod
    def fits(cls, family: type[Family]) -> bool:
        return family.has_latents

    @classmethod
    def of(cls, spec: Any, **settings: Any) -> "SAEM":
        solver: Any = super().of(spec, **settings)
        if not solver.tolerance > 0:
            raise ValueError(f"tolerance must be positive, not {solver.tolerance}")
        # A Gaussian law has an exact score, and one chain that gives only the curvature.
        chains = count("chains", solver.chains, 1, MAX_CHAINS) if spec.sampled else 1
        usual = engine_for(spec.blank()).coarseness(spec) if settings.get("tolerance") is None else 1
        return replace(solver, chains=chains, tolerance=float(solver.tolerance * usual))

    @property
    def width(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.chains

    def init(self, key: PRNGKeyArray, seen: Observations, spec: Any, engine: Engine) -> State:
        problem, zeros = engine.problem(seen, spec), jnp.zeros(spec.size, seen.values.dtype)
        for_start, for_chains = Noise.of(key).fold(MAX_ITERATIONS + 1).split(2)
        model, rugged = self.start(for_start, engine, problem) if spec.init is None else (problem.init(spec), False)
        (memo, curvature, leading), monitor = engine.blank(problem, model), Monitor.start(self.chains, zeros)
        chain, iteration = self.new_chains(for_chains, engine, problem, model, None), jnp.zeros((), jnp.int32)
        lost = jnp.diag(zeros[: leading * self.preconditions])
        return State(
            chains=gibbs.Chains(engine, problem, model, chain, memo, iteration),
            standard=model,
            average=Averages(zeros, curvature, model, zeros[0], lost, monitor.scatter),
            reach=zeros[0] + jnp.inf,
            monitor=monitor,
            rugged=jnp.asarray(rugged),
            status=problem.diagnose(model, problem.status),
            iteration=iteration,
            solver=self,
        )

    def new_chains(self, noise: Noise, engine: Engine, problem: Posed, model: Any, precision: Array | None) -> Any:
        members = jnp.arange(self.chains)
        return jax.vmap(lambda member: engine.new_chain(noise.fold(member), model, problem.gaps, precision))(members)

    def wants_search(self, state: State) -> Bool[Array, ""]:
        return state.rugged & ~state.done

    def search(self, key: PRNGKeyArray, state: State) -> State:
        engine, problem, wanted = state.chains.engine, state.chains.problem, self.wants_search(state)
        if (search := engine.searcher(problem.spec)) is None:
            return state

        def anew() -> tuple[Any, Any]:
            for_search, for_chains = Noise.of(key).fold(MAX_ITERATIONS + 2).split(2)
            model, precision = search(for_search, problem, state.standard, wanted)
            return model, self.new_chains(for_chains, engine, problem, model, precision)

        model, chain = lax.cond(wanted, anew, lambda: (state.standard, state.chains.chain))
        return replace(state, standard=model, chains=replace(state.chains, model=model, chain=chain))

    def step(self, key: PRNGKeyArray, state: State, phase: Count) -> State:
        return _step(key, state, phase)[0]

    def start(self, noise: Noise, engine: Engine, problem: Any) -> tuple[Any, Array | bool]:
        return engine.start(noise, problem)

    def statistics(self, chains: gibbs.Chains) -> Averages:
        return statistics(chains)

    def step_size(self, monitor: Monitor, iteration: Count) -> Scalar:
        return monitor.gain()

    def maximize(self, problem: Any, average: Statistics, reach: Scalar) -> tuple[Any, Maximum]:
        return maximize(average, free=problem.free(), reach=reach)

    def stopping(self, chains: gibbs.Chains) -> tuple[Array, Scalar | float, Count | int]:
        """Whether the score is noisy, the drift that counts as none, and the fewest iterations to take."""
        problem, sampled = chains.problem, chains.problem.sampled()
        least = sampled * chains.engine.patience(problem.spec)[1]
        return sampled, problem.negligible_drift(chains.model, self.tolerance), least


def step(key: PRNGKeyArray, state: State) -> tuple[State, Info]:
    """One iteration: `gibbs.step`, `statistics`, `approximate`, `precondition` and `maximize`.

    The iteration number is folded into `key`, so every step may be given the same one.
    """
    return _step(key, state, state.iteration % ROUND)


def _step(key: PRNGKeyArray, state: State, phase: Count) -> tuple[State, Info]:
    solver, problem = state.solver, state.chains.problem
    step_size = solver.step_size(state.monitor, state.iteration + 1)

    # The swap move and the gaps' curvature are costly, and once a round is enough for both.
    chains, _ = gibbs.step(key, state.chains, state.standard, swap=phase == 0)
    average = approximate(state.average, solver.statistics(chains), step_size)
    guide = precondition(average, step_size, free=problem.free())
    model, found = solver.maximize(problem, guide, state.reach)

    state = replace(state, chains=chains.at_rest(), standard=model, average=average, reach=found.reach)
    state = _judged(replace(state, iteration=state.iteration + 1), guide, found, step_size)
    return state, Info(step_size, state.monitor.drift, state.monitor.error)


def _judged(state: State, guide: Statistics, found: Maximum, step_size: Scalar) -> State:
    """The state after a step, with the monitor that sets the next step size and the status that says when to stop."""
    engine, problem = state.chains.engine, state.chains.problem
    sampled, floor, least = state.solver.stopping(state.chains)
    scores = engine.whitened(state.average.scores, guide, problem.free())
    monitor = state.monitor.update(scores, sampled, found.inverse, step_size, floor)
    burning_in = sampled & (state.iteration <= engine.patience(problem.spec)[0])
    monitor = monitor._replace(averaged=jnp.where(burning_in, 0, monitor.averaged))
    settled = (state.iteration >= least) & monitor.steady & (monitor.error <= state.solver.tolerance)
    outcomes = {Status.NOT_CONVERGED: ~settled, **problem.at_bounds(state.standard, found, guide.observations)}
    status = problem.diagnose(state.standard, first_of(outcomes, Status.CONVERGED))
    return replace(state, monitor=monitor, status=status)
