"""Stamps that are a little off their grid: late writes, and clocks that run fast or slow."""

import numpy as np

from jaxar._data.calendar import lattice, steps
from jaxar._data.calendar.clocks import SECOND, Clock
from jaxar._data.calendar.lattice import RowNames, Spacing

_UNITS = ("24h", "h", "30min", "15min", "10min", "5min", "2min", "min", "30s", "15s", "10s", "5s", "2s", "s")
_UNITS += ("500ms", "250ms", "100ms", "50ms", "10ms", "ms")
# Fewer rows than this come near some grid by chance.
_FEWEST = 5


def tolerance(seconds: float) -> float:
    """How far a stamp may lie from its place, on a grid with this step."""
    return min(0.15 * seconds, max(60.0, 0.01 * seconds))


def snap(clock: Clock, unit: str) -> Clock:
    """Move the times that lie near a multiple of `unit` onto it."""
    miss, near = _misses(clock.wall, unit)
    shift = miss * near
    return Clock(clock.wall - shift, clock.elapsed - shift)


def find_unit(clock: Clock, *, exact: bool = False) -> str | None:
    """The longest round unit near whose multiples all the times lie, each by a different one."""
    if len(clock.wall) < (1 if exact else _FEWEST):
        return None
    for unit in _UNITS:
        # A glance at the first rows spares most passes over all of them.
        if not _misses(clock.wall[:100], unit)[1].all():
            continue
        miss, near = _misses(clock.wall, unit)
        if near.all() and np.diff(clock.elapsed - miss).all() and miss.any() != exact:
            return unit
    return None


def infer_drifting(times: np.ndarray, rows: RowNames) -> Spacing | None:
    """The grid of stamps that are nearly evenly spaced, however far they drift in the end, and if they restart."""
    if len(times) < _FEWEST:
        return None
    distances = np.diff(times) / SECOND
    usual = float(np.median(distances))
    steady = ~lattice.find_restarts(distances / usual, min(2 * tolerance(usual) / usual, 0.2))
    step, _ = lattice.measure(distances[steady])
    counts = np.floor(distances / step + 0.5)
    if np.abs(misses := (distances - counts * step)[steady]).max() > min(2 * tolerance(step), 0.2 * step):
        return None
    lattice.check_plausible(counts, 1, rows)
    # The step that was meant is round, as long as the rows do not drift from it by more than a clock would.
    doubt = max(0.002 * step, np.ptp(misses) / counts.sum())
    guesses = [60 * round(step / 60), *(round(step, digits) for digits in range(10))]
    seconds = next((guess for guess in guesses if abs(guess - step) <= doubt), step)
    name = steps.spell_duration(round(seconds * 10**9))
    note = f"The times are only roughly {name} apart, and count as evenly spaced."
    return Spacing(lattice.accumulate(counts), name, (note,))


def _misses(times: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    length = np.asarray(steps.duration(unit))
    miss = (times - np.datetime64(0, "s") + length // 2) % length - length // 2
    return miss, np.abs(miss / SECOND) <= tolerance(float(length / SECOND))
