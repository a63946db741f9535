"""The static shape that holds a series' gaps."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer

_SHORTEST_LANE = 256
_MOST_LANES = 64
_NEAR = 8
_LEAST_BAND = 16

Masks = Bool[np.ndarray, "series time"]


class Layout(NamedTuple):
    """The shape of the windows that touch a gap: `lanes` that run side by side, of `rows` windows each.

    `dense` promises enough complete windows to start a fit from, which spares compiling the fallback.
    A layout changes the cost of a computation and never its answer.
    """

    lanes: int
    rows: int
    dense: bool = False

    def extended(self, count: int, lags: tuple[int, ...]) -> "Layout":
        """The layout that also holds this many missing values before and after the others."""
        more = count and (count + max(lags, default=0)) * min(self.lanes, 2)
        return Layout(self.lanes, self.rows + more)


class WideLayout(NamedTuple):
    """The shape that holds the gaps of a model with covariates, skipped lags or bounds.

    `near` is the layout of its short lags. The missing values are listed in `lanes` blocks of `rows`, and no more than
    a block of them lie within one span of the longest lag.
    """

    near: Layout
    lanes: int
    rows: int
    hidden: Layout | None = None
    """For a censored series, whose list holds the censored values too: the layout of all those under every lag."""
    gapless: bool = False
    """Promises that a censored series has no missing value, which spares the work on those."""

    def extended(self, count: int, lags: tuple[int, ...]) -> "WideLayout":
        """The layout that also holds this many missing values before and after the others."""
        near, hidden = self.near.extended(count, (near_order(lags),)), self.hidden and self.hidden.extended(count, lags)
        blocks = widened(self.lanes, self.rows, count, max(lags, default=0) + 1)
        return WideLayout(near, *blocks, hidden, self.gapless and not count)

    @classmethod
    def of(
        cls, missing: Masks, lags: tuple[int, ...], ends: bool = False, censored: Masks | None = None
    ) -> "WideLayout":
        """A layout for these gaps, in one of few sizes. With `ends`, leading and trailing gaps count too."""
        census, span = Census.of(missing, near_order(lags), ends), max(lags, default=0) + 1
        if not ends:
            before = np.cumsum(~missing, axis=1, dtype=np.int32)
            missing = missing & (before > 0) & (before < before[:, -1:])
        hidden, gapless = None, censored is not None and not missing.any()
        if censored is not None:
            missing = missing | censored
            hidden = Census.of(np.pad(missing, ((0, 0), (0, 1))), span - 1, True).layout(128, 1)
        totals = np.pad(np.cumsum(missing, axis=1, dtype=np.int32), ((0, 0), (span, 0)))
        band = round_up(max(int((totals[:, span:] - totals[:, :-span]).max()), _LEAST_BAND), 2)
        blocks = -(-int(totals.max()) // band)
        blocks = round_up(8 * blocks, 2) // 8 if blocks > 8 or band > 64 else 8
        return cls(census.layout(128, 1), blocks, band, hidden, gapless)

    @classmethod
    def for_any(
        cls, length: int, lags: tuple[int, ...], near: Layout | None = None, censored: bool = False
    ) -> "WideLayout":
        band = min(max(max(lags, default=0) + 1, _LEAST_BAND), length)
        return cls(near or Layout(1, length), -(-length // band), band, Layout(1, length) if censored else None)


def widened(blocks: int, band: int, count: int, window: int) -> tuple[int, int]:
    """The blocks and the band that hold `count` more values, of which no more than `window` lie within a window."""
    wider = min(band + count, max(band, window))
    return -(-(blocks * band + count) // wider), wider


def edge_count(missing: Bool[np.ndarray, "batch series time"], span: int, run_in: int) -> int:
    """The most empty rows at the ends of any system, and the run-in if it lacks a value within the first span."""
    empty = np.asarray(missing.all(1))
    ends = np.where(empty.all(1), empty.shape[1], empty.argmin(1) + empty[:, ::-1].argmin(1))
    most = int((ends + run_in * missing[..., :span].any((1, 2))).max())
    return most and round_up(most, 2)


def near_order(lags: tuple[int, ...]) -> int:
    """The longest lag that is short, or has all the shorter ones beside it."""
    return max((lag for place, lag in enumerate(lags, 1) if lag <= max(place, _NEAR)), default=0)


class Census(NamedTuple):
    """For each series, the counts of windows that decide its layout."""

    touched: Integer[np.ndarray, " series"]
    longest_group: Integer[np.ndarray, " series"]
    complete: Integer[np.ndarray, " series"]

    @classmethod
    def of(cls, missing: Masks, order: int, ends: bool = False) -> "Census":
        """The counts for these gaps. With `ends`, leading and trailing gaps count too."""
        (count, length), start = missing.shape, np.where(ends, 0, missing.argmin(1))
        stop = np.where(missing.all(1), 0, length - np.where(ends, 0, missing[:, ::-1].argmin(1)))
        series, time = np.divmod(np.flatnonzero(missing), length)
        series, time = (index[(time >= start[series]) & (time < stop[series])] for index in (series, time))
        # Each missing value counts the windows that it is the latest in.
        apart = np.diff(series * (length + order) + time, prepend=-order - 1, append=count * (length + order))
        windows = np.minimum(np.minimum(apart[1:], order + 1), stop[series] - time)
        opens, longest, first = apart[:-1] > order, np.zeros(count, int), stop.copy()
        np.maximum.at(longest, series[opens], np.bincount(opens.cumsum() - 1, windows).astype(int))
        np.minimum.at(first, series, time)
        touched = np.bincount(series, windows, count).astype(int)
        return cls(touched, longest, stop - np.minimum(start + order, first) - touched)

    def lanes(self) -> Integer[np.ndarray, " series"]:
        """How many lanes, a power of 4. They are cut between groups, so each must be long against the longest."""
        fit = np.clip(self.touched // np.maximum(_SHORTEST_LANE, 3 * self.longest_group), 1, _MOST_LANES)
        return 4 ** (np.log2(fit) // 2).astype(int)

    def rows(self, lanes: Integer[np.ndarray, " series"] | int) -> Integer[np.ndarray, " series"]:
        spill = np.where(np.equal(lanes, 1), 0, self.longest_group)
        return np.maximum(-(-self.touched // lanes) + spill, 1)

    def layout(self, least: int = 1, steps_per_doubling: int = 4) -> Layout:
        """A layout that serves all the series."""
        lanes = int(self.lanes().min())
        return Layout(lanes, round_up(max(int(self.rows(lanes).max()), least), steps_per_doubling))


def round_up(size: int, steps_per_doubling: int = 4) -> int:
    """The next of a few sizes, so that similar data shares compiled code."""
    unit = max(2 ** (int(size - 1).bit_length() - 1) // steps_per_doubling, 8) if size > 1 else 8
    return -(-max(size, 1) // unit) * unit
