"""Times that run across the header, either whole (1960, 1961) or as the part that a row's time lacks (Jan, Feb)."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._data.calendar.text import dates
from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Kind, listing
from jaxar._files.sheet import Caution, Sheet
from jaxar._files.tables import names, timing
from jaxar._files.tables.hints import Hints
from jaxar._files.tables.ids import label_columns
from jaxar._files.tables.names import Free, Run, without
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times

# For so many numbered columns: the words that may go with the number, the period that they fill, and their step.
_CYCLES = {
    4: ("q|qtr|quarter|quartal|trim|t", "Y", np.timedelta64(3, "M")),
    12: ("|x|m|mo|mon|month|monat|mois|mes|value", "Y", np.timedelta64(1, "M")),
    31: ("|x|d|dy|day|tag|jour|dia|value", "M", np.timedelta64(1, "D")),
    24: ("|x|h|hr|he|hour|stunde|heure|hora", "D", np.timedelta64(3600, "s")),
    48: ("hh|p|sp|period", "D", np.timedelta64(1800, "s")),
}
_STEP_WORDS = "|x|d|t|w|m|q|h|day|week|wk|month|quarter|hour|year|period|step|time"
_LIKE_A_TIME = re.compile(r"(week|wk|w|day|q|m)[ _]?\d+|\d\d?[-/.]\d\d?\.?|(mon|tue|wed|thu|fri|sat|sun)\w*", re.I)


class Subdivision(NamedTuple):
    """The steps of a year ("Y"), a month ("M") or a day ("D"), as offsets from its start."""

    period: str
    offsets: np.ndarray


@dataclass(frozen=True)
class Across:
    """A table whose cells, and not its rows, each have a time."""

    columns: list[int]
    """The columns of values."""
    header: pd.Index | np.ndarray
    """What each column says of the time: all of it, or as NumPy's types a period or an offset within one."""
    rows: np.ndarray | None = None
    """What each row says of the time, unless the header says all: an offset or a period."""
    times: Times | None = None
    """The rows' periods as the file writes them, if the rows have periods."""
    spell: Callable[[pd.Index], list[str]] = lambda labels: list(map(str, labels))
    """Gives the names of new columns, for labels or periods like those of `header`."""
    row_columns: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def cell_times(rows: np.ndarray, header: np.ndarray) -> np.ndarray:
    """The time of every cell, which is NaT for days such as 30 February."""
    sums = rows[:, None] + header
    periods, offsets = (rows[:, None], header) if rows.dtype.kind == "M" else (header, rows)
    real = (sums - offsets.min()).astype(periods.dtype) == periods
    return np.where(real, sums.astype("M8[s]"), np.datetime64("NaT", "s"))


def as_labels(periods: np.ndarray, like: pd.Index) -> pd.Index:
    """Periods as dates, or as numbers such as 2024 or 202401 if `like` holds such."""
    stamps = pd.DatetimeIndex(periods.astype("M8[s]"))
    if isinstance(like, pd.DatetimeIndex):
        return stamps
    return (stamps.year if like.to_numpy().max() < 10_000 else stamps.year * 100 + stamps.month).astype(np.int64)


def find_across(numbers: Numbers, free: Free, hints: Hints) -> Across | None:
    sheet = numbers.sheet
    runs = [run for run in names.runs(sheet.header) if _holds_numbers(numbers, run)]
    named = {*hints.chosen(sheet), hints.time_column(sheet)}
    if hints.across is None and (hints.time is not None or any(named.intersection(run.places) for run in runs)):
        return None
    telling = [run for run in runs if run.is_dated or _cycle(run) or _counts_steps(run)]
    run = next((run for run in telling if run.is_dated or _cycle(run)), next(iter(telling), None))
    if run is None:
        return _by_position(numbers, free, hints, runs) if hints.across else None
    free = without(free, {j for other in telling for j in other.places})
    found = (_dated if run.is_dated else _undated)(numbers, free, hints, run)
    rivals = [other for other in telling if other.keys == run.keys and run.template not in other.template]
    if found and rivals and not hints.across:
        raise _doubt(sheet, run, f"but so do those of {quote(sheet.names[rivals[0].places[0]])} and its like")
    return found


def _dated(numbers: Numbers, free: Free, hints: Hints, run: Run) -> Across | None:
    """Read a header of whole times, if it is one: either each row is a series, or the rows are steps in each time."""
    sheet = numbers.sheet
    labels, spell = _header_times(sheet, run, hints.dayfirst)
    for j in free:
        if (cycle := _column_cycle(numbers, j)) and (periods := _periods(labels, cycle.period)) is not None:
            found = Across(run.places, periods, cycle.offsets, row_columns=(j,))
            return replace(found, spell=lambda new: spell(as_labels(np.asarray(new), labels)))
    whole = Across(run.places, labels, spell=spell)
    if hints.across:
        return whole
    candidates = label_columns(numbers, free)
    unique = any(len(set(sheet.columns[j])) == len(sheet) for j in candidates)
    times = timing.find_times(numbers.literal, free, hints.dayfirst)
    if any(role in names.PARTS[1:] for role in free.values()) or (times and times.labels.nunique() > 1):
        if times and unique and not set(times.columns) & set(candidates):
            raise _doubt(sheet, run, f"but so does column {quote(sheet.names[times.columns[0]])}")
        return None
    if any(all(map(_is_like_a_time, set(sheet.columns[j][:50]))) for j in candidates):
        raise _doubt(sheet, run, "but so do the rows' labels")
    if candidates or len(sheet) == 1:
        return whole
    if len(run.template) > len("YR{}") and "[" not in run.template:
        return None
    raise _doubt(sheet, run, "but no column names the rows")


def _undated(numbers: Numbers, free: Free, hints: Hints, run: Run) -> Across | None:
    """Read a header of months, days, hours or mere steps, or return None if time does not run across it."""
    sheet, cycle = numbers.sheet, _cycle(run, forced=bool(hints.across))
    candidates = label_columns(numbers, free)
    if not (cycle or candidates or hints.across):
        return None
    times = timing.row_times(numbers, free, hints)
    first, last = (quote(sheet.names[run.places[k]]) for k in (0, -1))
    if cycle and times and (periods := _periods(times.labels, cycle.period)) is not None:
        if run.template == "{}" and run.keys[:2] == ["0", "1"] and not hints.across:
            raise _doubt(sheet, run, "but pandas numbers unnamed columns in just that way")
        notes = ()
        if cycle.period == "Y" and cycle.offsets.max() >= np.timedelta64(12, "M"):
            text = f"Each row's year was taken as that of its {first}. If it is the next, all dates are a year late."
            notes = (Caution(text),)
        return Across(run.places, cycle.offsets, periods, times, row_columns=times.columns, notes=notes)
    if times and not hints.across and not pd.api.types.is_string_dtype(times.labels.dtype):
        return None
    if times and hints.across and isinstance(times.labels, pd.DatetimeIndex):
        raise ValueError(
            f"The columns {first} to {last} are not all the months or quarters, days or hours of the "
            f"periods in column {quote(sheet.names[times.columns[0]])}. Pass --time none to make each row a series."
        )
    if hints.across:
        steps = pd.Index(list(map(int, run.keys))) if run.sort == "number" else pd.RangeIndex(len(run.keys))
        return Across(run.places, steps)
    if any(len(set(sheet.columns[j])) == len(sheet) for j in candidates) and (cycle or len(run.keys) > 6):
        raise _doubt(sheet, run, "but say nothing of the year or the day")
    return None


def _by_position(numbers: Numbers, free: Free, hints: Hints, runs: list[Run]) -> Across | None:
    """Read the columns as times in their order, where the user says that time runs across and their names do not."""
    times = timing.row_times(numbers, free, hints)
    taken = times.columns if times else ()
    places = [j for j, role in free.items() if j not in taken and numbers.kind(j) is not Kind.TEXT]
    places = [j for j in places if free[j] in (None, "unnamed") and (numbers.sheet.header[j] or numbers.is_clean(j))]
    if runs:
        run = max(runs, key=lambda run: len(run.keys))
    elif len(places) > 1:
        run = Run("number", "{}", places, [str(k + 1) for k in range(len(places))])
    else:
        raise ValueError("--across needs several columns of numbers, and this table has none or one.")
    return _undated(numbers, without(free, run.places), hints, run)


def _holds_numbers(numbers: Numbers, run: Run) -> bool:
    kinds = [numbers.kind(j) for j in run.places]
    return kinds.count(Kind.NUMBER) > len(kinds) - kinds.count(Kind.NUMBER) - kinds.count(Kind.GAP)


def _counts_steps(run: Run) -> bool:
    return run.sort != "number" or bool(re.fullmatch(_STEP_WORDS, "".join(names.words(run.template))))


def _is_like_a_time(cell: object) -> bool:
    words = names.words(str(cell))
    return bool(_LIKE_A_TIME.fullmatch(str(cell)) or (len(words) == 1 and names.month(words[0])))


def _cycle(run: Run, *, forced: bool = False) -> Subdivision | None:
    """The period that a run's names fill, if they name every step of it."""
    if run.sort == "clock":
        offsets = dates.read_dates(run.keys, lambda _: "The header", None).labels.to_numpy().astype("m8[s]")
        period, length = "D", np.timedelta64(86_400, "s")
        if len(offsets) < 8 or (np.diff(np.sort(offsets)) * len(offsets) != length).any():
            return None
    elif run.sort != "date" and len(run.keys) in _CYCLES:
        words, period, step = _CYCLES[len(run.keys)]
        keys = np.array(run.keys, dtype=np.int64)
        named = run.sort == "month" or forced or re.fullmatch(words, "".join(names.words(run.template)))
        first = keys.min() if period == "D" and keys.min() == 0 else 1
        if not named or sorted(keys - first) != list(range(len(keys))) or (run.sort == "month" and len(keys) != 12):
            return None
        # Hours from 1 to 24 are named for their ends, as they are in a column of hours.
        offsets, length = (keys - (0 if len(keys) == 24 else first)) * step, len(keys) * step
    else:
        return None
    # A year that starts in October, or a day that ends with 00:00, runs on into the next.
    falls = np.diff(offsets) < 0 * length
    if falls.sum() == 1 and offsets[-1] < offsets[0] and period != "M":
        offsets = offsets + np.r_[0, np.cumsum(falls)] * length
    return Subdivision(period, offsets)


def _column_cycle(numbers: Numbers, j: int) -> Subdivision | None:
    """The offset of each row, if a column holds all the months or quarters of a year, or the times of a day."""
    codes, distinct = pd.factorize(np.asarray(numbers.sheet.columns[j], dtype=object), use_na_sentinel=False)
    if len(distinct) > 1440:
        return None
    cells = [str(cell) for cell in distinct]
    if numbers.kind(j) is Kind.NUMBER:
        role = names.role(numbers.sheet.header[j])
        cells = [f"{role} {cell}" for cell in cells] if role in ("quarter", "month", "hour") else []
    run = next((run for run in names.runs(cells) if len(run.keys) == len(cells)), None)
    cycle = run and _cycle(run)
    return Subdivision(cycle.period, cycle.offsets[codes]) if cycle else None


def _periods(labels: pd.Index, period: str) -> np.ndarray | None:
    """Labels as years, months or days, if they are the starts of such and mostly follow each other."""
    if isinstance(labels, pd.DatetimeIndex) and labels.tz is None and not labels.hasnans:
        periods = labels.to_numpy().astype(f"M8[{period}]")
        if (periods != labels.to_numpy()).any():
            return None
    elif labels.dtype.kind not in "iu":
        return None
    elif (codes := labels.to_numpy(np.int64)).min() >= 1000 and codes.max() < 3000 and period == "Y":
        periods = (codes - 1970).astype("M8[Y]")
    elif codes.min() > 1000_00 and codes.max() < 3000_00 and period == "M":
        days, real = dates.assemble(codes // 100, codes % 100, np.ones_like(codes))
        return days.astype("M8[M]") if real.all() else None
    else:
        return None
    steps = np.diff(np.unique(periods)).astype(np.int64)
    return periods if not len(steps) or np.mean(steps == 1) >= 0.5 else None


def _header_times(sheet: Sheet, run: Run, dayfirst: bool | None) -> tuple[pd.Index, Callable[[pd.Index], list[str]]]:
    if run.sort == "number":
        codes = pd.Index(list(map(int, run.keys)), name="year" if len(run.keys[0]) == 4 else "date")
        return codes, lambda new: [run.template.replace("{}", str(code)) for code in new]
    found = dates.read_dates(run.keys, lambda k: f"The header of column {run.places[k] + 1}", dayfirst)
    return found.labels.rename("date"), lambda new: [run.template.format(found.spell(t, run.keys[0])) for t in new]


def _doubt(sheet: Sheet, run: Run, reason: str) -> ValueError:
    return ValueError(
        f"The names {listing([sheet.names[j] for j in run.places], 3)} look like times, {reason}. Pass --across "
        "if time runs across the header, or --down if each column is a series."
    )
