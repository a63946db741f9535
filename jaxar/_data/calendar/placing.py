"""Sort rows by their times, and insert those that their spacing shows to be absent."""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._data.calendar import clocks, labels, lattice, numeric, steps
from jaxar._data.calendar.labels import Timeline
from jaxar._data.calendar.lattice import AS_THEY_COME, RowNames, Spacing
from jaxar._data.calendar.repeating import Calendar

REVERSED = "The rows run from newest to oldest, so they were reversed."
_SORTED = "The rows are not in time order, so they were sorted."
_CLOCK_CHANGE = "The times skip or repeat an hour just when daylight saving does, so they count as local time."


@dataclass(frozen=True)
class Grid:
    """A regular time grid, and where the user's rows lie on it."""

    index: pd.Index
    """Every position's label, oldest first. The user's labels are kept exactly."""
    rows: np.ndarray
    """For each of the user's rows, its position in `index`."""
    notes: tuple[str, ...]
    """Sentences that tell the user what was assumed or changed."""
    step: str
    """The spacing, for `continue_index`: "rows", a number such as "1/12", or a `Calendar` such as "15min"."""


class Sorted(NamedTuple):
    """The user's rows, oldest first. `order` is the place that each had before."""

    timeline: Timeline
    rows: RowNames
    order: np.ndarray
    notes: tuple[str, ...]


def sort(timeline: Timeline, rows: RowNames) -> Sorted:
    """The rows in time order. Raises ValueError if a time is missing or repeated."""
    times = timeline.times
    absent = ~np.isfinite(times.to_numpy(float)) if labels.is_numeric(times) else times.isna()
    if absent.any():
        raise ValueError(f"Row {rows.numbers[absent][0]} has no time. Give it one or remove it, or {AS_THEY_COME}.")
    (times, spell), notes = _with_clock_changes(timeline)
    clock = clocks.read(times)
    keys = times.to_numpy() if clock is None else clock.elapsed
    order = np.argsort(keys, kind="stable")
    if (repeated := keys[order[1:]] == keys[order[:-1]]).any():
        first, second = order[repeated.argmax() :][:2]
        raise ValueError(
            f"The time in {rows.name(second)} repeats that of row {rows.numbers[first]}. Remove or combine "
            f"repeated rows, or separate them if they belong to different series, or {AS_THEY_COME}."
        )
    if (backwards := np.diff(order) < 0).any():
        falls = np.flatnonzero(keys[1:] < keys[:-1])
        # Sorting would put a midnight that closes its date a whole day early.
        if clock and 3 * len(falls) < len(keys) and (clock.wall[falls + 1] == clock.wall[falls].astype("M8[D]")).all():
            text = f"The midnight in {rows.name(falls[0] + 1)} follows the other rows of its date."
            raise ValueError(f"{text} If it ends that day, write 24:00 or the next date. Otherwise sort the rows.")
        notes += (REVERSED if backwards.all() else _SORTED,)
        times, rows = times[order], rows.take(order)
    return Sorted(Timeline(times, lambda new, like: spell(new, order[like])), rows, order, notes)


def place(ordered: Sorted, spacing: Spacing) -> Grid:
    """The grid on which the rows have this spacing."""
    (times, spell), rows, order, notes = ordered
    index, size = rows.labels, int(spacing.positions[-1]) + 1
    lattice.check_size(size, rows)
    notes += spacing.notes
    if size > len(times):
        after, counts = lattice.holes(spacing.positions)
        inserted = spell(_absent_times(times, spacing, after, counts), after)
        index = _merge(index, inserted, np.r_[spacing.positions, spacing.positions[after] + counts])
        notes += (_holes_note(spacing, rows),)
    positions = np.empty_like(spacing.positions)
    positions[order] = spacing.positions
    return Grid(index, positions, notes, spacing.step)


def _with_clock_changes(timeline: Timeline) -> tuple[Timeline, tuple[str, ...]]:
    times, spell = timeline
    if isinstance(times, pd.DatetimeIndex) and times.tz is None and len(times) > 2:
        direction = 1 if times.values[0] <= times.values[-1] else -1
        if (zoned := clocks.find_zone(times[::direction])) is not None:
            local = Timeline(zoned[::direction], lambda new, like: spell(pd.DatetimeIndex(new).tz_localize(None), like))
            return local, (_CLOCK_CHANGE,)
    return timeline, ()


def _absent_times(times: pd.Index, spacing: Spacing, after: np.ndarray, counts: np.ndarray) -> pd.Index:
    start = times[after]
    if spacing.absent is not None:
        return clocks.write(spacing.absent, start)
    if (clock := clocks.read(start)) is None:
        return numeric.advance(start, counts, Fraction(spacing.step), like=times)
    calendar = Calendar.parse(spacing.step)
    return clocks.write(steps.advance(calendar.read(clock), counts, calendar.step), start)


def _merge(index: pd.Index, inserted: pd.Index, positions: np.ndarray) -> pd.Index:
    present, source = labels.native(index), np.empty_like(positions)
    source[positions] = np.arange(len(positions))
    if present.dtype == object:
        return labels.like(pd.Index(np.concatenate([present, inserted.astype(object)])[source], dtype=object), index)
    return labels.like(present.append(inserted)[source], index)


def _holes_note(spacing: Spacing, rows: RowNames) -> str:
    lengths = np.diff(spacing.positions) - 1
    total, longest = int(lengths.sum()), int(lengths.argmax())
    after, step = lattice.show(rows.labels[longest]), lattice.brief(spacing.step)
    if total == 1:
        return f"Inserted 1 absent row as a gap, after {after} (step {step})."
    run = f"the longest run, of {lengths[longest]:,}, follows {after}"
    return f"Inserted {total:,} absent rows as gaps (step {step}); {run}."
