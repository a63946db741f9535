"""From a user's file to series on a regular grid."""

import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import shapes
from jaxar._files.atomic import PathLike
from jaxar._files.cells import Kind, kind_of_shape, quote
from jaxar._files.formats import compression, delimited, npy
from jaxar._files.sheet import Page, Sheet
from jaxar._files.tables import censoring, header, ids, roles
from jaxar._files.tables.hints import Hints
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.table import Table
from jaxar._files.tables.tabulation import MAX_VALUES, tabulate

__all__ = ["MAX_VALUES", "read_table"]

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
) -> Table:
    """Read the series in a CSV, TSV, xlsx, Parquet or npy file, which may be compressed.

    The options matter only where the file is ambiguous.

    Args:
        source: A path, or "-" for standard input.
        columns: The columns that are series, or the ids wanted from a long table. By default, all.
        na: More gap markers, such as -999.
        freq: The spacing of the times, as for `regularise`.
        time: The column of times, or "none".
        id: The column that says which series a row of a long table belongs to, or "none".
        dayfirst: Whether 01/02/2024 is in February.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of text that has no byte-order mark.
        sheet: The name of a workbook's sheet.
        member: The name of a file in a zip.
        table: Which table to read, from 1, where one follows another.
        across: Whether time runs across the header.
        newest_first: Whether rows without readable times run backwards.
        value_flags: More text that may be stuck to a number, and leaves it as it is.
        exog: The columns that are covariates.
        floor: Detection limits, each as LIMIT or COLUMN=LIMIT, where a LIMIT is a number or the name of a column.
        ceiling: The same for the values at which readings saturate.
        rounded: The same for the steps to which they are rounded.

    Raises:
        ValueError: If the file is faulty or ambiguous. The message gives the row and the way out.
        OSError: If the file cannot be read.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {quote(decimal)}.")
    markers, flags = [str(marker).strip() for marker in na], [flag.strip() for flag in value_flags if flag.strip()]
    hints = Hints(columns, time, id, dayfirst, across, newest_first, None if freq is None else str(freq).strip())
    file = compression.unpack(_content(source), source, member)
    found = _decode(file, encoding=encoding, decimal=decimal, title=sheet)
    if isinstance(found, Page):
        found = header.to_sheet(found, markers, table)
    elif table not in (None, 1):
        raise ValueError("--table is for text files and workbooks. This file holds one table.")
    if not len(found):
        raise ValueError("The file has no rows.")
    found = replace(found, notes=file.notes + found.notes)

    # An empty row is a gap only if nothing else tells the time, and that is known only without those rows.
    filled = _filled_rows(found)
    numbers = Numbers(found if filled.all() else found.take(np.flatnonzero(filled)), markers, decimal, flags)
    assigned = roles.assign(
        numbers, hints, exog, censoring.read_limits(found, floor=floor, ceiling=ceiling, rounded=rounded)
    )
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


def _decode(
    file: compression.Unpacked, *, encoding: str | None, decimal: str | None, title: str | None
) -> Page | Sheet:
    """The format is told by the content, since extensions lie and standard input has none."""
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
    return delimited.read(content, file.suffix, encoding=encoding, decimal=decimal)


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
