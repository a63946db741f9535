"""Grids of numeric times: counters, years, and fractions of a year as they are rounded in print."""

from fractions import Fraction

import numpy as np
import pandas as pd

from jaxar._data.calendar import lattice
from jaxar._data.calendar.lattice import RowNames, Spacing

# Months written as decimal years differ in length by up to 8%.
TOLERANCE = 0.1


def parse_step(step: str) -> Fraction | None:
    """The number that a step such as "5", "0.25" or "1/12" stands for, if it is one."""
    try:
        return Fraction(step)
    except (ValueError, ZeroDivisionError):
        return None


def find_spacing(times: np.ndarray, freq: str | None, rows: RowNames) -> Spacing:
    """The grid of increasing numbers."""
    if freq is not None:
        step = parse_step(freq)
        if step is None or step <= 0:
            wanted = "a positive number such as 1, 0.25 or 1/12, or rows"
            raise ValueError(f"The times are numbers, so freq must be {wanted}; it is {freq!r}.")
        positions, notes = lattice.impose_steps(times, float(step), rows)
        return Spacing(positions, freq, notes)
    if len(times) < 2:
        return Spacing(np.arange(len(times)), "1")
    if times.dtype.kind in "iu" or (np.abs(times).max() < 2**53 and (times == np.rint(times)).all()):
        return _whole_spacing(times.astype(np.int64), rows)
    return _rounded_spacing(times, rows)


def advance(start: pd.Index, counts: np.ndarray, step: Fraction, like: pd.Index) -> pd.Index:
    """The times `counts` steps after `start`, rounded as those of `like` are."""
    if start.dtype.kind in "iu" and step.denominator == 1:
        return pd.Index(start.to_numpy(np.int64) + counts * step.numerator)
    times, size = start.to_numpy(float), float(step)
    decimals = _decimals(like.to_numpy(float))
    if 10.0**-decimals > size / 5:
        return pd.Index(np.round(times + counts * size, 9 - int(np.log10(size))))
    # Step from the 1945 1/12 that 1945.083 stands for, or its rounding error is handed on.
    exact = np.rint(times / size) * size
    times = np.where(np.abs(exact - times) <= 0.51 * 10.0**-decimals, exact, times)
    return pd.Index(np.round(times + counts * size, decimals))


def _whole_spacing(times: np.ndarray, rows: RowNames) -> Spacing:
    try:
        positions, step = lattice.infer_steps(times, rows)
    except lattice.IrregularError:
        # Seconds on a logger's clock, which are a few off their grid.
        if len(times) < 5 or np.diff(times).min() < 30:
            raise
        spacing = _rounded_spacing(times - times[0], rows)
        return spacing._replace(step=str(round(Fraction(spacing.step))))
    return Spacing(positions, str(step))


def _rounded_spacing(times: np.ndarray, rows: RowNames) -> Spacing:
    distances = np.diff(times.astype(float))
    step, counts = lattice.measure(distances)
    error = np.abs(distances - counts * step)
    if error.max() > TOLERANCE * step:
        raise rows.misplaced(distances / np.quantile(distances, 0.5, method="lower"))
    lattice.check_size(counts.sum() + 1, rows)
    lattice.check_plausible(counts.astype(np.int64), 1, rows)

    rounding = max(10.0 ** -_decimals(times), 4 * float(np.spacing(np.abs(times).max())))
    name = _simplest(step, min(rounding, TOLERANCE * step) / counts.sum())
    uneven = (f"The times are only roughly {step:.4g} apart, and count as evenly spaced.",)
    return Spacing(lattice.accumulate(counts), name, uneven if error.max() > 1.5 * rounding else ())


def _simplest(step: float, error: float) -> str:
    """The shortest way to write a step that is known to within `error`."""
    forms = [f"{step:.{digits}g}" for digits in range(1, 18)]
    if step < 1:
        parts = round(1 / step)
        forms.insert(0, f"{1 / parts:g}" if 10_000 % parts == 0 else f"1/{parts}")
    return next(form for form in forms if abs(float(Fraction(form)) - step) <= error)


def _decimals(times: np.ndarray) -> int:
    sample = times[-1000:]
    return next((d for d in range(15) if (np.round(sample, d) == sample).all()), 15)
