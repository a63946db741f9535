"""Whole numbers of steps between sorted times, and what to say when there are none."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

MAX_POSITIONS = 50_000_000
AS_THEY_COME = "set freq to rows (freq='rows', --freq rows) to take the rows as consecutive"

# With a spacing that the user names, a row may be early or late by this share of a step.
_SLACK = 0.3


class IrregularError(ValueError):
    """The times do not lie on the grid that was tried; another grid may still fit."""


class Spacing(NamedTuple):
    """Where sorted rows lie on a grid that starts at the first of them."""

    positions: np.ndarray
    step: str
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Rows:
    """Rows as the user knows them, for messages."""

    labels: pd.Index
    numbers: np.ndarray

    def take(self, order: np.ndarray) -> "Rows":
        return Rows(self.labels[order], self.numbers[order])

    def name(self, i: int) -> str:
        return f"row {self.numbers[i]} ({show(self.labels[i])})"

    def irregular(self, i: int, why: str) -> IrregularError:
        """The refusal of the distance from sorted row i to the next."""
        return IrregularError(
            f"The times are not evenly spaced: the step from {self.name(i)} to {self.name(i + 1)} {why}. "
            "Correct the time, or name the spacing with freq (such as D, h or 15min, or a number for "
            f"numeric times), or {AS_THEY_COME}."
        )


def show(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


def infer_steps(ticks: np.ndarray, rows: Rows) -> tuple[np.ndarray, int]:
    """The positions and the step of increasing integers that lie on a grid with holes."""
    distances = np.diff(ticks)
    step = int(distances.min())
    if step != distances.max():
        check_plausible(distances, step, rows)
    return (ticks - ticks[0]) // step, step


def check_plausible(distances: np.ndarray, step: int, rows: Rows) -> None:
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


def impose_steps(ticks: np.ndarray, step: float, rows: Rows) -> tuple[np.ndarray, tuple[str, ...]]:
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


def accumulate(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(counts.astype(np.int64))])


def check_size(size: float, rows: Rows) -> None:
    if size > MAX_POSITIONS:
        raise ValueError(
            f"A regular grid from {rows.name(0)} to {rows.name(-1)} would have {size:,.0f} positions, and "
            f"the limit is {MAX_POSITIONS:,}. Look for a mistyped time, or name a longer spacing with freq, "
            f"or {AS_THEY_COME}."
        )
