"""The derivatives of the log-likelihood at a model.

The first are the E-step's slopes, averaged over chains. The second are their differences between models on either side,
whose chains take the same random numbers. Louis' identity would have to find them as the small difference of two large
terms, since the volatility and the weights hide most of what the complete data would say.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxar._engines.common.algebra import Matrix, Selection, Vector, invert, times
from jaxar._engines.common.coordinates import moved
from jaxar._engines.common.passes import without_derivative
from jaxar._engines.layered import kernel
from jaxar._engines.layered.ascent import habits_of
from jaxar._engines.layered.expectation import Gradient, guide_for, origin_of, slopes_of
from jaxar._engines.layered.sketch import sketch
from jaxar._engines.layered.track import Track
from jaxar._models.ar import AR, is_sampled, layers_of, linear
from jaxar._models.dense import roots
from jaxar._models.noise import Noise

CHAINS, _SWEEPS = 8, 48
# What two models have left of their start is nearly the same, and drops out of a difference.
_SHORT_BURN_IN = 16
# The models on either side lie this many standard errors away, and at most this share of the longest trusted step.
_REACH, _SHARE = 0.6, 0.6


def mean_slopes(noise: Noise, model: AR, track: Track, chains: int, burn_in: int) -> Gradient:
    """The slopes, averaged over new chains after their burn-in."""
    chains, burn_in, sweeps = (chains, kernel.enough(model, burn_in), kernel.enough(model, _SWEEPS))
    chains, burn_in, sweeps = (chains, burn_in, sweeps) if is_sampled(model) else (1, 0, 1)
    guide, zeros = guide_for(model, track), origin_of(model)
    nothing = Gradient(jnp.zeros_like(track.filled), jnp.zeros_like(model.phi), zeros[linear(model) :])

    def total(noise: Noise) -> Gradient:
        def step(number: Array, state: tuple[kernel.Hidden, Gradient]) -> tuple[kernel.Hidden, Gradient]:
            chain, swept, _ = kernel.sweep(noise.fold(number), model, track, state[0], number % 2 == 0)
            found = lax.cond(number >= burn_in, lambda: slopes_of(model, track, swept, guide), lambda: nothing)
            return chain, jax.tree.map(jnp.add, state[1], found)

        return lax.fori_loop(0, burn_in + sweeps, step, (kernel.start_chain(model, track), nothing))[1]

    return jax.tree.map(
        lambda sums: sums.mean(0) / sweeps, jax.vmap(lambda chain: total(noise.fold(chain)))(jnp.arange(chains))
    )


class Bends(NamedTuple):
    """The slopes at a model, and how they change with each coordinate that moves."""

    slopes: Gradient
    changes: Gradient
    """The derivatives of the slopes, with the coordinates along a first axis."""
    information: Matrix

    def along(self, step: Vector) -> Gradient:
        """The change in the slopes over a small step."""
        return jax.tree.map(partial(times, step), self.changes)


def bends(noise: Noise, model: AR, track: Track, moving: Selection) -> Bends:
    """Difference the slopes along axes in which the approximate information is the identity."""
    habits, origin = habits_of(model), origin_of(model)
    inverse, _ = invert(sketch(model, track).information + jnp.diag(habits.ridge), moving)
    axes, duals = roots(inverse + jnp.diag(jnp.diagonal(inverse) == 0))
    # A tail coordinate must stay positive.
    tails = np.pad(np.char.endswith(layers_of(model).coordinate_names(), "nu"), (linear(model), 0))
    limits = jnp.where(tails, jnp.pad(layers_of(model).coordinates(), (linear(model), 0)), jnp.inf)
    limits = _SHARE * jnp.minimum(limits, -habits.down)
    reach = _REACH if is_sampled(model) else 10 * jnp.finfo(origin.dtype).eps ** (1 / 3)
    sizes = jnp.minimum((limits[:, None] / jnp.abs(axes)).min(0), reach)

    def at(step: Vector) -> tuple[Gradient, Vector]:
        slopes = mean_slopes(noise, moved(model, step), track, CHAINS, _SHORT_BURN_IN)
        return slopes, slopes.score(model, step, track)

    def across(axis: tuple[Vector, Array]) -> tuple[Gradient, Vector]:
        nothing = Gradient(jnp.zeros_like(track.filled), jnp.zeros_like(model.phi), origin[linear(model) :]), origin
        nothing = jax.tree.map(lambda part: jnp.stack([part, part]), nothing)
        return lax.cond(axis[1], lambda: jax.vmap(at)(jnp.stack([axis[0], -axis[0]])), lambda: nothing)

    sides = lax.map(across, ((axes * sizes).T, moving))
    changes, of_scores = jax.tree.map(lambda part: times(duals.T / (2 * sizes), part[:, 0] - part[:, 1]), sides)
    slopes = jax.tree.map(lambda part: part.mean(1).sum(0) / jnp.maximum(moving.sum(), 1), sides[0])
    return Bends(slopes, changes, -(of_scores + of_scores.T) / 2)


def _coordinates(model: AR) -> Vector:
    """The coordinates that `moved` adds its step to."""
    beta = model.phi[:0] if model.beta is None else model.beta
    return jnp.concatenate(
        [model.intercept[None], jnp.cumsum(model.phi[::-1])[::-1], beta, layers_of(model).coordinates()]
    )


@jax.custom_jvp
def moving_slopes(noise: Noise, model: AR, track: Track) -> Gradient:
    """The slopes at a model, which can be differentiated in that model."""
    return without_derivative(partial(mean_slopes, chains=2 * CHAINS, burn_in=kernel.BURN_IN), noise, model, track)


@partial(moving_slopes.defjvp, symbolic_zeros=True)
def _moving_slopes_jvp(primals: tuple, tangents: tuple) -> tuple[Gradient, Gradient]:
    (noise, model, track), (_, of_model, of_data) = primals, tangents
    if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves((of_data.filled, of_data.exog))):
        raise NotImplementedError(
            "with a volatility, or with noise and heavy tails, the second derivative of log_likelihood must be taken "
            "in the model; the first may be in the model or in the data"
        )

    def filled_in(leaf: Any) -> Array:
        return jnp.zeros(leaf.shape, model.phi.dtype) if isinstance(leaf, SymbolicZero) else leaf

    step = jax.jvp(_coordinates, (model,), (jax.tree.map(filled_in, of_model),))[1]
    found = without_derivative(bends, noise, model, track, jnp.ones(len(step), bool))
    return moving_slopes(*primals), found.along(step)
