"""Dates that are spread over several columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxar._data.calendar.text import date_forms, dates
from jaxar._data.calendar.text.shapes import quote, shape
from jaxar._files.cells import Kind
from jaxar._files.tables import daytime, names, times
from jaxar._files.tables.names import Free, without
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Cells, Times

_CODED = {"month": r"M(0?[1-9]|1[0-2])", "quarter": r"(?:Q|Qtr|T) ?0?([1-4])"}


def from_parts(numbers: Numbers, free: Free) -> Times | None:
    """Dates from a column of years and the finer parts that follow without a break, down to the time of day."""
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

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        source = pd.DatetimeIndex(labels).isocalendar() if "week" in parts else labels
        new = {part: pd.Index(np.asarray(getattr(source, part), np.int64)) for part in parts if part != "dekad"}
        if "dekad" in parts:
            stamps = pd.DatetimeIndex(labels)
            new["dekad"] = stamps.day // 10 + 1 + (0 if "month" in parts else 3 * (stamps.month - 1))
        new["year"] = new["year"] % 100 if short else new["year"]
        return {j: _spell_part(numbers, j, values[part], new[part]) for part, j in parts.items()}

    dated = Times(pd.DatetimeIndex(days.astype("M8[s]"), name="date"), tuple(parts.values()), spell)
    found = daytime.with_clock(dated, numbers, free, always=True) if {"day", "day_of_year"} & parts.keys() else dated
    if "day_of_year" in values:
        # Readings that are stamped at their ends close a year at hour 0 of the day after its last.
        valid |= (found is not dated) & (found.labels == (year + 1 - 1970).astype("M8[Y]").astype("M8[s]"))
    for i in np.flatnonzero(~valid)[:1]:
        given = ", ".join(f"{part} {column[i]}" for part, column in values.items())
        raise ValueError(f"Row {sheet.row_numbers[i]} has {given}, which is no real date. Correct it.")
    return found


def _named_parts(column: Sequence[str] | pd.Index) -> tuple[str, np.ndarray] | None:
    """Which part a column of text holds, months (Jan, M01) or quarters (Q1), with their numbers; None if neither."""

    def number(cell: str, part: str) -> int | None:
        coded = re.fullmatch(_CODED[part], cell, re.IGNORECASE)
        return int(coded[1]) if coded else names.month(cell) if part == "month" else None

    for part in _CODED:
        if isinstance(column, list) and number(column[0], part):
            known = {cell: number(cell, part) for cell in set(column)}
            return (part, np.array([known[cell] for cell in column])) if all(known.values()) else None
    return None


def _date_parts(numbers: Numbers, free: Free) -> dict[str, int]:
    usable = {role: j for j, role in [*free.items()][::-1] if role in names.PARTS and numbers.kind(j) is Kind.NUMBER}
    for j in free:
        if numbers.kind(j) is Kind.TEXT and (named := _named_parts(numbers.sheet.columns[j])):
            usable.setdefault(named[0], j)
    year = usable.get("year", times.short_part(numbers, free, "year", None))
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
        if (j := usable.get(part, times.short_part(numbers, free, part, beside))) is None:
            break
        parts[part] = j
        free = without(free, [j])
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
    """Refuse a row for the whole year among its months or quarters, which would then pass for ids of yearly series."""
    for j in (j for j in free if numbers.kind(j) is Kind.TEXT):
        column = list(numbers.sheet.columns[j])
        if len(distinct := dict.fromkeys(column)) in (5, 13):
            odd = [cell for cell in distinct if not _named_parts([cell])]
            if len(odd) == 1:
                raise ValueError(
                    f"{numbers.sheet.where(column.index(odd[0]), j)} holds {quote(odd[0])} among the parts of a year. "
                    "Remove such rows, or name that column with --id to make each part a yearly series."
                )


def _whole(numbers: Numbers, j: int) -> np.ndarray:
    if numbers.kind(j) is Kind.TEXT and (named := _named_parts(numbers.sheet.columns[j])):
        return named[1]
    values = numbers.values(j)
    if (bad := ~(np.abs(values) < 1e6) | (values != np.rint(values))).any():
        raise ValueError(f"{numbers.sheet.where(int(bad.argmax()), j)} needs a whole number, for the date.")
    return values.astype(np.int64)


def _spell_part(numbers: Numbers, j: int, old: np.ndarray, new: pd.Index) -> Sequence[str] | pd.Index:
    if numbers.kind(j) is not Kind.TEXT:
        return times.spell_numbers(numbers, j, new)
    column = list(numbers.sheet.columns[j])
    name_of = dict(zip(old.tolist(), column, strict=True))
    if "9" in shape(column[0]):
        return [re.sub(r"\d+", lambda digits, n=n: str(n).zfill(len(digits[0])), name_of[min(name_of)]) for n in new]
    short = all(len(cell) <= 3 for cell in name_of.values())
    return [name_of.get(n) or date_forms.MONTHS[n - 1][: 3 if short else None] for n in new]
