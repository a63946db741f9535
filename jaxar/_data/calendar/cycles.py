"""The day, week, month and year, and the two things that repeat with them: slots and closures.

A phase is a place in a cycle, in nanoseconds from its start. In text it is the name of a day and a clock time,
either of which may be left out: `09:30`, `Sat 13:00`, `21`, `10-01`.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

DAY = 86_400 * 10**9
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_LEAP_YEAR = np.arange("2000", "2001", dtype="M8[D]")
_DATES = tuple(str(day)[5:] for day in _LEAP_YEAR)
_FEBRUARY_29 = _DATES.index("02-29")


@dataclass(frozen=True)
class Cycle:
    """A span of named days that repeats, such as a week. `number` gives each date's place among the `days`."""

    name: str
    days: tuple[str, ...]
    number: Callable[[np.ndarray], np.ndarray]

    @property
    def length(self) -> int:
        return len(self.days) * DAY

    def phases(self, times: np.ndarray) -> np.ndarray:
        days = times.astype("M8[D]")
        return self.number(days) * DAY + (times - days).astype("m8[ns]").astype(np.int64)

    def spell(self, phase: int) -> str:
        day, time = divmod(int(phase) % self.length, DAY)
        clock = re.sub(r"(:00)?\.0+$", "", str(np.datetime64(time, "ns"))[11:])
        return f"{self.days[day]} {clock}".strip() if time or not self.days[day] else self.days[day]

    def parse(self, text: str) -> int:
        day, _, clock = text.rpartition(" ") if ":" in text else (text, "", "00:00")
        if day not in self.days:
            raise ValueError(f"{text!r} is no time of a {self.name}, such as {self.spell(0)!r}.")
        return self.days.index(day) * DAY + int(np.datetime64(f"1970-01-01T{clock}", "ns").astype(np.int64))


def weekday(days: np.ndarray) -> np.ndarray:
    """The day of the week of each date, where Monday is 0."""
    return (days.astype(np.int64) + 3) % 7


def _of_month(days: np.ndarray) -> np.ndarray:
    return (days - days.astype("M8[M]")).astype(np.int64)


def _of_year(days: np.ndarray) -> np.ndarray:
    return (days - days.astype("M8[Y]")).astype(np.int64)


def _of_leap_year(days: np.ndarray) -> np.ndarray:
    month_starts = np.flatnonzero(_of_month(_LEAP_YEAR) == 0)
    return month_starts[days.astype("M8[M]").astype(np.int64) % 12] + _of_month(days)


def _of_common_year(days: np.ndarray) -> np.ndarray:
    number = _of_leap_year(days)
    return np.where(number == _FEBRUARY_29, 365, number - (number > _FEBRUARY_29))


def ends_month(days: np.ndarray) -> np.ndarray:
    return _of_month(days + np.timedelta64(1, "D")) == 0


DAILY = Cycle("day", ("",), lambda days: np.zeros(len(days), np.int64))
WEEKLY = Cycle("week", _WEEKDAYS, weekday)
MONTHLY = Cycle("month", tuple(map(str, range(1, 32))), _of_month)
YEARLY = Cycle("year", _DATES, _of_leap_year)
_NTH_WEEKDAYS = tuple(f"{nth} {day}" for nth in ("1st", "2nd", "3rd", "4th", "5th") for day in _WEEKDAYS)
BY_WEEKDAY = Cycle("month by weekday", _NTH_WEEKDAYS, lambda days: _of_month(days) // 7 * 7 + weekday(days))
BY_DAY_NUMBER = Cycle("year by day number", tuple(map(str, range(1, 367))), _of_year)
# With the leap day out of the way, pentads are evenly spaced.
BY_DATE = Cycle("year by date", (*_DATES[:_FEBRUARY_29], *_DATES[_FEBRUARY_29 + 1 :], "02-29"), _of_common_year)
_NAMED = {cycle.name: cycle for cycle in (DAILY, WEEKLY, MONTHLY, YEARLY, BY_WEEKDAY, BY_DAY_NUMBER, BY_DATE)}


@dataclass(frozen=True)
class Slots:
    """The phases at which each cycle has a row. A day that a month is too short for falls on its last."""

    cycle: Cycle
    phases: tuple[int, ...]

    def __str__(self) -> str:
        return f"each {self.cycle.name} at {', '.join(map(self.cycle.spell, self.phases))}"

    @classmethod
    def parse(cls, text: str) -> "Slots | None":
        if not (found := re.fullmatch(rf"each ({'|'.join(_NAMED)}) at (.+)", text)):
            return None
        cycle = _NAMED[found[1]]
        return cls(cycle, tuple(sorted(map(cycle.parse, found[2].split(", ")))))

    def between(self, first: np.datetime64, last: np.datetime64) -> np.ndarray:
        """The slots from the day of `first` to the day of `last`."""
        days = np.arange(first.astype("M8[D]"), last.astype("M8[D]") + np.timedelta64(1, "D"))
        numbers, clock = np.divmod(self.phases, DAY)
        since = clock.astype("m8[ns]") if (clock % 1000).any() else (clock // 1000).astype("m8[us]")
        day_numbers, times = self.cycle.number(days), []
        clipped = ends_month(days) & (self.cycle is MONTHLY)
        for number in np.unique(numbers):
            chosen = days[(day_numbers == number) | (clipped & (day_numbers < number))]
            times.append((chosen[:, None] + since[numbers == number]).ravel())
        return np.unique(np.concatenate(times))

    def count_steps(self, times: np.ndarray) -> np.ndarray:
        """The number of the slot of each of these increasing times, or -1 if it has none."""
        return pd.DatetimeIndex(self.between(times[0], times[-1])).get_indexer(pd.DatetimeIndex(times))

    def advance(self, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
        # A cycle may lack a slot, as a month lacks a fifth Friday.
        days = len(self.cycle.days) * (4 * int(counts.max()) // len(self.phases) + 8)
        path = self.between(times.min(), times.max() + np.timedelta64(days, "D"))
        return path[np.searchsorted(path, times, side="right") - 1 + counts]


@dataclass(frozen=True)
class Closure:
    """The phases from `start` until `end` of each cycle, which may run on into the next."""

    cycle: Cycle
    start: int
    end: int

    def __str__(self) -> str:
        return f"closed each {self.cycle.name} from {self.cycle.spell(self.start)} until {self.cycle.spell(self.end)}"

    @classmethod
    def parse(cls, text: str) -> "Closure | None":
        if not (found := re.fullmatch(r"closed each (day|week|month|year) from (.+) until (.+)", text)):
            return None
        cycle = _NAMED[found[1]]
        return cls(cycle, cycle.parse(found[2]), cycle.parse(found[3]))

    def covers(self, times: np.ndarray) -> np.ndarray:
        length = self.cycle.length
        return (self.cycle.phases(times) - self.start) % length < (self.end - self.start) % length
