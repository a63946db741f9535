"""Fills, forecasts and one-step predictions, as pure functions of one model and one series or system.

`model` is an `AR`, with `y` of shape (T,) or `Censored`, or a `VAR`, with `y` of shape (N, T). Every function is
differentiable in both modes, in the model, the values and the covariates. With Gaussian innovations and no censoring
the results and their derivatives are exact. Otherwise both are Monte Carlo estimates, and the derivative is that of
the quantity which is estimated.

Under `jit` or `vmap`, a `layout` from `jaxar.layout_of` or `jaxar.var.layout_of` spares making room for a gap at every
time. The result is NaN if that layout is too small, or if an observed value lacks a covariate.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.choice import bare, engine_covering, observed
from jaxar._engines.common.observations import Observations
from jaxar._engines.packed.posterior import moments_for
from jaxar._engines.protocol import Engine
from jaxar._estimators import mixing
from jaxar._estimators.frame import Frame
from jaxar._estimators.saem import MAX_CHAINS
from jaxar._models.ar import cast, longest
from jaxar._models.checks import MAX_DRAWS, MAX_HORIZON, count
from jaxar._models.noise import Noise
from jaxar._models.terms import Seasons

__all__ = ["MeanAndVariance", "OneStep", "forecast", "moments", "one_step", "sample"]

PerValue = Float[Array, "*series time"]
_CHAINS = 32


class MeanAndVariance(NamedTuple):
    """The first two moments of each value, given all the observed ones."""

    mean: PerValue
    variance: PerValue
    """It is 0 for an exact value, and infinite for a forecast if nu <= 2."""


class OneStep(NamedTuple):
    """The law of each value given those before it. All is NaN until the longest lag after the first value."""

    mean: PerValue
    log_density: PerValue
    """The log density of an exact value, the log chance of a censored one's limits, and NaN in a gap."""
    cdf: PerValue
    """The chance of a value at or below this one or its upper limit, and NaN in a gap."""


def moments(
    key: PRNGKeyArray,
    model: Any,
    y: Any,
    *,
    chains: int = _CHAINS,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> MeanAndVariance:
    """The mean and the variance at every time, edges included. Four times the `chains` halve the Monte Carlo error."""
    posed = _posed(model, y, 0, layout, exog, trend, seasons)
    return _moments(count("chains", chains, 2, MAX_CHAINS), *posed, key)


def forecast(
    key: PRNGKeyArray,
    model: Any,
    y: Any,
    horizon: int,
    *,
    chains: int = _CHAINS,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> MeanAndVariance:
    """The mean and the variance of the next `horizon` values. `exog` has their rows after those of `y`."""
    posed = _posed(model, y, count("horizon", horizon, 1, MAX_HORIZON), layout, exog, trend, seasons)
    mean, variance = _moments(count("chains", chains, 2, MAX_CHAINS), *posed, key)
    return MeanAndVariance(mean[..., -horizon:], variance[..., -horizon:])


def sample(
    key: PRNGKeyArray,
    model: Any,
    y: Any,
    draws: int,
    *,
    chains: int = _CHAINS,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Float[Array, "draws *series time"]:
    """Copies of `y`, each with an independent joint draw in its gaps and censored values. Gaps at its end are paths.

    A draw is differentiated along its path, given its weights. That many more `chains` then estimate how the weights'
    law moves, so that the derivatives of each value's mean and variance are right.
    """
    posed = _posed(model, y, 0, layout, exog, trend, seasons)
    return _sample(count("chains", chains, 2, MAX_CHAINS), count("draws", draws, 1, MAX_DRAWS), *posed, key)


def one_step(
    key: PRNGKeyArray,
    model: Any,
    y: Any,
    *,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> OneStep:
    """The law of each value given the past. For a `VAR` it is that of each series alone, given all earlier rows."""
    return _one_step(*_posed(model, y, 0, layout, exog, trend, seasons), key)


def _posed(
    model: Any, y: Any, horizon: int, layout: Any, exog: ArrayLike | None, trend: int | None, seasons: Seasons
) -> tuple[Engine, Any, Observations]:
    seen = observed(model, y, exog, trend, seasons, horizon)
    return engine_covering(y, bare(model), layout, horizon), cast(model, seen.values.dtype), seen


@partial(jax.jit, static_argnums=(0, 1))
def _moments(chains: int, engine: Engine, model: Any, seen: Observations, key: PRNGKeyArray) -> MeanAndVariance:
    frame = Frame.around(model, seen, engine.run_in(model.lags))
    law, zeros = engine.law(bare(model), frame.rest, frame.stop), jnp.zeros_like(frame.rest.values)
    mean, variance = mixing.moments(chains, moments_for(seen.values.size), Noise.of(key), law)
    sound = frame.soundness(law.fits)
    return MeanAndVariance(
        sound * frame.filled(law.placed(mean, zeros)), sound * frame.cut(law.placed(variance, zeros))
    )


@partial(jax.jit, static_argnums=(0, 1, 2))
def _sample(chains: int, draws: int, engine: Engine, model: Any, seen: Observations, key: PRNGKeyArray) -> Array:
    frame = Frame.around(model, seen, engine.run_in(model.lags))
    law, zeros = engine.law(bare(model), frame.rest, frame.stop), jnp.zeros_like(frame.rest.values)
    drawn = mixing.draws(chains, moments_for(seen.values.size), draws, Noise.of(key), law)
    return frame.soundness(law.fits) * jax.vmap(lambda values: frame.filled(law.placed(values, zeros)))(drawn)


@partial(jax.jit, static_argnums=0)
def _one_step(engine: Engine, model: Any, seen: Observations, key: PRNGKeyArray) -> OneStep:
    frame = Frame.from_first(model, seen)
    found, fits = engine.one_step(key, bare(model), frame.rest, frame.stop)
    predicted, sound = jnp.arange(seen.values.shape[-1]) >= longest(model) - frame.shift, frame.soundness(fits)
    parts = frame.cut(found.mean) + frame.explained, frame.cut(found.log_density), frame.cut(found.below)
    return OneStep(*(jnp.where(predicted, sound * part, jnp.nan) for part in parts))
