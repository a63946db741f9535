"""The Gibbs kernel of any model: for one chain, and for SAEM's several."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.choice import engine_holding, observed
from jaxar._engines.common.algebra import Matrix
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.protocol import Completed, Engine, Posed
from jaxar._models.ar import cast
from jaxar._models.noise import Noise
from jaxar._models.terms import Seasons


class State(eqx.Module):
    """One Markov chain over the missing values of a series or a system, and the weights of their windows."""

    engine: Engine = eqx.field(static=True)
    seen: Observations
    gaps: Any
    model: Any
    """The model of the last step."""
    chain: Any
    drawn: Any

    @property
    def series(self) -> Completed:
        """The values with the current draw in their gaps and censored values. Leading and trailing gaps stay NaN."""
        return self.engine.completed(self.model, self.gaps, self.chain, self.seen)

    @property
    def weights(self) -> Series:
        """The current weight (tau) of each window that touches a gap, and NaN for the others."""
        return self.engine.weights(self.model, self.gaps, self.chain, self.drawn)


class Chains(eqx.Module):
    """SAEM's Markov chains, side by side over one problem and in its standard units."""

    engine: Engine = eqx.field(static=True)
    problem: Posed
    model: Any
    """The model of the last step."""
    chain: Any
    memo: Any
    sweeps: Integer[Array, ""]
    gram: Matrix | None = None
    drawn: Any = None

    def at_rest(self) -> "Chains":
        """The chains without what their last step left for `saem.statistics`, as a loop carries them."""
        return replace(self, gram=None, drawn=None)


class Info(NamedTuple):
    """What happened in one step."""

    swapped: Float[Array, " *chains"]
    """The share of the sampled weights that the Metropolis move changed."""


def init(
    key: PRNGKeyArray,
    model: Any,
    y: Any,
    *,
    series: ArrayLike | None = None,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> State:
    """Start a chain for the gaps of `y`, at the values that `series` has there if it is given.

    `y` may be `Censored`. For a `VAR` it is an array of shape (N, T).
    """
    seen, engine = observed(model, y, exog, trend, seasons), engine_holding(y, model, layout)
    model, start = cast(model, seen.values.dtype), None if series is None else jnp.asarray(series, seen.values.dtype)
    gaps, chain, drawn = engine.begin(Noise.of(key), model, seen, start)
    return State(engine, seen, gaps, model, chain, drawn)


def step(key: PRNGKeyArray, state: Any, model: Any, *, swap: ArrayLike = True) -> tuple[Any, Info]:
    """One sweep, which leaves the law of the missing values given the observed ones unchanged.

    With `swap` false it keeps that law at half the cost, but a jump that hides in a gap stays where it is. A vector
    model has no such move. `state` may also be the `chains` of a `saem.State`. Those fold their count of sweeps into
    the key, and work out the costly part of their curvature again only when they swap.
    """
    engine, model = state.engine, cast(model, state.model.phi.dtype)
    if isinstance(state, State):
        chain, drawn, swapped = engine.sweep(Noise.of(key), None, model, state.gaps, state.chain, swap)
        return replace(state, model=model, chain=chain, drawn=drawn), Info(swapped)
    gaps, sweeps = state.problem.gaps, state.sweeps + 1
    chains, gram, memo = engine.prepare(state.model, model, gaps, state.chain, state.memo, swap)
    noise, members = Noise.of(key).fold(sweeps), jnp.arange(len(jax.tree.leaves(chains)[0]))
    sweep = jax.vmap(lambda member, chain: engine.sweep(noise, member, model, gaps, chain, swap))
    chains, drawn, swapped = sweep(members, chains)
    return Chains(engine, state.problem, model, chains, memo, sweeps, gram, drawn), Info(swapped)
