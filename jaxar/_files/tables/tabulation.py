"""From a sheet whose columns have their roles to series on a grid."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._data import limits
from jaxar._data.calendar import Grid
from jaxar._data.calendar.text.shapes import quote
from jaxar._files.atomic import PathLike
from jaxar._files.cells import Kind, kind, listing
from jaxar._files.sheet import Caution
from jaxar._files.tables import placement, rounds
from jaxar._files.tables.across import Across, cell_times
from jaxar._files.tables.censoring import bounds_of
from jaxar._files.tables.events import find_events
from jaxar._files.tables.hints import Hints
from jaxar._files.tables.ids import canonical, members
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.roles import Roles, has_order
from jaxar._files.tables.sentinels import likely_sentinels
from jaxar._files.tables.table import Origin, Table

MAX_VALUES = 250_000_000
# Up to this many ids, each is searched for sentinels on its own, since the others' levels may hide them.
_FEW_IDS = 300


class _Entries(NamedTuple):
    """Each entry's row, column (if it is a cell) and place on the grid. `values` is by column, under None for cells."""

    rows: np.ndarray
    columns: np.ndarray | None
    values: dict[int | None, np.ndarray]
    grid: Grid
    notes: tuple[str, ...] = ()


def tabulate(source: PathLike, numbers: Numbers, roles: Roles, hints: Hints, *, has_siblings: bool) -> Table:
    sheet, ids = numbers.sheet, roles.ids
    entries = _cells(numbers, roles, roles.across, hints) if roles.across else _rows(numbers, roles, hints)
    groups, grid = ids.groups[entries.rows], entries.grid
    count = len(ids.names) * len(entries.values)
    if count * len(grid.index) > MAX_VALUES:
        raise ValueError(
            f"{count:,} series of {len(grid.index):,} times each exceed the limit of "
            f"{MAX_VALUES:,} values. Split the file, or pass --freq rows to take rows as they come."
        )
    series, empty = _name_series(numbers, roles, hints, entries)
    slot = {j: k for k, j in enumerate(entries.values)}

    def on_grid(values: dict[int | None, np.ndarray]) -> np.ndarray:
        block = np.full((len(slot), len(ids.names), len(grid.index)), np.nan)
        for j, column in values.items():
            block[slot[j], groups, grid.rows] = column
        return block

    def framed(block: np.ndarray) -> pd.DataFrame:
        picked = block[[slot[j] for _, j in series.values()], [group for group, _ in series.values()]]
        return pd.DataFrame(picked.T, index=grid.index, columns=pd.Index(list(series)), copy=False)

    bounds = None
    if pairs := _bounds(numbers, roles, entries):
        lower, upper = (entries.values | {j: ends[:, side] for j, ends in pairs.items()} for side in (0, 1))
        bounds = framed(on_grid(lower)), framed(on_grid(upper))
        exact = {j: np.where(limits.is_bounded(ends), np.nan, ends[:, 0]) for j, ends in pairs.items()}
        entries = entries._replace(values=entries.values | exact)
    block = on_grid(entries.values)
    notes = (*sheet.notes, roles.describe(sheet), *roles.notes, *ids.notes, *empty, *entries.notes, *grid.notes)
    notes += _flag_notes(numbers, roles) + _sentinel_warnings(numbers, entries, groups)
    if bounds and (wanted := np.stack(bounds, -1).reshape(-1, 2))[limits.is_bounded(wanted)].size:
        notes += (limits.note([wanted]),)
    origin = Origin(source, numbers, roles, entries.rows, entries.columns, grid.rows, groups, series, has_siblings)
    columns, names = [slot[j] for j in roles.covariates], pd.Index([sheet.names[j] for j in roles.covariates])
    exog = [pd.DataFrame(cells.T, grid.index, names) for cells in block[columns].swapaxes(0, 1) if columns]
    return Table(framed(block), grid.step, notes, origin, exog, bounds)


def _bounds(numbers: Numbers, roles: Roles, entries: _Entries) -> dict[int | None, limits.Pairs]:
    """The entries' lower and upper bounds for each column that has censored values, or under None if they are cells."""
    found = {j: bounds for j in roles.values if (bounds := bounds_of(numbers, j, roles.limits)) is not None}
    if entries.columns is None or not found:
        return {j: bounds[entries.rows] for j, bounds in found.items()}
    pairs = limits.paired(entries.values[None])
    for j, bounds in found.items():
        pairs[entries.columns == j] = bounds[entries.rows[entries.columns == j]]
    return {None: pairs}


def _rows(numbers: Numbers, roles: Roles, hints: Hints) -> _Entries:
    sheet, notes = numbers.sheet, ()
    values = {j: numbers.values(j) for j in (*roles.values, *roles.covariates)}
    labels = None if roles.times is None else roles.times.labels
    rows = np.arange(len(sheet))
    if labels is not None and hints.freq != "rows":
        labels, notes = rounds.align(labels, roles.ids.groups, hints.freq)
        blank = np.logical_and.reduce([np.isnan(column) & (numbers.sides(j) == 0) for j, column in values.items()])
        events = find_events(labels, roles.ids.groups, blank, _remarked(numbers, roles, blank))
        if events.any():
            rows, labels = rows[~events], labels[~events]
            count, first = events.sum(), sheet.row_numbers[events][0]
            what = "row that holds no reading and lies" if count == 1 else "rows that hold no reading and lie"
            notes += (f"Ignored {count:,} {what} between the readings' times, as events; see row {first}.",)
    ids, values = roles.ids._replace(groups=roles.ids.groups[rows]), {j: column[rows] for j, column in values.items()}
    sides = [numbers.sides(j)[rows] for j in values if numbers.has_bounds(j)]
    grid = placement.place(labels, hints.freq, sheet.row_numbers[rows], ids, [*values.values(), *sides])
    if hints.newest_first and not has_order(roles.times):
        grid = placement.reverse(grid, ids.groups)
    return _Entries(rows, None, {**values}, grid, notes)


def _remarked(numbers: Numbers, roles: Roles, blank: np.ndarray) -> np.ndarray:
    """Which of the blank rows have text in a column that is mostly without."""
    remarked, rows = np.zeros(len(blank), bool), np.flatnonzero(blank)
    for j in roles.left_out:
        if numbers.kind(j) is Kind.TEXT and 2 * numbers.counts[j][Kind.GAP] > len(blank):
            column = numbers.sheet.columns[j]
            remarked[rows] |= np.array([kind(column[i]) is not Kind.GAP for i in rows.tolist()], bool)
    return remarked


def _cells(numbers: Numbers, roles: Roles, across: Across, hints: Hints) -> _Entries:
    sheet = numbers.sheet
    values = np.stack([numbers.values(j) for j in across.columns], axis=1)
    if across.rows is None:
        try:
            grid = placement.place_wide(pd.Index(across.header), hints.freq, np.array(across.columns) + 1)
        except ValueError as error:
            raise ValueError(f"In the header: {_of_columns(str(error))}") from None
        rows, places = np.divmod(np.arange(values.size), len(across.columns))
        grid = replace(grid, rows=grid.rows[places], notes=tuple(map(_of_columns, grid.notes)))
    else:
        stamps = cell_times(across.rows, np.asarray(across.header))
        unreal = np.isnat(stamps) & ~np.isnan(values)
        # One number throughout, such as -9999, only pads the short months.
        if len(np.unique(values[unreal])) > 1:
            i, k = np.argwhere(unreal)[0]
            raise ValueError(
                f"{sheet.where(i, across.columns[k])} has a value for a day that its month lacks. Remove it, or "
                "pass --down if the columns are not days."
            )
        order = np.argsort(stamps, axis=None, kind="stable")[: np.sum(~np.isnat(stamps))]
        rows, places = np.divmod(order, len(across.columns))
        labels = pd.DatetimeIndex(stamps[rows, places], name="date")
        ids = roles.ids._replace(groups=roles.ids.groups[rows])
        grid = placement.place(labels, hints.freq, sheet.row_numbers[rows], ids, [values[rows, places]])
        grid = replace(grid, notes=tuple(note.replace("absent row", "absent time") for note in grid.notes))
    return _Entries(rows, np.array(across.columns)[places], {None: values[rows, places]}, grid)


def _of_columns(text: str) -> str:
    """Reword what the grid says of rows, for times that are columns."""
    return re.sub(r"(?<!freq )(?<!freq=.)\b([Rr])ow(?=s?\b)", lambda row: "Column" if row[1] == "R" else "column", text)


def _name_series(
    numbers: Numbers, roles: Roles, hints: Hints, entries: _Entries
) -> tuple[dict[str, tuple[int, int | None]], tuple[str, ...]]:
    """The wanted series, and a note on any rows of a table across the header that are left out as empty."""
    sheet, ids, notes = numbers.sheet, roles.ids.names, ()
    groups = {canonical(name): group for group, name in enumerate(ids)}
    wanted = [name for name in hints.columns if sheet.find(name) is None]
    if unknown := [name for name in wanted if canonical(name) not in groups]:
        kinds = f"a column ({listing(sheet.names)}) nor an id ({listing(ids)})"
        raise ValueError(f"--column {quote(unknown[0])} is neither {kinds}.")
    chosen = [groups[canonical(name)] for name in wanted] or list(range(len(ids)))
    if roles.across and not wanted:
        seen = np.bincount(roles.ids.groups[entries.rows], ~np.isnan(entries.values[None]))
        chosen = np.flatnonzero(seen).tolist() or chosen
        if len(chosen) < len(ids):
            notes = (f"Left out as empty: {listing([ids[group] for group in np.flatnonzero(seen == 0)])}.",)

    columns = [j for j in entries.values if j not in roles.covariates]

    def name(group: int, j: int | None) -> str:
        column = "value" if j is None else sheet.names[j]
        return column if not ids[group] else ids[group] if len(columns) == 1 else f"{ids[group]}:{column}"

    return {name(group, j): (group, j) for group in chosen for j in columns}, notes


def _flag_notes(numbers: Numbers, roles: Roles) -> tuple[str, ...]:
    flagged = [numbers.flagged(j) for j in roles.values]
    if not (count := sum(counts.total() for counts in flagged)):
        return ()
    flags = list(dict.fromkeys(flag for counts in flagged for flag in counts))
    return (f"Kept {count:,} {'value' if count == 1 else 'values'} flagged with {listing(flags)} as observed.",)


def _sentinel_warnings(numbers: Numbers, entries: _Entries, groups: np.ndarray) -> tuple[str, ...]:
    """One warning for each suspicious number, however many series hold it."""
    parts = [np.arange(len(groups))]
    if 0 < groups.max() < _FEW_IDS:
        parts += members(groups)
    first: dict[str, str] = {}
    for j, values in entries.values.items():
        for part in parts:
            for sentinel in likely_sentinels(values[part]):
                k = int(part[(values[part] == sentinel).argmax()])
                column = j if entries.columns is None else entries.columns[k]
                first.setdefault(repr(sentinel).removesuffix(".0"), numbers.sheet.where(entries.rows[k], column or 0))
    text = "{1} holds {0}, far from the other values. If it marks a gap, pass --na={0}."
    return tuple(Caution(text.format(*finding)) for finding in list(first.items())[:10])
