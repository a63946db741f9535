"""Truths that no fit can match, and gaps that are not scattered at random, as pure functions of one series."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxar._models.ar import AR, every_lag
from jaxar._models.simulation import Series, recurse

_BURN_IN = 1000


def arma_garch(
    key: PRNGKeyArray, length: int, *, model: AR, steady: bool, ma: list[float], arch: float, garch: float
) -> Series:
    """The autoregression of a moving average of shocks, whose variance follows GARCH(1, 1) about the family's own."""
    model, burn_in = jax.tree.map(jnp.asarray, replace(model, beta=None)), _BURN_IN * steady
    family = model.innovations
    shocks = family.sample(key, (burn_in + _BURN_IN + length,))
    if arch:

        def advance(level: Array, shock: Array) -> tuple[Array, Array]:
            following = 1 - arch - garch + level * (arch * shock**2 / family.variance() + garch)
            return following, jnp.sqrt(level) * shock

        shocks = family.mean() + lax.scan(advance, jnp.ones((), shocks.dtype), shocks - family.mean())[1]
    drive = model.intercept + jnp.convolve(shocks, jnp.array([1.0, *ma]), "valid")[-burn_in - length :]
    phi = every_lag(model)
    return recurse(phi, drive, 0 * phi + (model.mean() if burn_in else 0))[-length:]


def offset_for(fraction: float, slope: float) -> float:
    """The log odds at the median that make the mean chance of a gap this fraction."""
    scores, weights = np.polynomial.hermite_e.hermegauss(150)
    reach = 40 + 10 * abs(slope)

    def excess(offset: float) -> float:
        return np.average(scipy.special.expit(offset + slope * scores), weights=weights) - fraction

    return scipy.optimize.brentq(excess, -reach, reach) if fraction else -np.inf


def by_value(key: PRNGKeyArray, y: Series, *, offset: float, slope: float) -> Bool[Array, " time"]:
    """Gaps whose log odds are linear in the normal score of each value's rank in its series."""
    scores = ndtri((jnp.argsort(jnp.argsort(y)) + 0.5) / len(y))
    return jax.random.uniform(key, y.shape) < jax.nn.sigmoid(offset + slope * scores)


def by_chain(key: PRNGKeyArray, y: Series, *, fraction: float, length: float) -> Bool[Array, " time"]:
    """Gaps from a stationary Markov chain of two states, with this share of the time and this mean length."""

    def advance(chance: Array, lot: Array) -> tuple[Array, Array]:
        return jnp.where(lot < chance, 1 - 1 / length, fraction / (1 - fraction) / length).astype(
            lot.dtype
        ), lot < chance

    lots = jax.random.uniform(key, y.shape)
    return lax.scan(advance, jnp.asarray(fraction, lots.dtype), lots)[1]
