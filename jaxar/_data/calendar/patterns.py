"""What repeats in the times of rows, where there is too much of it for chance.

Closing a stretch that is really missing joins values that lie apart, whereas leaving a closed one open only adds
gaps, which the user is told of. So wherever the evidence is thin, nothing is found.
"""

import numpy as np

from jaxar._data.calendar import cycles, lattice
from jaxar._data.calendar.cycles import DAY, Closure, Cycle, Slots
from jaxar._data.calendar.lattice import IrregularError, RowNames, Spacing
from jaxar._data.calendar.repeating import EXTRA_ROWS, Holes

# The most that the chance of a closure may be, were the holes placed at random.
_CHANCE = 1e-3
# Nights and winters are common, and holes of that length are not.
_CHANCE_IF_WIDE = 0.1
_WIDE = 0.4
_MONTH_STARTS = np.flatnonzero([day.endswith("-01") for day in cycles.YEARLY.days * 2]) * DAY


def find_closures(cycle: Cycle, times: np.ndarray, holes: Holes) -> list[Closure]:
    """The stretches of a cycle that no row has, if too many holes meet there for a coincidence."""
    # A hole of a whole cycle covers every stretch, and so speaks for none.
    holes = holes.where(np.diff(times)[holes.after] < np.timedelta64(len(cycle.days), "D"))
    lengths = np.unique(holes.after, return_counts=True)[1]
    if len(lengths) < 2:
        return []
    taken, extra = _taken_phases(cycle.phases(times))
    absent = cycle.phases(holes.times)
    # A stretch goes by the number of the taken phase that ends it.
    stretches = np.searchsorted(taken, absent) % len(taken)
    inside = taken[stretches] != absent
    visits, sizes = np.unique(stretches[inside] * len(times) + holes.after[inside], return_counts=True)
    found, which, counts = np.unique(visits // len(times), return_inverse=True, return_counts=True)

    # Any long enough hole may be the first. Each of the others must then happen to cover the same stretch.
    long_enough, room = _holes_as_long(np.sort(lengths), sizes)
    log_share = np.bincount(which, np.log(room / (len(times) + len(holes.times)))) / counts
    log_firsts = np.bincount(which, np.log(long_enough)) / counts - np.log(counts)
    exceptions = np.bincount(np.searchsorted(taken, extra) % len(taken), minlength=len(taken))[found]
    log_chance = log_firsts + (counts - 1) * log_share + exceptions * np.log(counts)

    wide = ((taken[found] - taken[found - 1]) % cycle.length >= _WIDE * cycle.length) & (cycle is not cycles.MONTHLY)
    wide &= np.bincount(which, sizes) >= 5 * counts
    proven = (counts >= np.where(wide, 2, 3)) & (log_chance < np.log(np.where(wide, _CHANCE_IF_WIDE, _CHANCE)))
    return [_closure(cycle, taken[i - 1], absent[inside & (stretches == i)], taken[i]) for i in map(int, found[proven])]


def find_slots(times: np.ndarray, rows: RowNames) -> Spacing | None:
    """The grid of unevenly spaced times that are the same in each cycle, for the shortest such cycle."""
    candidates = [cycles.DAILY, cycles.WEEKLY]
    if np.diff(times).min() >= np.timedelta64(1, "D"):
        candidates += [cycles.MONTHLY, cycles.BY_WEEKDAY, cycles.BY_DAY_NUMBER, cycles.BY_DATE]
    for cycle in candidates:
        phases = cycle.phases(times)
        if cycle is cycles.MONTHLY:
            last_day = phases.max() // DAY * DAY
            phases = np.where(cycles.ends_month(times.astype("M8[D]")), last_day + phases % DAY, phases)
        if spacing := _restarting(cycle, phases, times, rows) or _recurring(cycle, phases, times):
            return spacing
    return None


def _restarting(cycle: Cycle, phases: np.ndarray, times: np.ndarray, rows: RowNames) -> Spacing | None:
    """The grid of even steps that start anew in each cycle, or None. They need no second cycle to prove them."""
    taken = np.unique(phases)
    step = int(np.gcd.reduce(np.diff(taken)))
    if len(taken) < 6 or step == DAY or len(taken) < 0.6 * ((taken[-1] - taken[0]) // step + 1):
        return None
    slots = Slots(cycle, tuple(range(taken[0], taken[-1] + 1, step)))
    if (positions := _positions(slots, times)) is None:
        return None
    try:
        lattice.check_plausible(np.diff(positions), 1, rows)
    except IrregularError:
        return None
    return Spacing(positions, str(slots)) if 1 in np.diff(positions) and np.median(np.diff(positions)) <= 2 else None


def _recurring(cycle: Cycle, phases: np.ndarray, times: np.ndarray) -> Spacing | None:
    """The grid of the rows' phases, however spaced, if each recurs and most cycles have most of them, or else None."""
    taken, seen = np.unique(phases, return_counts=True)
    if seen.min() < max(2, 0.3 * seen.max()) or len(times) - len(taken) < 3:
        return None
    slots = Slots(cycle, tuple(taken.tolist()))
    if (positions := _positions(slots, times)) is None:
        return None
    # Leave out the whole cycles that are absent, such as weekends.
    absent = np.diff(positions) - 1
    repeats = len(times) - len(taken)
    full = repeats >= 0.6 * (repeats + np.sum(absent % len(taken)))
    return Spacing(positions, str(slots)) if full and np.mean(absent == 0) >= 0.5 else None


def _positions(slots: Slots, times: np.ndarray) -> np.ndarray | None:
    turns = np.ptp(times) / np.timedelta64(len(slots.cycle.days), "D")
    if turns * len(slots.phases) > lattice.MAX_POSITIONS or (numbers := slots.count_steps(times)).min() < 0:
        return None
    return numbers - numbers[0]


def _taken_phases(phases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The phases that rows usually have, and separately those of the odd rows outside the usual hours."""
    taken, seen = np.unique(phases, return_counts=True)
    rare = 10 * seen - 5 <= np.median(np.repeat(seen, seen))
    rare &= seen[rare].sum() <= EXTRA_ROWS * len(phases)
    return taken[~rare], np.repeat(taken[rare], seen[rare])


def _holes_as_long(lengths: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each size: how many of the sorted lengths reach it, and in how many places it fits into them."""
    first = np.searchsorted(lengths, sizes)
    count = len(lengths) - first
    return count, np.cumsum(lengths[::-1])[::-1][first] - (sizes - 1) * count


def _closure(cycle: Cycle, before: int, absent: np.ndarray, after: int) -> Closure:
    absent = before + (absent - before) % cycle.length
    after = before + 1 + (after - before - 1) % cycle.length
    start, end = _roundest(cycle, before, absent.min()), _roundest(cycle, absent.max(), after)
    return Closure(cycle, int(start % cycle.length), int(end % cycle.length))


def _roundest(cycle: Cycle, low: int, high: int) -> int:
    """The start of a month or else of a day in (low, high]. Month ends and weekdays move from year to year."""
    month = _MONTH_STARTS[np.searchsorted(_MONTH_STARTS, high, side="right") - 1] if cycle is cycles.YEARLY else low
    return next(phase for phase in (month, high // DAY * DAY, high) if phase > low)
