"""Work out the edits that put filled values into a sheet: which cells change, and which rows and columns are new."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.sheet import Edits, Sheet
from jaxar._files.tables.across import Across, as_labels, cell_times
from jaxar._files.tables.table import Origin, Table
from jaxar._files.writers import companions

# For each column of values, the position on the grid of every row, old and new, or -1. New columns go by name.
_Positions = Mapping[int | str, np.ndarray]
_MARK = "filled"


def revise(table: Table, filled: pd.DataFrame, extra: Mapping[str, pd.DataFrame]) -> Edits:
    origin = table.origin
    sheet, across = origin.numbers.sheet, origin.roles.across
    edits, positions = _spread_down(table) if across is None else _spread_across(table, across)
    groups = origin.roles.ids.groups[np.r_[np.arange(len(sheet)), edits.like]]

    def by_column(frame: pd.DataFrame) -> dict[int | str, np.ndarray]:
        """A frame's value for every row, old and new, of each column that it touches."""
        # The last row and column are what -1 picks.
        values = np.pad(frame.to_numpy(float, na_value=np.nan), (0, 1), constant_values=np.nan)
        sources: dict[int | None, np.ndarray] = {}
        for k, name in enumerate(frame.columns):
            group, j = origin.series[name]
            if j not in sources:
                sources[j] = np.full(len(origin.roles.ids.names), -1)
            sources[j][group] = k
        found = ((j, at, sources.get(j if isinstance(j, int) and not across else None)) for j, at in positions.items())
        return {j: values[at, source[groups]] for j, at, source in found if source is not None}

    known = by_column(table.frame)
    for j, values in by_column(filled).items():
        if isinstance(j, str):
            edits.appended[j] = values
        else:
            rows = np.flatnonzero(np.isnan(known[j]) & np.isfinite(values))
            edits.fills[j] = (rows, values[rows])
    added = {key: by_column(frame) for key, frame in extra.items()}
    for j in known:
        for key in (key for key in added if j in added[key]):
            name = f"{j if isinstance(j, str) else sheet.names[j]}_{key}"
            edits.appended[name] = added[key][j]
            edits.headings[name] = _heading(sheet, j, key) if isinstance(j, int) else {}
            edits.marks.update([name] * (key == _MARK))
    if clashes := edits.appended.keys() & sheet.names:
        raise ValueError(f"The file already has a column {quote(min(clashes))}. Rename or remove it.")
    if edits.times is not None and len(edits.like):
        edits.labels.update(companions.new_cells(origin, edits.times, edits.like))
    return edits


def _heading(sheet: Sheet, j: int, key: str) -> dict[int, str]:
    """The header of the column that adds `key` to column `j`: the same under a longer name, but a mark has no unit."""
    cells = {number: row[j] for number, row in sheet.heading.items()}
    if not cells or sheet.header[j] != sheet.names[j]:
        return {}
    first = next(number for number, cell in cells.items() if cell)
    return (dict.fromkeys(cells, "") if key == _MARK else cells) | {first: f"{cells[first]}_{key}"}


def _spread_down(table: Table) -> tuple[Edits, _Positions]:
    """The edits and the rows' grid positions where time runs down the rows, so that an absent time is a new row."""
    origin = table.origin
    absent, like, after = _find_holes(origin, origin.rows, origin.positions)
    positions = np.full(len(origin.numbers.sheet), -1)
    positions[origin.rows] = origin.positions
    times = table.frame.index[absent] if origin.roles.times else None
    if origin.roles.times and times is not None and (positions < 0).any():
        after = _past_events(after, times, origin.roles.times.labels, positions < 0)
    return Edits(after, like, times), dict.fromkeys(origin.roles.values, np.r_[positions, absent])


def _past_events(after: np.ndarray, times: pd.Index, labels: pd.Index, events: np.ndarray) -> np.ndarray:
    """Where new rows go, so that they follow the event rows that come before them in the file's order."""
    after = after.copy()
    forwards = labels.to_numpy()[0] < labels.to_numpy()[-1]
    while len(moving := np.flatnonzero(np.r_[events, False][after + 1])):
        moving = moving[(labels[after[moving] + 1] < times[moving]) == forwards]
        if not len(moving):
            break
        after[moving] += 1
    return np.maximum.accumulate(after)


def _spread_across(table: Table, across: Across) -> tuple[Edits, _Positions]:
    """The edits and grid positions for time across: an absent period is a row if rows are periods, else a column."""
    origin, index = table.origin, table.frame.index
    length = len(origin.numbers.sheet)
    old = np.full((length, len(origin.numbers.sheet.columns)), -1)
    old[origin.rows, origin.columns] = origin.positions
    positions: dict[int | str, np.ndarray] = {j: old[:, j] for j in across.columns}
    header = np.asarray(across.header)

    def locate(rows: np.ndarray, header: np.ndarray) -> np.ndarray:
        stamps = cell_times(rows, header)
        return index.get_indexer(pd.DatetimeIndex(stamps.ravel())).reshape(stamps.shape)

    if across.times is not None and across.rows is not None:
        absent, like, after = _find_holes(origin, np.arange(length), across.rows.astype(np.int64))
        periods = absent.astype(across.rows.dtype)
        new = locate(periods, header)
        on_grid = (new >= 0).any(axis=1)
        edits = Edits(after[on_grid], like[on_grid], as_labels(periods[on_grid], across.times.labels))
        return edits, {j: np.r_[old[:, j], new[on_grid, k]] for k, j in enumerate(across.columns)}

    if across.rows is None:
        present = old[0, across.columns]
        absent = np.setdiff1d(np.arange(len(index)), present)
        names, new = across.spell(index[absent]), np.broadcast_to(absent, (length, len(absent)))
    else:
        present = header
        absent = np.setdiff1d(np.arange(header.min(), header.max()), header)
        absent = absent[(locate(across.rows, absent) >= 0).any(axis=0)]
        names, new = across.spell(pd.Index(absent.astype("M8[s]"))), locate(across.rows, absent)
    direction = 1 if present[0] < present[-1] else -1
    order = np.argsort(present)
    following = np.array(across.columns)[order[np.searchsorted(present[order], absent) - (direction < 0)]]
    positions |= {names[k]: new[:, k] for k in range(len(names))[::direction]}
    none = np.zeros(0, np.int64)
    return Edits(none, none, None, places=dict(zip(names, following.tolist(), strict=True))), positions


def _find_holes(origin: Origin, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The positions that each wanted id lacks between its first and its last, given those of some `rows`.

    The positions come in the order in which they are written, with the `like` and the `after` of `Edits`.
    """
    groups = origin.roles.ids.groups[rows]
    by_time = np.lexsort((positions, groups))
    earlier, later = by_time[:-1], by_time[1:]
    wanted = np.isin(groups[earlier], [group for group, _ in origin.series.values()])
    same = wanted & (groups[earlier] == groups[later])
    earlier, later = earlier[same], later[same]
    lengths = (positions[later] - positions[earlier] - 1).clip(0)
    like = np.repeat(earlier, lengths)
    absent = positions[like] + np.arange(len(like)) - np.repeat(np.cumsum(lengths) - lengths, lengths) + 1

    direction = 1 if 2 * np.sum(later > earlier) >= len(later) else -1
    times = direction * positions
    if (np.diff(times) >= 0).all():
        # The ids take turns, so a new row joins the others of its time.
        after = np.searchsorted(times, direction * absent, side="right") - 1
    else:
        after = like if direction == 1 else np.repeat(later, lengths)
    order = np.lexsort((direction * absent, after))
    return absent[order], rows[like[order]], rows[after[order]]
