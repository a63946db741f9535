"""Every kind of date label as two arrays of times, the wall clock and elapsed time, and back again."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

HOUR = np.timedelta64(1, "h")
_EPOCH = np.datetime64(0, "s")

# One zone for each common rule. Zones that share a rule change at the same time on the wall clock.
_ZONES = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Athens",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
    "America/Mexico_City",
    "America/Sao_Paulo",
    "America/Santiago",
    "Asia/Jerusalem",
)


class Clock(NamedTuple):
    """The same instants twice. The two differ only for labels that know their offset from UTC."""

    wall: np.ndarray
    elapsed: np.ndarray


def read(labels: pd.Index) -> Clock | None:
    """The times of date-like labels, or None for labels of another kind."""
    if isinstance(labels, pd.DatetimeIndex):
        elapsed = labels if labels.tz is None else labels.tz_convert(None)
        return Clock(_plain(labels.tz_localize(None)), _plain(elapsed))
    if isinstance(labels, pd.PeriodIndex):
        return read(labels.to_timestamp())
    if isinstance(labels, pd.TimedeltaIndex):
        return read(pd.DatetimeIndex(_EPOCH + labels.to_numpy()))
    if labels.inferred_type == "date":
        return read(pd.DatetimeIndex(labels))
    if labels.inferred_type == "datetime":
        wall = pd.DatetimeIndex([label.replace(tzinfo=None) for label in labels])
        return Clock(_plain(wall), _plain(pd.DatetimeIndex(pd.to_datetime(labels, utc=True)).tz_convert(None)))
    return None


def write(times: np.ndarray, like: pd.Index, *, elapsed: bool) -> pd.Index:
    """Labels for wall-clock or elapsed times, each of the same kind as its counterpart in `like`."""
    dates = pd.DatetimeIndex(times)
    if isinstance(like, pd.DatetimeIndex):
        coarse = dates.as_unit(like.unit)
        dates = coarse if (coarse == dates).all() else dates
        if like.tz is None:
            return dates
        if elapsed:
            return dates.tz_localize("UTC").tz_convert(like.tz)
        return dates.tz_localize(like.tz, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
    if isinstance(like, pd.PeriodIndex):
        return dates.to_period(like.freq)
    if isinstance(like, pd.TimedeltaIndex):
        since = pd.TimedeltaIndex(times - _EPOCH)
        coarse = since.as_unit(like.unit)
        return coarse if (coarse == since).all() else since
    if like.inferred_type == "date":
        return pd.Index(dates.date) if dates.is_normalized else dates
    # Bare offsets do not tell when the clocks change next, so each label keeps its counterpart's offset.
    pairs = zip(dates, like, strict=True)
    if elapsed:
        return pd.Index([t.tz_localize("UTC").tz_convert(old.tzinfo) for t, old in pairs], dtype=object)
    return pd.Index([t.tz_localize(old.tzinfo) for t, old in pairs], dtype=object)


def find_zone(labels: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """Naive times, oldest first, in a zone whose clock changes explain their repeated or skipped hours."""
    wall = labels.to_numpy()
    distances = np.diff(wall)
    back = distances <= np.timedelta64(0, "s")
    usual = np.median(distances)
    skips = distances != usual
    if not np.timedelta64(0, "s") < usual <= HOUR or not skips.any():
        return None
    if back.any():
        return next(_localised(labels, back), None) if (distances[back] > -HOUR).all() else None
    # Without a repeated hour, a skipped one could be a real hole. Believe it only where it is the only one.
    if skips.sum() == 1 and distances[skips][0] == usual + HOUR:
        for zoned in _localised(labels, back):
            if (np.diff(zoned.tz_convert(None).to_numpy()) == usual).all():
                return zoned
    return None


def _localised(labels: pd.DatetimeIndex, back: np.ndarray) -> Iterator[pd.DatetimeIndex]:
    """The times in each zone in which they all exist and increase."""
    wall = labels.to_numpy()
    last_back = np.maximum.accumulate(np.where(np.r_[False, back], np.arange(len(wall)), 0))
    second_pass = (last_back > 0) & (wall - wall[last_back] < HOUR)
    for zone in _ZONES:
        zoned = labels.tz_localize(zone, ambiguous=~second_pass, nonexistent="NaT")
        if zoned.is_monotonic_increasing and zoned.is_unique:
            yield zoned


def _plain(dates: pd.DatetimeIndex) -> np.ndarray:
    """Microseconds where they lose nothing, since a difference of nanoseconds overflows at 292 years."""
    times = dates.to_numpy()
    coarse = times.astype("M8[us]")
    return times if dates.unit == "ns" and (coarse != times).any() else coarse
