"""Cut a table out of a page of cells: its header and its rows of data, without titles, comments and totals."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import is_comment, is_value
from jaxar._files.sheet import Page, Row, Sheet, padded
from jaxar._files.tables import blocks, names
from jaxar._files.tables.body import Body, is_rule
from jaxar._files.tables.heading import Heading, read_heading


def to_sheet(page: Page, na: Sequence[str], table: int | None, skip_rows: Sequence[int]) -> Sheet:
    """One table of a page. It keeps its empty rows, since only the caller knows whether they are gaps."""
    wanted = ~np.isin(page.row_numbers, skip_rows)
    rows, numbers = list(compress(page.rows, wanted.tolist())), page.row_numbers[wanted]
    extent = blocks.choose(rows, numbers, table)
    body = Body(rows, extent.rows, set(na))
    start = body.start()
    stop = body.stop(start)
    header, heading, levels = _fitted(read_heading(body, range(extent.top, start)), body, start, page.row_names)
    if heading and len(body.kinds) == 1:
        while start - 1 > max(heading) and not any(rows[start - 1]):
            start -= 1
    # Files that were joined end to end, or printed in pages, repeat all that stands above the data.
    tops = {tuple(row) for row in rows[extent.top : start] if any(row) and (row[1:] or not is_rule(row))}
    kept = [i for i in range(start, stop) if tuple(rows[i]) not in tops]
    kept = [i for i in kept if not (row := rows[i]) or row[0][:1] not in "#`-=_+*" or not body.is_aside(i)]
    if not kept:
        raise ValueError("The file has no rows of numbers.")
    width = len(header) or body.width
    if page.delimiter == " " and width > 2 and (short := [i for i in kept if 0 < len(rows[i]) < width]):
        cause = f"Row {numbers[short[0]]} has {len(rows[short[0]])} cells of {width}"
        raise ValueError(f"{cause}, and spaces do not show which are missing. Write NA in each gap.")

    notes = [*page.notes, *extent.notes, *_remarks(rows, kept, numbers, width)]
    if not heading:
        notes.append(f"There is no header, so the data starts in row {numbers[start]}.")
    around = [i for i in (*range(extent.top, start), *range(stop, extent.rows.stop)) if i not in levels]
    if skipped := [i for i in around if any(rows[i]) and not is_comment(rows[i][0]) and not is_rule(rows[i])]:
        first = f"row {numbers[skipped[0]]} ({quote(next(filter(None, rows[skipped[0]])))})"
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(f"Skipped {first}{more} as titles, units, totals or footnotes.")
    if len(kept) < stop - start:
        first = numbers[np.setdiff1d(range(start, stop), kept)[0]]
        notes.append(f"Skipped comments or repeated headers among the data; the first is row {first}.")
    even = [row if len(row := rows[i]) == width else padded(row, width) for i in kept]
    columns = np.array(even, dtype=object).T.tolist()
    # Where a row of units is short of cells, nothing says which column each belongs to.
    aligned = {int(numbers[i]): cells for i, cells in heading.items() if i == min(heading) or len(rows[i]) >= width}
    header = header or [""] * width
    return Sheet(header, columns, numbers[kept], page.original, tuple(notes), page.delimiter, heading=aligned)


def _fitted(heading: Heading, body: Body, start: int, row_names: bool) -> Heading:
    """The heading with a name for R's first column, or none if it is only a title."""
    header = heading.names
    short = header and len(header) == body.width - 1
    if short and ((row_names and body.has_row_names(start)) or body.has_unnamed_times(start, header, row_names)):
        return Heading(["", *header], {i: ["", *cells] for i, cells in heading.rows.items()}, heading.levels)
    # Names may be too few by mistake, but a short row with a stray number is the file's metadata.
    stray = any(is_value(cell) for row in heading.rows.values() for cell in row) and not names.runs(header)
    metadata = stray and len(header) < body.width - 1
    return Heading([], {}, []) if metadata or (len(header) < body.width and sum(map(bool, header)) < 2) else heading


def _remarks(rows: list[Row], kept: list[int], numbers: np.ndarray, width: int) -> list[str]:
    """A note on any words after a row's last cell. Digits there are refused: they mean that the cells have slipped."""
    long = [i for i in kept if len(rows[i]) > width and any(rows[i][width:])]
    for i in long:
        if re.search(r"\d", "".join(rows[i][width:])):
            raise ValueError(
                f"Row {numbers[i]} has {len(rows[i])} cells, but the table has {width} columns. Put quotes "
                "round any cell that contains the separator, such as a number with a comma, or name "
                "every column in the header."
            )
    if not long:
        return []
    words = quote(" ".join(rows[long[0]][width:]).strip())
    return [f"Ignored words after the last column, such as {words} in row {numbers[long[0]]}."]
