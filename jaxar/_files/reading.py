"""From a user's file to series on a regular grid."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from jaxar._files.atomic import PathLike
from jaxar._files.cells import Kind, kind_of_shape, listing, quote, shapes
from jaxar._files.formats import delimited, npy
from jaxar._files.sheet import Sheet
from jaxar._files.tables import placement, roles
from jaxar._files.tables.numeric import Numbers, likely_sentinels
from jaxar._files.tables.table import Origin, Table

MAX_VALUES = 250_000_000

_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first, or pipe it in and name the file -",
    b"%PDF": "a PDF. Save the table as CSV",
    b"ARROW1": "in Arrow's Feather format. Save it as Parquet",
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
) -> Table:
    """Read the series in a CSV, TSV, xlsx, Parquet or npy file. Options matter only where it is ambiguous.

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

    Raises:
        ValueError: If the file is faulty or ambiguous. The message gives the row and the way out.
        OSError: If the file cannot be read.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',', not {quote(decimal)}.")
    markers = [str(marker).strip() for marker in na]
    page = _load(source, encoding=encoding, decimal=decimal, title=sheet, na=markers)
    if not len(page):
        raise ValueError("The file has no rows.")

    # An empty row is a gap only if nothing else tells the time, and that is known only without those rows.
    filled = _filled_rows(page)
    numbers = Numbers(page if filled.all() else page.take(np.flatnonzero(filled)), markers, decimal)
    jobs = roles.assign(numbers, columns=columns, time=time, id=id, dayfirst=dayfirst)
    notes = [*page.notes, *jobs.notes]
    if jobs.times is None and jobs.id is None and not filled.all():
        numbers = Numbers(page, markers, decimal)
        if len(page.columns) > 1 and not any(column[int(filled.argmin())] for column in page.columns):
            notes.append(f"Empty rows count as gaps; the first is row {page.row_numbers[filled.argmin()]}.")
    return _tabulate(source, numbers, jobs, None if freq is None else str(freq).strip(), notes)


def _load(source: PathLike, *, encoding: str | None, decimal: str | None, title: str | None, na: list[str]) -> Sheet:
    """The format is told by the content, since extensions lie and standard input has none."""
    try:
        content = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise type(error)(f"Cannot read {source}: {error.strerror}.") from error
    if content.startswith(b"PK\x03\x04"):
        from jaxar._files.formats import workbook

        return workbook.read(content, title=title, na=na)
    if title is not None:
        raise ValueError("--sheet is for xlsx workbooks, and this file is none.")
    if content.startswith(b"PAR1") and b"\0" in content:
        from jaxar._files.formats import parquet

        return parquet.read(content)
    if content.startswith(b"\x93NUMPY"):
        return npy.read(content)
    for magic, what in _FOREIGN.items():
        if content.startswith(magic):
            raise ValueError(f"The file is {what}.")
    if content[:64].lstrip().lower().startswith((b"{", b"[{", b"[\n", b"<?xml", b"<html", b"<!doctype")):
        raise ValueError("The file is JSON, XML or HTML, not a table. Save it as CSV.")
    return delimited.read(content, Path(source).suffix.lower(), encoding=encoding, decimal=decimal, na=na)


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


def _tabulate(source: PathLike, numbers: Numbers, jobs: roles.Roles, freq: str | None, notes: list[str]) -> Table:
    sheet = numbers.sheet
    values = {j: numbers.values(j) for j in jobs.values}
    labels = None if jobs.times is None else jobs.times.labels
    if jobs.id is None:
        groups, count = np.zeros(len(sheet), np.int64), 1
        grid = placement.place_wide(sheet, labels, freq)
        series = {sheet.names[j]: (0, j) for j in values}
    else:
        groups, ids = placement.read_ids(sheet, jobs.id)
        count = len(ids)
        grid = placement.place_long(sheet, labels, freq, groups, ids)
        series = _name_series(sheet, ids, jobs)
    if count * len(values) * len(grid.index) > MAX_VALUES:
        raise ValueError(
            f"{count * len(values):,} series of {len(grid.index):,} times each exceed the limit of "
            f"{MAX_VALUES:,} values. Split the file, or pass --freq rows to take rows as they come."
        )

    slot = {j: k for k, j in enumerate(values)}
    block = np.full((len(values), count, len(grid.index)), np.nan)
    for j, column in values.items():
        block[slot[j], groups, grid.rows] = column
    picked = block[[slot[j] for _, j in series.values()], [group for group, _ in series.values()]]
    frame = pd.DataFrame(picked.T, index=grid.index, columns=pd.Index(list(series)), copy=False)
    origin = Origin(source, numbers, jobs.times, jobs.id, grid.rows, groups, series)
    return Table(frame, grid.step, (*notes, *grid.notes, *_sentinel_warnings(sheet, values)), origin)


def _name_series(sheet: Sheet, ids: list[str], jobs: roles.Roles) -> dict[str, tuple[int, int]]:
    groups = {name: group for group, name in enumerate(ids)}
    if unknown := [name for name in jobs.chosen_ids if name not in groups]:
        raise ValueError(
            f"--column {quote(unknown[0])} is neither a column ({listing(sheet.names)}) nor an id ({listing(ids)})."
        )
    return {
        name if len(jobs.values) == 1 else f"{name}:{sheet.names[j]}": (groups[name], j)
        for name in jobs.chosen_ids or ids
        for j in jobs.values
    }


def _sentinel_warnings(sheet: Sheet, values: dict[int, np.ndarray]) -> list[str]:
    """One warning for each suspicious number, however many columns hold it."""
    first: dict[str, str] = {}
    for j, column in values.items():
        for sentinel in likely_sentinels(column):
            first.setdefault(repr(sentinel).removesuffix(".0"), sheet.where(int((column == sentinel).argmax()), j))
    return [
        f"{where} holds {number}, far from the other values. If it marks a gap, pass --na={number}."
        for number, where in first.items()
    ]
