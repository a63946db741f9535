"""Write a user's file back with its gaps filled."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._files.atomic import PathLike, protect_input, write_bytes
from jaxar._files.cells import Kind, quote
from jaxar._files.sheet import Edits
from jaxar._files.tables.table import Origin, Table
from jaxar._files.writers import results

# Zeros in front, or more digits than a float holds, mark a code and not a quantity.
_CODE = re.compile(r"0\d|\+|\d{16}")


class _Holes(NamedTuple):
    """Absent rows in the order in which they are written.

    Attributes:
        like: The row of the same id that precedes each in time.
        after: The row of the sheet that each is written after.
    """

    positions: np.ndarray
    like: np.ndarray
    after: np.ndarray


def write_filled(
    table: Table,
    filled: pd.DataFrame,
    destination: PathLike | None,
    *,
    extra: Mapping[str, pd.DataFrame] = MappingProxyType({}),
    overwrite_input: bool = False,
) -> None:
    """Write the file that `table` came from, with its gaps filled and all else as it was.

    Args:
        filled: The rows of `table.frame`, and any of its columns. Only values in gaps are used, and a NaN
            leaves its gap as it is.
        destination: A path, whose extension may name another format, or None for standard output.
        extra: Frames like `filled`. Each adds a column NAME_KEY for every column of values.
        overwrite_input: Whether `destination` may be the file that was read.
    """
    origin, suffix = table.origin, results.suffix_of(destination)
    sheet = origin.numbers.sheet
    if not overwrite_input:
        protect_input(origin.source, destination)
    for frame in (filled, *extra.values()):
        if len(frame) != len(table.frame) or not set(frame.columns) <= origin.series.keys():
            raise ValueError("The values to write must have the rows and the series of the table that was read.")
    if extra and suffix == ".npy":
        raise ValueError("An npy file has no room for further columns. Write CSV or Parquet.")

    holes = _find_holes(origin)
    edits = _plan(table, holes, filled, extra)
    if sheet.original.suits(suffix):
        content = sheet.original.rewrite(sheet, edits, {j: origin.numbers.style(j) for j in edits.fills})
    elif suffix == ".npy":
        known = table.frame.to_numpy()
        whole = np.where(np.isnan(known), filled.reindex(columns=table.frame.columns).to_numpy(float), known)
        content = results.render(pd.DataFrame(whole), suffix)
    else:
        content = results.render(_as_frame(table, holes, edits), suffix)
    write_bytes(content, destination)


def _find_holes(origin: Origin) -> _Holes:
    """The rows that each wanted id lacks between its first and its last."""
    earlier, later = origin.by_time[:-1], origin.by_time[1:]
    wanted = np.isin(origin.groups[earlier], [group for group, _ in origin.series.values()])
    same = wanted & (origin.groups[earlier] == origin.groups[later])
    earlier, later = earlier[same], later[same]
    lengths = origin.positions[later] - origin.positions[earlier] - 1
    like = np.repeat(earlier, lengths)
    positions = origin.positions[like] + np.arange(len(like)) - np.repeat(np.cumsum(lengths) - lengths, lengths) + 1

    direction = 1 if 2 * np.sum(later > earlier) >= len(later) else -1
    times = direction * origin.positions
    if (np.diff(times) >= 0).all():
        # The ids take turns, so a new row joins the others of its time.
        after = np.searchsorted(times, direction * positions, side="right") - 1
    else:
        after = like if direction == 1 else np.repeat(later, lengths)
    order = np.lexsort((direction * positions, after))
    return _Holes(positions[order], like[order], after[order])


def _plan(table: Table, holes: _Holes, filled: pd.DataFrame, extra: Mapping[str, pd.DataFrame]) -> Edits:
    origin = table.origin
    sheet = origin.numbers.sheet
    positions = np.r_[origin.positions, holes.positions]
    groups = np.r_[origin.groups, origin.groups[holes.like]]

    def by_column(frame: pd.DataFrame) -> dict[int, np.ndarray]:
        """A frame's value for every row, old and new, of each column that it touches."""
        values = frame.to_numpy(float, na_value=np.nan)
        sources: dict[int, np.ndarray] = {}
        count = int(origin.groups.max()) + 1
        for k, name in enumerate(frame.columns):
            group, j = origin.series[name]
            if j not in sources:
                sources[j] = np.full(count, -1)
            sources[j][group] = k
        return {j: np.where(k[groups] < 0, np.nan, values[positions, k[groups]]) for j, k in sources.items()}

    known, fills = by_column(table.frame), {}
    for j, values in by_column(filled).items():
        rows = np.flatnonzero(np.isnan(known[j]) & np.isfinite(values))
        fills[j] = (rows, values[rows])
    added = {key: by_column(frame) for key, frame in extra.items()}
    appended = {f"{sheet.names[j]}_{key}": added[key][j] for j in known for key in added if j in added[key]}
    if clashes := appended.keys() & sheet.names:
        raise ValueError(f"The file already has a column {quote(min(clashes))}. Rename or remove it.")

    labels = {}
    if origin.times is not None and len(holes.like):
        labels = origin.times.spell(table.frame.index[holes.positions], holes.like)
        if origin.id_column is not None:
            labels[origin.id_column] = sheet.take(holes.like).columns[origin.id_column]
    return Edits(holes.after, labels, fills, appended)


def _as_frame(table: Table, holes: _Holes, edits: Edits) -> pd.DataFrame:
    """The edited sheet with types instead of spellings, for another format."""
    origin = table.origin
    numbers, sheet, times = origin.numbers, origin.numbers.sheet, origin.times
    length = len(sheet) + len(holes.like)
    columns = {}
    for j, name in enumerate(sheet.names):
        if times is not None and times.columns == (j,):
            column = pd.Series(
                times.labels.append(table.frame.index[holes.positions]) if len(holes.like) else times.labels
            )
        elif j in edits.fills:
            rows, values = edits.fills[j]
            column = pd.Series(numbers.values(j)).reindex(range(length))
            column.iloc[rows] = values
        elif numbers.kind(j) is Kind.GAP and not sheet.header[j]:
            continue
        else:
            column = _typed(origin, j, list(edits.labels.get(j, [None] * len(holes.like))))
        columns[name] = column
    return pd.DataFrame(columns | edits.appended).iloc[edits.order(len(sheet))]


def _typed(origin: Origin, j: int, inserted: list[object]) -> pd.Series:
    """A column that is not filled: as numbers if that loses nothing, and otherwise as its text."""
    numbers = origin.numbers.literal
    cells = numbers.sheet.columns[j]
    if isinstance(cells, list) and j != origin.id_column and numbers.is_clean(j):
        is_time = origin.times is not None and j in origin.times.columns
        if is_time or not any(map(_CODE.match, cells)):
            values = np.r_[numbers.values(j), np.array(inserted, dtype=float)]
            whole = not np.nansum(values % 1) and np.nanmax(np.abs(values)) < 2**53
            return pd.Series(values).astype("Int64" if whole else float)
    return pd.Series([None if cell == "" else cell for cell in (*cells, *inserted)])
