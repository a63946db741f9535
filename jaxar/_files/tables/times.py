"""The time of each row, or a part of it, from one column, and the cells that a new row needs for its time."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar.text import dates
from jaxar._data.calendar.text.shapes import quote, shape
from jaxar._files.cells import Kind
from jaxar._files.sheet import Sheet
from jaxar._files.tables import names
from jaxar._files.tables.names import Free
from jaxar._files.tables.numeric import Numbers

Cells = dict[int, Sequence[Any] | pd.Index]

_EXCEL_DAY_ZERO = pd.Timestamp("1899-12-30")
_COMPACT_DATES = {"9" * digits for digits in (8, 10, 12, 14)} | {"99.9999"}
# Names that as often mean something else (mm of rain, the wind's DD), and the values that the part can take.
_SHORT = {
    "year": ("yy|y", 0, 2200),
    "month": ("mm|m|mn|mth|mnth", 1, 12),
    "day": ("dd|d|da", 1, 31),
    "hour": ("hh|h|he|hora|heure|ora|uur", 0, 24),
    "minute": ("mm|mn|mi|min|m|minuto", 0, 59),
    "second": ("ss|sec|s", 0, 59),
}


@dataclass(frozen=True)
class Times:
    """The rows' times."""

    labels: pd.Index
    columns: tuple[int, ...]
    """The columns that the times come from."""
    spell: Callable[[pd.Index, np.ndarray], Cells]
    """Gives the cells of the time's columns for new labels, each written like a given row of the sheet."""
    notes: tuple[str, ...] = ()


def from_column(numbers: Numbers, j: int, dayfirst: bool | None, *, is_date: bool = False) -> Times:
    """Times from one column. `is_date` says that its name promises dates, even if it holds numbers."""
    sheet, kind = numbers.sheet, numbers.kind(j)
    column, name = sheet.columns[j], sheet.names[j]
    if kind is Kind.NUMBER:
        if compact := from_compact_dates(numbers, j):
            return compact
        times = from_numbers(numbers, j)
        return _as_dates(times, name) if is_date else times
    if isinstance(column, pd.Index):
        return Times(column.rename(name), (j,), lambda labels, _: {j: labels})
    if kind is Kind.DATE:
        return from_text(sheet, j, column, dayfirst)
    if kind is Kind.CLOCK:
        times = from_text(sheet, j, column, dayfirst)
        return Times(past_midnight(times.labels), times.columns, times.spell)
    note = f"Column {quote(name)} holds no dates in a known form, so the rows are taken as they come."
    return Times(pd.Index(column, name=name), (j,), lambda labels, _: {j: list(labels)}, (note,))


def from_compact_dates(numbers: Numbers, j: int) -> Times | None:
    """The times in a column such as 20240131 or 202401311700, if all its numbers are real ones."""
    column = numbers.sheet.columns[j]
    if isinstance(column, list) and shape(column[0]) in _COMPACT_DATES:
        with suppress(ValueError):
            times = from_text(numbers.sheet, j, column, None)
            if len(set(map(len, column))) == 1 and "1800" < str(times.labels.min()) <= str(times.labels.max()) < "2200":
                return times
    return None


def from_text(sheet: Sheet, j: int, column: list[str], dayfirst: bool | None) -> Times:
    found = dates.read_dates(column, partial(sheet.where, column=j), dayfirst)

    def spell(labels: pd.Index, like: np.ndarray) -> Cells:
        return {j: [found.spell(label, column[row]) for label, row in zip(labels, like, strict=True)]}

    return Times(found.labels.rename(sheet.names[j]), (j,), spell)


def from_numbers(numbers: Numbers, j: int) -> Times:
    column, values = numbers.sheet.columns[j], numbers.values(j)
    if isinstance(column, pd.Index) and column.dtype.kind in "iu":
        values = column.to_numpy(np.int64)
    elif (values == np.rint(values)).all() and (largest := np.abs(values).max()) < 2**63:
        # Nanoseconds since 1970 have more digits than a float.
        exact = largest > 2**53 and all(str(cell).isdecimal() for cell in column)
        values = np.array([int(cell) for cell in column]) if exact else values.astype(np.int64)
    labels = pd.Index(values, name=numbers.sheet.header[j] or None)
    return Times(labels, (j,), lambda new, _: {j: spell_numbers(numbers, j, new)})


def short_part(numbers: Numbers, free: Free, part: str, beside: Sequence[int] | None) -> int | None:
    """A column with a doubtful name that stands beside other parts of the time, and whose values fit the part."""
    pattern, least, most = _SHORT[part]
    for j in free:
        name = names.bare(numbers.sheet.header[j])
        near = beside is None or any(abs(j - k) == 1 for k in beside)
        if near and re.fullmatch(pattern, name) and numbers.is_whole_between(j, 1500 if name == "y" else least, most):
            return j
    return None


def spell_numbers(numbers: Numbers, j: int, values: pd.Index) -> Sequence[str] | pd.Index:
    """Numbers as a column writes them: with its decimal mark, and its zeros in front."""
    column = numbers.sheet.columns[j]
    if isinstance(column, pd.Index):
        return values
    mark = numbers.style(j).mark if numbers.sheet.delimiter else "."
    width = next((len(cell) for cell in column if cell[:1] == "0" and cell[1:].isdecimal()), 0)
    return [str(value).removesuffix(".0").replace(".", mark).zfill(width) for value in values.tolist()]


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


def is_measurable(labels: pd.Index) -> bool:
    """Whether all the labels have distances from each other."""
    return labels.dtype.kind in "iufMm" and not labels.hasnans


def since(labels: pd.Index, origin: object) -> np.ndarray:
    """The time from `origin` to each label, in seconds, or in the labels' own unit if they are numbers."""
    elapsed = labels - origin  # pyright: ignore[reportOperatorIssue]
    return np.asarray(elapsed.total_seconds() if isinstance(elapsed, pd.TimedeltaIndex) else elapsed, float)


def ends_like(starts: Any, ends: Any, new: Any) -> pd.Index:
    """The ends of intervals that begin at `new`, and are as long as the given ones. Whole months count as such."""
    monthly = isinstance(starts, pd.DatetimeIndex) and starts.is_month_start.all()
    months = pd.DateOffset(months=round((ends[0] - starts[0]).days / 30.44)) if monthly else pd.Timedelta(0)
    return (new + months) + (ends - (starts + months))


def past_midnight(clock: pd.Index) -> pd.Index:
    """Clock times with their days added: a jump of more than half a day has passed midnight."""
    values = clock.to_numpy()
    turns = np.rint(np.diff(values, prepend=values[0]) / np.timedelta64(24, "h")).astype(np.int64)
    if values.max() > np.timedelta64(24, "h"):
        return clock
    days = -np.cumsum(turns)
    return pd.Index(values + (days - days.min()).astype("m8[D]"), name=clock.name)
