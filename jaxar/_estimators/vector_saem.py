"""The solver of a vector model: the same kernel step, statistics, update and M-step, in the same loop."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.common.coordinates import Statistics, maximize
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import blank_failure, first_of
from jaxar._engines.packed.expectation import statistics
from jaxar._engines.vector import kernel as vector
from jaxar._engines.vector.coordinates import Metric, Moments, moved
from jaxar._engines.vector.problem import VectorProblem
from jaxar._estimators.approximation import Monitor, approximate
from jaxar._estimators.saem import MAX_CHAINS
from jaxar._estimators.solver import MAX_ITERATIONS, Solver
from jaxar._models.ar import flatten
from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.noise import Noise
from jaxar._models.status import Status
from jaxar._models.var import VAR, VectorSpec

_BURN_IN, _LEAST_AVERAGED = 5, 4


class _State(eqx.Module):
    problem: VectorProblem
    fills: Float[Array, "chains blocks band"]
    average: Statistics
    standard: VAR
    monitor: Monitor
    status: Integer[Array, ""]
    iteration: Integer[Array, ""]

    @property
    def model(self) -> VAR:
        return blank_failure(self.problem.restore(self.standard), self.status)


@dataclass(frozen=True)
class VectorSAEM(Solver):
    """A Gaussian model has an exact score, and one chain that gives only the curvature."""

    title, maximises = "SAEM", False

    iterations: int = 2000
    chains: int = 8
    tolerance: float = 0.05

    @classmethod
    def fits(cls, family: type[Family]) -> bool:
        return False

    @classmethod
    def checked(
        cls, spec: VectorSpec, chains: Any = None, iterations: Any = None, tolerance: Any = None
    ) -> "VectorSAEM":
        if not (tolerance := cls.tolerance if tolerance is None else tolerance) > 0:
            raise ValueError(f"tolerance must be positive, not {tolerance}")
        return cls(
            iterations=count("iterations", cls.iterations if iterations is None else iterations, 1, MAX_ITERATIONS),
            chains=count("chains", cls.chains if chains is None else chains, 1, MAX_CHAINS)
            if spec.family == "t"
            else 1,
            tolerance=float(tolerance),
        )

    @property
    def width(self) -> int:
        return self.chains

    def init(self, key: PRNGKeyArray, seen: Observations, spec: Any, shape: Any) -> _State:
        problem = VectorProblem.of(seen, spec, shape)
        model, zeros = problem.alone, jnp.zeros_like(flatten(problem.alone))
        terms = jnp.zeros((spec.order + 1, spec.terms + 1) * 2, zeros.dtype)
        return _State(
            problem=problem,
            fills=jnp.zeros((self.chains, *shape), zeros.dtype),
            average=Statistics(zeros, Moments(0 * problem.prior_moments(), terms, zeros[0]), model, zeros[0]),
            standard=model,
            monitor=Monitor.start(self.chains, zeros),
            status=problem.status,
            iteration=jnp.zeros((), jnp.int32),
        )

    def step(self, key: PRNGKeyArray, state: _State, phase: Integer[Array, ""]) -> _State:
        problem, model, iteration, free = state.problem, state.standard, state.iteration + 1, state.problem.free()

        def one(number: Array, fill: Array) -> tuple[Array, Statistics]:
            chain = vector.step(Noise.of(key).fold(iteration).fold(number), model, problem.system, fill)
            return chain.fill, statistics(chain)

        axes = 0, Statistics(0, 0, None, None)  # pyright: ignore[reportArgumentType]
        fills, each = jax.vmap(one, out_axes=axes)(jnp.arange(self.chains), state.fills)
        scores = each.score + jax.grad(lambda step: problem.log_prior(moved(model, step)))(0 * each.score[0])
        lagged, terms, _ = (own.mean(0) for own in each.curvature)
        rows, gain = each.observations, state.monitor.gain()
        fresh = Statistics(
            scores.mean(0), Moments(lagged + problem.prior_moments(), terms, problem.spec.shrinkage), model, rows
        )
        average = approximate(state.average, fresh, gain)
        updated, found = maximize(average, free=free)

        sampled = problem.system.touched.any() & (model.innovations.nu is not None)
        whitened = jax.vmap(Metric.of(model, average.curvature, rows, free).whitened)(scores)
        floor = jnp.maximum(self.tolerance / 50, 30 * jnp.finfo(rows.dtype).eps * rows)
        monitor = state.monitor.update(whitened, sampled, found.inverse, gain, floor)
        monitor = monitor._replace(averaged=jnp.where(sampled & (iteration <= _BURN_IN), 0, monitor.averaged))
        settled = (
            (iteration >= sampled * (_BURN_IN + _LEAST_AVERAGED)) & monitor.steady & (monitor.error <= self.tolerance)
        )
        outcomes = {Status.NOT_CONVERGED: ~settled, Status.NU_AT_BOUND: free[-1] & (found.inverse[-1] == 0)}
        status = problem.diagnose(updated, first_of(outcomes, Status.CONVERGED))
        return replace(
            state,
            fills=fills,
            average=average,
            standard=updated,
            monitor=monitor,
            status=status,
            iteration=iteration,
        )
