"""A ratio estimator after Kharin and Voloshko, for one series."""

from jaxar._estimators.stationary_fits import run_ratio as run

__all__ = ["run"]
