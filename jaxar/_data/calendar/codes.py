"""Numbers that spell dates or clock times, such as 20240131, 2024.01 and 959, whose differences mean nothing."""

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.dates import assemble


def decode(labels: pd.Index) -> pd.DatetimeIndex | None:
    """The dates that numeric labels spell, or None if they are plain numbers."""
    values = labels.to_numpy(float)
    if not len(values) or not 1600 <= values.min() <= values.max() < 2200_00_00:
        return None
    digits = values * _scale(labels)
    if np.abs(digits - np.rint(digits)).max() > 1e-3:
        return None
    digits = np.rint(digits).astype(np.int64)
    if _scale(labels) > 1:
        digits += 1
    # Within one year, 2024.01 and 2024.02 are as likely to be hundredths.
    if digits.min() < 1600_00_00 or (values[0] < 10_000 and np.ptp(digits // 10_000) == 0):
        return None
    days, valid = assemble(digits // 10_000, digits // 100 % 100, digits % 100)
    return pd.DatetimeIndex(days.astype("M8[us]")) if valid.all() else None


def encode(dates: pd.Index, like: pd.Index) -> pd.Index:
    """Dates spelled as the labels of `like` are."""
    digits = pd.DatetimeIndex(dates).strftime("%Y%m%d").to_numpy().astype(np.int64)
    scale = _scale(like)
    if scale == 10_000:
        return pd.Index(digits // 100 / 100)
    return pd.Index(digits // scale).astype(like.dtype)


def clock_seconds(values: np.ndarray) -> np.ndarray | None:
    """The seconds since midnight that numbers such as 959 or 95930 spell, or None if some spell no time of day."""
    if not (values.min() >= 0 and 100 <= values.max() <= 240_000) or (values % 1).any():
        return None
    digits = values.astype(np.int64) * (1 if values.max() > 2400 else 100)
    hours, minutes, seconds = digits // 10_000, digits // 100 % 100, digits % 100
    return 3600 * hours + 60 * minutes + seconds if max(minutes.max(), seconds.max()) < 60 else None


def count_hours(values: np.ndarray) -> int:
    """How many more steps are of the usual length if numbers are read as clock times, which most must then be."""
    if (seconds := clock_seconds(values)) is None or not (moves := np.diff(values) != 0).any():
        return 0
    steps = pd.DataFrame({"plain": np.diff(values), "timed": np.diff(seconds) % 86_400})[moves]
    plain, timed = (column.value_counts().max() for _, column in steps.items())
    return max(0, timed - plain) if 2 * timed > moves.sum() else 0


def _scale(labels: pd.Index) -> int:
    """The factor that brings a label to eight digits."""
    first = labels.to_numpy()[0]
    return 10_000 if first < 10_000 else 100 if first < 1_000_000 else 1
