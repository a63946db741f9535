"""The log-likelihood of observed values, and the log density of complete ones."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxar._engines.choice import bare, engine_for, engine_holding, observed
from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.observations import Bounds, Observations, is_traced
from jaxar._engines.protocol import Engine
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._engines.stationary.schedule import ANY_SERIES
from jaxar._models.ar import cast, is_layered, longest
from jaxar._models.innovations import Gaussian
from jaxar._models.terms import Seasons, explained

TOLERANCE = 0.03


def likelihood(engine: ScalarEngine, *arguments: Any) -> tuple[Scalar, Scalar]:
    """The engine's `likelihood`, as one function that can be compiled for any engine."""
    return engine.likelihood(*arguments)


_likelihood = jax.jit(likelihood, static_argnums=0)


def log_likelihood(
    model: Any,
    y: ArrayLike | Bounds,
    *,
    key: PRNGKeyArray | None = None,
    stationary: bool = False,
    tolerance: float = TOLERANCE,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
    return_error: bool = False,
) -> Any:
    """The log-likelihood of the observed values of one series or system, given its positions up to the longest lag.

    It is exact if the model is Gaussian throughout, or if nothing is hidden: no gap, censored value, volatility or
    noise. Otherwise it is a Monte Carlo estimate that aims at a standard error of `tolerance`; `return_error` also
    returns the one that it reached. It can be differentiated twice, in the model and in `y`. With `stationary`, for a
    Gaussian model, the first values are scored too, as `method="exact"` scores them.
    """
    if stationary and (not isinstance(model.innovations, Gaussian) or isinstance(y, Bounds) or is_layered(model)):
        raise ValueError(
            "the stationary likelihood is known for Gaussian innovations only, of one series without censoring, "
            "volatility or noise"
        )
    seen, key = observed(model, y, exog, trend, seasons), jax.random.key(0) if key is None else key
    engine: Any = StationaryEngine(ANY_SERIES) if stationary else engine_holding(y, bare(model), layout)
    seen = seen.packed() if stationary else seen
    value, error = _likelihood(engine, key, cast(model, seen.values.dtype), seen, longest(model), tolerance)
    return (value, error) if return_error else value


@jax.jit(static_argnums=0)
def _log_density(kind: type[Engine], model: Any, seen: Observations) -> Scalar:
    return kind.log_density(model, seen.values - explained(model.beta, seen.exog))


def log_density(
    model: Any,
    series: ArrayLike,
    *,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Scalar:
    """The log density of a complete series or system, given its positions up to the longest lag.

    It is exact and draws nothing, so it suits a sampler that holds the gaps as parameters. It needs no `layout`.
    """
    if isinstance(series, Bounds):
        raise TypeError("log_density takes exact values; for Censored ones use jaxar.log_likelihood")
    seen = observed(model, series, exog, trend, seasons)
    if not is_traced(series) and np.isnan(np.asarray(series, float)).any():
        raise ValueError("log_density takes a complete series; put values in its gaps, or use jaxar.log_likelihood")
    if seen.values.shape[-1] <= longest(model):
        raise ValueError(f"log_density needs more values than the longest lag, which is {longest(model)}")
    return _log_density(engine_for(model), cast(model, seen.values.dtype), seen)
