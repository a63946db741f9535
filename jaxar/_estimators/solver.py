"""What every estimator is, the one loop that runs it, and the choice among them."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Integer, PRNGKeyArray

from jaxar._engines.common.observations import Bounds, Observations
from jaxar._engines.common.passes import without_derivative
from jaxar._engines.protocol import Engine
from jaxar._estimators.implicit import differentiable
from jaxar._models import registry
from jaxar._models.ar import AR
from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.spec import Spec
from jaxar._models.status import Status, has_converged
from jaxar._models.terms import Seasons

MAX_ITERATIONS = 100_000
ROUND = 4


class Result(NamedTuple):
    """The outcome of fitting one series."""

    model: Any
    """The estimate, an `AR` or a `VAR`, or NaN if `status` is a failure."""
    status: Integer[Array, ""]
    """A code of `jaxar.Status`."""
    iterations: Integer[Array, ""]
    trace: Any
    """The iterates along a new first axis, from the start at 0 to the estimate at `iterations`, then NaN."""

    @property
    def converged(self) -> Bool[Array, ""]:
        return has_converged(self.status)

    @classmethod
    def of(cls, model: AR, status: Array, iterations: Array | int = 0) -> "Result":
        """The result whose trace is the model alone."""
        return cls(model, status, jnp.asarray(iterations, jnp.int32), jax.tree.map(lambda leaf: leaf[None], model))


@dataclasses.dataclass(frozen=True)
class Solver(abc.ABC):
    """An estimator and its settings. Its methods are pure functions of one series.

    `done` and `result` suit a state that has `model`, `status` and `iteration`.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    rank: ClassVar[int] = 9
    """Of the solvers that fit a family, the lowest is its default."""
    stationary: ClassVar[bool] = False
    """Whether the solver's likelihood scores the first values too. It then runs on the stationary engine."""
    maximises: ClassVar[bool] = True
    """Whether the solver finds the likelihood's peak, from which standard errors and derivatives follow."""
    heeds_dense: ClassVar[bool] = False
    """Whether `Layout.dense` spares the solver any code."""
    takes_terms: ClassVar[bool] = False
    """Whether the solver fits covariates, trends, seasons and skipped lags."""
    takes_bounds: ClassVar[bool] = False
    """Whether the solver fits censored values, a volatility and noise, under any family."""
    width: ClassVar[int] = 4
    """How many recursions the solver runs side by side for one series."""

    iterations: int = 1
    note: str = dataclasses.field(default="", compare=False, repr=False)
    """Why this solver runs, if another was asked for."""

    @classmethod
    def fits(cls, family: type[Family]) -> bool:
        return not family.has_latents

    @classmethod
    def of(cls, spec: Spec, **settings: Any) -> "Solver":
        """The solver with these settings, which are checked against the model. A setting of None keeps its default."""
        if spec.censored and not cls.takes_bounds:
            raise ValueError(f"method {cls.name!r} takes no censored values; use 'saem'")
        if not cls.takes_bounds and spec.layered:
            raise ValueError(f"method {cls.name!r} takes no volatility or noise; use 'saem'")
        if not (cls.takes_terms or spec.plain):
            raise ValueError(f"method {cls.name!r} takes no exog, trend, seasons or skipped lags; use the default")
        given = {name: value for name, value in settings.items() if value is not None}
        if not given.keys() <= {field.name for field in dataclasses.fields(cls)}:
            raise ValueError(f"chains and tolerance are options of SAEM, and method {cls.name!r} draws nothing")
        count("iterations", given.get("iterations", 1), 1, MAX_ITERATIONS)
        return cls(**given)

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, seen: Observations, spec: Any, engine: Any) -> Any:
        """The state before the first step."""

    def wants_search(self, state: Any) -> Bool[Array, ""]:
        """Whether `search` has work to do. Batches compile it only for a series that does."""
        return jnp.array(False)

    def search(self, key: PRNGKeyArray, state: Any) -> Any:
        """A better first state, at a cost that few series call for."""
        return state

    @abc.abstractmethod
    def step(self, key: PRNGKeyArray, state: Any, phase: Integer[Array, ""]) -> Any:
        """One iteration. `phase` is its place in a round, which a batch shares so that it can skip work."""

    def done(self, state: Any) -> Bool[Array, ""]:
        return (state.status != Status.NOT_CONVERGED) | (state.iteration >= self.iterations)

    def result(self, state: Any) -> Result:
        return Result.of(state.model, state.status, state.iteration)


class DirectSolver(Solver):
    """A solver whose `init` does all the work, and gives the `Result` as its state."""

    def step(self, key: PRNGKeyArray, state: Result, phase: Integer[Array, ""]) -> Result:
        return state

    def done(self, state: Result) -> Bool[Array, ""]:
        return jnp.array(True)

    def result(self, state: Result) -> Result:
        return state


def observe(
    y: ArrayLike | Bounds, spec: Spec, exog: ArrayLike | None, trend: Any, seasons: Seasons
) -> tuple[Observations, Spec]:
    """The arguments of a pure function, as a solver takes them."""
    seen = Observations.of(y, exog, trend, seasons)
    spec = spec.with_terms(0 if seen.exog is None else seen.exog.shape[1])
    return seen, dataclasses.replace(spec, censored=seen.limits is not None)


def offered(spec: Spec) -> dict[str, type[Solver]]:
    """The solvers that fit the family, with its default first."""
    kinds = sorted(registry.named(Solver).values(), key=lambda kind: kind.rank)
    hidden = spec.censored or spec.layered
    return {kind.name: kind for kind in kinds if (kind.takes_bounds if hidden else kind.fits(spec.law))}


def choose(spec: Spec, method: str | None = None, **settings: Any) -> Solver:
    kinds = offered(spec)
    if (method := next(iter(kinds)) if method is None else method) not in kinds:
        subject = "a censored series" if spec.censored else f"family {spec.family!r}"
        subject = "a model with volatility or noise" if spec.layered else subject
        raise ValueError(f"{subject} is fitted by {' or '.join(map(repr, kinds))}, not {method!r}")
    return kinds[method].of(spec, **settings)


def advance(solver: Solver, key: PRNGKeyArray, state: Any, length: int) -> tuple[Any, AR]:
    """Scan whole rounds of steps, and return the model before each. A state that is done stays as it is."""

    def guarded(old: Any, phase: Array) -> tuple[Any, AR]:
        done, new = solver.done(old), solver.step(key, old, phase)
        return jax.tree.map(lambda a, b: a if a is b else jnp.where(done, a, b), old, new), solver.result(old).model

    return lax.scan(guarded, state, jnp.arange(length) % ROUND)


def _iterate(solver: Solver, key: PRNGKeyArray, state: Any) -> Result:
    def round_(carry: tuple[Any, AR, Array]) -> tuple[Any, AR, Array]:
        state, trace, slot = carry
        state, models = advance(solver, key, state, ROUND)
        trace = jax.tree.map(lambda all_, new: lax.dynamic_update_slice_in_dim(all_, new, slot, 0), trace, models)
        return state, trace, slot + ROUND

    def ended(all_: Array, last: Array) -> Array:
        all_ = all_[: solver.iterations + 1].at[result.iterations].set(last)
        return jnp.where(jnp.arange(len(all_)) <= result.iterations, all_.T, jnp.nan).T

    trace = jax.tree.map(lambda leaf: leaf.repeat(solver.iterations + ROUND, 0), solver.result(state).trace)
    state, trace, _ = lax.while_loop(lambda carry: ~solver.done(carry[0]), round_, (state, trace, jnp.int32(0)))
    result = solver.result(state)
    return result._replace(trace=jax.tree.map(ended, trace, result.model))


def _first_state(solver: Solver, engine: Engine, key: PRNGKeyArray, seen: Observations, spec: Spec) -> Any:
    return solver.search(key, solver.init(key, seen, spec, engine))


begin = jax.jit(_first_state, static_argnums=(0, 1))


@jax.jit(static_argnums=(0, 1))
def solve(solver: Solver, engine: Engine, key: PRNGKeyArray, seen: Observations, spec: Any) -> Result:
    """Fit one series. A peak's derivative in the data comes from the likelihood, and not from the iterations."""

    def iterated(key: PRNGKeyArray, seen: Observations, spec: Any) -> Result:
        # Not `begin`, whose one trace would serve the passes of every device.
        state = _first_state(solver, engine, key, seen, spec)
        return solver.result(state) if isinstance(solver, DirectSolver) else _iterate(solver, key, state)

    if not solver.maximises:
        return iterated(key, seen, spec)
    result = without_derivative(iterated, key, seen, spec)
    return result._replace(model=differentiable(engine, key, result.model, result.status, seen, spec))
