"""Find the header and the rows of data among the titles, units, comments and totals of a page of cells."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxar._files.cells import Kind, kind, quote
from jaxar._files.sheet import Column

Row = list[str]

_SAMPLE_CELLS = 20_000
_TOTAL = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|mean|average|avg|count|min|max)\b", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|units?|yyyy.*", re.IGNORECASE)


class Layout(NamedTuple):
    """Where a table lies. Rows count from 0.

    Attributes:
        header_row: The row of names, if there is one.
        body: The rows of data. It includes empty rows, since only the caller knows whether they are gaps.
    """

    header: list[str]
    header_row: int | None
    body: np.ndarray
    columns: list[Column]
    notes: tuple[str, ...]


def is_comment(text: str) -> bool:
    """Lines such as "# note" and Markdown's fences, but neither #N/A nor a spreadsheet's #VALUE!."""
    if text[:1] == "`":
        return text.startswith("```")
    return text[:1] == "#" and not re.match(r"#+$|#[A-Z/0]+[!?]?($|[,;\t|])", text)


def find_layout(rows: list[Row], numbers: np.ndarray, na: Sequence[str], *, row_names: bool = False) -> Layout:
    """Lay out rows of trimmed cells, which messages call by `numbers`. `row_names` allows R's header."""
    page = _Page(rows, set(na))
    start = page.first_row_of_data()
    header_row = page.header_above(start)
    stop = page.end_of_data(start)
    top = [] if header_row is None else rows[header_row]
    if header_row is not None and len(page.kinds) == 1:
        while start - 1 > header_row and not any(rows[start - 1]):
            start -= 1
    body = [i for i in range(start, stop) if not (row := rows[i]) or not (row == top or is_comment(row[0]))]

    header = [re.sub(r"\s*\n\s*", " ", name) for name in top]
    if header and is_comment(header[0]):
        header[0] = header[0].lstrip("# ")
    if row_names and len(header) == page.width - 1 and page.has_row_names(start):
        header.insert(0, "")
    elif len(header) < page.width and sum(map(bool, header)) < 2:
        header, header_row = [], None
    width = max(len(header), page.width)
    _refuse_overflow(rows, body, numbers, len(header) or width)

    notes = []
    if header_row is None:
        notes.append(f"There is no header, so the data starts in row {numbers[start]}.")
    skipped = [i for i in (*range(start), *range(stop, len(rows))) if i != header_row and any(rows[i])]
    if skipped := [i for i in skipped if not is_comment(rows[i][0])]:
        first = f"row {numbers[skipped[0]]} ({quote(next(filter(None, rows[skipped[0]])))})"
        more = f" and {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(f"Skipped {first}{more} as titles, units, totals or footnotes.")
    if len(body) < stop - start:
        first = numbers[np.setdiff1d(range(start, stop), body)[0]]
        notes.append(f"Skipped comments or repeated headers among the data; the first is row {first}.")
    even = [row if len(row := rows[i]) == width else (row + [""] * width)[:width] for i in body]
    columns = np.array(even, dtype=object).T.tolist()
    return Layout(header + [""] * (width - len(header)), header_row, np.array(body), columns, tuple(notes))


def _refuse_overflow(rows: list[Row], body: list[int], numbers: np.ndarray, width: int) -> None:
    for i in body:
        if len(rows[i]) > width and any(rows[i][width:]):
            raise ValueError(
                f"Row {numbers[i]} has {len(rows[i])} cells, but the table has {width} columns. Put quotes "
                "round any cell that contains the separator, such as a number with a comma, or name "
                "every column in the header."
            )


class _Page:
    """Rows of cells, with the kind of value that each column usually holds."""

    def __init__(self, rows: list[Row], na: set[str]) -> None:
        self.rows, self.na = rows, na
        count = max(20, min(500, _SAMPLE_CELLS // max([1, *map(len, rows[-20:])])))
        sample = [row for row in rows[:: max(1, len(rows) // count)] if self._has_value(row)]
        sample = sample or [row for row in rows if self._has_value(row)][:count]
        if not sample:
            first = next((cell for row in rows for cell in row if cell), None)
            raise ValueError(
                f"The file has no rows of numbers; it starts with {quote(first)}." if first else "The file is empty."
            )
        usual = Counter(map(len, sample)).most_common(1)[0][0]
        tallies = [Counter(self._kind(row, j) for row in sample) for j in range(usual)]
        self.width = 1 + max(j for j in range(usual) if j == 0 or any(any(row[j : j + 1]) for row in sample))
        self.kinds: dict[int, Kind] = {}
        for j, tally in enumerate(tallies):
            del tally[Kind.GAP]
            if tally and (commonest := max(Kind, key=lambda kind: tally[kind])) is not Kind.TEXT:
                self.kinds[j] = commonest
        self.key = min(self.kinds, default=0)

    def first_row_of_data(self) -> int:
        """Go down to a row that is plainly data, then back up over any that are mostly gaps."""
        rows = range(len(self.rows))
        full = (i for i in rows if self._matches(i) >= min(2, len(self.kinds)) and self._is_data(i))
        start = next(full, None)
        if start is None:
            start = next((i for i in rows if self._matches(i)), 0)
        for i in reversed(range(start)):
            if self._is_data(i):
                start = i
            elif any(self.rows[i]) and not is_comment(self.rows[i][0]):
                break
        return start

    def header_above(self, start: int) -> int | None:
        """The row of names: the last row of text, unless that holds units or a second level of names."""
        above = [i for i in range(start) if any(self.rows[i])]
        plain = [i for i in above if not is_comment(self.rows[i][0])]
        if not plain:
            # NumPy writes its header as a comment.
            return above[-1] if above and 1 < self.width == len(self.rows[above[-1]]) else None
        best = plain[-1]
        for i in reversed(plain[:-1]):
            names, upper = ([cell for cell in self.rows[k] if cell] for k in (best, i))
            units = any(map(_UNIT.fullmatch, names))
            fuller = len(set(names)) < len(upper) <= max(self.width, len(self.rows[best]))
            if i != best - 1 or not (fuller or (units and len(upper) >= len(names))):
                break
            best = i
        return best

    def end_of_data(self, start: int) -> int:
        stop = len(self.rows)
        while stop - 1 > start and self._is_footer(stop - 1):
            stop -= 1
        return stop

    def has_row_names(self, start: int) -> bool:
        """R's write.table leaves the first column, which names the rows, out of the header."""
        firsts = [row[0] for row in self.rows[start : start + 3] if row]
        return 0 not in self.kinds or firsts == ["1", "2", "3"]

    def _kind(self, row: Row, j: int) -> Kind:
        return Kind.GAP if j >= len(row) or row[j] in self.na else kind(row[j])

    def _has_value(self, row: Row) -> bool:
        values = any(self._kind(row, j) not in (Kind.GAP, Kind.TEXT) for j in range(len(row)))
        return values and not is_comment(row[0])

    def _matches(self, i: int) -> int:
        return sum(self._kind(self.rows[i], j) is usual for j, usual in self.kinds.items())

    def _is_data(self, i: int) -> bool:
        row = self.rows[i]
        if not any(row) or is_comment(row[0]) or self._is_numbered_header(i):
            return False
        if i and self._is_bad_first_value(row, self.rows[i - 1]):
            return True
        found = {j: self._kind(row, j) for j in self.kinds}
        if found.get(self.key) is self.kinds.get(self.key):
            return True
        if all(kind is Kind.GAP for kind in found.values()):
            return self.key == 0 or not row[0]
        # Columns may be named 101 or 2019, but hardly 52.72.
        numbers = [row[j] for j, kind in found.items() if kind is Kind.NUMBER]
        if found[self.key] is Kind.GAP and self.kinds[self.key] is Kind.NUMBER:
            return bool(numbers)
        return not all(map(str.isdigit, numbers))

    def _is_bad_first_value(self, row: Row, above: Row) -> bool:
        """In one column, "about 12" under a name is a faulty value, not a header under a title."""
        under_name = self.width == 1 and any(above) and not is_comment(above[0])
        return under_name and bool(re.search(r"^#|^-?inf$|\d[.,．]\d|^[<>~]", row[0], re.IGNORECASE))

    def _is_numbered_header(self, i: int) -> bool:
        """pandas' default names 0, 1, 2, or a run of years, over rows that do not go on in that way."""
        row, below = self.rows[i], next(iter(self.rows[i + 1 : i + 2]), [])
        names = row[1:] if not row[0].isdigit() else row
        if not names or not all(map(str.isdecimal, names)) or (i and self._has_value(self.rows[i - 1])):
            return False
        if any(int(b) - int(a) != 1 for a, b in pairwise(names)):
            return False
        if names[0] == "0":
            return not row[0] or (len(names) > 1 and not all(map(str.isdigit, below[:1])))
        return len(names) > 2 and 1800 <= int(names[0]) <= 2100

    def _is_footer(self, i: int) -> bool:
        row = self.rows[i]
        if not any(row):
            # A row of empty cells is a gap, where an empty line is not.
            return not row
        first = next(filter(None, row))
        if kind(first) is not Kind.TEXT or first in self.na:
            return False
        if is_comment(first) or (self.key == row.index(first) and _TOTAL.match(first)):
            return True
        if self._has_value(row):
            return first.lower().rstrip(":") == "total" or (first.endswith(":") and self.key == 0)
        # One word straight after the numbers is more likely a mistake among them.
        return " " in first or not any(self.rows[i - 1]) or self.kinds.get(self.key) is Kind.DATE
