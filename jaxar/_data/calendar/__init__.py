"""Time grids: put labelled rows on a regular grid, and continue it."""

from jaxar._data.calendar.grid import Grid, continue_index, regularise

__all__ = ["Grid", "continue_index", "regularise"]
