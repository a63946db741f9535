"""The rounds in which a long table's ids are read, where each reading has a stamp of its own."""

import numpy as np
import pandas as pd

from jaxar._data.calendar import steps
from jaxar._files.tables.times import is_measurable, since

# Readings of different ids belong to one round if they follow each other within this share of a step.
_TOGETHER = 0.15


def align(labels: pd.Index, groups: np.ndarray, freq: str | None) -> tuple[pd.Index, tuple[str, ...]]:
    """Give one time to each round of readings, where the ids are stamped a little apart."""
    if not groups.any() or not is_measurable(labels):
        return labels, ()
    clock = since(labels, labels[0])
    order = np.argsort(clock, kind="stable")
    clock, ids = clock[order], groups[order]
    distances = pd.Series(clock).groupby(ids).diff()
    step = distances.where(distances > 0).groupby(ids).median().min()
    if freq is not None:
        # A spacing that the user names may be finer than the ids' own. All but the durations are a day or more.
        named = steps.duration(freq) if labels.dtype.kind in "Mm" else None
        step = min(step, named / np.timedelta64(1, "s") if named else 86_400 * (labels.dtype.kind == "M"))
    starts = np.r_[True, np.diff(clock) > _TOGETHER * step]
    firsts, rounds = np.flatnonzero(starts), np.cumsum(starts) - 1
    lasts = np.r_[firsts[1:], len(clock)] - 1
    if not 0 < (clock[lasts] - clock[firsts]).max() <= 2 * _TOGETHER * step:
        return labels, ()
    if pd.Index(rounds * len(ids) + ids).duplicated().sum() > np.sum(distances == 0):
        return labels, ()
    middles = np.empty_like(order)
    middles[order] = order[(firsts + lasts) // 2][rounds]
    return labels[middles], ("The ids' times differ a little, so each round of readings counts at its middle time.",)


def are_bunched(labels: pd.Index) -> bool:
    """Whether many times lie close together, as they do in rounds."""
    if not is_measurable(labels) or len(labels) < 10:
        return False
    distances = np.diff(np.sort(since(labels, labels[0])))
    return bool(np.quantile(distances, 0.3) < 2 * _TOGETHER * distances.mean())
