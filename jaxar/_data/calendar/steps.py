"""The plain steps of date grids, and how to take them.

A plain step is a pandas offset, as `offsets.spell` writes it, or one of these:

    3M@15                    every third month on the 15th, or on its last day if it is shorter
    M@middle                 the instant that halves each month; M@middle_day is the day that holds it
    Sun-Thu                  trading days where the weekend is Friday and Saturday
    6h local                 six hours on the wall clock, where plain 6h is elapsed time
    each month at 1, 11, 21  the `Slots` of a cycle
"""

import re

import numpy as np

from jaxar._data.calendar import offsets
from jaxar._data.calendar.clocks import Clock, Stamps
from jaxar._data.calendar.cycles import Slots, weekday

WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
TRADING_WEEKS = {"B": "1111100", "Sun-Thu": "1111001"}
MONTHS = re.compile(r"([1-9]\d*)?(B?M[SE]|M@[1-9]\d?|M@middle|M@middle_day)")
WEEKS = re.compile(r"(\d*)W-(\w+)")
_UNITS = {"h": 3600 * 10**9, "min": 60 * 10**9, "s": 10**9, "ms": 10**6, "us": 1000, "ns": 1}


def times(count: int, unit: str) -> str:
    return unit if count == 1 else f"{count}{unit}"


def spell_duration(nanoseconds: int) -> str:
    unit = next(unit for unit, size in _UNITS.items() if nanoseconds % size == 0)
    return times(nanoseconds // _UNITS[unit], unit)


def duration(step: str) -> np.timedelta64 | None:
    """The length of a step of hours, minutes or less."""
    if not (found := re.fullmatch(rf"(\d*)({'|'.join(_UNITS)})( local)?", step)):
        return None
    nanoseconds = int(found[1] or 1) * _UNITS[found[2]]
    return np.timedelta64(nanoseconds, "ns") if nanoseconds % 1000 else np.timedelta64(nanoseconds // 1000, "us")


def middles(months: np.ndarray) -> np.ndarray:
    """The instants that halve these months."""
    return months + ((months + np.timedelta64(1, "M")).astype("M8[us]") - months) // 2


def day_in_month(months: np.ndarray, anchor: str) -> np.ndarray:
    """The day that an anchor (MS, ME, BMS, BME, M@15 or M@middle_day) picks in each month."""
    first, last = months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]") - _days(1)
    match anchor:
        case "MS":
            return first
        case "ME":
            return last
        case "BMS":
            return np.busday_offset(first, 0, roll="forward")
        case "BME":
            return np.busday_offset(last, 0, roll="backward")
        case "M@middle_day":
            return middles(months).astype("M8[D]")
        case _:
            return np.minimum(first + _days(int(anchor.removeprefix("M@")) - 1), last)


def advance(start: Clock, counts: np.ndarray, step: str) -> Stamps:
    """The times `counts` steps after each of `start`."""
    if (length := duration(step)) is not None:
        elapsed = not step.endswith(" local")
        return Stamps((start.elapsed if elapsed else start.wall) + counts * length, elapsed)
    days = start.wall.astype("M8[D]")
    if step in TRADING_WEEKS:
        later = np.busday_offset(days, counts, roll="backward", weekmask=TRADING_WEEKS[step])
    elif found := MONTHS.fullmatch(step):
        months = days.astype("M8[M]") + (counts * int(found[1] or 1)).astype("m8[M]")
        if found[2] == "M@middle":
            return Stamps(middles(months))
        later = day_in_month(months, found[2])
    elif found := WEEKS.fullmatch(step):
        # A holiday may have moved the row off its usual weekday.
        to_usual = (WEEKDAYS.index(found[2]) - weekday(days) + 3) % 7 - 3
        later = days + _days(to_usual + 7 * counts * int(found[1] or 1))
    elif found := re.fullmatch(r"(\d*)D", step):
        later = days + _days(counts * int(found[1] or 1))
    elif slots := Slots.parse(step):
        return Stamps(slots.advance(start.wall, counts))
    else:
        return Stamps(offsets.advance(start.wall, counts, offsets.parse(step)))
    return Stamps(start.wall + (later - days))


def _days(count: np.ndarray | int) -> np.ndarray:
    return np.asarray(count).astype("m8[D]")
