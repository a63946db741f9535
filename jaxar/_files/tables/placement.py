"""Put the rows of a wide or a long table on one grid."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxar._data.calendar import Grid, lattice, regularise
from jaxar._data.calendar.text.shapes import quote
from jaxar._data.duplicates import place_once
from jaxar._files.tables.ids import Ids, members


def place(labels: pd.Index | None, freq: str | None, numbers: np.ndarray, ids: Ids, cells: list[np.ndarray]) -> Grid:
    """One grid for rows that hold `cells` and belong to `ids`, and that messages call by `numbers`."""
    if labels is None:
        if freq not in (None, "rows"):
            raise ValueError(f"--freq {freq} needs a column of times, and none was found. Name it with --time.")
        positions = _count_within(ids.groups)
        return Grid(pd.RangeIndex(positions.max() + 1), positions, (), "1")

    def place_rows(rows: np.ndarray | slice) -> Grid:
        if any(ids.names):
            return _place_long(labels[rows], freq, numbers[rows], ids.groups[rows], ids.names)
        return place_wide(labels[rows], freq, numbers[rows])

    return place_once(place_rows, [labels, ids.groups, *cells])


def place_wide(labels: pd.Index, freq: str | None, numbers: np.ndarray) -> Grid:
    # A name tells `regularise` that these are times from a file, not pandas' own row numbers.
    named = labels.rename(labels.name or "row")
    try:
        return regularise(named, freq, row_numbers=numbers)
    except ValueError as error:
        if "repeats" not in str(error):
            raise
        raise ValueError(f"{error} If a column says which series a row belongs to, name it with --id.") from None


def reverse(grid: Grid, groups: np.ndarray) -> Grid:
    """Turn round rows that were taken as they came."""
    rows = np.bincount(groups)[groups] - 1 - grid.rows
    index = grid.index if isinstance(grid.index, pd.RangeIndex) else grid.index[::-1]
    return replace(grid, index=index, rows=rows, notes=("The rows were reversed, so that the last is the oldest.",))


def _place_long(labels: pd.Index, freq: str | None, numbers: np.ndarray, groups: np.ndarray, ids: list[str]) -> Grid:
    """One grid for the rows of a long table, on which an id is missing wherever it has no row."""
    if freq == "rows" or isinstance(labels.dtype, pd.StringDtype) or labels.inferred_type == "string":
        return _as_they_come(labels, groups)
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    visits = _count_within(groups * len(distinct) + codes)
    if visits.any():
        visits = _clock_changes(numbers, labels, freq, groups, ids, visits)
    _, firsts, inverse = np.unique(codes * 2 + visits, return_index=True, return_inverse=True)
    union = labels[firsts]
    if visits.any():
        order = np.lexsort((union, visits[firsts], pd.DatetimeIndex(union).floor("h")))
    else:
        order = np.arange(len(union)) if union.hasnans else union.argsort()
    named = union[order].rename(labels.name or "row")
    grid = regularise(named, freq, row_numbers=numbers[firsts[order]])
    positions = grid.rows[np.argsort(order)][inverse]

    by_id = pd.Series(positions).groupby(groups)
    spans = np.sum(np.asarray(by_id.max()) - np.asarray(by_id.min()) + 1)
    notes = tuple(note for note in grid.notes if not note.startswith("Inserted"))
    if holes := int(spans) - len(numbers):
        what = "rows as gaps" if holes > 1 else "row as a gap"
        notes += (f"Inserted {holes:,} absent {what} (step {lattice.brief(grid.step)}).",)
    return replace(grid, rows=positions, notes=notes)


def _clock_changes(
    numbers: np.ndarray, labels: pd.Index, freq: str | None, groups: np.ndarray, ids: list[str], visits: np.ndarray
) -> np.ndarray:
    """Mark the second pass through the hour that daylight saving repeats, and refuse any other repeat."""
    visits = visits.copy()
    for group in np.unique(groups[visits > 0]):
        rows = np.flatnonzero(groups == group)
        try:
            grid = regularise(labels[rows], freq, row_numbers=numbers[rows])
        except ValueError as error:
            raise ValueError(f"In series {quote(ids[group])}: {error}") from None
        oldest_first = rows[np.argsort(grid.rows)]
        visits[oldest_first] = labels[oldest_first].duplicated()
    return visits


def _as_they_come(labels: pd.Index, groups: np.ndarray) -> Grid:
    """A grid on which each id's rows are consecutive. The labels survive only if all ids have the same ones."""
    grids = [regularise(labels[rows], "rows") for rows in members(groups)]
    positions = np.empty(len(groups), np.int64)
    for rows, grid in zip(members(groups), grids, strict=True):
        positions[rows] = grid.rows
    shared = all(grid.index.equals(grids[0].index) for grid in grids)
    index = grids[0].index if shared else pd.RangeIndex(positions.max() + 1)
    return Grid(index, positions, tuple(dict.fromkeys(note for grid in grids for note in grid.notes)), "rows")


def _count_within(keys: np.ndarray) -> np.ndarray:
    return pd.Series(keys).groupby(keys).cumcount().to_numpy()
