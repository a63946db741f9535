"""The dates of climate models, which are cftime's objects, and whose years may have 360 or 365 days."""

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd

_DAY = dt.timedelta(1)


def calendar_of(dates: Any) -> str | None:
    """The name of the model calendar that these labels are in, or None for any other labels."""
    return getattr(dates[0], "calendar", None) if len(dates) else None


def elapsed(dates: pd.Index) -> np.ndarray:
    """The time from the start of 1970, in their own calendar, to each of the dates, to the nearest second."""
    return np.array(dates.to_numpy() - in_month(dates[0], 0, 0) + dt.timedelta(seconds=0.5), "m8[s]")


def months(dates: Any) -> np.ndarray:
    """The number of each date's month, where January 1970 is 0."""
    return np.array([12 * (date.year - 1970) + date.month - 1 for date in dates])


def in_month(like: Any, month: int, share: float, offset: dt.timedelta = 0 * _DAY) -> Any:
    """The date in the calendar of `like` that is `offset` after a `share` of a month, or else on its last day."""
    start = type(like)(1970 + month // 12, month % 12 + 1, 1, has_year_zero=like.has_year_zero)
    offset += share * start.daysinmonth * _DAY
    return start + min(offset, (start.daysinmonth - 1) * _DAY + offset % _DAY)


def into_month(date: Any) -> dt.timedelta:
    """The time that has passed since the date's month began."""
    return dt.timedelta(date.day - 1, 3600 * date.hour + 60 * date.minute + date.second)


def decode(dates: pd.Index, coded: bool) -> pd.Index:
    """The months of monthly dates, or else the times since 1970: as durations if `coded`, and otherwise in seconds."""
    times = elapsed(dates)
    if len(set(months(dates))) == len(dates) and (np.diff(np.sort(times)) > np.timedelta64(25, "D")).all():
        return pd.PeriodIndex.from_ordinals(months(dates), freq="M")
    return pd.TimedeltaIndex(times) if coded else pd.Index(times.astype(np.int64))


def encode(times: pd.Index, like: pd.Index) -> pd.Index:
    """The dates that `decode` gives these times for. Months get their start, middle or end, as `like` has them."""
    if not isinstance(times, pd.PeriodIndex):
        return pd.Index(in_month(like[0], 0, 0) + times.to_numpy().astype("m8[s]").astype(object), object)
    known = [(into_month(date), date.daysinmonth * _DAY) for date in like]
    offsets = {share: [since - share * length for since, length in known] for share in (0, 0.5, 1)}
    share = min(offsets, key=lambda share: max(offsets[share]) - min(offsets[share]))
    dates = [in_month(like[0], month, share, max(offsets[share])) for month in months(times)]
    hours = {date.hour for date in like}
    return pd.Index([date.replace(hour=like[0].hour) for date in dates] if len(hours) == 1 else dates, object)
