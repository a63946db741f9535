"""What every file format is read into, and the changes that it must be able to write back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxar._files.cells import listing, quote

# Cells of text, or the values of a format that has types.
Column = list[str] | pd.Index


@dataclass(frozen=True)
class Edits:
    """Changes to a sheet. Rows are the sheet's own, from 0, followed by the inserted ones.

    Attributes:
        after: For each inserted row, the sheet's row that it follows. It never decreases.
        labels: For each time or id column, the cells of the inserted rows.
        fills: For each column of values, the rows that were filled and their numbers.
        appended: New columns, with a number or NaN for every row.
    """

    after: np.ndarray
    labels: dict[int, Sequence[Any] | pd.Index]
    fills: dict[int, tuple[np.ndarray, np.ndarray]]
    appended: dict[str, np.ndarray]

    def order(self, length: int) -> np.ndarray:
        """The rows in the order in which they are written, for a sheet of `length` rows."""
        return np.argsort(np.r_[np.arange(length), self.after], kind="stable")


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
class Sheet:
    """The rows of data in a file, without its titles, header and footnotes.

    Attributes:
        header: Each column's name in the file, which is empty if it has none.
        row_numbers: What the user's editor or spreadsheet calls each row.
        delimiter: What separates the cells of a text file, which hints at its decimal mark.
        only_series: Whether the format has no room for times or ids.
    """

    header: list[str]
    columns: list[Column]
    row_numbers: np.ndarray
    original: Original
    notes: tuple[str, ...] = ()
    delimiter: str = ""
    only_series: bool = False
    names: list[str] = field(init=False)

    def __post_init__(self) -> None:
        names: dict[str, None] = {}
        for number, given in enumerate(self.header, 1):
            name = given or f"column{number}"
            while name in names:
                name = f"{name}_{number}"
            names[name] = None
        object.__setattr__(self, "names", list(names))

    def __len__(self) -> int:
        return len(self.row_numbers)

    def where(self, row: int, column: int) -> str:
        return f"Row {self.row_numbers[row]} of column {quote(self.names[column])}"

    def find(self, name: str) -> int | None:
        """The column with this name, or else the only one that differs from it just in case."""
        if name in self.names:
            return self.names.index(name)
        alike = [j for j, own in enumerate(self.names) if own.casefold() == name.strip().casefold()]
        return alike[0] if len(alike) == 1 else None

    def require(self, name: str, flag: str) -> int:
        if (column := self.find(name)) is None:
            raise ValueError(f"There is no column {quote(name)} for {flag}. There are {listing(self.names)}.")
        return column

    def take(self, rows: np.ndarray) -> "Sheet":
        columns = [c[rows] if isinstance(c, pd.Index) else [c[i] for i in rows.tolist()] for c in self.columns]
        numbers = self.row_numbers[rows]
        return Sheet(self.header, columns, numbers, self.original, self.notes, self.delimiter, self.only_series)
