"""The log-likelihood of the observed values of one series."""

from dataclasses import replace
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from jaxar._engines.choice import engine_holding
from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.observations import Bounds, Observations
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._engines.stationary.schedule import ANY_SERIES
from jaxar._models.ar import AR, cast, longest
from jaxar._models.terms import Seasons, check_beta

TOLERANCE = 0.03


def likelihood(engine: ScalarEngine, *arguments: Any) -> tuple[Scalar, Scalar]:
    """The engine's `likelihood`, as one function that can be compiled for any engine."""
    return engine.likelihood(*arguments)


_likelihood = jax.jit(likelihood, static_argnums=0)


def log_likelihood(
    model: AR,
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
    """The log-likelihood of the observed values of one series, given its positions up to the longest lag.

    It is exact without gaps, and for Gaussian innovations, unless `y` is `Censored`. Otherwise it is a Monte Carlo
    estimate that aims at a standard error of `tolerance`; `return_error` also returns the one that it reached. It can
    be differentiated twice, in the model and in `y`. With `stationary`, for a Gaussian model, the first values are
    scored too, as `method="exact"` scores them.
    """
    if model.phi.ndim != 1:
        raise ValueError("log_likelihood takes one model; use jax.vmap for a batch")
    if stationary and (model.innovations.has_latents or isinstance(y, Bounds)):
        raise ValueError("the stationary likelihood is known for Gaussian innovations only, and without censoring")
    seen, key = Observations.of(y, exog, trend, seasons), jax.random.key(0) if key is None else key
    check_beta(model.beta, seen.exog)
    engine: Any = StationaryEngine(ANY_SERIES) if stationary else engine_holding(y, replace(model, beta=None), layout)
    seen = seen.packed() if stationary else seen
    value, error = _likelihood(engine, key, cast(model, seen.values.dtype), seen, longest(model), tolerance)
    return (value, error) if return_error else value
