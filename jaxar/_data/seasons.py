"""Where each row stands in a season's cycle."""

import re

import numpy as np
import pandas as pd

from jaxar._data.calendar import clocks, labels, model_dates
from jaxar._data.calendar.sequel import in_zone_of
from jaxar._models.checks import count
from jaxar._models.terms import Period

_MONTHS = {"Y": 12, "y": 12, "A": 12, "Q": 3, "M": 1}
_SECONDS_IN_A_MONTH = 365.25 / 12 * 86_400


def _duration(period: str, what: str = "the season") -> float | np.timedelta64:
    """The length of a period such as "1Y" or "12h": a number of calendar months, or a fixed span."""
    size, unit = re.fullmatch(r"(\d+\.?\d*)?\s*(.*)", period, re.DOTALL).groups()  # pyright: ignore[reportOptionalMemberAccess]
    if re.fullmatch(r"[YyAQM][SE]?", unit) and float(size or 1) > 0:
        return float(size or 1) * _MONTHS[unit[0]]
    try:
        span = pd.Timedelta(f"{size or 1}{unit.upper() if unit in ('d', 'w') else unit.replace('H', 'h')}")
    except ValueError:
        span = None
    if not isinstance(span, pd.Timedelta) or span <= pd.Timedelta(0):
        raise ValueError(f"{what} {period!r} is no duration; write one such as '12h', '1D', '1W' or '1Y'")
    return span.to_timedelta64()


def wall_times(index: pd.Index | None, period: str, what: str = "the season") -> np.ndarray:
    if index is not None and model_dates.calendar_of(index):
        return np.datetime64(0, "s") + model_dates.elapsed(index)
    clock = None if index is None else clocks.read(labels.decode(index).times)
    if clock is None:
        raise ValueError(f"{what} {period!r} needs rows labelled with dates; give it in steps instead")
    return clock.wall


def rows_of(duration: str, index: pd.Index | None, what: str) -> float:
    """How many rows a `duration` spans, if none are left out."""
    span, wall = _duration(duration, what), wall_times(index, duration, what)
    spacing = max(np.median(np.diff(wall) / clocks.SECOND) if len(wall) > 1 else 0, 1e-9)
    if isinstance(span, np.timedelta64):
        return float(span / clocks.SECOND / spacing)
    # Months differ in length, so that a year may seem a little under twelve of them.
    return float(span * _SECONDS_IN_A_MONTH / spacing) * 1.03


def steps_in(period: Period, index: pd.Index | None) -> float:
    """About how many rows a cycle has."""
    if not isinstance(period, str):
        return period
    if (rows := rows_of(period, index, "the season")) < 1.9:
        raise ValueError(f"the season {period!r} is shorter than two steps of these rows")
    return max(rows, 2)


def cycles(period: Period, positions: np.ndarray, index: pd.Index | None, grid: pd.Index | None) -> np.ndarray:
    """The cycles gone by at each row, up to whole ones. Durations go by the local clock and the calendar.

    `index` labels the rows, and `grid` the series that they belong to or follow.
    """
    if not isinstance(period, str):
        return positions % period / period
    index = index if index is None or grid is None else in_zone_of(grid, index)
    if isinstance(span := _duration(period), np.timedelta64):
        return (wall_times(index, period) - np.datetime64(0, "s")) % span / span
    wall, first_rows = _dates(index, period), _dates(grid if grid is None else grid[:50], period)
    months = np.diff(first_rows.astype("M8[M]").astype(int))
    if len(months) and months.min() == months.max() > 0:
        return wall.astype("M8[M]").astype(int) % span / span
    unit, size = ("Y", 12) if span % 12 == 0 else ("M", 1)
    start = wall.astype(f"M8[{unit}]")
    first, last = (edge.astype(wall.dtype) for edge in (start, start + 1))
    return (start.astype(int) * size % span + size * ((wall - first) / (last - first))) / span


def _dates(index: pd.Index | None, period: str) -> np.ndarray:
    """Each row's wall-clock time. A model calendar's date becomes the one that is as far through the usual month."""
    if index is None or not model_dates.calendar_of(index):
        return wall_times(index, period)
    months = model_dates.months(index).astype("M8[M]")
    shares = np.array([model_dates.into_month(date).total_seconds() / 86_400 / date.daysinmonth for date in index])
    return months + ((months + 1).astype("M8[s]") - months) * shares


def periods_of(period: str | int, index: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The label and the first row of each period, which is a number of steps or a frequency such as "MS"."""
    if not isinstance(period, str) or period.isdecimal():
        starts = np.arange(0, len(index), count("period", int(period) if isinstance(period, str) else period, 1, 2**62))
        return index[starts], starts
    if model_dates.calendar_of(index):
        raise ValueError(f"the period {period!r} is not for a model's calendar; give it in steps instead")
    times = (
        index
        if isinstance(index, pd.DatetimeIndex)
        else pd.DatetimeIndex(wall_times(index, period, "the period"), name=index.name)
    )
    try:
        starts = pd.Series(np.arange(len(index)), times).resample(period).min().dropna()
    except ValueError:
        raise ValueError(f"the period {period!r} is no frequency; write one such as 'D', 'W', 'MS' or 'YS'") from None
    return starts.index, starts.to_numpy(int)
