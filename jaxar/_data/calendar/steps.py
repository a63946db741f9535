"""The steps of date grids, and how to take them.

A step is a pandas offset alias or one of these:

    3M@15       every third month on the 15th, or on its last day if it is shorter
    Sun-Thu     trading days where the weekend is Friday and Saturday
    6h local    six hours on the wall clock, where plain 6h is elapsed time
"""

import re

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from jaxar._data.calendar import clocks

WEEKDAYS = ("MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN")
TRADING_WEEKS = {"B": "1111100", "Sun-Thu": "1111001"}


def times(count: int, unit: str) -> str:
    return unit if count == 1 else f"{count}{unit}"


def weekday(days: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (days.astype(np.int64) + 3) % 7


def day_in_month(months: np.ndarray, anchor: str) -> np.ndarray:
    """The day that an anchor (MS, ME, BMS, BME or M@15) picks in each month."""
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
        case _:
            return np.minimum(first + _days(int(anchor.removeprefix("M@")) - 1), last)


def advance(start: pd.Index, clock: clocks.Clock, counts: np.ndarray, step: str) -> pd.Index:
    """The labels `counts` steps after `start`, whose times are `clock`."""
    days = clock.wall.astype("M8[D]")
    if step in TRADING_WEEKS:
        later = np.busday_offset(days, counts, roll="backward", weekmask=TRADING_WEEKS[step])
    elif found := re.fullmatch(r"(\d*)(B?M[SE]|M@\d+)", step):
        months = days.astype("M8[M]") + (counts * int(found[1] or 1)).astype("m8[M]")
        later = day_in_month(months, found[2])
    elif found := re.fullmatch(r"(\d*)W-(\w+)", step):
        # A holiday may have moved the row off its usual weekday.
        to_usual = (WEEKDAYS.index(found[2]) - weekday(days) + 3) % 7 - 3
        later = days + _days(to_usual + 7 * counts * int(found[1] or 1))
    elif found := re.fullmatch(r"(\d*)D", step):
        later = days + _days(counts * int(found[1] or 1))
    else:
        return _advance_by_offset(start, clock, counts, step)
    return clocks.write(clock.wall + (later - days), start, elapsed=False)


def _advance_by_offset(start: pd.Index, clock: clocks.Clock, counts: np.ndarray, step: str) -> pd.Index:
    offset = to_offset(step.removesuffix(" local"))
    if isinstance(offset, pd.offsets.Tick):
        elapsed = not step.endswith(" local")
        nanos = offset.nanos
        length = np.timedelta64(nanos, "ns") if nanos % 1000 else np.timedelta64(nanos // 1000, "us")
        later = (clock.elapsed if elapsed else clock.wall) + counts * length
        return clocks.write(later, start, elapsed=elapsed)
    last = pd.Timestamp(clock.wall.max()) + offset * int(counts.max())
    ladder = pd.date_range(clock.wall.min(), last, freq=offset).to_numpy()
    rungs = np.searchsorted(ladder, clock.wall, side="right") - 1 + counts
    return clocks.write(ladder[rungs], start, elapsed=False)


def _days(count: np.ndarray | int) -> np.ndarray:
    return np.asarray(count).astype("m8[D]")
