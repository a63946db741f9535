"""Put new rows on a grid that is already known."""

from dataclasses import replace
from datetime import tzinfo
from fractions import Fraction

import numpy as np
import pandas as pd

from jaxar._data.calendar import clocks, dates, jitter, labels, lattice, model_dates, numeric, placing, steps, strays
from jaxar._data.calendar.clocks import SECOND, Clock
from jaxar._data.calendar.grid import Freq, read_freq, regularise
from jaxar._data.calendar.labels import Timeline
from jaxar._data.calendar.lattice import RowNames, Spacing
from jaxar._data.calendar.placing import Grid
from jaxar._data.calendar.repeating import LONGEST_HOLIDAY, Calendar

# The last rows of the known grid, which show how closely its labels keep to their step.
_RECENT = 200
# New rows may lie far apart, so only a far longer hole than usual points to a mistyped time.
_FAR = 100_000
# Between two sets of data, more absent trading days than this are rather a hole than a holiday.
_HOLIDAY_BETWEEN = 2


def follow(known: pd.Index, step: str, index: pd.Index, freq: Freq = None) -> tuple[Grid, int]:
    """The grid of `index` as a sequel to the grid `known`, and the number of positions between the two.

    `freq` inserts rows as in `regularise` first, and "rows" takes them as consecutive from the first on.
    """
    named, trusted = read_freq(freq)
    if named is None and step == "rows" and (labels.holds_dates(known) or labels.is_numeric(known)):
        freq = "rows"
    if step == "rows" or index.equals(pd.RangeIndex(len(index))):
        return regularise(index, freq), 0
    if named is None:
        return place(known, step, index, trusted)
    alone = regularise(index, freq)
    if named == "rows":
        return alone, place(known, step, alone.index[:1], trusted)[1]
    grid, between = place(known, step, alone.index, trusted)
    return replace(grid, rows=grid.rows[alone.rows], notes=alone.notes + grid.notes), between


def place(known: pd.Index, step: str, index: pd.Index, trusted: bool, later: bool = True) -> tuple[Grid, int]:
    """The grid of `index` at the step of `known`. Rows that are not `later` may start at any time."""
    past, timeline = _decode(known, index, coded=numeric.parse_step(step) is None)
    if not labels.is_numeric(timeline.times) and not labels.is_dated(timeline.times):
        raise _does_not_follow(known, index)
    past, numbers = past[-_RECENT:], np.arange(1, len(index) + 1)
    ordered = placing.sort(_in_zone_of(past, timeline), RowNames(index, numbers))
    times, rows = ordered.timeline.times, ordered.rows
    old, new = _clocks(past, times)
    if (old is None) != (new is None):
        raise _does_not_follow(known, rows.labels)
    clock = old and new and Clock(np.r_[old.wall, new.wall], np.r_[old.elapsed, new.elapsed])
    keys = np.r_[past, times] if clock is None else clock.elapsed
    if later and keys[len(past)] <= keys[len(past) - 1]:
        raise _does_not_follow(known, rows.labels)

    both = known[-len(past) :].astype(object).append(rows.labels.astype(object))
    names = RowNames(both, np.r_[np.zeros(len(past), int), rows.numbers])
    if not trusted:
        first = 0 if later else len(past)
        order = np.r_[-len(past) : 0, ordered.order][first:]
        strays.refuse_strays(keys[first:], order, names if later else rows, None, _FAR)
    tail = np.arange(len(past) - later, len(keys))
    try:
        if clock is None:
            spacing = _space_numbers(keys[tail], step, names.take(tail))
        else:
            spacing = _space_dates(clock, len(past), tail, Calendar.parse(step), names)
    except lattice.IrregularError as error:
        raise ValueError(
            f"The time in {names.name(tail[error.row])} of the new data does not follow on the grid of the fit (step "
            f"{lattice.brief(step)}). Correct the time, or pass the values without their labels to take them as the "
            "next steps."
        ) from None
    if not later:
        return placing.place(ordered, spacing), 0
    between, absent = int(spacing.positions[1]) - 1, spacing.absent
    absent = absent and absent._replace(times=absent.times[between:])
    spacing = spacing._replace(positions=spacing.positions[1:] - spacing.positions[1], absent=absent)
    return placing.place(ordered, spacing), between


def in_zone_of(known: pd.Index, index: pd.Index) -> pd.Index:
    """The same instants as `index`, labelled in the time zone of `known`."""
    if index is known or not (labels.holds_dates(known) and labels.holds_dates(index)):
        return index
    past, (times, _) = _decode(known, index, coded=False)
    if len(zones := _zones(past)) > 1:
        if not {time.utcoffset() for time in times} <= {time.utcoffset() for time in past}:
            raise ValueError(f"The fitted times have several offsets from UTC, and not that of {times[0]}. Use theirs.")
    elif zones != _zones(times):
        moved = pd.DatetimeIndex(pd.to_datetime(times, utc=True)).tz_convert(*zones)
        spelled = labels.decode(known).spell(moved, np.full(len(index), len(known) - 1))
        return labels.like(spelled, known.rename(index.name))
    return index


def _zones(times: pd.Index) -> set[tzinfo | None]:
    return {getattr(time, "tzinfo", None) for time in (times if times.dtype == object else times[:1])}


def _decode(known: pd.Index, index: pd.Index, *, coded: bool) -> tuple[pd.Index, Timeline]:
    """The times of the known labels and of the new ones, whose doubts (such as day or month first) the known settle."""
    old, new = labels.native(known), labels.native(index)
    if (calendar := model_dates.calendar_of(old)) != (other := model_dates.calendar_of(new)):
        raise ValueError(f"The fit's model calendar is {calendar or 'none'}, and the new data's {other or 'none'}.")
    if calendar or all(map(labels.is_numeric, (old, new))) or all(map(labels.spells_dates, (old, new))):
        numbers = np.r_[np.zeros(len(old), int), 1 : len(new) + 1]
        times, spell = labels.decode(old.append(new), coded=coded, row_numbers=numbers)
        past, timeline = times[: len(old)], Timeline(times[len(old) :], lambda at, like: spell(at, like + len(old)))
    else:
        past, timeline = labels.decode(old, coded=coded).times, labels.decode(new, coded=coded)
    zoned = _zones(past) != {None}
    if labels.is_dated(past) and labels.is_dated(timeline.times) and zoned != (_zones(timeline.times) != {None}):
        having, lacking = ("fitted", "new") if zoned else ("new", "fitted")
        raise ValueError(f"The {having} times have a time zone, and the {lacking} ones have none. Make them alike.")
    return past, timeline


def _in_zone_of(past: pd.Index, timeline: Timeline) -> Timeline:
    new, spell = timeline
    if isinstance(past, pd.DatetimeIndex) and isinstance(new, pd.DatetimeIndex) and past.tz and new.tz:
        return Timeline(new.tz_convert(past.tz), lambda at, like: spell(pd.DatetimeIndex(at).tz_convert(new.tz), like))
    return timeline


def _clocks(past: pd.Index, times: pd.Index) -> tuple[Clock | None, Clock | None]:
    """The clocks of the known times and the new. If the new show a zone's clock changes, both are put in that zone."""
    if getattr(times[0], "tzinfo", None) and isinstance(past, pd.DatetimeIndex) and past.tz is None:
        past = past.tz_localize(times[0].tzinfo, ambiguous=np.zeros(len(past), bool), nonexistent="shift_forward")
    return clocks.read(past), clocks.read(times)


def _space_numbers(times: np.ndarray, step: str, rows: RowNames) -> Spacing:
    spacing = numeric.find_spacing(times, step, rows)
    misses = np.abs(np.diff(times) / float(Fraction(step)) - np.diff(spacing.positions))
    if (off := misses > 1.5 * numeric.TOLERANCE).any():
        raise rows.off_grid(int(off.argmax()) + 1, step)
    return spacing


def _space_dates(clock: Clock, known: int, tail: np.ndarray, calendar: Calendar, rows: RowNames) -> Spacing:
    """The spacing of the rows in `tail`, which may be no further off the grid than is usual in the first `known`."""
    head = np.arange(known)
    calendar = replace(calendar, nearest=calendar.nearest or jitter.find_unit(clock.take(head), exact=True) or "")
    new, new_rows = clock.take(tail), rows.take(tail)
    spacing = calendar.place(new, new_rows, _HOLIDAY_BETWEEN if tail[0] < known else LONGEST_HOLIDAY)
    misses = _misses(new, calendar, new_rows)
    length = steps.duration(calendar.step)
    allowed = 3600.0 if length is None else 2 * jitter.tolerance(float(length / SECOND))
    if (misses > allowed).any():
        allowed = max(allowed, 2 * _misses(clock.take(head), calendar, rows.take(head)).max(initial=0))
    off = misses > allowed
    # Holidays move the odd weekly or monthly row by a few days.
    movable = steps.MONTHS.fullmatch(calendar.step) or steps.WEEKS.fullmatch(calendar.step)
    if off.any() and not (movable and misses.max() <= 4 * 86_400 and off.sum() <= max(1, 0.3 * len(off))):
        raise new_rows.off_grid(int(off.argmax()) + 1, calendar.step)
    return spacing


def _misses(clock: Clock, calendar: Calendar, rows: RowNames) -> np.ndarray:
    """The seconds by which each row lies off the place that the row before it leads to."""
    clock = calendar.read(clock)
    if len(clock.wall) < 2:
        return np.zeros(0)
    positions = dates.impose_spacing(clock, calendar.step, rows, extra_rows=1.0).positions
    led = steps.advance(clock.take(np.arange(len(positions) - 1)), np.diff(positions), calendar.step)
    misses = np.abs((clock.elapsed if led.elapsed else clock.wall)[1:] - led.times) / SECOND
    # The odd Saturday session is on no step.
    return misses % 86_400 if calendar.step in steps.TRADING_WEEKS else misses


def _does_not_follow(known: pd.Index, new: pd.Index) -> ValueError:
    return ValueError(f"the new data starts at {new[0]}, which does not follow the fitted data's last row, {known[-1]}")
