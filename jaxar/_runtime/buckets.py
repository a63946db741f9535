"""Series padded to a few shapes, so that new data rarely compiles again."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxar._engines.choice import engine_for
from jaxar._engines.common.layout import Census, Layout, WideLayout, round_up
from jaxar._engines.common.observations import Observations, is_censored
from jaxar._engines.layered.engine import LayeredEngine
from jaxar._engines.layered.track import LayeredLayout
from jaxar._engines.packed.engine import PackedEngine
from jaxar._engines.stationary.schedule import Plan, choose_plan
from jaxar._engines.wide.engine import WideEngine
from jaxar._models.ar import AR
from jaxar._runtime import cores

# With fewer values than this, compiling costs far more than padding does, and shapes are coarse.
SMALL = 50_000
_SHORTEST = 512
_LONGEST_IN_ONE_LANE = 2048
_FILLING_EFFORT = 16
_LOW_ORDER = 6


def extent(values: np.ndarray) -> tuple[int, int]:
    """The first observed position and the one after the last."""
    if len(values) and not (math.isnan(values[0]) or math.isnan(values[-1])):
        return 0, len(values)
    missing = np.isnan(values)
    return (0, 0) if missing.all() else (int(missing.argmin()), len(values) - int(missing[::-1].argmin()))


def trimmed(series: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each series without its leading and trailing gaps."""
    return [
        values[slice(*extent(values))] if len(values) and math.isnan(values.item(0) + values.item(-1)) else values
        for values in series
    ]


def count_in_each(
    series: Sequence[np.ndarray], marks: Callable[[np.ndarray], np.ndarray], skipped: int = 0
) -> np.ndarray:
    """How many values of each series are marked, after its first `skipped`. `marks` is given many series end to end."""
    lengths, counts = np.fromiter(map(len, series), int, len(series)), np.zeros(len(series), int)
    for block in cores.blocks(len(series), lengths.max(initial=0)):
        marked, stops = np.flatnonzero(marks(np.concatenate(series[block]))), np.cumsum(lengths[block])
        starts = np.minimum(stops - lengths[block] + skipped, stops)
        counts[block] = np.searchsorted(marked, stops) - np.searchsorted(marked, starts)
    return counts


def stack(series: Sequence[np.ndarray], length: int, padding: float = np.nan) -> np.ndarray:
    """The series as the rows of one array, each padded to this length."""
    values = np.empty((len(series), length, *series[0].shape[1:]))
    lengths = np.fromiter(map(len, series), int, len(series))

    def place(block: slice) -> None:
        values[block] = padding
        values[block][np.arange(length) < lengths[block, None]] = np.concatenate(series[block])

    cores.over_blocks(place, len(series), values[0].size)
    return values


def by_length(lengths: np.ndarray, effort: int = 1) -> Iterator[tuple[np.ndarray, int, bool]]:
    """Groups of similar length, each with its padded length and whether it is small.

    `effort` is the work on each value, relative to a fit's.
    """
    ceilings = _SHORTEST * 4 ** np.ceil(np.log2(np.maximum(lengths / _SHORTEST, 1)) / 2).astype(int)
    for ceiling in np.unique(ceilings):
        members = np.flatnonzero(ceilings == ceiling)
        small = bool((len(members) == 1 and ceiling <= SMALL) or len(members) * ceiling * effort <= SMALL)
        yield members, int(ceiling) if small else round_up(int(lengths[members].max()), 8), small


def packed(
    series: Sequence[np.ndarray], positions: Sequence[np.ndarray] | None, order: int
) -> Iterator[tuple[np.ndarray, Plan, Any]]:
    """Group series by shape, and give each group's places, plan, and observed values with their times.

    Sparse series come with the `positions` of their values.
    """
    counts = np.fromiter(map(len, series), int, len(series)) - count_in_each(series, np.isnan)
    for members, length, small in by_length(counts):
        chosen = [series[member] for member in members.tolist()]
        given = positions and [positions[member] for member in members.tolist()]
        values, times = _observed_first(chosen, given, np.arange(length) < counts[members, None])
        plan = _plan(values, times, order, 2 if small else 8)
        plan = Plan(steps=rung(plan.steps, 128, 4)) if small and plan.steps else plan
        if plan.steps is None and order > 1 and length > _LONGEST_IN_ONE_LANE:
            # Such a search takes as long as compiling, and padding would add to it.
            kept = round_up(int((~np.isnan(values)).sum(1).max()))
            values, times = values[:, :kept], times[:, :kept]
        yield members, plan, Observations(values, times)  # pyright: ignore[reportArgumentType]


def on_grids(
    series: Sequence[np.ndarray], order: int, *, ends: bool = False, costly: bool = False, enough: int | None = None
) -> Iterator[tuple[np.ndarray, Layout, Any]]:
    """Group series by shape, and give each group's places, layout, and values with NaN in their gaps.

    With `ends`, leading and trailing gaps get rows too. `costly` is for work with far more chains than a fit has.
    A series with `enough` complete windows is dense.
    """
    lengths = np.fromiter(map(len, series), int, len(series))
    for members, length, small in by_length(lengths, _FILLING_EFFORT if costly else 1):
        values = stack([series[member] for member in members.tolist()], length)
        census = _census(values, lengths[members], order, ends)
        lanes = census.lanes() if length > _LONGEST_IN_ONE_LANE else np.ones(len(members), int)
        rows = census.rows(lanes)
        # One series with many gaps must not make all the others pay for its rows.
        excess = np.ceil(np.log2(np.maximum(rows / max(2 * np.median(rows), 64), 1)) / 2).astype(int)
        dense = census.complete >= (np.inf if enough is None else enough)
        traits = np.stack([lanes, dense, excess * (not small)])
        kinds = np.ravel_multi_index(tuple(traits), traits.max(1) + 1)
        for kind, first in zip(*np.unique(kinds, return_index=True), strict=True):
            chosen = slice(None) if (kinds == kind).all() else kinds == kind
            most = int(rows[chosen].max())
            # A lone short series gets a row for each position, so that its gaps never call for another program.
            lone = len(members) == 1 and length <= _LONGEST_IN_ONE_LANE
            lowest = 32 if costly else length if lone else min(length // 4, 512)
            # At a high order, padding costs a short series more than another program might.
            coarse = rung(most, lowest, 4) if order <= _LOW_ORDER else rung(most, min(lowest, _SHORTEST // 2), 2)
            padded = coarse if small else round_up(most, 8)
            layout = Layout(int(lanes[first]), padded, bool(dense[first]))
            yield members[chosen], layout, Observations(values[chosen])  # pyright: ignore[reportArgumentType]


def wide_grids(
    series: Sequence[np.ndarray],
    layout_of: Callable[[np.ndarray, np.ndarray | None], Any],
    *,
    ends: bool = False,
    all_limits: Sequence[np.ndarray] | None = None,
) -> Iterator[tuple[np.ndarray, Any, Any]]:
    """Group series by length, and give each group's places, layout and values.

    `layout_of` takes which values are missing and which censored. It is for engines whose work runs over every time,
    so the lengths are finer than those of `on_grids`.
    """
    lengths = np.array([len(values) for values in series])
    ceilings = np.array([*map(_wide_length, lengths.tolist())])
    for ceiling in np.unique(ceilings):
        members = np.flatnonzero(ceilings == ceiling)
        length = int(ceiling) if len(members) * ceiling <= SMALL else round_up(int(lengths[members].max()), 8)
        values = stack([series[member] for member in members.tolist()], length)
        missing = np.isnan(values) & (np.arange(length) < (lengths[members, None] if ends else length))
        limits: Any = all_limits and stack([all_limits[member] for member in members.tolist()], length, 0.0)
        layout = layout_of(missing, all_limits and np.asarray(is_censored(limits)))  # pyright: ignore[reportArgumentType]
        yield members, layout, Observations(values, limits=limits)  # pyright: ignore[reportArgumentType]


def _wide_length(length: int) -> int:
    if length <= _SHORTEST:
        return round_up(max(length, _SHORTEST // 2), 2)
    return rung(length, _SHORTEST, 2) if length <= SMALL // 4 else round_up(length, 8)


def rung(size: int, lowest: int, ratio: int) -> int:
    return lowest if size <= lowest else rung(size, lowest * ratio, ratio)


def _observed_first(
    series: Sequence[np.ndarray], positions: Sequence[np.ndarray] | None, occupied: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The observed values and their times, put in the places that are `occupied` in each series' row."""
    values, times = np.empty(occupied.shape), np.zeros(occupied.shape, np.int32)
    lengths = np.fromiter(map(len, series), int, len(series))

    def place(block: slice) -> None:
        joined, slots = np.concatenate(series[block]), occupied[block]
        kept, starts = np.flatnonzero(~np.isnan(joined)), np.cumsum(lengths[block]) - lengths[block]
        values[block] = np.nan
        values[block][slots] = joined[kept]
        within = np.concatenate(positions[block])[kept] if positions else kept - starts.repeat(slots.sum(1))
        times[block][slots] = within

    cores.over_blocks(place, len(series), lengths.max())
    return values, times


def _plan(values: np.ndarray, times: np.ndarray, order: int, fineness: int) -> Plan:
    """One plan for a whole batch: the longest of its blocks' walks if they all walk, and else one chosen for all."""
    plans = cores.over_blocks(lambda block: choose_plan(values[block], times[block], order, fineness), *values.shape)
    if len(plans) == 1 or all(plan.steps is not None for plan in plans):
        return max(plans)
    return choose_plan(values, times, order, fineness)


def _census(values: np.ndarray, lengths: np.ndarray, order: int, ends: bool) -> Census:
    def of_block(block: slice) -> Census:
        missing = np.isnan(values[block])
        if ends:
            missing &= np.arange(values.shape[1]) < lengths[block, None]
        return Census.of(missing, order, ends)

    return Census(*map(np.concatenate, zip(*cores.over_blocks(of_block, *values.shape), strict=True)))


def vector_length(length: int) -> int:
    return rung(length, 64, 2) if length <= 256 else round_up(length)


def grouped(
    model: AR, series: Sequence[np.ndarray], all_limits: Sequence[np.ndarray] | None, ends: bool = False, **options: Any
) -> Iterator[tuple[np.ndarray, Any, Observations]]:
    """Groups of one shape under the engine that serves the model: their places, that engine, and their padded values.

    `all_limits` has the limits of censored series. The other options are those of `on_grids`.
    """

    def wide(missing: np.ndarray, censored: np.ndarray | None) -> WideLayout:
        return WideLayout.of(missing, model.lags, ends, censored)

    groupings = {
        PackedEngine: lambda: on_grids(series, model.order, ends=ends, **options),
        WideEngine: lambda: wide_grids(series, wide, ends=ends, all_limits=all_limits),
        LayeredEngine: lambda: wide_grids(series, lambda missing, _: LayeredLayout.of(missing, ends), ends=ends),
    }
    kind: Any = engine_for(model, all_limits is not None)
    return ((places, kind(layout), seen) for places, layout, seen in groupings[kind]())
