"""Which plain step increasing dates keep to: one that the user names, or the one that they show."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from jaxar._data.calendar import lattice, offsets, steps
from jaxar._data.calendar.clocks import HOUR, Clock
from jaxar._data.calendar.cycles import Slots, weekday
from jaxar._data.calendar.lattice import IrregularError, RowNames, Spacing

_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}


def infer_spacing(clock: Clock, rows: RowNames) -> Spacing:
    """The coarsest grid that fits the times: months before days, and days before elapsed time."""
    if _at_middles(clock.wall):
        positions, step = lattice.infer_steps(clock.wall.astype("M8[M]").astype(np.int64), rows)
        return Spacing(positions, steps.times(step, "M@middle"))
    if (days := _calendar_days(clock.wall)) is None:
        try:
            return infer_durations(clock, rows)
        except IrregularError:
            with suppress(IrregularError):
                spacing = infer_durations(Clock(clock.wall, clock.wall), rows)
                return spacing._replace(step=f"{spacing.step} local")
            raise
    if spacing := _by_months(days, rows, slack=0) or _by_trading_days(days, rows):
        return spacing
    positions, step = lattice.infer_steps(days.astype(np.int64), rows)
    if np.ptp(_time_of_day(clock.wall)) and not np.ptp(_time_of_day(clock.elapsed)):
        return infer_durations(clock, rows)
    return Spacing(positions, steps.times(step, "D") if step % 7 else _weekly(step // 7, days))


def infer_moved(clock: Clock, rows: RowNames) -> Spacing | None:
    """The grid of weekly or monthly rows, some of which holidays have moved by a few days."""
    days = _calendar_days(clock.wall)
    return None if days is None else _by_months(days, rows, slack=4) or _by_weeks(days, rows)


def infer_durations(clock: Clock, rows: RowNames) -> Spacing:
    """The grid of elapsed times, which know nothing of months and weekends."""
    ticks = clock.elapsed.astype(np.int64)
    if (stalled := np.diff(ticks) <= 0).any():
        raise rows.irregular(int(stalled.argmax()) + 1, "does not move the clock on")
    positions, step = lattice.infer_steps(ticks, rows)
    return Spacing(positions, steps.spell_duration(step * _nanoseconds(clock.elapsed)))


def impose_spacing(clock: Clock, freq: str, rows: RowNames, *, extra_rows: float = 0) -> Spacing:
    """The grid that the plain step `freq` names. It gives the length of a step; the rows give the day.

    `extra_rows` is the share of the rows that may fall on the weekend of a trading week.
    """
    days = clock.wall.astype("M8[D]")
    if freq in steps.TRADING_WEEKS:
        closed = ~np.is_busday(days, weekmask=steps.TRADING_WEEKS[freq])
        if closed[1 if extra_rows else 0 :].sum() > extra_rows * len(days):
            raise rows.off_grid(int(closed.argmax()), freq)
        ticks, size, step = _count_trading_days(days, freq), 1, freq
    elif "@" in freq and steps.MONTHS.fullmatch(freq):
        ticks, size, step = days.astype("M8[M]"), int(freq.partition("M")[0] or 1), freq
    elif slots := Slots.parse(freq):
        ticks, size, step = _on_path(slots.count_steps(clock.wall), freq, rows), 1, freq
    elif (offset := _parse_offset(freq.removesuffix(" local"))) == pd.offsets.BusinessDay():
        return impose_spacing(clock, "B", rows, extra_rows=extra_rows)
    else:
        ticks, size, step = _count_offsets(clock, offset, rows, local=freq.endswith(" local"))
    positions, notes = lattice.impose_steps(ticks.astype(np.int64), size, rows)
    return Spacing(positions, step, notes)


def trading_week(days: np.ndarray) -> str | None:
    """The step of the five-day week that distinct, increasing days keep to, if there is one."""
    if len(days) < 2 or np.diff(days.astype(np.int64)).min() > 1:
        return None
    for step, weekmask in steps.TRADING_WEEKS.items():
        open_ = np.is_busday(days, weekmask=weekmask)
        weekdays = int(np.busday_count(days[0], days[-1] + np.timedelta64(1, "D"), weekmask=weekmask))
        weekend_days = int(np.ptp(days.astype(np.int64))) + 1 - weekdays
        # Exchanges do open on the odd Saturday. The rarer weekend needs more evidence than one hole.
        if weekend_days >= (2 if step == "B" else 6) and np.sum(~open_) <= 0.05 * min(weekend_days, len(days)):
            return step
    return None


def _count_offsets(
    clock: Clock, offset: offsets.Offset, rows: RowNames, *, local: bool
) -> tuple[np.ndarray, float, str]:
    """The times in some unit, the length of a step in it, and the step's name."""
    days, name = clock.wall.astype("M8[D]"), offsets.spell(offset)
    if found := re.fullmatch(r"\d*(B?)([MQY])([SE])(-\w+)?", name):
        count = offset.n * _MONTHS_IN[found[2]]
        anchor = "M@middle" if _at_middles(clock.wall) else _anchor(days, f"{found[1]}M{found[3]}")[0]
        return days.astype("M8[M]"), count, steps.times(count, anchor)
    if re.fullmatch(r"\d*D", name):
        return days, offset.n, name
    if isinstance(offset, pd.offsets.Week):
        return days, 7 * offset.n, _weekly(offset.n, days)
    if isinstance(offset, pd.offsets.Tick):
        size = offset.nanos / _nanoseconds(clock.elapsed)
        if local or (len(days) > 1 and _divides(size, clock.wall) and not _divides(size, clock.elapsed)):
            return clock.wall, size, f"{name} local"
        return clock.elapsed, size, name
    return _on_path(offsets.count_steps(clock.wall, offset), name, rows), 1, name


def _on_path(numbers: np.ndarray, step: str, rows: RowNames) -> np.ndarray:
    if (numbers < 0).any():
        raise rows.off_grid(int(numbers.argmin()), step)
    return numbers


def _parse_offset(freq: str) -> offsets.Offset:
    with suppress(ValueError):
        if (offset := offsets.parse(freq)).n > 0:
            return offset
    raise ValueError(
        f"The times are dates or clock times, and freq {freq!r} is no spacing of those. Use a pandas offset "
        "alias such as 15min, h, D, B (weekdays), W, MS (months), QS or YS, or use rows."
    )


def _calendar_days(wall: np.ndarray) -> np.ndarray | None:
    """The dates of rows that share a time of day, give or take the hour of daylight saving."""
    time = _time_of_day(wall)
    distinct = pd.unique(time)
    if len(distinct) > 2:
        return None
    if len(distinct) == 2:
        earlier = distinct[np.isin((distinct + HOUR) % (24 * HOUR), distinct)]
        if not len(earlier):
            return None
        wall = np.where(time == earlier[0], wall + HOUR, wall)
    days = wall.astype("M8[D]")
    return days if np.diff(days.astype(np.int64)).all() else None


def _at_middles(wall: np.ndarray) -> bool:
    """Whether each time lies at the middle of a month of its own, or near it and at no fixed time of day."""
    months = wall.astype("M8[M]")
    slack = 48 * HOUR * bool(np.ptp(_time_of_day(wall)) > HOUR)
    return bool(np.diff(months).all() and np.abs(wall - steps.middles(months)).max() <= slack)


def _by_months(days: np.ndarray, rows: RowNames, *, slack: int) -> Spacing | None:
    months = days.astype("M8[M]").astype(np.int64)
    if not np.diff(months).all():
        return None
    anchor, furthest = _anchor(days)
    if furthest > slack:
        return None
    positions, step = lattice.infer_steps(months, rows)
    return Spacing(positions, steps.times(step, anchor))


def _anchor(days: np.ndarray, favourite: str = "MS") -> tuple[str, int]:
    """The rule for the day of the month that fits best, and its largest miss in days."""
    months = days.astype("M8[M]")
    day = (days - months).astype(np.int64) + 1
    anchors = [favourite, "MS", "ME", f"M@{day.max()}", "BMS", "BME", f"M@{np.bincount(day).argmax()}", "M@middle_day"]
    misses = np.abs([(days - steps.day_in_month(months, anchor)).astype(np.int64) for anchor in anchors])
    best = misses.sum(axis=1).argmin()
    return anchors[best], int(misses[best].max())


def _by_weeks(days: np.ndarray, rows: RowNames) -> Spacing | None:
    shift = (weekday(days) - _usual_weekday(days) + 3) % 7 - 3
    weeks = (days.astype(np.int64) - shift) // 7
    if np.abs(shift).max() > 2 or np.mean(shift != 0) > 0.2 or not np.diff(weeks).all():
        return None
    positions, step = lattice.infer_steps(weeks, rows)
    return Spacing(positions, _weekly(step, days))


def _by_trading_days(days: np.ndarray, rows: RowNames) -> Spacing | None:
    if (step := trading_week(days)) is None:
        return None
    positions = _count_trading_days(days, step)
    lattice.check_plausible(np.diff(positions), 1, rows)
    return Spacing(positions, step)


def _count_trading_days(days: np.ndarray, step: str) -> np.ndarray:
    """Each date's position in trading days from the first. A row on a weekend takes a position of its own."""
    between = np.busday_count(days[:-1] + np.timedelta64(1, "D"), days[1:], weekmask=steps.TRADING_WEEKS[step])
    return lattice.accumulate(np.where(days[1:] > days[:-1], between + 1, 0))


def _weekly(count: int, days: np.ndarray) -> str:
    return steps.times(count, f"W-{steps.WEEKDAYS[_usual_weekday(days)]}")


def _usual_weekday(days: np.ndarray) -> int:
    return int(np.bincount(weekday(days)).argmax())


def _time_of_day(times: np.ndarray) -> np.ndarray:
    return times - times.astype("M8[D]")


def _nanoseconds(times: np.ndarray) -> int:
    return 1 if np.datetime_data(times.dtype)[0] == "ns" else 1000


def _divides(size: float, times: np.ndarray) -> bool:
    distances = np.diff(times.astype(np.int64))
    return bool((distances > 0).all() and not (distances % size).any())
