"""Rows that are exact duplicates, as where two downloads overlap."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar import Grid


def place_once(place: Callable[[np.ndarray | slice], Grid], columns: Sequence[Any]) -> Grid:
    """The grid that `place` finds for a choice of rows, on which rows that agree in all `columns` share a position.

    All the rows are tried first, since the hour that daylight saving repeats may repeat its values too.
    """
    try:
        return place(slice(None))
    except ValueError:
        arrays = (array.astype(str) if array.dtype == object else array for array in map(np.asarray, columns))
        table = pd.DataFrame(dict(enumerate(arrays)))
        readings = table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
        if len(firsts := np.unique(readings, return_index=True)[1]) == len(readings):
            raise
    grid, count = place(firsts), len(readings) - len(firsts)
    note = f"Rows that are exact duplicates count as one reading ({count:,} fewer)."
    return replace(grid, rows=grid.rows[readings], notes=(note, *grid.notes))
