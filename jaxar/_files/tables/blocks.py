"""Tell the tables on a page apart, where one follows another."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxar._data.calendar.text.shapes import shapes
from jaxar._files.cells import Kind, is_comment, is_value, kind, kind_of_shape
from jaxar._files.sheet import Caution, Row
from jaxar._files.tables import names

# Titles may hold numbers, so in this many first rows a header of times may follow any row.
_TOP = 100


class Block(NamedTuple):
    """Rows with values from `first` to `last`, under the rows without any that begin at `top`."""

    top: int
    first: int
    last: int


class Extent(NamedTuple):
    """The rows of one table with its header and footnotes, whose titles may reach up to `top`."""

    top: int
    rows: range
    notes: tuple[str, ...]


def choose(rows: list[Row], numbers: np.ndarray, wanted: int | None) -> Extent:
    """The table with the number `wanted`, or else the first that is of some size and has times."""
    blocks = _find_blocks(rows)
    sizes = {block: block.last - block.first + 1 for block in blocks}
    timed = [block for block in blocks if len(blocks) > 1 and sizes[block] > 1 and _is_timed(rows, block)]
    enough = min(10, max(sizes.values()) / 4)
    best = next((block for block in timed if sizes[block] >= enough), max(reversed(blocks), key=sizes.__getitem__))
    # A few rows with numbers above the table are titles, such as the station's height.
    tables = [b for b in blocks if b >= best or b in timed or (sizes[b] > 4 and _alike(rows[b.first], rows[b.last]))]
    if wanted is not None and not 1 <= wanted <= len(tables):
        raise ValueError(f"There is no table {wanted} for --table: the file has {len(tables)}.")
    k = tables.index(best) if wanted is None else wanted - 1
    chosen, place = tables[k], blocks.index(tables[k])

    stop = len(rows)
    if place + 1 < len(blocks):
        stop = chosen.last + 1
        while any(rows[stop]) and not _is_heading(rows[stop], rows[blocks[place + 1].first]) and rows[stop][1:]:
            stop += 1
    notes = ()
    if len(tables) > 1 and wanted is None:
        other = 1 if k == 0 else 0
        what = "a second table below it" if k == 0 else "another table above it"
        more = f", and {len(tables) - 2} more" if len(tables) > 2 else ""
        text = (
            f"Read the table that ends in row {numbers[chosen.last]}, and skipped {what}, whose data starts in "
            f"row {numbers[tables[other].first]}{more}. --table {other + 1} reads that one."
        )
        notes = (Caution(text),)
    return Extent(tables[k - 1].last + 1 if k else 0, range(chosen.top, stop), notes)


def is_header_of_times(row: Row, below: Row) -> bool:
    """Whether a row's values are a run of dates or years, or count from 1, where those of the next row do not."""
    values = [cell for cell in row if is_value(cell)]
    if len(values) < 3 or (kind(values[0]) is Kind.NUMBER and not values[0].removesuffix(".0").isdecimal()):
        return False
    run = next((run for run in names.runs(row) if len(run.keys) == len(values) and is_value(row[run.places[0]])), None)
    if run is None:
        return False
    under = [below[j] for j in run.places if j < len(below) and is_value(below[j])]
    if run.sort != "number":
        return all(kind(cell) is Kind.NUMBER for cell in under)
    if run.template not in ("{}", "{}.0"):
        return False
    if run.is_dated:
        return not under or not all(cell.isdecimal() and abs(int(cell) / int(run.keys[0]) - 1) < 0.1 for cell in under)
    counts = all(int(b) - int(a) == 1 for a, b in pairwise(run.keys))
    return counts and int(run.keys[0]) == 1 and len(values) > 6 and run.places[0] > 0


def _find_blocks(rows: list[Row]) -> list[Block]:
    valued = np.flatnonzero(_have_values(rows))
    if not len(valued):
        return [Block(0, 0, len(rows) - 1)]
    top, first = 0, int(valued[0])
    blocks = []
    breaks = np.flatnonzero(np.diff(valued) > 1)
    for last, following in zip(valued[breaks].tolist(), valued[breaks + 1].tolist(), strict=True):
        if _starts_table(rows, Block(top, first, last), following):
            blocks.append(Block(top, first, last))
            top, first = last + 1, following
    return [*blocks, Block(top, first, int(valued[-1]))]


def _have_values(rows: list[Row]) -> list[bool]:
    # The first two cells nearly always settle it, and all of those can be judged at once.
    firsts, seconds = (_are_values([row[j] if row[j:] else "" for row in rows]) for j in (0, 1))
    valued = firsts.copy()
    for i in (i for i, first in enumerate(firsts) if not first and rows[i]):
        valued[i] = (seconds[i] or any(map(is_value, rows[i]))) and not is_comment(rows[i][0])
        if valued[i] and (i < _TOP or not valued[i - 1]):
            valued[i] = not is_header_of_times(rows[i], next(filter(any, rows[i + 1 : i + 4]), []))
    return valued


def _are_values(column: list[str]) -> list[bool]:
    forms = shapes(column)
    plain = {form for form in set(forms) if kind_of_shape(form) not in (Kind.GAP, Kind.TEXT)}
    return [form in plain for form in forms]


def _starts_table(rows: list[Row], block: Block, following: int) -> bool:
    """Whether the rows between a block and the next row with values are the header of another table."""
    between, above, below = rows[block.last + 1 : following], rows[block.last], rows[following]
    lines = [row for row in between if any(row)]
    headings = [row for row in lines if _is_heading(row, below)]
    if not headings:
        return False
    header = [row for row in rows[block.top : block.first] if any(row)]
    if all(row in header or (is_comment(row[0]) and not _is_time_heading(row)) for row in lines):
        return False
    if any(row in header or _is_time_heading(row) for row in headings) or not _alike(above, below):
        return True
    if block.first == block.last and names.runs(headings[0]):
        # One row of years over their quarters or months is the header's upper level.
        return True
    # Otherwise it may be a remark or a damaged row, so the rows below must plainly not go on from those above.
    keyed = kind(below[0]) is Kind.DATE or below[0].isdecimal()
    restarts = any(row[:1] == below[:1] for row in rows[block.first : block.last + 1])
    return len(between) > 1 and (not keyed or restarts or len(above) != len(below))


def _is_heading(row: Row, below: Row) -> bool:
    """Whether a row has a name for every value in the row below. The first may have none, as in R and pandas."""
    needed = [j for j, cell in enumerate(below) if j and is_value(cell)]
    named = all(j < len(row) and kind(row[j]) is not Kind.GAP for j in needed)
    return named and sum(kind(cell) is not Kind.GAP for cell in row) > bool(row[0])


def _is_time_heading(row: Row) -> bool:
    return any(map(names.mentions_time, row[:4])) or any(run.is_dated for run in names.runs(row))


def _is_timed(rows: list[Row], block: Block) -> bool:
    ends = [rows[block.first], rows[block.last]]
    if not _alike(*ends):
        return False
    dated = any(kind(cell) is Kind.DATE for cell in ends[0])
    return dated or any(_is_heading(row, ends[0]) and _is_time_heading(row) for row in rows[block.top : block.first])


def _alike(row: Sequence[str], other: Sequence[str]) -> bool:
    """Whether two rows have their values in the same columns."""
    kinds = [(kind(a), kind(b)) for a, b in zip(row, other, strict=False)]
    return all(a is b or Kind.GAP in (a, b) for a, b in kinds)
