"""A user's file as series on a grid, with the way back to its cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from jaxar._files.atomic import PathLike
from jaxar._files.sheet import Caution
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.roles import Roles


@dataclass(frozen=True)
class Origin:
    """Where in a sheet each value of a table came from.

    An entry is what has a time of its own: a row that is no event, or a cell if time runs across the header.
    """

    source: PathLike
    numbers: Numbers
    roles: Roles
    rows: np.ndarray
    """For each entry, its row of the sheet."""
    columns: np.ndarray | None
    """For each entry, its column, if it is a cell."""
    positions: np.ndarray
    """For each entry, its position on the grid."""
    groups: np.ndarray
    """For each entry, the number of its id. It is 0 throughout a wide table."""
    series: dict[str, tuple[int, int | None]]
    """For each series, the number of its id, and its column unless it runs across them."""
    has_siblings: bool
    """Whether the source is a zip that holds other files too."""


@dataclass(frozen=True)
class Table:
    """The series in a file."""

    frame: pd.DataFrame
    """One column of float64 for each series, on a regular grid, oldest first. NaN is a gap, or a censored value."""
    step: str
    """The grid's spacing, for `continue_index`."""
    notes: tuple[str, ...]
    """Sentences that tell the user what was assumed, and what looks suspicious."""
    origin: Origin = field(repr=False)
    exog: Sequence[pd.DataFrame] = ()
    """For each id, its covariates on the same grid, if there are any."""
    bounds: tuple[pd.DataFrame, pd.DataFrame] | None = None
    """The lower and the upper bound of each value, as two frames shaped like `frame`, if any value is censored."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The notes that say what looks suspicious."""
        return tuple(note for note in self.notes if isinstance(note, Caution))

    def row_number(self, series: str, position: int) -> int | None:
        """The file's own number, from 1, for the row of a value. An absent row has none."""
        origin = self.origin
        group, _ = origin.series[series]
        rows = origin.rows[(origin.positions == position) & (origin.groups == group)]
        return int(origin.numbers.sheet.row_numbers[rows[0]]) if len(rows) else None
