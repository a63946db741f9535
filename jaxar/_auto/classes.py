"""The classes of gap, and copies of some series that have more gaps of each."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxar._data.gaps import runs_of

Mask = Bool[np.ndarray, " time"]
Marks = Integer[np.ndarray, "*copies time"]
"""The `GapClass` of each hidden value, `UNSCORED` for one that is hidden only to make room, and else `SEEN`."""

SEEN, UNSCORED = -1, -2
LONGEST_SHORT = 5
# A gap is long if this many of it would fill the series.
_LONG_SHARE = 25
# An edge is tried as the ends of a gap this many times as long, whose other end says little.
_EDGE_ROOM = 4
_MOST_SHIFTS = 24
# All the copies of a series together have about this many rows.
_ROWS = 16_000
# No more values than this are hidden in one class, unless a few of its gaps hold more.
_MOST_HIDDEN = 20_000


class GapClass(IntEnum):
    SHORT = 0
    OUTAGE = 1
    LONG = 2
    EDGE = 3


# The share of a copy's values that each class may hide.
_QUOTAS = {GapClass.SHORT: 0.12, GapClass.OUTAGE: 0.15, GapClass.LONG: 0.22, GapClass.EDGE: 0.4}


class Reach(NamedTuple):
    """How many steps each time lies after the last observed value and before the next, or infinity at an edge."""

    before: Float[np.ndarray, " time"]
    after: Float[np.ndarray, " time"]

    @classmethod
    def of(cls, missing: Mask) -> "Reach":
        time = np.arange(len(missing))
        last = np.maximum.accumulate(np.where(missing, -np.inf, time))
        return cls(time - last, np.minimum.accumulate(np.where(missing, np.inf, time)[::-1])[::-1] - time)

    @property
    def depth(self) -> Float[np.ndarray, " time"]:
        """The variance that a random walk with unit steps would have there."""
        return 1 / (1 / np.maximum(self.before, 1e-9) + 1 / np.maximum(self.after, 1e-9) + 1e-9)


def _covered(starts: np.ndarray, lengths: np.ndarray, total: int) -> Mask:
    """The times within these runs, which wrap round at the end."""
    covered = np.zeros(total, bool)
    covered.put(np.arange(lengths.sum()) + (starts + lengths - lengths.cumsum()).repeat(lengths), True, "wrap")
    return covered


def _classes_of_runs(missing: Mask) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    starts, lengths = runs_of(missing)
    longer = lengths > LONGEST_SHORT
    classes = longer * (1 + (_LONG_SHARE * lengths > np.count_nonzero(~missing)))
    return (
        starts,
        lengths,
        np.where(longer & ((starts == 0) | (starts + lengths == len(missing))), GapClass.EDGE, classes),
    )


def classes_of(missing: Mask) -> Marks:
    """The class of each missing value, and `SEEN` for the others. A short gap at an edge counts as short."""
    (_, lengths, classes), marks = _classes_of_runs(missing), np.full(len(missing), SEEN, np.int8)
    marks[missing] = classes.repeat(lengths)
    return marks


def copies_for(gaps: Mapping[int, Mask], rare: bool = False) -> int:
    """How many copies it takes to try these series' gaps often enough, or with `rare` to meet their rare values."""
    hardest = max(classes_of(missing).max() for missing in gaps.values())
    length = max(map(len, gaps.values()))
    least = 3 if hardest >= GapClass.LONG else 1 + (hardest == GapClass.OUTAGE and length < _MOST_HIDDEN * 4)
    return int(np.clip(_ROWS // length, least, 12 if rare else 4))


def hidden_like(missing: Mask, copy: int, copies: float, seed: int) -> Marks:
    """The values to hide in one copy of a series: its own gaps, moved in time.

    Series of one length move alike, so that gaps which come together still do.
    """
    total, (starts, lengths, classes) = len(missing), _classes_of_runs(missing)
    rng, count = np.random.default_rng([seed, copy]), np.count_nonzero(~missing)
    shifts = (np.r_[(copy + 1) / (copies + 1), rng.random(_MOST_SHIFTS)] * total).astype(int)
    lots, marks, known = rng.random(total), np.full(total, SEEN, np.int8), np.flatnonzero(~missing)
    for gap_class in map(GapClass, np.unique(classes)):
        firsts, spans, quota = starts[classes == gap_class], lengths[classes == gap_class], _QUOTAS[gap_class] * count
        quota = min(quota, max(_MOST_HIDDEN, 8 * spans.max()))
        scored = np.minimum(spans, max(count // 4, 1))
        room = np.minimum(_EDGE_ROOM * scored, max(count // 3, 1)) if gap_class == GapClass.EDGE else scored
        taken = np.zeros(total, bool)
        for shift in shifts:
            moved, left = (firsts + shift) % total, quota - np.count_nonzero(taken & ~missing)
            if left < max(0.3 * quota, room.min() / 2 * taken.any()):
                break
            kept = lots[moved] * (room.sum() * count / total) < left if len(room) > 2 else np.ones(len(room), bool)
            whole = _covered(moved[kept], room[kept], total)
            if 2 * np.count_nonzero(free := whole & ~missing & ~taken) < whole.sum() * (gap_class >= GapClass.LONG):
                continue
            inner = _covered((moved + scored)[kept] % total, np.maximum(room - 2 * scored, 0)[kept], total)
            marks[free], taken = np.where(inner, UNSCORED, gap_class)[free], taken | whole
    marks[known[:2]] = marks[known[-2:]] = SEEN
    if (classes == GapClass.EDGE).any() and copy < 2:
        # Only a true end shows whether a trend goes on, so the first two copies each lose one.
        span = min(lengths[classes == GapClass.EDGE].max(), count // 4)
        marks[known[:span] if copy else known[count - span :]] = GapClass.EDGE
    return marks if 4 * np.count_nonzero(marks[known] == SEEN) >= count else np.full(total, SEEN, np.int8)
