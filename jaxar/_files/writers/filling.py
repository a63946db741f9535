"""Write a user's file back with its gaps filled."""

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.atomic import PathLike, naming, protect_input
from jaxar._files.cells import Kind
from jaxar._files.formats.compression import inner_suffix
from jaxar._files.sheet import Edits, Sheet
from jaxar._files.tables.table import Origin, Table
from jaxar._files.writers import results
from jaxar._files.writers.revision import revise

# Zeros in front, or more digits than a float holds, mark a code and not a quantity.
_CODE = re.compile(r"0\d|\+|\d{16}")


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
        destination: A path, whose extension may name another format or a compression, or None for standard output.
        extra: Frames like `filled`. Each adds a column NAME_KEY for every column of values.
        overwrite_input: Whether `destination` may be the file that was read.
    """
    origin, suffix = table.origin, inner_suffix(destination)
    sheet = origin.numbers.sheet
    try:
        protect_input(origin.source, destination)
    except ValueError:
        if origin.has_siblings:
            raise ValueError(f"{destination} holds other files too, which would be lost. Name another.") from None
        if not overwrite_input:
            raise
    for frame in (filled, *extra.values()):
        if len(frame) != len(table.frame) or not set(frame.columns) <= origin.series.keys():
            raise ValueError("The values to write must have the rows and the series of the table that was read.")
    if extra and suffix == ".npy":
        raise ValueError("An npy file has no room for further columns. Write CSV or Parquet.")

    edits = revise(table, filled, extra)
    if sheet.original.suits(suffix):
        _check_levels(sheet, edits)
        with naming(destination, ValueError):
            content = sheet.original.rewrite(sheet, edits, {j: origin.numbers.style(j) for j in edits.fills})
    elif suffix == ".npy":
        known = table.frame.to_numpy()
        whole = np.where(np.isnan(known), filled.reindex(columns=table.frame.columns).to_numpy(float), known)
        content = results.render(pd.DataFrame(whole), suffix)
    else:
        with naming(destination, ValueError):
            content = results.render(_as_frame(origin, edits), suffix)
    results.deliver(content, destination)


def _check_levels(sheet: Sheet, edits: Edits) -> None:
    """Refuse a new column of times that would have to stand under a header cell that spans other times' columns."""
    for name, j in edits.places.items():
        if sheet.heading and all(row[j] != sheet.header[j] for row in sheet.heading.values()):
            raise ValueError(
                f"The header has several levels, and no column for {quote(name)}. Add an empty one for each absent "
                "time, or write another format, which gets a header of one row."
            )


def _as_frame(origin: Origin, edits: Edits) -> pd.DataFrame:
    """The edited sheet with types instead of spellings, for another format."""
    numbers, sheet, times = origin.numbers, origin.numbers.sheet, origin.roles.times
    # Parquet's columns have types of their own, which need not be guessed from their text.
    count, columns, typed_values = len(edits.after), {}, getattr(sheet.original, "values", None)
    for j, name in enumerate(sheet.names):
        columns |= {new: values for new, values in edits.appended.items() if edits.places.get(new) == j}
        if times is not None and times.columns == (j,):
            column = pd.Series(times.labels.append(edits.times) if count and edits.times is not None else times.labels)
        elif typed_values and (stored := typed_values(sheet, edits, j)) is not None:
            column = stored
        elif j in edits.fills:
            rows, values = edits.fills[j]
            column = pd.Series(numbers.values(j)).reindex(range(len(sheet) + count))
            column.iloc[rows] = values
            if len(left := np.setdiff1d(numbers.sides(j).nonzero(), rows)):
                # A bound that was not filled must not turn into a reading.
                column = column.map(repr, na_action="ignore").astype(object)
                column.iloc[left] = [sheet.columns[j][i] for i in left]
        elif numbers.kind(j) is Kind.GAP and not sheet.header[j]:
            continue
        else:
            column = _typed(origin, j, list(edits.labels.get(j, [None] * count)))
        columns[name] = column
    order = np.argsort(np.r_[np.arange(len(sheet)), edits.after], kind="stable")
    return pd.DataFrame(columns | edits.appended).astype(dict.fromkeys(edits.marks, "Int8")).iloc[order]


def _typed(origin: Origin, j: int, inserted: list[Any]) -> pd.Series:
    """A column that is not filled: as numbers if that loses nothing, and otherwise as its text."""
    numbers, roles = origin.numbers.literal, origin.roles
    cells = numbers.sheet.columns[j]
    if isinstance(cells, list) and j not in roles.ids.columns and numbers.is_clean(j) and not numbers.flagged(j):
        is_time = roles.times is not None and j in roles.times.columns
        if is_time or not any(map(_CODE.match, cells)):
            values = numbers.extended(j, [cell or "" for cell in inserted])
            whole = not np.nansum(values % 1) and np.nanmax(np.abs(values)) < 2**53
            return pd.Series(values).astype("Int64" if whole else float)
    return pd.Series([None if cell == "" else cell for cell in (*cells, *inserted)])
