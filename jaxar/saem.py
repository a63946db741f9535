"""Stochastic-approximation EM for one series."""

from jaxar._estimators.saem import Info, State, init, run, step

__all__ = ["Info", "State", "init", "run", "step"]
