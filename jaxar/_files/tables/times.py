"""The time of each row, from one column or several, and the cells that a new row needs for its time."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxar._files import cells
from jaxar._files.cells import Kind, quote
from jaxar._files.sheet import Sheet
from jaxar._files.tables import date_forms, dates
from jaxar._files.tables.numeric import Numbers

Cells = dict[int, Sequence[Any] | pd.Index]

_EXCEL_DAY_ZERO = pd.Timestamp("1899-12-30")
_COMPACT_DATES = [{"9" * digits} for digits in (8, 10, 12, 14)] + [{"99.9999"}]


@dataclass(frozen=True)
class Times:
    """The rows' times.

    Attributes:
        columns: The columns that they come from.
        spell: The cells of those columns for new labels, each written like a given row of the sheet.
    """

    labels: pd.Index
    columns: tuple[int, ...]
    spell: Callable[[pd.Index, np.ndarray], Cells]
    notes: tuple[str, ...] = ()


def from_column(numbers: Numbers, j: int, dayfirst: bool | None, *, is_date: bool = False) -> Times:
    """Times from one column. `is_date` says that its name promises dates, even if it holds numbers."""
    sheet, kind = numbers.sheet, numbers.kind(j)
    column, name = sheet.columns[j], sheet.names[j]
    if kind is Kind.NUMBER:
        if isinstance(column, list) and set(cells.shapes(column)) in _COMPACT_DATES:
            with suppress(ValueError):
                times = _written(sheet, j, column, dayfirst)
                if "1800" < str(times.labels.min()) <= str(times.labels.max()) < "2200":
                    return times
        times = _numeric(numbers, j)
        return _as_dates(times, name) if is_date else times
    if isinstance(column, pd.Index):
        return Times(column.rename(name), (j,), lambda labels, _: {j: labels})
    if kind is Kind.DATE:
        return _written(sheet, j, column, dayfirst)
    if kind is Kind.CLOCK:
        times = _written(sheet, j, column, dayfirst)
        return Times(_past_midnight(times.labels), times.columns, times.spell)
    note = f"Column {quote(name)} holds no dates in a known form, so the rows are taken as they come."
    return Times(pd.Index(column, name=name), (j,), lambda labels, _: {j: list(labels)}, (note,))


def with_clock(day: Times, numbers: Numbers, j: int) -> Times:
    """Add a column of clock times or of hours to a column of dates, if those have no time of day."""
    if not isinstance(day.labels, pd.DatetimeIndex) or not day.labels.is_normalized:
        return day
    column = numbers.sheet.columns[j]
    if numbers.kind(j) is Kind.CLOCK and isinstance(column, list):
        clock = _written(numbers.sheet, j, column, None)
        since, unit = clock.labels, None
    else:
        clock = _numeric(numbers, j)
        since, unit = pd.to_timedelta(clock.labels, unit="h"), pd.Timedelta(hours=1)
    # Where hours run from 1 to 24, midnight belongs to the day before.
    lag = pd.Timedelta(microseconds=int(since.max() == pd.Timedelta(days=1)))

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        stamps = pd.DatetimeIndex(labels)
        days = (stamps - lag).normalize()
        return day.spell(days, like) | clock.spell(stamps - days if unit is None else (stamps - days) / unit, like)

    return Times((day.labels + since).rename(day.labels.name), (*day.columns, j), spell)


def from_parts(numbers: Numbers, parts: dict[str, int]) -> Times:
    """Dates from columns that hold the year and the quarter or month, and perhaps finer parts."""
    sheet = numbers.sheet
    values = {part: _whole(numbers, j) for part, j in parts.items()}
    ones = np.ones(len(sheet), np.int64)
    month = values["month"] if "month" in values else 3 * values["quarter"] - 2
    days, valid = dates.assemble(values["year"], month, values.get("day", ones))
    if not valid.all():
        i = int(valid.argmin())
        given = ", ".join(f"{part} {column[i]}" for part, column in values.items())
        raise ValueError(f"Row {sheet.row_numbers[i]} has {given}, which is no real date. Correct it.")
    seconds = sum(values.get(part, 0 * ones) * n for part, n in [("hour", 3600), ("minute", 60), ("second", 1)])
    named = {j for j in parts.values() if numbers.kind(j) is Kind.TEXT}

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        spelled: Cells = {j: _cells(numbers, j, getattr(labels, part)) for part, j in parts.items()}
        for j in named:
            short = all(len(cell) <= 3 for cell in sheet.columns[j])
            spelled[j] = [date_forms.MONTHS[int(month) - 1][: 3 if short else None] for month in spelled[j]]
        return spelled

    labels = pd.DatetimeIndex(days + np.asarray(seconds).astype("m8[s]"), name="date")
    return Times(labels, tuple(parts.values()), spell)


def month_numbers(column: Sequence[str] | pd.Index) -> np.ndarray | None:
    """The months that a column names in English, if it does."""
    known = {name[:end].lower(): k for k, name in enumerate(date_forms.MONTHS, 1) for end in (3, 4, None)}
    months = [known.get(str(cell).lower()) for cell in column]
    return None if None in months else np.array(months)


def _whole(numbers: Numbers, j: int) -> np.ndarray:
    if numbers.kind(j) is Kind.TEXT and (months := month_numbers(numbers.sheet.columns[j])) is not None:
        return months
    values = numbers.values(j)
    if (bad := ~(np.abs(values) < 1e6) | (values != np.rint(values))).any():
        raise ValueError(f"{numbers.sheet.where(int(bad.argmax()), j)} needs a whole number, for the date.")
    return values.astype(np.int64)


def _written(sheet: Sheet, j: int, column: list[str], dayfirst: bool | None) -> Times:
    found = dates.read_dates(column, partial(sheet.where, column=j), dayfirst)

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        return {j: [found.spell(label, column[row]) for label, row in zip(labels, like, strict=True)]}

    return Times(found.labels.rename(sheet.names[j]), (j,), spell)


def _numeric(numbers: Numbers, j: int) -> Times:
    column, values = numbers.sheet.columns[j], numbers.values(j)
    if isinstance(column, pd.Index) and column.dtype.kind in "iu":
        values = column.to_numpy(np.int64)
    elif (values == np.rint(values)).all() and (largest := np.abs(values).max()) < 2**63:
        # Nanoseconds since 1970 have more digits than a float.
        exact = largest > 2**53 and all(str(cell).isdecimal() for cell in column)
        values = np.array([int(cell) for cell in column]) if exact else values.astype(np.int64)
    labels = pd.Index(values, name=numbers.sheet.header[j] or None)
    return Times(labels, (j,), lambda new, _: {j: _cells(numbers, j, new)})


def _cells(numbers: Numbers, j: int, values: pd.Index) -> Sequence[str] | pd.Index:
    if isinstance(numbers.sheet.columns[j], pd.Index):
        return values
    mark = numbers.style(j).mark if numbers.sheet.delimiter else "."
    return [str(value).removesuffix(".0").replace(".", mark) for value in values.tolist()]


def _as_dates(times: Times, name: str) -> Times:
    """Spreadsheet serial days and Unix times as dates, so that weekends and months can be told."""
    values = times.labels.to_numpy()
    if values.min() > 10_000 and values.max() < 73_000 and "date" in name.lower():
        origin, unit, what = _EXCEL_DAY_ZERO, pd.Timedelta(days=1), "a spreadsheet's serial days"
        labels = origin + pd.to_timedelta(np.rint(values * 86_400.0), unit="s")
    else:
        units = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
        fitting = [u for u, n in units.items() if 1e8 * n < values.min() <= values.max() < 4.2e9 * n]
        if not fitting or values.dtype.kind != "i":
            return times
        origin, what = pd.Timestamp("1970-01-01"), "Unix times"
        unit, labels = pd.Timedelta(f"1{fitting[0]}"), pd.DatetimeIndex(values.astype(f"M8[{fitting[0]}]"))

    def spell(new: pd.Index, like: np.ndarray) -> Cells:
        since = pd.DatetimeIndex(new) - origin
        return times.spell(pd.Index(since // unit if values.dtype.kind == "i" else since / unit), like)

    return Times(labels.rename(name), times.columns, spell, (f"Column {quote(name)} was read as {what}.",))


def _past_midnight(clock: pd.Index) -> pd.Index:
    """Clock times that jump by more than half a day have passed midnight."""
    values = clock.to_numpy()
    turns = np.rint(np.diff(values, prepend=values[0]) / np.timedelta64(24, "h")).astype(np.int64)
    if values.max() >= np.timedelta64(24, "h"):
        return clock
    days = -np.cumsum(turns)
    return pd.Index(values + (days - days.min()).astype("m8[D]"), name=clock.name)
