"""The Gibbs kernel over the gaps of one series."""

from jaxar._engines.packed.kernel import Info, State, init, step

__all__ = ["Info", "State", "init", "step"]
