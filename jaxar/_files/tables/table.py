"""A user's file as series on a grid, with the way back to its rows."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from jaxar._files.atomic import PathLike
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times


@dataclass(frozen=True)
class Origin:
    """Where in a sheet each value of a table came from.

    Attributes:
        positions: For each row of the sheet, its position on the grid.
        groups: For each row of the sheet, the number of its id. It is 0 throughout a wide table.
        series: For each series, the number of its id and its column.
    """

    source: PathLike
    numbers: Numbers
    times: Times | None
    id_column: int | None
    positions: np.ndarray
    groups: np.ndarray
    series: dict[str, tuple[int, int]]

    @cached_property
    def by_time(self) -> np.ndarray:
        """The sheet's rows, id by id and oldest first."""
        return np.lexsort((self.positions, self.groups))


@dataclass(frozen=True)
class Table:
    """The series in a file.

    Attributes:
        frame: One column of float64 for each series, on a regular grid, oldest first. NaN is a gap.
        step: The grid's spacing, for `continue_index`.
        notes: Sentences that tell the user what was assumed, and what looks suspicious.
    """

    frame: pd.DataFrame
    step: str
    notes: tuple[str, ...]
    origin: Origin = field(repr=False)

    def row_number(self, series: str, position: int) -> int | None:
        """The file's own number, from 1, for the row of a value. An absent row has none."""
        origin = self.origin
        group, _ = origin.series[series]
        rows = np.flatnonzero((origin.positions == position) & (origin.groups == group))
        return int(origin.numbers.sheet.row_numbers[rows[0]]) if len(rows) else None
