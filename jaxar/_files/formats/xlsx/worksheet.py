"""The cells of one sheet."""

import datetime as dt
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from xml.etree.ElementTree import Element

import pandas as pd
from openpyxl.utils import coordinate_to_tuple, get_column_letter, range_boundaries
from openpyxl.utils.datetime import to_excel

from jaxar._files.formats.xlsx.package import child, create, tag, tagged
from jaxar._files.formats.xlsx.references import MAX_COLUMNS, MAX_ROWS, Insertion, copied, is_arithmetic, references

Place = tuple[int, int]
"""A row and a column, from 1."""


def address(place: Place) -> str:
    return f"{get_column_letter(place[1])}{place[0]}"


def places_in(cells: str) -> Iterator[Place]:
    left, top, right, bottom = range_boundaries(cells)
    rows, columns = range(top or 1, (bottom or MAX_ROWS) + 1), range(left or 1, (right or MAX_COLUMNS) + 1)
    return ((row, column) for row in rows for column in columns)


class Worksheet:
    """A sheet's rows and cells by their numbers. `store` puts them back into the XML."""

    def __init__(self, root: Element) -> None:
        self.root, self._data = root, tagged(root, "sheetData")[0]
        self.rows: dict[int, Element] = {}
        self.cells: dict[Place, Element] = {}
        number = 0
        for row in self._data:
            # A row or a cell without an address follows the one before it.
            number, column = int(float(row.get("r", number + 1))), 0
            self.rows[number] = row
            for cell in tagged(row, "c"):
                column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                self.cells[number, column] = cell

    def formulas(self) -> list[tuple[Place, Element]]:
        return [(place, f) for place, cell in self.cells.items() if (f := child(cell, "f")) is not None]

    def unshare_formulas(self) -> None:
        """Give each cell its own formula: new rows end the likeness, and a fill may replace the one that is shared."""
        shared = [(place, f) for place, f in self.formulas() if f.get("t") == "shared"]
        first = {f.get("si"): (place, f.text) for place, f in reversed(shared) if f.text}
        for (row, column), f in shared:
            if not f.text and f.get("si") in first:
                (top, left), text = first[f.get("si")]
                f.text = copied(text, row - top, column - left)
            f.attrib = {key: value for key, value in f.items() if key not in ("t", "si", "ref")}

    def forget_results(self, written: set[Place]) -> None:
        """Drop the saved results that may be out of date, since programs that compute nothing take them on trust."""
        formulas = self.formulas()
        doubtful = written | {inside for place, f in formulas for inside in places_in(f.get("ref", address(place)))}
        for place, f in sorted(formulas, key=lambda pair: pair[0]):
            text = f.text or ""
            sources = (coordinate_to_tuple(ref.cells.replace("$", "")) for ref in references(text))
            is_error = re.fullmatch(r"#[\w/]+[!?]?", text)
            if is_error or ("ref" not in f.attrib and is_arithmetic(text) and doubtful.isdisjoint(sources)):
                doubtful.discard(place)
        for place in (doubtful - written) & self.cells.keys():
            cell = self.cells[place]
            cell[:] = [part for part in cell if tag(part) == "f"]
            cell.attrib = {key: value for key, value in cell.items() if key not in ("t", "vm")}

    def insert(self, insertion: Insertion) -> None:
        """Add empty rows that look like those above them."""
        rows = {number + insertion.shift(number): row for number, row in self.rows.items()}
        cells = {(number + insertion.shift(number), column): cell for (number, column), cell in self.cells.items()}
        added = defaultdict(list)
        for count, above in enumerate(insertion.after, 1):
            look = {key: value for key, value in self.rows[above].items() if key not in ("hidden", "collapsed")}
            rows[above + count] = create(self._data, "row", look)
            added[above].append(above + count)
        for (above, column), cell in self.cells.items():
            for number in added.get(above, ()) if "s" in cell.attrib else ():
                cells[number, column] = create(cell, "c", {"s": cell.attrib["s"]})
        self.rows, self.cells = rows, cells

    def put(self, place: Place, value: float | str) -> None:
        """Replace what a cell holds, and keep its style. Text stays text, whatever it looks like."""
        cell = self.cells.setdefault(place, create(self._data, "c"))
        cell.attrib = {key: setting for key, setting in cell.items() if key == "s"}
        if isinstance(value, str) or math.isinf(value):
            cell.set("t", "inlineStr")
            cell[:] = [create(cell, "is")]
            cell[0].append(create(cell, "t", {"xml:space": "preserve"}))
            cell[0][0].text = str(value)
        else:
            cell[:] = [create(cell, "v")]
            cell[0].text = repr(value)

    def put_like(self, place: Place, text: str, model: Place, epoch: dt.datetime) -> None:
        """Write a time or an id with the type that another cell has."""
        like = self.cells.get(model, Element("c"))
        self.put(place, _number(text, epoch) if like.get("t", "n") in ("n", "d") else text)
        if "s" in like.attrib:
            self.cells[place].set("s", like.attrib["s"])

    def unmerge(self, written: set[Place]) -> None:
        """Undo the merged ranges that hold a written cell: a merged range shows one value, so it would hide fills."""
        for merges in tagged(self.root, "mergeCells"):
            merges[:] = [merge for merge in merges if written.isdisjoint(places_in(merge.attrib["ref"]))]
            merges.set("count", str(len(merges)))
            if not len(merges):
                self.root.remove(merges)

    def store(self) -> None:
        """Put the rows and cells back into the XML. Those that hold only formats may fall off the end of the sheet."""
        rows = {number: row for number, row in self.rows.items() if number <= MAX_ROWS}
        for number, row in rows.items():
            row.attrib.pop("spans", None)
            row.set("r", str(number))
            row[:] = []
        places = sorted(place for place in self.cells if place[0] <= MAX_ROWS)
        for place in places:
            if place[0] not in rows:
                rows[place[0]] = create(self._data, "row", {"r": str(place[0])})
            self.cells[place].set("r", address(place))
            rows[place[0]].append(self.cells[place])
        self._data[:] = [rows[number] for number in sorted(rows)]
        if places and (size := child(self.root, "dimension")) is not None:
            size.set("ref", f"A1:{address((places[-1][0], max(column for _, column in places)))}")


def _number(text: str, epoch: dt.datetime) -> float | str:
    """The number that stands for a text in a spreadsheet, if there is one."""
    for parse in (int, float, dt.datetime.fromisoformat, dt.time.fromisoformat, pd.Timedelta):
        with suppress(ValueError, TypeError):
            value = parse(text)
            return value if isinstance(value, int | float) else to_excel(value, epoch)
    return text
