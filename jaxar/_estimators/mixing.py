"""The moments and the draws of an engine's `Law`, with derivatives that need none of its chains.

The derivative of an expectation over the states is the expected derivative, plus the covariance with the score of the
states. That covariance comes from weighing each chain by its density, over the density that it had when it was drawn.
The weights are all equal, but have a slope. So it holds through moves that accept or reject, and no sweep is stored.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.law import Law, PerPlace
from jaxar._engines.common.passes import without_derivative
from jaxar._models.noise import Noise
from jaxar._models.slopes import only_slope, with_slope_of

PerDraw = Float[Array, "draws *places"]


def _states(chains: int, count: int, noise: Noise, law: Law) -> Any:
    """The states of independent chains, with the moments along the first axis and the chains along the second."""

    def walks(noise: Noise, law: Law) -> Any:
        return jax.vmap(lambda chain: law.states(noise.fold(chain), count), out_axes=1)(jnp.arange(chains))

    return without_derivative(walks, noise, law)


def _only_state(noise: Noise, law: Law) -> Any:
    return jax.tree.map(lambda part: part[0], law.states(noise, 1))


def _mixed(shares: Array | float, means: PerDraw, variances: PerDraw) -> tuple[PerPlace, PerPlace]:
    """The mean and the variance of a mixture, by the law of total variance."""
    mean = (shares * means).sum(0)
    return mean, (shares * (variances + jnp.square(means - mean))).sum(0)


def _moments(chains: int, count: int, noise: Noise, law: Law, pathless: bool) -> tuple[PerPlace, PerPlace]:
    """The mean and the variance. If `pathless`, their derivatives have only the part that comes from the score."""
    for_chains, for_draws = noise.split(2)

    @partial(jax.checkpoint, prevent_cse=False)
    def at_moment(moment: tuple[Array, Any]) -> tuple[PerPlace, PerPlace]:
        noise = for_draws.fold(moment[0])
        each = jax.vmap(lambda chain, state: law.given(noise.fold(chain), state, not pathless))
        means, variances, _, log_densities = each(jnp.arange(chains), moment[1])
        # The factor takes the bias out of a covariance among so few.
        shares = jax.nn.softmax(only_slope(log_densities) * chains / (chains - 1), axis=0)
        return _mixed(shares, *(lax.stop_gradient((means, variances)) if pathless else (means, variances)))

    return _mixed(1 / count, *lax.map(at_moment, (jnp.arange(count), _states(chains, count, for_chains, law))))


def moments(chains: int, count: int, noise: Noise, law: Law) -> tuple[PerPlace, PerPlace]:
    """The mean and the variance of each hidden value, over `count` states of each of these chains."""
    if not law.sampled:
        return law.given(noise, _only_state(noise, law), True)[:2]
    mean, variance = _moments(chains, count, noise, law, False)
    return mean, jnp.where(law.unbounded, jnp.inf, variance)


def draws(chains: int, count: int, number: int, noise: Noise, law: Law) -> PerDraw:
    """A `number` of independent draws, each from a chain of its own.

    Each is differentiated along its path, given its state. What the states' own law adds to the derivative is made up
    by a shift and a stretch, from `count` states of as many other `chains`, so that means and variances move rightly.
    """
    for_chains, for_draws, for_slopes = noise.split(3)

    def draw(index: Array, state: Any) -> PerPlace:
        return law.given(for_draws.fold(index), state, False).draw

    if not law.sampled:
        return jax.vmap(draw, (0, None))(jnp.arange(number), _only_state(noise, law))
    states = jax.tree.map(lambda part: part[0], _states(number, 1, for_chains, law))
    drawn = jax.vmap(draw)(jnp.arange(number), states)
    return with_slope_of(partial(_carried, chains, count), drawn, for_slopes, law, drawn)


def _carried(chains: int, count: int, noise: Noise, law: Law, drawn: PerDraw) -> PerDraw:
    """The draws, to first order, as they move with the mean and the spread that the states' law gives them."""
    mean, variance = _moments(chains, count, noise, law, True)
    stretch = jnp.log(jnp.where(variance > 0, variance, 1)) / 2
    return drawn + mean + lax.stop_gradient(drawn - mean) * stretch
