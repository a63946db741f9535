"""A ratio estimator after Kharin and Voloshko, for one series."""

from jax.typing import ArrayLike

from jaxar._estimators.ratio import Ratio
from jaxar._estimators.solver import Result, solve
from jaxar._gaps.observations import Observations
from jaxar._models.simulation import as_series
from jaxar._models.spec import Spec

__all__ = ["run"]


def run(y: ArrayLike, order: int = 1, *, intercept: bool = True) -> Result:
    """A robust ratio estimator after Kharin and Voloshko, about the median or, with no intercept, about 0."""
    return solve(Ratio(), None, None, Observations(as_series(y)), Spec.of(order, "gaussian", intercept=bool(intercept)))
