"""The solvers that iterate Gaussian EM until it has converged."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Integer, PRNGKeyArray

from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import Problem, blank_failure
from jaxar._engines.packed.gaussian import first_guess, jointly, one_at_a_time, update
from jaxar._engines.protocol import Engine
from jaxar._estimators.solver import Solver, offered
from jaxar._models.ar import AR
from jaxar._models.spec import Spec
from jaxar._models.status import Status


class State(NamedTuple):
    problem: Problem
    standard: AR
    distance: Scalar
    status: Integer[Array, ""]
    iteration: Integer[Array, ""]

    @property
    def model(self) -> AR:
        return blank_failure(self.problem.report(self.standard), self.status)


@dataclass(frozen=True)
class EM(Solver):
    name, title, rank, width = "em", "EM", 1, 2
    m_step = staticmethod(jointly)

    iterations: int = 5000

    @classmethod
    def of(cls, spec: Spec, **settings: Any) -> Solver:
        if spec.plain or spec.censored or cls is not EM:
            return super().of(spec, **settings)
        note = settings.pop("note", "With covariates or skipped lags, scoring finds the peak that EM would.")
        return offered(spec)["scoring"].of(spec, note=note.replace("so EM", "so scoring"), **settings)

    def init(self, key: PRNGKeyArray, seen: Observations, spec: Spec, engine: Engine) -> State:
        problem = engine.problem(seen, spec)
        model = first_guess(problem) if spec.init is None else problem.init(spec)
        return State(problem, model, jnp.full_like(model.intercept, jnp.nan), problem.status, jnp.zeros((), jnp.int32))

    def step(self, key: PRNGKeyArray, state: State, phase: Integer[Array, ""]) -> State:
        problem = state.problem
        model, distance = update(state.standard, problem, self.m_step)
        # EM converges linearly, so the distance still to go is this step over one minus the rate. Steps
        # at the level of rounding have no rate.
        tolerance = jnp.finfo(distance.dtype).eps ** 0.35
        rounding = jnp.sqrt(problem.least_variance / model.innovations.bulk_variance())
        settled = (distance < tolerance * (1 - distance / state.distance)) | (distance < jnp.minimum(rounding, 1e-3))
        status = problem.diagnose(model, jnp.where(settled, int(Status.CONVERGED), int(Status.NOT_CONVERGED)))
        return State(problem, model, distance, status, state.iteration + 1)


class ECM(EM):
    name, title, rank = "ecm", "coordinate-wise EM", 2
    m_step = staticmethod(one_at_a_time)
