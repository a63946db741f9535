"""Vector autoregressions, as pure functions of one system of shape (N, T)."""

from collections.abc import Iterable, Mapping
from typing import Any

from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.choice import engine_holding, vector_layout_of
from jaxar._engines.common.observations import Observations
from jaxar._engines.vector.system import VectorLayout
from jaxar._estimators import likelihood
from jaxar._estimators.saem import SAEM
from jaxar._estimators.solver import Result, solve
from jaxar._models.terms import Seasons, covariates
from jaxar._models.var import VAR, VectorSpec, as_system

__all__ = ["layout_of", "log_likelihood", "run"]


def layout_of(y: ArrayLike, order: int = 1, *, lags: Iterable[int] | None = None) -> VectorLayout:
    """The layout that holds the gaps of a system, or of a batch of shape (..., N, T), under `jit` or `vmap`."""
    return vector_layout_of(y, VectorSpec.of(1, order, lags=lags).lags)


def run(
    key: PRNGKeyArray,
    y: ArrayLike,
    order: int = 1,
    *,
    family: str = "t",
    fixed: Mapping[str, Any] | None = None,
    shrinkage: ArrayLike = 0.0,
    chains: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    layout: VectorLayout | None = None,
    lags: Iterable[int] | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Result:
    """Fit one system. The options are those of `jaxar.fit_var`, with seasons as `{steps: harmonics}`."""
    values = as_system(y)
    columns = covariates(values[0], exog, trend, seasons)
    spec = VectorSpec.of(len(values), order, family, fixed, shrinkage, lags)
    spec = spec.with_terms(0 if columns is None else columns.shape[1])
    solver = SAEM.of(spec, chains=chains, iterations=iterations, tolerance=tolerance)
    return solve(solver, engine_holding(y, spec.blank(), layout), key, Observations(values, exog=columns), spec)


def log_likelihood(
    model: VAR,
    y: ArrayLike,
    *,
    key: PRNGKeyArray | None = None,
    tolerance: float = 0.03,
    layout: VectorLayout | None = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood of the observed values, given the rows up to the longest lag, and its Monte Carlo error.

    It is exact without gaps, and for Gaussian innovations. It can be differentiated twice, in the model and in `y`.
    """
    options = {"layout": layout, "exog": exog, "trend": trend, "seasons": seasons}
    return likelihood.log_likelihood(model, y, key=key, tolerance=tolerance, return_error=True, **options)
