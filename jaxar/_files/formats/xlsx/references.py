"""The references in a formula, and what becomes of them when rows are inserted."""

import re
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from openpyxl.utils import column_index_from_string, get_column_letter

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384

# openpyxl's tokenizer fails on newer errors and on spills, and takes `data!B2:INDEX(` for a function's name.
_LETTER = r"""[^\s'"!(),;:+\-*/^&=<>{}%@#\[\]]"""
_TEXT = r'"(?:[^"]|"")*"'
_SHEET = rf"'(?:[^']|'')+'|(?:\[[^\]]*\]|#)?{_LETTER}+"
_COLUMN, _ROW = r"\$?(?:[A-W]?[A-Z]{1,2}|X[A-E][A-Z]|XF[A-D])", r"\$?[1-9]\d{0,6}"
_CELL = _COLUMN + _ROW
_TOKEN = re.compile(
    rf"{_TEXT}|(?:(?:(?!{_CELL}:)(?P<first>{_SHEET}):)?(?P<last>{_SHEET})!)?"
    rf"(?P<cells>{_CELL}(?::{_CELL})?|{_ROW}:{_ROW}|{_COLUMN}:{_COLUMN})(?!{_LETTER}|[(!\[])"
    # Names and the columns of tables are passed over whole, since they may hold what looks like a cell.
    rf"|{_SHEET}|\[(?:'.|[^\[\]']|\[(?:'.|[^\[\]'])*\])*\]",
    re.IGNORECASE,
)
_INDIRECT = re.compile(rf'{_TEXT}|(?<![\w.])(INDIRECT)\((?:\s*"([^"]*)"\s*(\))?)?', re.IGNORECASE)
_HARMLESS = re.compile(rf"{_TEXT}|\b(?:IF|IFERROR|ROUND|ABS|SQRT|EXP|LN|LOG|LOG10|DATE|EDATE|EOMONTH|WORKDAY)\(")
_COUNTING = re.compile(r"(?<![\w.])(OFFSET|INDEX)\(\s*$", re.IGNORECASE)
_COUNTS = re.compile(r"\s*,\s*(-?\d+)?\s*(?=[,)])(?:,[^,()]*,\s*(\d+)\s*[,)])?")


class Immovable(Exception):
    """Something cannot follow the rows. The message says what it does, as the end of a sentence."""


class Reference(NamedTuple):
    """Cells such as B2:B9 on no named sheet, on one, or on all from a first to a last, and their place in a formula."""

    sheets: tuple[str, ...]
    cells: str
    start: int
    end: int

    @property
    def rows(self) -> list[int]:
        return rows_of(self.cells)


def rows_of(cells: str) -> list[int]:
    return [int(row) for row in re.findall(r"\d+", cells)]


def references(formula: str) -> list[Reference]:
    found = []
    for token in _TOKEN.finditer(formula):
        if token["cells"] and max(rows_of(token["cells"]), default=0) <= MAX_ROWS:
            names = [name for name in token.group("first", "last") if name]
            bare = [(name[1:-1].replace("''", "'") if name[0] == "'" else name).removeprefix("[0]") for name in names]
            sheets = tuple(sheet for name in bare for sheet in name.split(":"))
            found.append(Reference(sheets, token["cells"], *token.span()))
    return found


def substitute(formula: str, change: Callable[[Reference], str]) -> str:
    for reference in reversed(references(formula)):
        formula = formula[: reference.end - len(reference.cells)] + change(reference) + formula[reference.end :]
    return formula


def renumber(cells: str, absolute: Callable[[int], int], relative: Callable[[int], int]) -> str:
    return re.sub(r"(\$?)(\d+)", lambda row: f"{row[1]}{(absolute if row[1] else relative)(int(row[2]))}", cells)


def is_arithmetic(formula: str) -> bool:
    """Whether a formula depends on nothing but the values of the single cells that it names on its own sheet."""
    rest = substitute(formula, lambda ref: ref.cells if ref.sheets or ":" in ref.cells else "")
    return not re.search(r"[^\W\d]|[#:!\[]", _HARMLESS.sub("", rest))


def copied(formula: str, down: int, right: int) -> str:
    """A formula as it reads when it is copied to another cell."""

    def column(found: re.Match[str]) -> str:
        return get_column_letter((column_index_from_string(found[0]) + right - 1) % MAX_COLUMNS + 1)

    def change(reference: Reference) -> str:
        cells = re.sub(r"(?<![$A-Za-z])[A-Za-z]+", column, reference.cells)
        return renumber(cells, int, lambda row: (row + down - 1) % MAX_ROWS + 1)

    return substitute(formula, change)


@dataclass(frozen=True)
class Insertion:
    """New rows in one sheet of a workbook. `home` is always the sheet that a formula stands on, if any."""

    title: str
    titles: list[str]
    """The titles of all the workbook's sheets, in order."""
    after: list[int]
    """For each new row, the number of the old row that it follows. It never decreases."""

    def shift(self, row: int) -> int:
        return bisect_left(self.after, row)

    def growth(self, top: int, bottom: int) -> int:
        return self.shift(bottom) - self.shift(top)

    def row(self, row: int) -> int:
        return min(row + self.shift(row), MAX_ROWS)

    def cells(self, cells: str) -> str:
        return renumber(cells, self.row, self.row)

    def formula(self, formula: str, home: str | None, relative: Callable[[int], int] | None = None) -> str:
        """The formula with each reference on the cell that it was on. `relative` overrides that for rows without $."""

        def change(reference: Reference) -> str:
            if not self.concerns(reference, home):
                return reference.cells
            self._check_counting(formula, reference)
            cells = renumber(reference.cells, self.row, relative or self.row)
            if cells != reference.cells and len(self._span(reference, home)) > 1:
                raise Immovable("refers to the same rows of several sheets, and they move in only one")
            return cells

        for call, text, whole in _INDIRECT.findall(formula):
            if call and self._may_move(text, home, whole=bool(whole)):
                raise Immovable("makes a reference from text, with INDIRECT")
        return substitute(formula, change)

    def concerns(self, reference: Reference, home: str | None) -> bool:
        return self.title.casefold() in self._span(reference, home)

    def _span(self, reference: Reference, home: str | None) -> list[str]:
        named = [title.casefold() for title in reference.sheets or [home or ""]]
        titles = [title.casefold() for title in self.titles]
        if len(named) > 1 and set(named) <= set(titles):
            ends = [titles.index(title) for title in named]
            return titles[min(ends) : max(ends) + 1]
        # What stands before the colon is then the name of a cell, unless the sheets are another workbook's.
        return [] if any("[" in title for title in named) else named[-1:]

    def _may_move(self, text: str, home: str | None, *, whole: bool) -> bool:
        """Whether an address, or one that starts with this text, may be that of a cell that moves."""
        if whole:
            return self.formula(text, home or self.title) != text
        start = references(text.partition("!")[0] + "!A1") if "!" in text else []
        return not start or self.concerns(start[0], home or self.title)

    def _check_counting(self, formula: str, reference: Reference) -> None:
        """Refuse INDEX(data!B:B, 89) and its like. OFFSET(B9, -1, 0) means the row above, whichever that is."""
        call, counts = _COUNTING.search(formula, 0, reference.start), _COUNTS.match(formula, reference.end)
        if call and counts and (reference.sheets or call[1].upper() == "INDEX" or re.search(r"\$\d", reference.cells)):
            top, count = min(reference.rows, default=1), int(counts[1] or 0)
            if call[1].upper() == "OFFSET":
                reached = [top + count, top + count + int(counts[2] or 1) - 1]
            else:
                reached = [min(top + max(count - 1, 0), max(reference.rows, default=MAX_ROWS))]
            if any(self.growth(top, row) for row in reached):
                raise Immovable(f"counts a fixed number of rows, with {call[1].upper()}")
