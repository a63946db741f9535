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
        """The refusal of the distance from sorted row i to the next."""
        return IrregularError(
            f"The times are not evenly spaced: the step from {self.name(i)} to {self.name(i + 1)} {why}. "
            "Correct the time, or name the spacing with freq (such as D, h or 15min, or a number for "
            f"numeric times), or {AS_THEY_COME}.",
            i + 1,
        )

    def off_grid(self, i: int, step: str) -> IrregularError:
        return IrregularError(
            f"The time in {self.name(i)} is not on the grid of freq {brief(step)!r}. Correct the time, or name "
            f"another spacing, or {AS_THEY_COME}.",
            i,
        )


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
        odd = distances % usual != 0
        raise rows.irregular(int(odd.argmax()), "is no whole multiple of the usual step")
    mostly_adjacent = 2 * counts[0] >= len(distances)
    mostly_holes = distances.sum(dtype=float) > 5.0 * step * len(distances)
    if mostly_holes and not mostly_adjacent:
        raise rows.irregular(int(distances.argmax()), "is one of many that are far longer than the shortest")


def impose_steps(ticks: np.ndarray, step: float, rows: RowNames) -> tuple[np.ndarray, tuple[str, ...]]:
    """The positions of increasing times on a grid whose step the user gave, and a note if they were moved."""
    steps = np.diff(ticks) / step
    check_size(steps.sum() + 1, rows)
    counts = np.rint(steps)
    error = np.abs(steps - counts)
    misfit = (counts < 1) | (error > _SLACK)
    if misfit.any():
        i = int(misfit.argmax())
        raise rows.irregular(i, f"is {steps[i]:.3g} times the freq that was given")
    moved = ("The times are not exactly freq apart, so each row counts at the nearest step.",)
    return accumulate(counts), moved if error.max(initial=0) > 0.01 else ()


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
