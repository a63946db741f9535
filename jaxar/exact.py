"""Exact stationary Gaussian maximum likelihood for one series."""

from jaxar._estimators.stationary_fits import run_exact as run

__all__ = ["run"]
