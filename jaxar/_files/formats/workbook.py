"""xlsx: read one sheet, write it back among the others, and write a new one."""

import datetime as dt
import io
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.formula import Tokenizer
from openpyxl.utils.exceptions import IllegalCharacterError

from jaxar._files.cells import Stored, is_value, listing, quote
from jaxar._files.sheet import Edits, Sheet, Style
from jaxar._files.tables.header import find_layout

_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384


def read(content: bytes, *, title: str | None, na: list[str]) -> Sheet:
    with _reading():
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    titles = [page.title for page in book.worksheets]
    if title is not None and title not in titles:
        raise ValueError(f"There is no sheet {quote(title)}. There are {listing(titles)}.")
    visible = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    with _reading():
        chosen = title or next((name for name in visible if _has_table(book[name])), titles[0])
        rows, unknown = _cells(book[chosen])
        formulas = _show_formulas(content, chosen, rows, unknown)

    notes = []
    if title is None and len(visible) > 1:
        notes.append(f"Read the sheet {quote(chosen)} of {listing(visible)}; --sheet chooses another.")
    if formulas:
        notes.append(f"{formulas:,} formulas have no saved result. To get them, open and save the workbook.")
    layout = find_layout(rows, np.arange(1, len(rows) + 1), na)
    original = WorkbookFile(content, chosen, layout.header_row)
    return Sheet(layout.header, layout.columns, layout.body + 1, original, (*notes, *layout.notes))


@contextmanager
def _reading() -> Iterator[None]:
    """openpyxl warns about styles that do not matter here, and fails on a damaged file in many ways."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        raise ValueError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error


def _has_table(page: Any) -> bool:
    page.reset_dimensions()
    rows = page.iter_rows(max_row=200, values_only=True)
    return sum(any(is_value(_text(value)) for value in row) for row in rows) >= 3


def _cells(page: Any) -> tuple[list[list[str]], list[tuple[int, int]]]:
    """The text of each cell, and the cells that are in the file but have no value."""
    # Many programs state the wrong size for the sheet.
    page.reset_dimensions()
    rows, unknown = [], []
    for i, cells in enumerate(page.iter_rows()):
        rows.append([_text(cell.value) for cell in cells])
        unknown += [(i, j) for j, c in enumerate(cells) if c.value is None and c.data_type == "n" and hasattr(c, "row")]
    return rows, unknown


def _show_formulas(content: bytes, title: str, rows: list[list[str]], unknown: list[tuple[int, int]]) -> int:
    """Put their text in the place of formulas that were never computed, or they would pass for gaps."""
    count = 0
    if unknown:
        page: Any = openpyxl.load_workbook(io.BytesIO(content), read_only=True)[title]
        page.reset_dimensions()
        written = list(page.iter_rows(values_only=True))
        for i, j in unknown:
            if written[i][j] is not None:
                rows[i][j] = str(getattr(written[i][j], "text", written[i][j]))
                count += 1
    width = max((j + 1 for row in rows for j, cell in enumerate(row) if cell), default=0)
    rows[:] = [(row + [""] * width)[:width] if any(row) else [] for row in rows]
    return count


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
    header_row: int | None

    def suits(self, suffix: str) -> bool:
        return suffix == ".xlsx"

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        with _reading():
            book = openpyxl.load_workbook(io.BytesIO(self.content), rich_text=True)
        page: Any = book[self.title]
        _check_size(page.max_row + len(edits.after), page.max_column + len(edits.appended))
        anchors = sheet.row_numbers[edits.after]
        if len(anchors):
            _make_room(book, page, lambda row: row + int(np.searchsorted(anchors, row)))
        moved = sheet.row_numbers + np.searchsorted(anchors, sheet.row_numbers)
        places = np.r_[moved, anchors + np.arange(1, len(anchors) + 1)].tolist()

        for k, previous in enumerate(edits.after.tolist()):
            for j in range(len(sheet.columns)):
                model, cell = page.cell(places[previous], j + 1), page.cell(places[len(sheet) + k], j + 1)
                cell.number_format = model.number_format
                if j in edits.labels:
                    _put(cell, _like(model, edits.labels[j][k]))
        for j, (rows, values) in edits.fills.items():
            for row, value in zip(rows.tolist(), values.tolist(), strict=True):
                _put(page.cell(places[row], j + 1), value)
        for j, (name, values) in enumerate(edits.appended.items(), len(sheet.columns) + 1):
            if self.header_row is not None:
                _put(page.cell(self.header_row + 1, j), name)
            for place, value in zip(places, values.tolist(), strict=True):
                _put(page.cell(place, j), value)
        for cell in _all_cells(book):
            if isinstance(cell.value, float):
                _put(cell, cell.value)
        return _save(book)


def _like(model: Any, text: str) -> object:
    """A new time or id, of the type that the cell above it has."""
    if isinstance(model.value, str) and model.data_type != "f":
        return text
    for parse in (int, float, dt.datetime.fromisoformat, dt.time.fromisoformat, pd.Timedelta):
        try:
            return parse(text)
        except ValueError:
            continue
    return text


def _all_cells(book: Any) -> Iterator[Any]:
    # Iterating over rows would create every empty cell of a sparse sheet.
    return (cell for page in book.worksheets for cell in list(page._cells.values()))


def _make_room(book: Any, page: Any, move: Callable[[int], int]) -> None:
    """Move rows down, and with them all that refers to them, which openpyxl leaves to its caller."""

    def shifted(reference: str) -> str:
        cell = r"(?<![\w.])(\$?[A-Z]{1,3}\$?|\$?)(\d+)(?![\w.])"
        return re.sub(cell, lambda found: f"{found[1]}{move(int(found[2]))}", reference)

    def adjusted(formula: str, home: str | None) -> str:
        tokens = Tokenizer(formula).items
        for token in tokens:
            owner, bang, cells = token.value.rpartition("!")
            sheet = owner.strip("'").replace("''", "'") if bang else home
            if token.subtype == "RANGE" and sheet == page.title and "[" not in cells:
                token.value = owner + bang + shifted(cells)
        return "=" + "".join(token.value for token in tokens)

    for cell in _all_cells(book):
        if cell.data_type == "f" and isinstance(cell.value, str):
            cell.value = adjusted(cell.value, cell.parent.title)
        elif cell.data_type == "f" and getattr(cell.value, "text", None):
            cell.value.text = adjusted(cell.value.text, cell.parent.title)
            cell.value.ref = shifted(cell.value.ref) if cell.parent is page else cell.value.ref
    for name in (*book.defined_names.values(), *page.defined_names.values()):
        name.attr_text = adjusted(f"={name.attr_text}", None)[1:]
    tables = list(page.tables.values())
    for area in (page.auto_filter, *tables, *(table.autoFilter for table in tables)):
        if area is not None and area.ref:
            area.ref = shifted(area.ref)
    for merged in page.merged_cells.ranges:
        merged.min_row, merged.max_row = move(merged.min_row), move(merged.max_row)
    for cell in page._cells.values():
        cell.row = move(cell.row)
        if getattr(cell, "hyperlink", None):
            cell.hyperlink.ref = cell.coordinate
    page._cells = {(cell.row, cell.column): cell for cell in page._cells.values()}


def render(frame: pd.DataFrame) -> bytes:
    """A workbook that holds a frame's columns."""
    _check_size(len(frame) + 1, frame.shape[1])
    rows = [list(map(str, frame.columns)), *frame.itertuples(index=False, name=None)]
    book = openpyxl.Workbook()
    page: Any = book.active
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            _put(page.cell(i, j), value)
    return _save(book)


def _put(cell: Any, value: Any) -> None:
    """Store a value exactly, and text as text even if it looks like a formula."""
    if pd.isna(value) is True:
        cell.value = None
    elif isinstance(value, float) and math.isfinite(value):
        # openpyxl would round to 16 digits, one too few to come back as the same number.
        cell.value, cell.data_type = repr(float(value)), "n"
    elif isinstance(value, dt.datetime) and value.tzinfo is None and value.year >= 1900:
        cell.value = value.date() if value.time() == dt.time() and cell.number_format == "General" else value
    elif isinstance(value, int | np.integer | np.bool_ | dt.time | dt.timedelta) or type(value) is dt.date:
        cell.value = value
    else:
        try:
            cell.value, cell.data_type = str(value), "s"
        except IllegalCharacterError:
            raise ValueError(f"xlsx cannot hold the control character in {quote(value)}. Use CSV.") from None


def _check_size(rows: int, columns: int) -> None:
    if rows > _MAX_ROWS or columns > _MAX_COLUMNS:
        raise ValueError(f"An xlsx sheet cannot hold {rows:,} rows by {columns:,} columns. Use CSV or Parquet.")


def _save(book: Any) -> bytes:
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
