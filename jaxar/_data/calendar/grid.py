"""Put labelled rows in time order on a regular grid, and continue the grid."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxar._data.calendar import clocks, codes, dates, lattice, numeric, steps
from jaxar._data.calendar.lattice import AS_THEY_COME, Rows, Spacing

_REVERSED = "The rows run from newest to oldest, so they were reversed."
_SORTED = "The rows are not in time order, so they were sorted."
_CLOCK_CHANGE = "The times skip or repeat an hour just when daylight saving does, so they count as local time."


@dataclass(frozen=True)
class Grid:
    """A regular time grid, and where the user's rows lie on it.

    Attributes:
        index: Every position's label, oldest first. The user's labels are kept exactly.
        rows: For each of the user's rows, its position in `index`.
        notes: Sentences that tell the user what was assumed or changed.
        step: The spacing, for `continue_index`: "rows", a number such as "1/12", or a step of dates such as
            "15min", "B", "W-FRI" or "3MS".
    """

    index: pd.Index
    rows: np.ndarray
    notes: tuple[str, ...]
    step: str


def regularise(index: pd.Index, freq: str | float | None = None, *, row_numbers: np.ndarray | None = None) -> Grid:
    """Find the regular grid that the labels lie on, with the absent rows inserted.

    Args:
        index: Dates, periods, durations or numbers, in any order. Other labels are taken as they come.
        freq: Overrides the spacing: a pandas offset alias, a number for numeric times, or "rows".
        row_numbers: What messages call each row. By default rows count from 1.

    Raises:
        ValueError: If a time is missing, repeated or off the grid, or the grid would be too long.
    """
    freq = None if freq is None else str(freq).strip()
    if isinstance(index, pd.RangeIndex) and index.step > 0 and freq is None:
        return Grid(index, np.arange(len(index)), (), str(index.step))
    times = _native(index)
    if freq == "rows" or not len(index):
        return _as_they_come(index, times)
    if not _is_numeric(times) and not _is_dated(times):
        if freq is not None:
            raise ValueError(f"freq {freq!r} needs rows labelled with dates or numbers, and these are not.")
        return _as_they_come(index, times)
    if freq is None and index.name is None and _is_rearranged_default(times):
        note = "The index holds row numbers out of order, so the rows are taken as they come."
        return Grid(index, np.arange(len(index)), (note,), "rows")

    rows = Rows(index, np.arange(1, len(index) + 1) if row_numbers is None else row_numbers)
    absent = ~np.isfinite(times.to_numpy(float)) if _is_numeric(times) else times.isna()
    if absent.any():
        raise ValueError(
            f"Row {rows.numbers[absent.argmax()]} has no time. Give it one or remove the row, or {AS_THEY_COME}."
        )
    grid = _place(times, freq, rows)
    if len(grid.index) == len(index):
        in_order = (np.diff(grid.rows) > 0).all()
        return replace(grid, index=index if in_order else index[np.argsort(grid.rows)])
    labels = grid.index.astype(index.dtype) if isinstance(index.dtype, pd.ArrowDtype) else grid.index
    return replace(grid, index=labels.rename(index.name))


def continue_index(index: pd.Index, step: str, n: int) -> pd.Index:
    """The `n` labels that follow a grid's index. Labels that have no sequel are followed by positions."""
    times = _native(index)
    if step == "rows" or not len(index):
        first = int(times.to_numpy().max()) + 1 if len(index) and times.dtype.kind in "iu" else len(index)
        return pd.RangeIndex(first, first + n)
    if n == 0:
        return index[:0]
    if _is_numeric(times) and numeric.parse_step(step) is None and (coded := codes.decode(times)) is not None:
        return codes.encode(continue_index(coded, step, n), times).rename(index.name)
    return _advance(times, np.full(n, len(times) - 1), np.arange(1, n + 1), step).rename(index.name)


def _place(times: pd.Index, freq: str | None, rows: Rows) -> Grid:
    """Undo any disguise of the times, and grid them."""
    if _is_numeric(times):
        if (freq is None or numeric.parse_step(freq) is None) and (coded := codes.decode(times)) is not None:
            grid = _place(coded, freq, rows)
            return replace(grid, index=codes.encode(grid.index, times))
    elif isinstance(times, pd.DatetimeIndex) and times.tz is None and len(times) > 2:
        direction = 1 if times.values[0] <= times.values[-1] else -1
        if (zoned := clocks.find_zone(times[::direction])) is not None:
            grid = _sort_and_fill(zoned[::direction], freq, rows)
            naive = pd.DatetimeIndex(grid.index).tz_localize(None)
            return replace(grid, index=naive, notes=(_CLOCK_CHANGE, *grid.notes))
    return _sort_and_fill(times, freq, rows)


def _sort_and_fill(times: pd.Index, freq: str | None, rows: Rows) -> Grid:
    clock = clocks.read(times)
    keys = times.to_numpy() if clock is None else clock.elapsed
    order = np.argsort(keys, kind="stable")
    notes = ()
    if (np.diff(order) < 0).any():
        notes = (_REVERSED if (np.diff(order) < 0).all() else _SORTED,)
        times, rows, keys = times[order], rows.take(order), keys[order]
        clock = clock and clocks.Clock(clock.wall[order], keys)
    if (repeated := keys[1:] == keys[:-1]).any():
        i = int(repeated.argmax())
        raise ValueError(
            f"The time in {rows.name(i + 1)} repeats that of row {rows.numbers[i]}. Remove or combine "
            f"repeated rows, or separate them if they belong to different series, or {AS_THEY_COME}."
        )

    spacing = numeric.find_spacing(keys, freq, rows) if clock is None else _date_spacing(times, clock, freq, rows)
    size = int(spacing.positions[-1]) + 1
    lattice.check_size(size, rows)
    notes += spacing.notes
    if size > len(times):
        times = _insert_holes(times, spacing)
        notes += (_holes_note(spacing, rows),)
    positions = np.empty_like(spacing.positions)
    positions[order] = spacing.positions
    return Grid(times, positions, notes, spacing.step)


def _date_spacing(times: pd.Index, clock: clocks.Clock, freq: str | None, rows: Rows) -> Spacing:
    if freq is not None:
        return dates.impose_spacing(clock, freq, rows)
    declared = getattr(times, "freq", None) if isinstance(times, pd.DatetimeIndex) else None
    # Calendars that cannot be told from the dates, such as business hours, are taken on the index's word.
    if declared is not None and re.fullmatch(r"\d*(c?bh|SM[SE]|L?WOM|RE|REQ)(-.*)?", declared.freqstr):
        return Spacing(np.arange(len(times)), declared.freqstr)
    if len(times) < 2:
        return Spacing(np.arange(len(times)), "rows")
    if isinstance(times, pd.TimedeltaIndex):
        return dates.infer_durations(clock, rows)
    return dates.infer_spacing(clock, rows)


def _insert_holes(times: pd.Index, spacing: Spacing) -> pd.Index:
    present = np.zeros(spacing.positions[-1] + 1, bool)
    present[spacing.positions] = True
    holes = np.flatnonzero(~present)
    source = np.cumsum(present) - 1
    inserted = _advance(times, source[holes], holes - spacing.positions[source[holes]], spacing.step)
    source[holes] = len(times) + np.arange(len(holes))
    if times.dtype == object:
        return pd.Index(np.concatenate([times, inserted.astype(object)])[source], dtype=object)
    return times.append(inserted)[source]


def _advance(times: pd.Index, start: np.ndarray, counts: np.ndarray, step: str) -> pd.Index:
    """The labels `counts` steps after those at the positions `start`."""
    labels = times[start]
    if (clock := clocks.read(labels)) is not None:
        return steps.advance(labels, clock, counts, step)
    if not _is_numeric(times) or (size := numeric.parse_step(step)) is None:
        raise ValueError(f"Labels of type {times.dtype} cannot be continued in steps of {step!r}.")
    return numeric.advance(labels, counts, size, like=times)


def _holes_note(spacing: Spacing, rows: Rows) -> str:
    lengths = np.diff(spacing.positions) - 1
    total, longest = int(lengths.sum()), int(lengths.argmax())
    after = lattice.show(rows.labels[longest])
    if total == 1:
        return f"Inserted 1 absent row as a gap, after {after} (step {spacing.step})."
    return (
        f"Inserted {total:,} absent rows as gaps (step {spacing.step}); the longest run, of "
        f"{lengths[longest]:,}, follows {after}."
    )


def _as_they_come(index: pd.Index, times: pd.Index) -> Grid:
    """Consecutive rows. Only dates are certain enough of their direction to be turned round."""
    positions = np.arange(len(index))
    if len(index) < 2 or not times.is_monotonic_decreasing or times[0] == times[-1]:
        return Grid(index, positions, (), "rows")
    if _is_dated(times):
        return Grid(index[::-1], positions[::-1].copy(), (_REVERSED,), "rows")
    note = "The labels decrease, but the rows are taken as they come: the first counts as the oldest."
    like_times = _is_numeric(times) or re.match(r"\d{4}-\d\d", str(times[0]))
    return Grid(index, positions, (note,) if like_times else (), "rows")


def _native(index: pd.Index) -> pd.Index:
    """The labels in NumPy's types, whichever way pandas stores them."""
    if isinstance(index, pd.MultiIndex | pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if pd.api.types.is_numeric_dtype(index.dtype) and index.dtype.kind != "b":
        return pd.Index(index.to_numpy(float, na_value=np.nan) if index.hasnans else index.to_numpy())
    if isinstance(index.dtype, pd.StringDtype):
        return index
    return pd.Index(index.tolist(), tupleize_cols=False)


def _is_numeric(times: pd.Index) -> bool:
    return times.dtype.kind in "iuf"


def _is_dated(times: pd.Index) -> bool:
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    return times.dtype == object and times.dropna().inferred_type in ("date", "datetime")


def _is_rearranged_default(times: pd.Index) -> bool:
    """Whether these are pandas' own row numbers after `sort_values` or `[::-1]`, which sorting would undo."""
    if times.dtype.kind not in "iu" or times.is_monotonic_increasing:
        return False
    return times.is_unique and times.to_numpy().min() == 0
