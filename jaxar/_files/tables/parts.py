"""Times that are spread over several columns: the parts of a date, and a time of day beside it."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxar._data.calendar.text import date_forms, dates
from jaxar._data.calendar.text.shapes import shape
from jaxar._files.cells import Kind, quote
from jaxar._files.tables import names, times
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Cells, Times

# The columns that are still unassigned, with the roles that their names suggest.
Free = Mapping[int, str | None]

# Names that as often mean something else (mm of rain, the wind's DD), and the values that the part can take.
_SHORT = {
    "year": ("yy|y", 0, 2200),
    "month": ("mm|m|mn|mth|mnth", 1, 12),
    "day": ("dd|d|da", 1, 31),
    "hour": ("hh|h|he|hora|heure|ora|uur", 0, 24),
    "minute": ("mm|mn|mi|min|m|minuto", 0, 59),
    "second": ("ss|sec|s", 0, 59),
}
_CLOCK_NAMES = re.compile(r"time|zeit|uhrzeit|tid|tijd|hhmm(ss)?|hrmn|hourminute|hora|heure|ora")
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


def from_parts(numbers: Numbers, free: Free) -> Times | None:
    """Dates from a column of years and those of the finer parts, as far as they go without a break."""
    parts = _date_parts(numbers, free)
    if len(parts) < 2:
        return None
    sheet = numbers.sheet
    values = {part: _whole(numbers, j) for part, j in parts.items()}
    short = values["year"].max() < 100 and names.bare(sheet.header[parts["year"]]) == "yy"
    year = dates.with_century(values["year"]) if short else values["year"]
    month = values.get("month", 3 * values.get("quarter", np.ones_like(year)) - 2)
    days, valid = dates.assemble(year, month, values.get("day", np.ones_like(year)))
    if "day_of_year" in values:
        days = days + (values["day_of_year"] - 1).astype("m8[D]")
        valid &= days.astype("M8[Y]").astype(int) + 1970 == year
    if "dekad" in values:
        days, real = dates.assemble(year, month + (values["dekad"] - 1) // 3, (values["dekad"] - 1) % 3 * 10 + 1)
        valid &= real
    if "week" in values:
        days = dates.iso_monday(days, values["week"])
        if not dates.are_iso_weeks(days, values["week"]):
            return None
    if not valid.all():
        i = int(valid.argmin())
        given = ", ".join(f"{part} {column[i]}" for part, column in values.items())
        raise ValueError(f"Row {sheet.row_numbers[i]} has {given}, which is no real date. Correct it.")

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        source = pd.DatetimeIndex(labels).isocalendar() if "week" in parts else labels
        new = {part: pd.Index(np.asarray(getattr(source, part), np.int64)) for part in parts if part != "dekad"}
        if "dekad" in parts:
            stamps = pd.DatetimeIndex(labels)
            new["dekad"] = stamps.day // 10 + 1 + (0 if "month" in parts else 3 * (stamps.month - 1))
        new["year"] = new["year"] % 100 if short else new["year"]
        return {j: _spell_part(numbers, j, values[part], new[part]) for part, j in parts.items()}

    day = Times(pd.DatetimeIndex(days.astype("M8[s]"), name="date"), tuple(parts.values()), spell)
    return with_clock(day, numbers, free, always=True) if {"day", "day_of_year"} & parts.keys() else day


def with_clock(day: Times, numbers: Numbers, free: Free, *, always: bool = False) -> Times:
    """Add the time of day to dates that have none, if they repeat or `always`."""
    if not isinstance(day.labels, pd.DatetimeIndex) or not day.labels.is_normalized:
        return day
    if day.labels.is_unique and not always:
        return day
    free = {j: role for j, role in free.items() if j not in day.columns}
    clock = next(filter(None, (read_clock(numbers, j) for j in free)), None)
    clock = clock or _clock_parts(numbers, free, day)
    if clock is None:
        return day
    # Where hours run from 1 to 24, midnight belongs to the day before.
    lag = pd.Timedelta(microseconds=int(clock.labels.max() == pd.Timedelta(days=1))).as_unit("us")

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        stamps = pd.DatetimeIndex(labels)
        days = (stamps - lag).normalize()
        return day.spell(days, like) | clock.spell(stamps - days, like)

    return Times((day.labels + clock.labels).rename(day.labels.name), (*day.columns, *clock.columns), spell)


def read_clock(numbers: Numbers, j: int) -> Times | None:
    """The times of day in one column. 18.00.00, 18.30 and 1830 need a name or values that show them to be such."""
    sheet, column = numbers.sheet, numbers.sheet.columns[j]
    if isinstance(column, list) and numbers.kind(j) is Kind.CLOCK:
        return times.from_text(sheet, j, column, None)
    named = bool(_CLOCK_NAMES.fullmatch(names.bare(sheet.header[j]))) or names.role(sheet.header[j]) == "hour"
    if isinstance(column, list) and (mark := _clock_mark(column, named)):
        clock = times.from_text(sheet, j, [cell.replace(mark, ":") for cell in column], None)
        return Times(clock.labels, (j,), lambda *new: {j: [c.replace(":", mark) for c in clock.spell(*new)[j]]})
    if not named or not numbers.is_clean(j) or np.isnan(values := numbers.values(j)).any() or values.min() < 0:
        return None
    scale = 1 if values.max() > 2400 else 100
    if values.max() < 100 or values.max() > 240_000 or (values % 1).any():
        return None
    digits = values.astype(np.int64) * scale
    seconds = digits // 10_000 * 3600 + digits // 100 % 100 * 60 + digits % 100
    if (digits // 100 % 100 > 59).any() or (digits % 100 > 59).any() or not _ticks(seconds):
        return None

    def spell(labels: pd.Index, _: np.ndarray) -> Cells:
        new = _seconds(labels).astype(np.int64)
        return {j: times.spell_numbers(numbers, j, (new // 3600 * 10_000 + new // 60 % 60 * 100 + new % 60) // scale)}

    return Times(pd.Index(seconds.astype("m8[s]")), (j,), spell)


def named_parts(column: Sequence[str] | pd.Index) -> tuple[str, np.ndarray] | None:
    """Whether a column of text holds months (Jan, M01) or quarters (Q1), and their numbers."""
    for part, pattern in (("month", r"M(0?[1-9]|1[0-2])"), ("quarter", r"(?:Q|Qtr|T) ?0?([1-4])")):

        def number(cell: str, pattern: str = pattern, part: str = part) -> int | None:
            coded = re.fullmatch(pattern, cell, re.IGNORECASE)
            return int(coded[1]) if coded else names.month(cell) if part == "month" else None

        if isinstance(column, list) and number(column[0]):
            known = {cell: number(cell) for cell in set(column)}
            return (part, np.array([known[cell] for cell in column])) if all(known.values()) else None
    return None


def _date_parts(numbers: Numbers, free: Free) -> dict[str, int]:
    usable = {role: j for j, role in [*free.items()][::-1] if role in names.PARTS and numbers.kind(j) is Kind.NUMBER}
    for j in free:
        if numbers.kind(j) is Kind.TEXT and (named := named_parts(numbers.sheet.columns[j])):
            usable.setdefault(named[0], j)
    year = usable.get("year", _short_part(numbers, free, "year", None))
    if year is None:
        return {}
    if not {"month", "quarter"} & usable.keys():
        _refuse_totals(numbers, free)
    parts = {"year": year}
    if "month" not in usable and "day" in usable and np.nanmax(numbers.values(usable["day"])) > 31:
        usable["day_of_year"] = usable.pop("day")
    for part in ("month", "day"):
        # Before the year they come in either order: DD MM YYYY, or MM DD YYYY.
        beside = [*parts.values(), *([year - 1] if part == "month" and year > 1 else [])]
        if (j := usable.get(part, _short_part(numbers, free, part, beside))) is None:
            break
        parts[part] = j
        free = {k: role for k, role in free.items() if k != j}
    if "day" not in parts:
        if "dekad" in usable:
            of_month = np.nanmax(numbers.values(usable["dekad"])) <= 3
            return (parts if of_month else {"year": year}) | {"dekad": usable["dekad"]}
        for part in ("day_of_year", "week", "quarter"):
            by_month = part == "quarter" or (part == "week" and np.nanmax(numbers.values(usable.get(part, year))) < 7)
            if part in usable and not (by_month and "month" in parts):
                return {"year": year, part: usable[part]}
    return parts


def _refuse_totals(numbers: Numbers, free: Free) -> None:
    """A row for the whole year among its months or quarters would make them pass for the ids of yearly series."""
    for j in (j for j in free if numbers.kind(j) is Kind.TEXT):
        column = list(numbers.sheet.columns[j])
        if len(distinct := dict.fromkeys(column)) in (5, 13):
            odd = [cell for cell in distinct if not named_parts([cell])]
            if len(odd) == 1:
                raise ValueError(
                    f"{numbers.sheet.where(column.index(odd[0]), j)} holds {quote(odd[0])} among the parts of a year. "
                    "Remove such rows, or name that column with --id to make each part a yearly series."
                )


def _short_part(numbers: Numbers, free: Free, part: str, beside: Sequence[int] | None) -> int | None:
    """A column with a doubtful name that stands beside other parts of the time, and whose values fit the part."""
    pattern, least, most = _SHORT[part]
    for j in free:
        name = names.bare(numbers.sheet.header[j])
        near = beside is None or any(abs(j - k) == 1 for k in beside)
        if near and re.fullmatch(pattern, name) and numbers.is_clean(j):
            values = numbers.values(j)
            if ((values >= (1500 if name == "y" else least)) & (values <= most) & (values % 1 == 0)).all():
                return j
    return None


def _clock_parts(numbers: Numbers, free: Free, day: Times) -> Times | None:
    """Columns of hours, and perhaps of minutes and seconds."""
    parts: dict[str, int] = {}
    seconds = np.zeros(len(numbers.sheet))
    for part, length in _SECONDS.items():
        j = next((j for j, role in free.items() if role == part and numbers.kind(j) is Kind.NUMBER), None)
        if j is None:
            rest = {j: role for j, role in free.items() if j not in parts.values()}
            j = _short_part(numbers, rest, part, [*day.columns, *parts.values()])
            j = _plain_hours(numbers, free) if j is None and not parts else j
            if j is None or not _refines(day, seconds, numbers.values(j) * length):
                break
        if (absent := np.isnan(numbers.values(j))).any():
            raise ValueError(f"{numbers.sheet.where(int(absent.argmax()), j)} has no {part}. Give it one.")
        parts[part], seconds = j, seconds + numbers.values(j) * length
    if not parts:
        return None

    def spell(labels: pd.Index, _: np.ndarray) -> Cells:
        left, spelled = _seconds(labels), {}
        for k, (part, j) in enumerate(parts.items(), 1):
            own = left / _SECONDS[part] if k == len(parts) else left // _SECONDS[part]
            spelled[j] = times.spell_numbers(numbers, j, own if (own % 1).to_numpy().any() else own.astype(np.int64))
            left = left - own * _SECONDS[part]
        return spelled

    # Hours such as 0.167 are rounded, by less than two seconds.
    rounded = len(parts) == 1 and np.abs(seconds / 60 - np.rint(seconds / 60)).max() < 0.04
    seconds = np.rint(seconds / 60) * 60 if rounded else seconds
    return Times(pd.Index(np.rint(seconds * 1e6).astype("m8[us]")), tuple(parts.values()), spell)


def _plain_hours(numbers: Numbers, free: Free) -> int | None:
    """A column named "time" whose numbers are the hours of a day."""
    for j in free:
        if _CLOCK_NAMES.fullmatch(names.bare(numbers.sheet.header[j])) and numbers.is_clean(j):
            values = numbers.values(j)
            if ((values >= 0) & (values <= 24)).all() and _ticks(np.rint(values * 60)):
                return j
    return None


def _refines(day: Times, seconds: np.ndarray, more: np.ndarray) -> bool:
    """Whether a part is constant or ticks, and tells rows apart. Unlike a temperature, minutes do."""
    if not np.ptp(more):
        return True
    before, after = (pd.MultiIndex.from_arrays([day.labels, s]).nunique() for s in (seconds, seconds + more))
    return after > before and _ticks(seconds + more)


def _ticks(values: np.ndarray) -> bool:
    """Whether the distinct values lie mostly one step apart, or are few, as a clock's are."""
    steps = np.diff(np.unique(values))
    return len(steps) <= len(values) / 3 or np.unique(steps, return_counts=True)[1].max() >= len(steps) / 2


def _clock_mark(column: list[str], named: bool) -> str | None:
    """What stands for the colons in a column such as 18.00.00 or 18.30."""
    found = re.fullmatch(r"\d\d?([.-])\d\d(\1\d\d)?", column[0])
    if found is None or not (named or found[2]):
        return None
    mark, distinct = re.escape(found[1]), set(column)
    clock = rf"([01]?\d|2[0-4])({mark}[0-5]\d){{{2 if found[2] else 1}}}"
    if not all(re.fullmatch(clock, cell) for cell in distinct):
        return None
    minutes = {cell.split(found[1])[1] for cell in distinct}
    if found[2]:
        # Otherwise they are dates such as 18.03.04, and no month is 0 or above 12.
        return found[1] if any(not 0 < int(minute) <= 12 for minute in minutes) else None
    # 18.50 is half past six, unless other minutes such as 18.10 stand beside it.
    seconds = np.array([int(cell[:-3]) * 60 + int(cell[-2:]) for cell in column])
    return found[1] if (minutes == {"00"} or minutes - {"00", "25", "50"}) and _ticks(seconds) else None


def _seconds(labels: pd.Index) -> pd.Index:
    return pd.Index(pd.TimedeltaIndex(labels).total_seconds())


def _whole(numbers: Numbers, j: int) -> np.ndarray:
    if numbers.kind(j) is Kind.TEXT and (named := named_parts(numbers.sheet.columns[j])):
        return named[1]
    values = numbers.values(j)
    if (bad := ~(np.abs(values) < 1e6) | (values != np.rint(values))).any():
        raise ValueError(f"{numbers.sheet.where(int(bad.argmax()), j)} needs a whole number, for the date.")
    return values.astype(np.int64)


def _spell_part(numbers: Numbers, j: int, old: np.ndarray, new: pd.Index) -> Sequence[str] | pd.Index:
    if numbers.kind(j) is not Kind.TEXT:
        return times.spell_numbers(numbers, j, new)
    column = list(numbers.sheet.columns[j])
    own = dict(zip(old.tolist(), column, strict=True))
    if "9" in shape(column[0]):
        return [re.sub(r"\d+", lambda digits, n=n: str(n).zfill(len(digits[0])), own[min(own)]) for n in new]
    short = all(len(cell) <= 3 for cell in own.values())
    return [own.get(n) or date_forms.MONTHS[n - 1][: 3 if short else None] for n in new]
