"""Every kind of date label as two arrays of times, the wall clock and elapsed time, and back again."""

import zoneinfo
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

SECOND = np.timedelta64(1, "s")
HOUR = np.timedelta64(1, "h")
_EPOCH = np.datetime64(0, "s")
_SAMPLE = 200_000

# One zone for each common rule. Zones that share a rule change at the same time on the wall clock.
_EUROPEAN = ("Europe/Berlin", "Europe/London", "Europe/Athens")
_LATIN_AMERICAN = ("America/Mexico_City", "America/Sao_Paulo", "America/Santiago")
_ZONES = (*_EUROPEAN, "America/New_York", "Australia/Sydney", "Pacific/Auckland", *_LATIN_AMERICAN, "Asia/Jerusalem")
_WESTERN = ("America/Chicago", "America/Denver", "America/Los_Angeles")


class Clock(NamedTuple):
    """Instants as wall-clock and as elapsed times, which differ only for labels that know their offset from UTC."""

    wall: np.ndarray
    elapsed: np.ndarray

    def take(self, rows: np.ndarray) -> "Clock":
        return Clock(self.wall[rows], self.elapsed[rows])


class Stamps(NamedTuple):
    """New times, which are known on only one of the two clocks."""

    times: np.ndarray
    elapsed: bool = False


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


def write(stamps: Stamps, like: pd.Index) -> pd.Index:
    """Labels for wall-clock or elapsed times, each of the same kind as its counterpart in `like`."""
    times, elapsed = stamps
    dates = pd.DatetimeIndex(times)
    if isinstance(like, pd.DatetimeIndex):
        coarse = dates.as_unit(like.unit)
        dates = coarse if (coarse == dates).all() else dates
        if like.tz is None:
            return dates
        return dates.tz_localize("UTC").tz_convert(like.tz) if elapsed else _on_wall(dates, like.tz)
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


def is_zone(name: str) -> bool:
    return name == "UTC" or name in _ZONES or name in zoneinfo.available_timezones()


def in_zone(clock: Clock, zone: str) -> Clock:
    """The times as `zone` shows them, or the wall if it is empty, on both clocks. Naive times count as UTC."""
    times = clock.wall
    if zone:
        times = _plain(pd.DatetimeIndex(clock.elapsed).tz_localize("UTC").tz_convert(zone).tz_localize(None))
    return Clock(times, times)


def from_zone(times: np.ndarray, zone: str) -> Stamps:
    return Stamps(_plain(_on_wall(times, zone).tz_convert(None)), elapsed=True) if zone else Stamps(times)


def _on_wall(times: Any, zone: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")


def steadiest_zone(clock: Clock) -> str:
    """The clock on which the rows keep the most regular hours, as New York's market does on New York's.

    It is the wall's, which has no name, unless another is better. A clock must not change while rows are coming.
    """
    best, chosen = None, "UTC"
    sample = clock.take(np.arange(len(clock.wall))[-_SAMPLE:])
    for zone in ("", "UTC", *_ZONES):
        times = in_zone(sample, zone).wall
        days = times.astype("M8[D]")
        hours = (times - days) / HOUR
        distinct = len(pd.unique(hours)), len(pd.unique(hours + 24 * (days.astype(np.int64) % 7)))
        # Of zones that fit alike, that in which the rows come in daytime will change its clocks with them.
        score = (*distinct, abs(np.median(hours) - 12) if zone in _ZONES else -1)
        if (best is None or score < best) and _changes_unseen(clock, zone):
            best, chosen = score, zone
        if best is not None and best[0] == 1:
            break
    return chosen


def daily_zone(clock: Clock) -> str:
    """The zone in which the rows keep one time of day, if daylight saving moves it by an hour on their own clock."""
    wall, elapsed = (pd.unique(times - times.astype("M8[D]")) for times in clock)
    if len(wall) != 2 or len(elapsed) != 2 or np.ptp(elapsed) not in (HOUR, 23 * HOUR):
        return ""
    # Midnight tells the zone among all that there are. Any other time of day tells only its rule.
    midnights = [(zone, True) for zone in (*_ZONES, *_WESTERN, *sorted(zoneinfo.available_timezones()))]
    for zone, at_midnight in (*midnights, *((zone, False) for zone in _ZONES)):
        local = pd.DatetimeIndex(in_zone(clock, zone).wall)
        if local.is_normalized if at_midnight else (local - local.normalize()).nunique() == 1:
            return zone
    return ""


def _changes_unseen(clock: Clock, zone: str) -> bool:
    elapsed, shown = np.diff(clock.elapsed), np.diff(in_zone(clock, zone).wall)
    return bool((np.minimum(elapsed, shown)[elapsed != shown] > HOUR).all())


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
