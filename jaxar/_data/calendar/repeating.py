"""A calendar: a plain step, less what is closed in every cycle and on holidays.

It is written as the step and then any of these clauses, with semicolons between them:

    closed each day from 16:00 until 09:30   a `Closure`
    holidays, no holidays                    whether absent days are skipped; by default they are on B and Sun-Thu
    in America/New_York                      the clock that it runs on, if that is not the labels' own
    to the nearest 15min                     the labels are a little off the times that they stand for
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxar._data.calendar import clocks, dates, jitter, lattice, steps
from jaxar._data.calendar.clocks import Clock, Stamps
from jaxar._data.calendar.cycles import Closure
from jaxar._data.calendar.lattice import RowNames, Spacing

# The longest that exchanges close for, in trading days. Two whole weeks are an outage.
LONGEST_HOLIDAY = 9
# The share of the rows that may stand where the calendar is closed, as a Saturday session does.
EXTRA_ROWS = 0.05


class Holes(NamedTuple):
    """The positions of a grid that have no row: the time of each, and the row before it."""

    times: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, spacing: Spacing) -> "Holes":
        after, counts = lattice.holes(spacing.positions)
        start = times[after]
        return cls(steps.advance(Clock(start, start), counts, spacing.step).times if len(after) else start, after)

    def where(self, kept: np.ndarray) -> "Holes":
        return Holes(self.times[kept], self.after[kept])

    def without_holidays(self, times: np.ndarray, first: int = LONGEST_HOLIDAY) -> "Holes | None":
        """The holes less short runs of whole days, or None if those are too many. `first` caps the run after row 0."""
        days, worked = self.times.astype("M8[D]"), np.unique(times.astype("M8[D]"))
        whole = ~np.isin(days, worked)
        runs = np.bincount(self.after[whole][np.unique(days[whole], return_index=True)[1]], minlength=len(times))
        holidays = (runs > 0) & (runs <= np.r_[first, np.full(len(times) - 1, LONGEST_HOLIDAY)])
        # No exchange closes more often than on one day in ten, but a few weeks can hold several holidays.
        if holidays.sum() > min(3 + 0.12 * len(worked), max(1, 0.4 * len(worked))):
            return None
        return self.where(~(whole & holidays[self.after]))


@dataclass(frozen=True)
class Calendar:
    step: str
    closures: tuple[Closure, ...] = ()
    holidays: bool = False
    zone: str = ""
    nearest: str = ""

    def __str__(self) -> str:
        clauses = [self.step, *map(str, self.closures)]
        if self.holidays != (self.step in steps.TRADING_WEEKS):
            clauses.append("holidays" if self.holidays else "no holidays")
        clauses += [f"in {self.zone}"] if self.zone else []
        clauses += [f"to the nearest {self.nearest}"] if self.nearest else []
        return "; ".join(clauses)

    @classmethod
    def parse(cls, text: str) -> "Calendar":
        step, *clauses = text.split("; ")
        calendar = cls(step, holidays=step in steps.TRADING_WEEKS)
        for clause in clauses:
            if closure := Closure.parse(clause):
                calendar = replace(calendar, closures=(*calendar.closures, closure))
            elif clause in ("holidays", "no holidays"):
                calendar = replace(calendar, holidays=clause == "holidays")
            elif clause.startswith("in ") and clocks.is_zone(zone := clause.removeprefix("in ")):
                calendar = replace(calendar, zone=zone)
            elif steps.duration(unit := clause.removeprefix("to the nearest ")):
                calendar = replace(calendar, nearest=unit)
            else:
                raise ValueError(f"{clause!r} in {text!r} is no part of a calendar.")
        return calendar

    def read(self, clock: Clock) -> Clock:
        """The times that the rows stand for, on the clock that the step is taken on."""
        clock = jitter.snap(clock, self.nearest) if self.nearest else clock
        return clocks.in_zone(clock, self.zone) if self.closures or self.zone or self.holidays else clock

    def is_open(self, times: np.ndarray) -> np.ndarray:
        open_ = np.ones(len(times), bool)
        for closure in self.closures:
            open_[open_] = ~closure.covers(times[open_])
        return open_

    def following(self, last: Clock, n: int) -> Stamps:
        """The `n` times after a single one. Holidays are not known in advance."""
        start, reach = self.read(last), n
        if not (self.closures or self.zone):
            return steps.advance(start.take(np.zeros(n, int)), np.arange(1, n + 1), self.step)
        while reach <= lattice.MAX_POSITIONS:
            times = steps.advance(start.take(np.zeros(reach, int)), np.arange(1, reach + 1), self.step).times
            if len(times := times[self.is_open(times)]) >= n:
                return clocks.from_zone(times[:n], self.zone)
            reach *= 2
        raise ValueError(f"The calendar {str(self)!r} is closed for too long to be continued.")

    def place(self, clock: Clock, rows: RowNames, first_holiday: int = LONGEST_HOLIDAY) -> Spacing:
        """The positions of increasing times on this calendar."""
        clock = self.read(clock)
        spacing = dates.impose_spacing(clock, self.step, rows, extra_rows=EXTRA_ROWS if self.holidays else 0)
        calendar = replace(self, step=spacing.step)
        if not (self.closures or self.zone or self.holidays):
            return spacing._replace(step=str(calendar))
        closed = ~self.is_open(clock.wall[1:])
        if closed.sum() > EXTRA_ROWS * len(closed):
            raise rows.off_grid(int(closed.argmax()) + 1, str(self))
        holes = Holes.of(clock.wall, spacing)
        holes = holes.where(self.is_open(holes.times))
        if self.holidays:
            holes = holes.without_holidays(clock.wall, first_holiday) or holes
        return calendar.spacing(len(clock.wall), holes, spacing.notes)

    def spacing(self, rows: int, holes: Holes, notes: tuple[str, ...]) -> Spacing:
        positions = lattice.accumulate(1 + np.bincount(holes.after, minlength=rows - 1))
        return Spacing(positions, str(self), notes, clocks.from_zone(holes.times, self.zone))
