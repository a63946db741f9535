"""Which grid increasing dates lie on: one that the user names, or the one that they show."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from jaxar._data.calendar import lattice, steps
from jaxar._data.calendar.clocks import HOUR, Clock
from jaxar._data.calendar.lattice import IrregularError, Rows, Spacing

# Aliases that pandas has retired and people still type.
_OLD_ALIASES = {"M": "ME", "BM": "BME", "Q": "QE", "BQ": "BQE", "Y": "YE", "A": "YE", "AS": "YS"}
_OLD_ALIASES |= {"H": "h", "T": "min", "S": "s", "L": "ms", "d": "D", "w": "W", "b": "B"}
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}


def infer_spacing(clock: Clock, rows: Rows) -> Spacing:
    """The coarsest description that fits: months before days, and days before elapsed time."""
    days = _calendar_days(clock.wall)
    if days is None:
        try:
            return _by_duration(clock.elapsed, rows)
        except IrregularError:
            with suppress(IrregularError):
                spacing = _by_duration(clock.wall, rows)
                return spacing._replace(step=f"{spacing.step} local")
            raise
    if spacing := _by_months(days, rows, slack=0) or _by_trading_days(days, rows):
        return spacing
    try:
        positions, step = lattice.infer_steps(days.astype(np.int64), rows)
    except IrregularError:
        # Holidays move a weekly or monthly observation by a few days.
        if spacing := _by_months(days, rows, slack=4) or _by_weeks(days, rows):
            return spacing
        raise
    if np.ptp(_time_of_day(clock.wall)) and not np.ptp(_time_of_day(clock.elapsed)):
        return _by_duration(clock.elapsed, rows)
    return Spacing(positions, steps.times(step, "D") if step % 7 else _weekly(step // 7, days))


def infer_durations(clock: Clock, rows: Rows) -> Spacing:
    """The grid of times since a start, which know nothing of months and weekends."""
    return _by_duration(clock.elapsed, rows)


def impose_spacing(clock: Clock, freq: str, rows: Rows) -> Spacing:
    """The grid that the alias `freq` names. It gives the length of a step; the rows give the day."""
    offset = _parse_alias(freq)
    days = clock.wall.astype("M8[D]")
    if found := re.fullmatch(r"B?([MQY])[SE](-\w+)?", offset.rule_code):
        count = offset.n * _MONTHS_IN[found[1]]
        ticks, size, step = days.astype("M8[M]"), count, steps.times(count, _anchor(days)[0])
    elif offset.rule_code == "D":
        ticks, size, step = days, offset.n, offset.freqstr
    elif isinstance(offset, offsets.Week):
        ticks, size, step = days, 7 * offset.n, _weekly(offset.n, days)
    elif offset.freqstr == "B":
        if not (open_ := np.is_busday(days)).all():
            raise _off_grid(int(open_.argmin()), freq, rows)
        ticks, size, step = np.busday_count(days[0], days), 1, "B"
    elif isinstance(offset, offsets.Tick):
        size = offset.nanos / _nanoseconds(clock.elapsed)
        if len(days) > 1 and _divides(size, clock.wall) and not _divides(size, clock.elapsed):
            ticks, step = clock.wall, f"{offset.freqstr} local"
        else:
            ticks, step = clock.elapsed, offset.freqstr
    else:
        ladder = pd.date_range(clock.wall[0], clock.wall[-1], freq=offset)
        ticks, size, step = ladder.get_indexer(pd.DatetimeIndex(clock.wall)), 1, offset.freqstr
        if (ticks < 0).any():
            raise _off_grid(int(ticks.argmin()), freq, rows)
    positions, notes = lattice.impose_steps(ticks.astype(np.int64), size, rows)
    return Spacing(positions, step, notes)


def _parse_alias(freq: str) -> offsets.BaseOffset:
    alias = re.sub(r"[A-Za-z]+", lambda word: _OLD_ALIASES.get(word[0], word[0]), freq, count=1)
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        if (offset := to_offset(alias)).n > 0:
            return offset
    raise ValueError(
        f"The times are dates or clock times, and freq {freq!r} is no spacing of those. Use a pandas offset "
        "alias such as 15min, h, D, B (weekdays), W, MS (months), QS or YS, or use rows."
    )


def _off_grid(i: int, freq: str, rows: Rows) -> ValueError:
    return ValueError(
        f"The time in {rows.name(i)} is not on the grid of freq {freq!r}. Correct the time, or name another "
        f"spacing, or {lattice.AS_THEY_COME}."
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


def _by_duration(times: np.ndarray, rows: Rows) -> Spacing:
    ticks = times.astype(np.int64)
    if (stalled := np.diff(ticks) <= 0).any():
        raise rows.irregular(int(stalled.argmax()), "does not move the clock on")
    positions, step = lattice.infer_steps(ticks, rows)
    nanos = step * _nanoseconds(times)
    units = {"h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}
    unit = next(unit for unit, size in units.items() if nanos % size == 0)
    return Spacing(positions, steps.times(nanos // units[unit], unit))


def _by_months(days: np.ndarray, rows: Rows, *, slack: int) -> Spacing | None:
    months = days.astype("M8[M]").astype(np.int64)
    if not np.diff(months).all():
        return None
    anchor, furthest = _anchor(days)
    if furthest > slack:
        return None
    positions, step = lattice.infer_steps(months, rows)
    return Spacing(positions, steps.times(step, anchor))


def _anchor(days: np.ndarray) -> tuple[str, int]:
    """The rule for the day of the month that fits best, and its largest miss in days."""
    months = days.astype("M8[M]")
    day = (days - months).astype(np.int64) + 1
    anchors = ["MS", "ME", f"M@{day.max()}", "BMS", "BME", f"M@{np.bincount(day).argmax()}"]
    misses = np.abs([(days - steps.day_in_month(months, anchor)).astype(np.int64) for anchor in anchors])
    best = misses.sum(axis=1).argmin()
    return anchors[best], int(misses[best].max())


def _by_weeks(days: np.ndarray, rows: Rows) -> Spacing | None:
    shift = (steps.weekday(days) - _usual_weekday(days) + 3) % 7 - 3
    weeks = (days.astype(np.int64) - shift) // 7
    if np.abs(shift).max() > 2 or np.mean(shift != 0) > 0.2 or not np.diff(weeks).all():
        return None
    positions, step = lattice.infer_steps(weeks, rows)
    return Spacing(positions, _weekly(step, days))


def _by_trading_days(days: np.ndarray, rows: Rows) -> Spacing | None:
    if np.diff(days.astype(np.int64)).min() > 1:
        return None
    for step, weekmask in steps.TRADING_WEEKS.items():
        open_ = np.is_busday(days, weekmask=weekmask)
        weekdays = int(np.busday_count(days[0], days[-1] + np.timedelta64(1, "D"), weekmask=weekmask))
        weekend_days = int(np.ptp(days.astype(np.int64))) + 1 - weekdays
        # Exchanges do open on the odd Saturday. The rarer weekend needs more evidence than one hole.
        if weekend_days < (2 if step == "B" else 6) or np.sum(~open_) > 0.05 * weekend_days:
            continue
        if np.mean(open_) < 0.95:
            continue
        distances = np.busday_count(days[:-1], days[1:], weekmask=weekmask).clip(1)
        lattice.check_plausible(distances, 1, rows)
        return Spacing(np.arange(len(days)), step, (_trading_note(step, open_, weekdays),))
    return None


def _trading_note(step: str, open_: np.ndarray, weekdays: int) -> str:
    which = "weekdays" if step == "B" else "Sundays to Thursdays"
    if not open_.all():
        return f"All dates but {np.sum(~open_)} are {which}, so the rows count as consecutive trading days."
    note = f"The dates are {which} only, so the rows count as consecutive trading days"
    if step == "B" and (absent := weekdays - len(open_)):
        return f"{note}; set freq to B to make gaps of the weekdays without a row ({absent:,})."
    return f"{note}."


def _weekly(count: int, days: np.ndarray) -> str:
    return steps.times(count, f"W-{steps.WEEKDAYS[_usual_weekday(days)]}")


def _usual_weekday(days: np.ndarray) -> int:
    return int(np.bincount(steps.weekday(days)).argmax())


def _time_of_day(times: np.ndarray) -> np.ndarray:
    return times - times.astype("M8[D]")


def _nanoseconds(times: np.ndarray) -> int:
    return 1 if np.datetime_data(times.dtype)[0] == "ns" else 1000


def _divides(size: float, times: np.ndarray) -> bool:
    distances = np.diff(times.astype(np.int64))
    return bool((distances > 0).all() and not (distances % size).any())
