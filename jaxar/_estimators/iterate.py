"""The loop that every iterative estimator shares, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Integer

from jaxar._models.ar import AR
from jaxar._models.status import Status

MAX_ITERATIONS = 100_000
ROUND = 4


class Result(NamedTuple):
    """The outcome of fitting one series."""

    model: AR
    """The estimate, or NaN if `status` is a failure."""
    status: Integer[Array, ""]
    """A code of `jaxar.Status`."""
    iterations: Integer[Array, ""]
    trace: AR
    """The iterates along a new first axis, from the start at 0 to the estimate at `iterations`, then NaN."""

    @property
    def converged(self) -> Bool[Array, ""]:
        return (self.status == Status.CONVERGED) | (self.status == Status.NU_AT_BOUND)


class Iterate(Protocol):
    @property
    def model(self) -> AR: ...
    @property
    def done(self) -> Bool[Array, ""]: ...
    @property
    def status(self) -> Integer[Array, ""]: ...
    @property
    def iteration(self) -> Integer[Array, ""]: ...


State = TypeVar("State", bound=Iterate)


def advance(step: Callable[[State, Integer[Array, ""]], State], state: State, length: int) -> tuple[State, AR]:
    """Scan whole rounds of `step(state, place in its round)`, and return the model after each step.

    A state that is done stays as it is.
    """

    def guarded(old: State, phase: Array) -> tuple[State, AR]:
        done = old.done
        new = jax.tree.map(lambda a, b: a if a is b else jnp.where(done, a, b), old, step(old, phase))
        return new, new.model

    return lax.scan(guarded, state, jnp.arange(length) % ROUND)


def iterate(step: Callable[[State, Integer[Array, ""]], State], state: State, limit: int) -> Result:
    """Scan in short rounds until the state is done, which it must be after `limit` steps."""

    def round_(carry: tuple[State, AR, Array]) -> tuple[State, AR, Array]:
        state, trace, slot = carry
        state, models = advance(step, state, ROUND)
        trace = jax.tree.map(lambda all_, new: lax.dynamic_update_slice_in_dim(all_, new, slot, 0), trace, models)
        return state, trace, slot + ROUND

    trace = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (limit + ROUND + 1, *leaf.shape)), state.model)
    state, trace, _ = lax.while_loop(lambda carry: ~carry[0].done, round_, (state, trace, jnp.ones((), jnp.int32)))
    reached = jnp.arange(limit + 1) <= state.iteration
    trace = jax.tree.map(lambda leaf: jnp.where(reached, leaf[: limit + 1].T, jnp.nan).T, trace)
    return Result(state.model, state.status, state.iteration, trace)
