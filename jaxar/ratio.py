"""A ratio estimator after Kharin and Voloshko, for one series."""

from jax.typing import ArrayLike

from jaxar._estimators.ratio import Ratio
from jaxar._estimators.solver import Result, observe, solve
from jaxar._models.spec import Spec

__all__ = ["run"]


def run(y: ArrayLike, order: int = 1, *, intercept: bool = True) -> Result:
    """A robust ratio estimator after Kharin and Voloshko, about the median or, with no intercept, about 0."""
    seen, spec = observe(y, Spec.of(order, "gaussian", intercept=bool(intercept)), None, None, None)
    return solve(Ratio.of(spec), None, None, seen, spec)
