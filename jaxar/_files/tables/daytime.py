"""The time of day beside a date: a column of clock times, or columns of hours, minutes and seconds."""

import re

import numpy as np
import pandas as pd

from jaxar._data.calendar import codes
from jaxar._files.cells import Kind
from jaxar._files.tables import names, times
from jaxar._files.tables.names import Free, without
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Cells, Times

_CLOCK_NAMES = re.compile(r"time|zeit|uhrzeit|tid|tijd|hhmm(ss)?|hrmn|hourminute|hora|heure|ora")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def with_clock(day: Times, numbers: Numbers, free: Free, *, always: bool = False) -> Times:
    """Add the time of day to dates that have none, if they repeat or `always`."""
    if not isinstance(day.labels, pd.DatetimeIndex) or not day.labels.is_normalized:
        return day
    if day.labels.is_unique and not always:
        return day
    free = without(free, day.columns)
    clock = next(filter(None, (read_clock(numbers, j) for j in free)), None)
    clock = clock or _clock_parts(numbers, free, day)
    if clock is None:
        return day
    # Where hours run from 1 to 24, midnight belongs to the day before.
    lag = pd.Timedelta(microseconds=int(clock.labels.max() == pd.Timedelta(days=1))).as_unit("us")

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        stamps = pd.DatetimeIndex(labels)
        days = (stamps - lag).normalize()
        return day.spell(days, like) | clock.spell(stamps - days, like)

    return Times((day.labels + clock.labels).rename(day.labels.name), (*day.columns, *clock.columns), spell)


def read_clock(numbers: Numbers, j: int) -> Times | None:
    """The times of day in one column. 18.00.00, 18.30 and 1830 need a name or values that show them to be such."""
    sheet, column = numbers.sheet, numbers.sheet.columns[j]
    if isinstance(column, list) and numbers.kind(j) is Kind.CLOCK:
        return times.from_text(sheet, j, column, None)
    named = bool(_CLOCK_NAMES.fullmatch(names.bare(sheet.header[j]))) or names.role(sheet.header[j]) == "hour"
    if isinstance(column, list) and (mark := _clock_mark(column, named)):
        clock = times.from_text(sheet, j, [cell.replace(mark, ":") for cell in column], None)
        return Times(clock.labels, (j,), lambda *new: {j: [c.replace(":", mark) for c in clock.spell(*new)[j]]})
    if not numbers.is_clean(j) or (seconds := codes.clock_seconds(values := numbers.values(j))) is None:
        return None
    if not ((named and _ticks(seconds)) or is_coded_clock(numbers, j)):
        return None
    scale = 1 if values.max() > 2400 else 100

    def spell(labels: pd.Index, _: np.ndarray) -> Cells:
        closing = int(seconds.max() == 86_400)
        new = (_seconds(labels).astype(np.int64) - closing) % 86_400 + closing
        return {j: times.spell_numbers(numbers, j, (new // 3600 * 10_000 + new // 60 % 60 * 100 + new % 60) // scale)}

    return Times(pd.Index(seconds.astype("m8[s]")), (j,), spell)


def is_coded_clock(numbers: Numbers, j: int) -> bool:
    """Whether numbers go from 959 to 1000, or from 2300 to 0, more often than one hole in a count would explain."""
    return numbers.is_clean(j) and codes.count_hours(numbers.values(j)) > 1


def _clock_parts(numbers: Numbers, free: Free, day: Times) -> Times | None:
    """The times of day from a column of hours, and perhaps columns of minutes and seconds, if the table has them."""
    parts: dict[str, int] = {}
    seconds = np.zeros(len(numbers.sheet))
    for part, length in _SECONDS.items():
        j = next((j for j, role in free.items() if role == part and numbers.kind(j) is Kind.NUMBER), None)
        if j is None:
            j = times.short_part(numbers, without(free, parts.values()), part, [*day.columns, *parts.values()])
            j = _plain_hours(numbers, free) if j is None and not parts else j
            if j is None or not _refines(day, seconds, numbers.values(j) * length):
                break
        if (absent := np.isnan(numbers.values(j))).any():
            raise ValueError(f"{numbers.sheet.where(int(absent.argmax()), j)} has no {part}. Give it one.")
        parts[part], seconds = j, seconds + numbers.values(j) * length
    if not parts:
        return None

    def spell(labels: pd.Index, _: np.ndarray) -> Cells:
        left, spelled = _seconds(labels), {}
        for k, (part, j) in enumerate(parts.items(), 1):
            count = left / _SECONDS[part] if k == len(parts) else left // _SECONDS[part]
            spelled[j] = times.spell_numbers(
                numbers, j, count if (count % 1).to_numpy().any() else count.astype(np.int64)
            )
            left = left - count * _SECONDS[part]
        return spelled

    # Hours such as 0.167 are rounded, by less than two seconds.
    rounded = len(parts) == 1 and np.abs(seconds / 60 - np.rint(seconds / 60)).max() < 0.04
    seconds = np.rint(seconds / 60) * 60 if rounded else seconds
    return Times(pd.Index(np.rint(seconds * 1e6).astype("m8[us]")), tuple(parts.values()), spell)


def _plain_hours(numbers: Numbers, free: Free) -> int | None:
    """A column named "time" whose numbers are the hours of a day."""
    for j in free:
        if _CLOCK_NAMES.fullmatch(names.bare(numbers.sheet.header[j])) and numbers.is_clean(j):
            values = numbers.values(j)
            if ((values >= 0) & (values <= 24)).all() and _ticks(np.rint(values * 60)):
                return j
    return None


def _refines(day: Times, seconds: np.ndarray, more: np.ndarray) -> bool:
    """Whether a part is constant or ticks, and tells rows apart. Unlike a temperature, minutes do."""
    if not np.ptp(more):
        return True
    before, after = (pd.MultiIndex.from_arrays([day.labels, s]).nunique() for s in (seconds, seconds + more))
    return after > before and _ticks(seconds + more)


def _ticks(values: np.ndarray) -> bool:
    """Whether the distinct values lie mostly one step apart, or are few, as a clock's are."""
    steps = np.diff(np.unique(values))
    return len(steps) <= len(values) / 3 or bool(np.unique(steps, return_counts=True)[1].max() >= len(steps) / 2)


def _clock_mark(column: list[str], named: bool) -> str | None:
    """What stands for the colons in a column such as 18.00.00 or 18.30."""
    found = re.fullmatch(r"\d\d?([.-])\d\d(\1\d\d)?", column[0])
    if found is None or not (named or found[2]):
        return None
    mark, distinct = re.escape(found[1]), set(column)
    clock = rf"([01]?\d|2[0-4])({mark}[0-5]\d){{{2 if found[2] else 1}}}"
    if not all(re.fullmatch(clock, cell) for cell in distinct):
        return None
    minutes = {cell.split(found[1])[1] for cell in distinct}
    if found[2]:
        # Otherwise they are dates such as 18.03.04, and no month is 0 or above 12.
        return found[1] if any(not 0 < int(minute) <= 12 for minute in minutes) else None
    # 18.50 is half past six, unless other minutes such as 18.10 stand beside it.
    seconds = np.array([int(cell[:-3]) * 60 + int(cell[-2:]) for cell in column])
    return found[1] if (minutes == {"00"} or minutes - {"00", "25", "50"}) and _ticks(seconds) else None


def _seconds(labels: pd.Index) -> pd.Index:
    return pd.Index(pd.TimedeltaIndex(labels).total_seconds())
