"""From a user's file to series on a regular grid."""

import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote, shapes
from jaxar._files.atomic import PathLike
from jaxar._files.cells import Kind, kind_of_shape
from jaxar._files.formats import compression, delimited, npy
from jaxar._files.sheet import Caution, Page, Sheet
from jaxar._files.tables import censoring, events, header, ids, roles
from jaxar._files.tables.hints import Hints
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.table import Table
from jaxar._files.tables.tabulation import tabulate

_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "packed in a way that jaxar does not undo. "
    "Unpack it first, or pipe it in and name the file -",
    rb"%PDF": "a PDF. Save the table as CSV",
    rb"ARROW1": "in Arrow's Feather format. Save it as Parquet",
    rb"(?i)\s*({|\[[{\n]|<\?xml|<html|<!doctype)": "JSON, XML or HTML, not a table. Save it as CSV",
}


def read_table(
    source: PathLike,
    *,
    columns: Sequence[str] = (),
    na: Sequence[str | float] = (),
    freq: str | float | None = None,
    time: str | None = None,
    id: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    member: str | None = None,
    table: int | None = None,
    across: bool | None = None,
    newest_first: bool = False,
    value_flags: Sequence[str] = (),
    exog: Sequence[str] = (),
    floor: Sequence[str] = (),
    ceiling: Sequence[str] = (),
    rounded: Sequence[str] = (),
    skip_rows: Sequence[int] = (),
) -> Table:
    """Read the series in a CSV, TSV, xlsx, Parquet or npy file, which may be compressed.

    `source` is a path, or "-" for standard input. Each option is the command's flag of that name, which docs/files.md
    describes, and matters only where the file is ambiguous. `skip_rows` holds row numbers, which count from 1.

    Raises:
        ValueError: If the file is faulty or ambiguous. The message gives the row and the way out.
        OSError: If the file cannot be read.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {quote(decimal)}.")
    markers, flags = [str(marker).strip() for marker in na], [flag.strip() for flag in value_flags if flag.strip()]
    hints = Hints(columns, time, id, dayfirst, across, newest_first, None if freq is None else str(freq).strip())
    file = compression.unpack(_content(source), source, member)
    found = _decode(file, sheet, encoding=encoding, decimal=decimal, skipped=set(skip_rows))
    if isinstance(found, Page):
        found = header.to_sheet(found, markers, table, skip_rows)
    elif table not in (None, 1) or skip_rows:
        raise ValueError("--table and --skip-rows are for text files and workbooks. This file holds just one table.")
    if not len(found):
        raise ValueError("The file has no rows.")
    found = replace(found, notes=file.notes + found.notes)

    # An empty row is a gap only if nothing else tells the time, and that is known only without those rows.
    filled = _filled_rows(found)
    numbers = Numbers(found if filled.all() else found.take(np.flatnonzero(filled)), markers, decimal, flags)
    if time != "none" and (settings := events.find_settings(numbers)).any():
        note = f"Rows that have no time count as settings; the first is row {numbers.sheet.row_numbers[settings][0]}."
        notes = *found.notes, note if settings[: settings.sum()].all() else Caution(note)
        numbers = Numbers(replace(numbers.sheet.take(np.flatnonzero(~settings)), notes=notes), markers, decimal, flags)
    limits = censoring.read_limits(found, floor=floor, ceiling=ceiling, rounded=rounded)
    assigned = roles.assign(numbers, hints, exog, limits)
    if assigned.times is None and not assigned.ids.columns and not assigned.across and not filled.all():
        numbers = Numbers(found, markers, decimal, flags)
        assigned = replace(assigned, ids=ids.read_ids(found, ()))
        if len(found.columns) > 1 and not any(column[int(filled.argmin())] for column in found.columns):
            note = f"Empty rows count as gaps; the first is row {found.row_numbers[filled.argmin()]}."
            assigned = replace(assigned, notes=(note,))
    return tabulate(source, numbers, assigned, hints, has_siblings=file.has_siblings)


def _content(source: PathLike) -> bytes:
    try:
        return sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read {source}: {error.strerror}.") from error


def _decode(file: compression.Unpacked, title: str | None, **text_options: Any) -> Page | Sheet:
    """Read a file in the format that its content shows, since extensions lie and standard input has none."""
    content = file.content
    if content.startswith(b"PK\x03\x04"):
        from jaxar._files.formats import workbook

        return workbook.read(content, title=title)
    if title is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this file is none.")
    if content.startswith(b"PAR1") and b"\0" in content:
        from jaxar._files.formats import parquet

        return parquet.read(content)
    if content.startswith(b"\x93NUMPY"):
        return npy.read(content)
    for magic, what in _FOREIGN.items():
        if re.match(magic, content[:512], re.DOTALL):
            raise ValueError(f"The file is {what}.")
    return delimited.read(content, file.suffix, **text_options)


def _filled_rows(sheet: Sheet) -> np.ndarray:
    """Which rows hold more than gap markers."""
    filled = np.zeros(len(sheet), bool)
    for column in sheet.columns:
        if isinstance(column, pd.Index):
            return np.ones(len(sheet), bool)
        rows = np.flatnonzero(~filled)
        forms = shapes([column[i] for i in rows.tolist()])
        filled[rows] = [kind_of_shape(form) is not Kind.GAP for form in forms]
    return filled
