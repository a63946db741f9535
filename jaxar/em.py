"""Gaussian EM for one series."""

from jaxar._estimators.em import run

__all__ = ["run"]
