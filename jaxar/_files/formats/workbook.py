"""xlsx: read one sheet, write it back among the others, and write a new one."""

import datetime as dt
import io
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from typing import Any
from xml.parsers.expat import ExpatError
from zipfile import BadZipFile

import numpy as np
import openpyxl
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Stored, is_value, listing
from jaxar._files.formats.xlsx.editing import check_size, edit
from jaxar._files.formats.xlsx.package import Package
from jaxar._files.sheet import Edits, Page, Row, Sheet, Style, padded

_MAX_TEXT = 32_767
_ILLEGAL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def read(content: bytes, *, title: str | None) -> Page:
    with _reading():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    if title is not None and title not in titles:
        raise ValueError(f"There is no sheet {quote(title)}. There are {listing(titles)}.")
    visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    with _reading():
        chosen = title or next((name for name in visible if _has_table(book[name])), titles[0])
        rows, formulas = _cells(book[chosen], content)
    width = max((j + 1 for row in rows for j, cell in enumerate(row) if cell), default=0)
    rows = [padded(row, width) if any(row) else [] for row in rows]

    notes = []
    if title is None and len(visible) > 1:
        notes.append(f"Read the sheet {quote(chosen)} of {listing(visible)}; --sheet chooses another.")
    if formulas:
        notes.append(f"{formulas:,} formulas have no saved result. To get them, open and save the workbook.")
    return Page(rows, np.arange(1, len(rows) + 1), WorkbookFile(content, chosen), tuple(notes))


@contextmanager
def _reading() -> Iterator[None]:
    """Silence openpyxl's warnings on irrelevant styles, and make its many failures on a damaged file a ValueError."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(f"The file is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from error


def _has_table(page: Any) -> bool:
    page.reset_dimensions()
    rows = page.iter_rows(max_row=200, values_only=True)
    return sum(any(is_value(_text(value)) for value in row) for row in rows) >= 3


def _cells(page: Any, content: bytes) -> tuple[list[Row], int]:
    """The text of each cell, and the number of formulas that were never computed."""
    # Many programs state the wrong size for the sheet.
    page.reset_dimensions()
    rows, unknown = [], []
    for i, cells in enumerate(page.iter_rows()):
        rows.append([_text(cell.value) for cell in cells])
        unknown += [(i, j) for j, c in enumerate(cells) if c.value is None and c.data_type == "n" and hasattr(c, "row")]
    if not unknown:
        return rows, 0
    # Such formulas show their text, or they would pass for gaps.
    page = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[page.title]
    page.reset_dimensions()
    written = list(page.iter_rows(values_only=True))
    formulas = [(i, j) for i, j in unknown if written[i][j] is not None]
    for i, j in formulas:
        rows[i][j] = str(getattr(written[i][j], "text", written[i][j]))
    return rows, len(formulas)


def _text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value))
    if isinstance(value, dt.datetime):
        # Times are fractions of a day, and filling down leaves them a few milliseconds off the second.
        nearest = (value + dt.timedelta(milliseconds=5)).replace(microsecond=0)
        return str(nearest if abs(nearest - value) < dt.timedelta(milliseconds=5) else value)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return "" if value is None else str(value).strip()


@dataclass(frozen=True)
class WorkbookFile:
    content: bytes
    title: str

    def suits(self, suffix: str) -> bool:
        return suffix == ".xlsx"

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        try:
            package = Package(self.content)
            edit(package, self.title, sheet, edits)
        except (ExpatError, BadZipFile) as error:
            raise ValueError(f"A part of the workbook is damaged ({error}). Save it again, or write CSV.") from error
        return package.save()


def render(frame: pd.DataFrame) -> bytes:
    """A workbook that holds a frame's columns."""
    check_size(len(frame) + 1, frame.shape[1])
    rows = [list(map(str, frame.columns)), *frame.itertuples(index=False, name=None)]
    book = openpyxl.Workbook()
    page: Any = book.active
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            if pd.isna(value) is not True:
                _put(page.cell(i, j), value.item() if isinstance(value, np.generic) else value)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def _put(cell: Any, value: Any) -> None:
    """Store a value exactly. Text stays text even if it looks like a formula."""
    if not _fits(value):
        text = str(value)
        if len(text) > _MAX_TEXT or _ILLEGAL.search(text):
            fault = f"more than {_MAX_TEXT:,} characters" if len(text) > _MAX_TEXT else "the control character"
            raise ValueError(f"xlsx cannot hold {fault} in {quote(text)}, for cell {cell.coordinate}. Use CSV.")
        cell.value, cell.data_type = text, "s"
    elif isinstance(value, float):
        # openpyxl would round to 16 digits, one too few to come back as the same number.
        cell.value, cell.data_type = repr(value), "n"
    else:
        cell.value = value.date() if isinstance(value, dt.datetime) and value.time() == dt.time() else value


def _fits(value: Any) -> bool:
    """Whether a spreadsheet has a type for a value. It keeps 15 digits, milliseconds, and the years 1900 to 9999."""
    if isinstance(value, float):
        return math.isfinite(value)
    if isinstance(value, int | Decimal):
        return abs(value) < 10**15 and Decimal(f"{value:.15g}") == value
    if isinstance(value, dt.timedelta):
        return dt.timedelta() <= value < dt.timedelta(days=100_000) and not value % dt.timedelta(milliseconds=1)
    finer = getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0)
    in_range = isinstance(value, dt.time) or (isinstance(value, dt.date) and 1900 <= value.year <= 9999)
    return in_range and not finer and getattr(value, "tzinfo", None) is None
