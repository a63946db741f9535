"""Which calendar increasing dates show: first a plain step, and then what is closed on it."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxar._data.calendar import clocks, cycles, dates, jitter, lattice, patterns, steps
from jaxar._data.calendar.clocks import Clock
from jaxar._data.calendar.cycles import DAY, Closure, Slots
from jaxar._data.calendar.lattice import IrregularError, RowNames, Spacing
from jaxar._data.calendar.repeating import Calendar, Holes


def infer(clock: Clock, rows: RowNames, *, dated: bool) -> Spacing:
    """The grid of the times as they are, or else of those that they lie near.

    Times that are not `dated` count from a start, and know nothing of nights, weekends and months.
    """
    if dated and (zone := clocks.daily_zone(clock)):
        local = clocks.in_zone(clock, zone)
        spacing = infer(local, rows, dated=True)
        absent = clocks.from_zone((spacing.absent or Holes.of(local.wall, spacing)).times, zone)
        notes = (f"The times follow the clock of {zone}, and so do new rows.", *spacing.notes)
        return Spacing(spacing.positions, str(replace(Calendar.parse(spacing.step), zone=zone)), notes, absent)
    exact = _infer_calendar if dated else dates.infer_durations
    try:
        return exact(clock, rows)
    except IrregularError:
        with suppress(IrregularError):
            if unit := jitter.find_unit(clock):
                spacing = exact(jitter.snap(clock, unit), rows)
                note = f"The times are a little off their grid, so each counts at the nearest {unit}."
                step = str(replace(Calendar.parse(spacing.step), nearest=unit))
                return spacing._replace(step=step, notes=(note, *spacing.notes))
        if spacing := jitter.infer_drifting(clock.elapsed, rows):
            return spacing
        raise


def _infer_calendar(clock: Clock, rows: RowNames) -> Spacing:
    try:
        plain = _infer_step(clock, rows)
    except IrregularError:
        if spacing := _refine(clock, None, rows):
            return spacing
        raise
    nothing_repeats = np.count_nonzero(np.diff(plain.positions) > 1) < 2
    if nothing_repeats and plain.step not in steps.TRADING_WEEKS and not Slots.parse(plain.step):
        return plain
    lattice.check_size(plain.positions[-1] + 1, rows)
    return _refine(clock, plain, rows) or plain


def _infer_step(clock: Clock, rows: RowNames) -> Spacing:
    try:
        return dates.infer_spacing(clock, rows)
    except IrregularError:
        increasing = (np.diff(clock.wall) > np.timedelta64(0, "s")).all()
        if increasing and (spacing := patterns.find_slots(clock.wall, rows) or dates.infer_moved(clock, rows)):
            return spacing
        raise


def _refine(clock: Clock, plain: Spacing | None, rows: RowNames) -> Spacing | None:
    """The grid less its closures and holidays, or None if the plain step says it all."""
    zone = clocks.steadiest_zone(clock)
    times = clocks.in_zone(clock, zone).wall
    if plain is None or zone or (times != clock.elapsed).any():
        try:
            plain = _infer_step(Clock(times, times), rows)
        except IrregularError:
            return None
        lattice.check_size(plain.positions[-1] + 1, rows)
    calendar, holes = Calendar(plain.step, zone=zone), Holes.of(times, plain)
    calendar, holes = _close(calendar, (cycles.DAILY, cycles.WEEKLY), times, holes)
    calendar, holes, notes = _trade(calendar, times, holes)
    # Only now, or Christmas Day would be closed each year where the other holidays are skipped as they come.
    calendar, holes = _close(calendar, (cycles.MONTHLY, cycles.YEARLY), times, holes)
    slots = Slots.parse(plain.step)
    if not (calendar.closures or notes or slots):
        return None
    if calendar.closures:
        notes = (_closures_note(calendar), *notes)
    if slots:
        notes = (f"The rows keep to the same times each {slots.cycle.name.split()[0]} ({len(slots.phases):,}).", *notes)
    return calendar.spacing(len(times), holes, notes)


def _close(
    calendar: Calendar, among: tuple[cycles.Cycle, ...], times: np.ndarray, holes: Holes
) -> tuple[Calendar, Holes]:
    for cycle in among:
        # With the nights gone, a lunch break stands out.
        while found := patterns.find_closures(cycle, times, holes):
            calendar = replace(calendar, closures=(*calendar.closures, *found))
            holes = holes.where(calendar.is_open(holes.times))
    return calendar, holes


def _trade(calendar: Calendar, times: np.ndarray, holes: Holes) -> tuple[Calendar, Holes, tuple[str, ...]]:
    """Close the weekends and skip the holidays, if the rows keep to a week of five trading days."""
    days = np.unique(times.astype("M8[D]"))
    daily = calendar.step in steps.TRADING_WEEKS
    by_hours = calendar.closures or calendar.step.startswith("each day")
    week = calendar.step if daily else dates.trading_week(days) if by_hours else None
    weekly = any(closure.cycle is cycles.WEEKLY for closure in calendar.closures)
    if week is None or (weekly and len(np.unique(cycles.weekday(days))) < 5):
        return calendar, holes, ()
    if not daily and not weekly:
        start = steps.TRADING_WEEKS[week].index("0")
        weekend = Closure(cycles.WEEKLY, start * DAY, (start + 2) % 7 * DAY)
        calendar = replace(calendar, closures=(*calendar.closures, weekend))
        holes = holes.where(~weekend.covers(holes.times))

    which = "weekdays" if week == "B" else "Sundays to Thursdays"
    odd = np.sum(~np.is_busday(days, weekmask=steps.TRADING_WEEKS[week]))
    note = f"All dates but {odd} are {which}" if odd else f"The dates are {which} only"
    if (left := holes.without_holidays(times)) is None:
        return calendar, holes, (f"{note}. Too many of those are absent to be holidays, so they count as gaps.",)
    note += ", so the rows count as consecutive trading days"
    if daily and len(left.times):
        note += ", except across outages of two weeks or more"
    if daily and week == "B" and not odd and (holidays := len(holes.times) - len(left.times)):
        note += f"; set freq to B to make gaps of the weekdays without a row ({holidays:,})"
    return replace(calendar, holidays=True), left, (f"{note}.",)


def _closures_note(calendar: Calendar) -> str:
    stretches = [str(closure).removeprefix("closed ") for closure in calendar.closures]
    listed = ", ".join(stretches[:4]) + (f" and {len(stretches) - 4:,} more" if len(stretches) > 4 else "")
    zone = f" ({calendar.zone})" if calendar.zone else ""
    way_out = "" if Slots.parse(calendar.step) else f"; set freq to {calendar.step} to make gaps of them"
    return f"These times count as closed, not as missing: {listed}{zone}{way_out}."
