"""The Gibbs kernel over the gaps of one series."""

from jaxar._estimators.gibbs import Chains, Info, State, init, step

__all__ = ["Chains", "Info", "State", "init", "step"]
