"""Where to start climbing the exact Gaussian likelihood, and from how many places.

With enough unbroken windows, Burg's estimate is already on the highest peak. Without them the likelihood
has several, since distant pairs hardly tell a pole from its aliases, least of all from its negative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxar._engines.stationary.schedule import delayed, is_complete
from jaxar._estimators.profile_likelihood import ProfileLikelihood

MOST_STARTS = 16


def propose(profile: ProfileLikelihood, order: int) -> tuple[Float[Array, "starts p"], Int[Array, " p"]]:
    """Starting reflection coefficients, the most promising first, and how many of them to try at orders 1 to p.

    They are Burg's estimate, a slow decay of each sign, white noise, then fixed points scattered at random. How many
    to try depends on nothing but this series' times.
    """
    burg, windows = _burg(profile, order)
    first = jnp.eye(1, order, dtype=burg.dtype)[0]
    decay = _decay(profile)
    scattered = np.random.default_rng(0).uniform(-0.9, 0.9, (order, MOST_STARTS - 4)).T
    reflections = jnp.vstack([burg, decay * first, -decay * first, 0 * first, jnp.asarray(scattered, burg.dtype)])

    orders = jnp.arange(1, order + 1)
    adjacent = windows[:1] / (profile.observations - 1)
    needed = jnp.where(adjacent >= 0.45, 3, jnp.minimum(3 * orders, MOST_STARTS))
    return reflections, jnp.where((adjacent >= 0.7) | (windows >= 30 * orders), 1, needed)


def _burg(profile: ProfileLikelihood, order: int) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """Burg's reflection coefficients, each from the unbroken windows of its order, and how many those are."""
    adjacent = is_complete(profile.observed, profile.times, 1)

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        forward, backward, unbroken = state
        unbroken = adjacent & delayed(unbroken, 1)
        forward, backward = jnp.where(unbroken, forward, 0), jnp.where(unbroken, delayed(backward, 1), 0)
        windows, power = jnp.sum(unbroken, dtype=forward.dtype), jnp.sum(forward**2 + backward**2)
        # One window more, with no correlation, keeps an estimate from few of them away from ±1.
        reflection = 2 * jnp.sum(forward * backward) / jnp.where(power > 0, power, 1) * windows / (windows + 1)
        return (forward - reflection * backward, backward - reflection * forward, unbroken), (reflection, windows)

    return jax.lax.scan(step, (profile.standardised, profile.standardised, profile.observed), length=order)[1]


def _decay(profile: ProfileLikelihood) -> Float[Array, ""]:
    """The AR(1) coefficient that gives successive observations their correlation, at their mean distance.

    When observations are far apart, the likelihood is flat around smaller coefficients.
    """
    series, times = profile.standardised, profile.times - profile.times[0]
    correlation = jnp.abs(jnp.sum(series[1:] * series[:-1])) / jnp.sum(series**2)
    span = jnp.max(jnp.where(profile.observed, times, 0)).astype(series.dtype)
    return jnp.maximum(correlation, 0.05) ** ((profile.observations - 1) / span)
