"""What a config may ask to know about each fit, besides its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import filtered, lagged
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary.schedule import is_complete
from jaxar._estimators.likelihood import TOLERANCE
from jaxar._models import theory
from jaxar._models.ar import AR, every_lag, longest
from jaxar._sweep.series import Simulated

_NODES = 4096


class Case(NamedTuple):
    engine: ScalarEngine | None
    """None unless the likelihood is wanted, so that the other measures compile once for all shapes."""
    key: PRNGKeyArray
    model: AR
    truth: AR
    series: Simulated


def _model_error(case: Case) -> Array:
    return theory.model_error(every_lag(case.model), every_lag(case.truth), (~jnp.isnan(case.series.values)).sum())


def _log_likelihood(case: Case) -> Array:
    assert case.engine is not None
    seen = Observations(*case.series[:2], case.series.exog, case.series.limits)
    return case.engine.likelihood(case.key, case.model, seen, longest(case.model), TOLERANCE)[0]


def _prediction_error(case: Case) -> Array:
    """The mean squared one-step error over the complete windows that do not end in an outlier."""
    model, (values, times, outliers, exog, *_) = case.model, case.series
    values = Observations(values, exog=exog).less(model.beta).values
    errors = filtered(model.phi, lagged(values, model.lags)) - model.intercept - model.innovations.mean()
    return jnp.nanmean(jnp.where(is_complete(~outliers, times, longest(model)), jnp.square(errors), jnp.nan))


def _density_error(case: Case) -> Array:
    """The total variation distance between the true and fitted laws of intercept + innovation.

    It is the integral of the true density's excess, so the nodes need to cover only the true law.
    """
    model, truth = case.model, case.truth
    nodes = jnp.asarray(np.tan(np.pi * ((np.arange(_NODES) + 0.5) / _NODES - 0.5)), model.phi.dtype)
    scale = jnp.sqrt(truth.innovations.bulk_variance())
    points = truth.innovations.mean() + scale * nodes
    fitted = model.innovations.log_density(points + truth.intercept - model.intercept)
    excess = jnp.maximum(jnp.exp(truth.innovations.log_density(points)) - jnp.exp(fitted), 0)
    return jnp.pi * scale * (excess * (1 + nodes**2)).mean()


MEASURES: dict[str, Callable[[Case], Array]] = {
    "model_error": _model_error,
    "log_likelihood": _log_likelihood,
    "prediction_error": _prediction_error,
    "density_error": _density_error,
}


def measure(
    names: tuple[str, ...], engine: ScalarEngine | None, key: PRNGKeyArray, model: AR, truth: AR, series: Simulated
) -> list[Array]:
    return [MEASURES[name](Case(engine, key, model, truth, series)) for name in names]
