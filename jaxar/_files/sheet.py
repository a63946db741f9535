"""What every file format is read into, and the changes that it must be able to write back."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import listing

# Cells of text, or the values of a format that has types.
Column = list[str] | pd.Index
# The trimmed cells of a line. An empty line has none.
Row = list[str]


class Caution(str):
    """A note that is a warning: the file may well mean something other than what was read."""


@dataclass(frozen=True)
class Edits:
    """Changes to a sheet. Rows are the sheet's own, from 0, followed by the inserted ones."""

    after: np.ndarray
    """For each inserted row, the sheet's row that it follows. It never decreases."""
    like: np.ndarray
    """For each inserted row, the row of the same id that precedes it in time."""
    times: pd.Index | None
    """The times of the inserted rows, if rows have times."""
    labels: dict[int, Sequence[Any] | pd.Index] = field(default_factory=dict)
    """For each time or id column, the cells of the inserted rows."""
    fills: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    """For each column of values, the rows that were filled and their numbers."""
    appended: dict[str, np.ndarray] = field(default_factory=dict)
    """New columns, with a number or NaN for every row."""
    marks: set[str] = field(default_factory=set)
    """The new columns that hold only 0 and 1, which are written as whole numbers."""
    places: dict[str, int] = field(default_factory=dict)
    """For a new column that belongs among the old ones, the column that it precedes. A format may still put it last."""
    headings: dict[str, dict[int, str]] = field(default_factory=dict)
    """For a new column, its cells in the rows of the header, by the rows' numbers."""

    def heading(self, name: str, sheet: "Sheet") -> dict[int, str]:
        """A new column's cell in each row of the header. Without `headings`, its name stands in the first."""
        return self.headings.get(name) or {number: "" if k else name for k, number in enumerate(sheet.heading)}


@dataclass(frozen=True)
class Style:
    """How a column of text writes its numbers."""

    mark: str = "."
    prefix: str = ""
    suffix: str = ""

    def spell(self, value: float) -> str:
        digits = repr(abs(value)).replace(".", self.mark)
        return f"{'-' if value < 0 else ''}{self.prefix}{digits}{self.suffix}"


class Original(Protocol):
    """A file as it was read."""

    def suits(self, suffix: str) -> bool:
        """Whether a file with this extension may hold this format. Standard output has none."""
        ...

    def rewrite(self, sheet: "Sheet", edits: Edits, styles: dict[int, Style]) -> bytes:
        """The file with the edits made, and all else as it was."""
        ...


@dataclass(frozen=True)
class Page:
    """All the cells of a file that has no header of its own: titles, tables and footnotes alike."""

    rows: list[Row]
    row_numbers: np.ndarray
    original: Original
    notes: tuple[str, ...] = ()
    delimiter: str = ""
    row_names: bool = False
    """Whether the header may be one name short, as R writes it."""


@dataclass(frozen=True)
class Sheet:
    """The rows of data in a file, without its titles, header and footnotes."""

    header: list[str]
    """Each column's name in the file, which is empty if it has none."""
    columns: list[Column]
    row_numbers: np.ndarray
    """What the user's editor or spreadsheet calls each row."""
    original: Original
    notes: tuple[str, ...] = ()
    delimiter: str = ""
    """What separates the cells of a text file, which hints at its decimal mark."""
    only_series: bool = False
    """Whether the format has no room for times or ids."""
    heading: dict[int, Row] = field(default_factory=dict)
    """The cells of the header's rows, by their numbers. The row of names comes first."""
    index_column: int | None = None
    """The column that the file itself declares to count its rows, whatever its name."""

    @cached_property
    def names(self) -> list[str]:
        names: dict[str, None] = {}
        for number, given in enumerate(self.header, 1):
            name = given or f"column{number}"
            while name in names:
                name = f"{name}_{number}"
            names[name] = None
        return list(names)

    def __len__(self) -> int:
        return len(self.row_numbers)

    def where(self, row: int, column: int) -> str:
        return f"Row {self.row_numbers[row]} of column {quote(self.names[column])}"

    def find(self, name: str) -> int | None:
        """The column with this name, or else the only one that differs from it just in case or in Unicode."""
        if name in self.names:
            return self.names.index(name)
        alike = [j for j, known in enumerate(self.names) if folded(known) == folded(name)]
        return alike[0] if len(alike) == 1 else None

    def require(self, name: str, flag: str) -> int:
        if (column := self.find(name)) is None:
            raise ValueError(f"There is no column {quote(name)} for {flag}. There are {listing(self.names)}.")
        return column

    def take(self, rows: np.ndarray) -> "Sheet":
        columns = [c[rows] if isinstance(c, pd.Index) else [c[i] for i in rows.tolist()] for c in self.columns]
        return replace(self, columns=columns, row_numbers=self.row_numbers[rows])


def padded(row: Row, width: int) -> Row:
    """A row that is filled up, or cut, to so many cells."""
    return (row + [""] * width)[:width]


def folded(name: str) -> str:
    """A name without the differences that a reader overlooks: case, width, spacing and Unicode's spellings."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
