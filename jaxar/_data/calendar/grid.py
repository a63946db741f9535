"""Put labelled rows in time order on a regular grid, and continue the grid."""

import datetime as dt
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxar._data.calendar import clocks, codes, inference, labels, lattice, numeric, offsets, placing, steps, strays
from jaxar._data.calendar.lattice import RowNames, Spacing
from jaxar._data.calendar.placing import Grid
from jaxar._data.calendar.repeating import Calendar

Freq = str | float | offsets.Offset | dt.timedelta | None


def regularise(index: pd.Index, freq: Freq = None, *, row_numbers: np.ndarray | None = None) -> Grid:
    """Find the regular grid that the labels lie on, with the absent rows inserted.

    Args:
        index: Dates (also as text), periods, durations or numbers, in any order. Other labels are taken as they come.
        freq: Overrides the spacing: a pandas offset or its alias, a grid's step, a number for numeric times, or
            "rows". "trust", alone or after a comma, accepts times that lie far from the rest.
        row_numbers: What messages call each row. By default rows count from 1.

    Raises:
        ValueError: If a time is missing, repeated, mistyped or off the grid, or the grid would be too long.
    """
    step, trusted = read_freq(freq)
    if isinstance(index, pd.RangeIndex) and index.step > 0 and step is None:
        return Grid(index, np.arange(len(index)), (), str(index.step))
    if step == "rows" or not len(index):
        return _as_they_come(index)
    timeline = labels.decode(index, coded=step is None or numeric.parse_step(step) is None, row_numbers=row_numbers)
    times = timeline.times
    if not labels.is_numeric(times) and not labels.is_dated(times):
        if step is not None:
            raise ValueError(f"freq {step!r} needs rows labelled with dates or numbers, and these are not.")
        return _as_they_come(index)
    if step is None and index.name is None and _is_rearranged_default(times):
        note = "The index holds row numbers out of order, so the rows are taken as they come."
        return Grid(index, np.arange(len(index)), (note,), "rows")

    numbers = np.arange(1, len(index) + 1) if row_numbers is None else row_numbers
    ordered = placing.sort(timeline, RowNames(index, numbers))
    times, rows = ordered.timeline.times, ordered.rows
    clock = clocks.read(times)
    keys = times.to_numpy() if clock is None else clock.elapsed
    if not trusted:
        strays.refuse_strays(keys, ordered.order, rows, step)
    if clock is None:
        spacing = numeric.find_spacing(keys, step, rows)
    else:
        spacing = _space_dates(index, clock, step, rows, dated=not isinstance(times, pd.TimedeltaIndex))
    # Numbers without a name are pandas' own, of which the user may have kept any.
    if step is None and (clock is not None or index.name is not None):
        lattice.check_interval(keys, spacing, rows)
        if clock is None and codes.count_hours(keys):
            way_out = f"Write them as 9:59 and 10:00, or set freq to {spacing.step} if they are plain numbers."
            raise ValueError(f"The times in {index.name!r} seem to be clock times such as 959 and 1000. {way_out}")
    return placing.place(ordered, spacing)


def continue_index(index: pd.Index, step: str, n: int) -> pd.Index:
    """The `n` labels that follow a grid's index. Labels that have no sequel are followed by positions."""
    if step == "rows" or not len(index):
        times = labels.native(index)
        first = int(times.to_numpy().max()) + 1 if len(index) and times.dtype.kind in "iu" else len(index)
        return pd.RangeIndex(first, first + n)
    if n == 0:
        return index[:0]
    size = numeric.parse_step(step)
    times, spell = labels.decode(index, coded=size is None)
    last = np.full(n, len(times) - 1)
    if (clock := clocks.read(times[-1:])) is not None:
        later = clocks.write(Calendar.parse(step).following(clock, n), times[last])
    elif size is not None and labels.is_numeric(times):
        later = numeric.advance(times[last], np.arange(1, n + 1), size, like=times)
    else:
        raise ValueError(f"Labels of type {times.dtype} cannot be continued in steps of {step!r}.")
    return labels.like(spell(later, last), index)


def read_freq(freq: Freq) -> tuple[str | None, bool]:
    """The step that the user names, if any, and whether times far from the rest are to be trusted."""
    if isinstance(freq, dt.timedelta):
        freq = pd.tseries.frequencies.to_offset(freq)
    if isinstance(freq, offsets.Offset):
        return offsets.spell(freq), False
    if found := re.fullmatch(rf"(?:(.*),)?\s*{strays.TRUST}", str(freq).strip()):
        return found[1] and found[1].strip(), True
    return None if freq is None else str(freq).strip(), False


def _space_dates(index: pd.Index, clock: clocks.Clock, step: str | None, rows: RowNames, *, dated: bool) -> Spacing:
    # The freq of periods is their length, and says nothing of their spacing.
    offset = index.freq if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    if offset is not None and step in (None, offset.freqstr):
        with suppress(ValueError):
            return Calendar(offsets.spell(offset if offset.n > 0 else -offset)).place(clock, rows)
    if step is not None:
        # Whoever names a step has no holidays in mind.
        zone = clocks.daily_zone(clock) if dated and not steps.duration(step) else ""
        return (Calendar.parse(step) if ";" in step else Calendar(step, zone=zone)).place(clock, rows)
    if len(index) < 2:
        return Spacing(np.arange(len(index)), "rows")
    return inference.infer(clock, rows, dated=dated)


def _as_they_come(index: pd.Index) -> Grid:
    """The grid of consecutive rows. Only dates are certain enough of their direction to be turned round."""
    positions, times = np.arange(len(index)), labels.native(index)
    with suppress(ValueError):
        times = labels.decode(times, coded=False).times
    if len(index) < 2 or not times.is_monotonic_decreasing or times[0] == times[-1]:
        return Grid(index, positions, (), "rows")
    if labels.is_dated(times):
        return Grid(index[::-1], positions[::-1].copy(), (placing.REVERSED,), "rows")
    note = "The labels decrease, but the rows are taken as they come: the first counts as the oldest."
    timely = labels.is_numeric(times) or re.search(r"(19|20)\d\d", str(times[0]))
    return Grid(index, positions, (note,) if timely else (), "rows")


def _is_rearranged_default(times: pd.Index) -> bool:
    """Whether the labels are pandas' own row numbers after `sort_values` or `[::-1]`, which sorting would undo."""
    if times.dtype.kind not in "iu" or times.is_monotonic_increasing:
        return False
    return times.is_unique and times.to_numpy().min() == 0
