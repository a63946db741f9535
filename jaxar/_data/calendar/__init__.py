"""Time grids: put labelled rows on a regular grid, and continue it."""

from jaxar._data.calendar.grid import Freq, continue_index, regularise
from jaxar._data.calendar.placing import Grid
from jaxar._data.calendar.sequel import follow

__all__ = ["Freq", "Grid", "continue_index", "follow", "regularise"]
