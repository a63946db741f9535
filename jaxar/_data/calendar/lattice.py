"""Whole numbers of steps between sorted times, and what to say when there are none."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._data.calendar.clocks import Stamps

MAX_POSITIONS = 50_000_000
AS_THEY_COME = "set freq to rows (freq='rows', --freq rows) to take the rows as consecutive"

# With a spacing that the user names, a row may be early or late by this share of a step.
_SLACK = 0.3


class IrregularError(ValueError):
    """The times do not lie on the grid that was tried; another grid may still fit."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


class Spacing(NamedTuple):
    """Where sorted rows lie on a grid that starts at the first of them."""

    positions: np.ndarray
    step: str
    notes: tuple[str, ...] = ()
    absent: Stamps | None = None
    """The times of the positions without a row, where counting steps from the row before would not find them."""


@dataclass(frozen=True)
class RowNames:
    """Rows as the user knows them, for messages."""

    labels: pd.Index
    numbers: np.ndarray

    def take(self, order: np.ndarray) -> "RowNames":
        return RowNames(self.labels[order], self.numbers[order])

    def name(self, i: int) -> str:
        return f"row {self.numbers[i]} ({show(self.labels[i])})"

    def irregular(self, i: int, why: str) -> IrregularError:
        """The refusal of sorted row i."""
        way_out = f"name the spacing with freq (D, h, 15min, or a number for numeric times), or {AS_THEY_COME}"
        text = f"The times are not evenly spaced: {self.name(i)} {why}. Correct the time, or {way_out}."
        return IrregularError(text, max(i, 1))

    def misplaced(self, steps: np.ndarray, unit: str = "the usual step") -> IrregularError:
        """The refusal of the first row that is far out of step, given the distances between the rows in steps."""
        misses = np.r_[0, _misses(steps) / steps.clip(1), 0]
        i = int(np.argmax(misses >= misses.max() / 2)) - 1
        # Of the rows on either side of that distance, the one at fault has an odd distance on its other side too.
        if misses[i] > misses[i + 2] + 0.02 or (i == 0 and len(steps) > 1 and misses[2] < misses[1] / 5):
            return self.irregular(i, f"lies {steps[i]:.3g} times {unit} before the next row")
        return self.irregular(i + 1, f"lies {steps[i]:.3g} times {unit} after the row before it")

    def off_grid(self, i: int, step: str) -> IrregularError:
        text = f"The time in {self.name(i)} is not on the grid of freq {brief(step)!r}."
        return IrregularError(f"{text} Correct the time, or name another spacing, or {AS_THEY_COME}.", i)


def brief(step: str) -> str:
    """A step for a message, without its lists of closures, slots or holidays."""
    return re.split(r";| \{", step)[0] if not step.startswith("each") else step.partition(" at ")[0]


def show(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


def infer_steps(ticks: np.ndarray, rows: RowNames) -> tuple[np.ndarray, int]:
    """The positions and the step of increasing integers that lie on a grid with holes."""
    distances = np.diff(ticks)
    step = int(distances.min())
    if step != distances.max():
        check_plausible(distances, step, rows)
    return (ticks - ticks[0]) // step, step


def check_plausible(distances: np.ndarray, step: int, rows: RowNames) -> None:
    """Refuse a step that divides the distances only by accident, as one second divides any clock times."""
    values, counts = np.unique(distances, return_counts=True)
    usual = values[counts.argmax()]
    # One stray half hour must not turn hourly data into half-hourly data that is half missing.
    if (distances % step).any() or 3 * counts[0] < counts.max():
        # Where the stamps jitter, no one distance is the commonest.
        raise rows.misplaced(distances / (usual if 4 * counts.max() > len(distances) else np.median(distances)))
    mostly_adjacent = 2 * counts[0] >= len(distances)
    mostly_holes = distances.sum(dtype=float) > 5.0 * step * len(distances)
    if mostly_holes and not mostly_adjacent:
        raise rows.irregular(int(distances.argmax()) + 1, "follows one of many steps far longer than the shortest")


def check_interval(times: np.ndarray, spacing: Spacing, rows: RowNames) -> None:
    """Refuse to insert rows into a run that keeps a longer step of its own, which no chance loss would leave."""
    distances = np.diff(times).astype(float)
    ends = np.r_[np.flatnonzero(~np.isclose(distances, np.r_[0, distances[:-1]], rtol=0.04, atol=0)), len(distances)]
    # Where rows are lost at random, a distance of k steps is followed by its like less than once in 2k times.
    odds = (np.diff(ends) - 1) * np.log(np.minimum(2 * distances[ends[:-1]] / distances.min(initial=np.inf), 30))
    for run in np.flatnonzero((np.diff(spacing.positions[ends] - ends) > 0) & (odds > np.log(1e6 * len(times)))):
        raise ValueError(
            f"The interval changes: it is longer from {rows.name(ends[run])} to {rows.name(ends[run + 1])}. Split the "
            f"data there, or set freq to {brief(spacing.step)} to fill every step of that, or {AS_THEY_COME}."
        )


def find_restarts(steps: np.ndarray, slack: float) -> np.ndarray:
    """Which distances, in steps, begin a new phase: over `slack` off, with five rows in step on either side."""
    odd = _misses(steps) > slack
    places = np.flatnonzero(odd)
    runs = np.diff(places, prepend=-1, append=len(steps))
    odd[places] = (np.minimum(runs[:-1], runs[1:]) >= 5) & (steps[places] >= 0.5)
    return odd


def impose_steps(ticks: np.ndarray, step: float, rows: RowNames) -> tuple[np.ndarray, tuple[str, ...]]:
    """The positions of increasing times on a grid whose step the user gave, and a note if they were moved."""
    steps = np.diff(ticks) / step
    check_size(steps.sum() + 1, rows)
    steady = np.where(find_restarts(steps, _SLACK), 1, steps)
    if (_misses(steady) > _SLACK).any():
        raise rows.misplaced(steady, "the freq that was given")
    moved = ("The times are not exactly freq apart, so each row counts at the nearest step.",)
    return accumulate(np.floor(steps + 0.5)), moved if (_misses(steps) > 0.01).any() else ()


def _misses(steps: np.ndarray) -> np.ndarray:
    return np.abs(steps - np.rint(steps).clip(1))


def measure(distances: np.ndarray) -> tuple[float, np.ndarray]:
    """The step of roughly even times with holes, and the number of steps in each of their distances."""
    step = distances[distances < 1.5 * distances.min()].mean()
    # Each round measures the step well enough to count the steps across longer holes.
    for longest in (4, 32, 1024, np.inf):
        counts = np.rint(distances / step)
        short = counts <= longest
        step = distances[short].sum() / counts[short].sum()
    return float(step), np.rint(distances / step)


def holes(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each position that has no row: the row before it, and its number of steps from there."""
    lengths = np.diff(positions) - 1
    after = np.repeat(np.arange(len(lengths)), lengths)
    return after, np.arange(len(after)) + after + 1 - positions[after]


def accumulate(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts.astype(np.int64))])


def check_size(size: float, rows: RowNames) -> None:
    if size > MAX_POSITIONS:
        raise ValueError(
            f"A regular grid from {rows.name(0)} to {rows.name(-1)} would have {size:,.0f} positions, and "
            f"the limit is {MAX_POSITIONS:,}. Look for a mistyped time, or name a longer spacing with freq, "
            f"or {AS_THEY_COME}."
        )
