"""Make all that refers to a sheet's cells follow them when rows are inserted."""

import html
import re
from collections.abc import Iterator
from contextlib import contextmanager
from xml.etree.ElementTree import Element

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.formats.xlsx.package import Package, child, tag, tagged
from jaxar._files.formats.xlsx.references import MAX_ROWS, Immovable, Insertion, references, rows_of
from jaxar._files.formats.xlsx.worksheet import Worksheet, address, places_in

# The kinds of part that may refer to cells, and the elements and attributes that do.
_PARTS = {"drawing", "chart", "chartEx", "chartUserShapes", "table", "comments", "threadedComment", "ctrlProp"}
_PARTS |= {"pivotTable", "pivotCacheDefinition", "vmlDrawing"}
_FORMULAS = {"f", "formula", "formula1", "formula2", "calculatedColumnFormula", "totalsRowFormula", "sqref"}
_ATTRIBUTES = {"ref", "sqref", "r", "activeCell", "location", "textlink", "linkedCell", "listFillRange"}
_ATTRIBUTES |= {"fmlaLink", "fmlaRange", "fmlaGroup", "fmlaTxbx"}
_RULES = {"conditionalFormatting": "conditional format", "dataValidation": "validation"}


def follow(package: Package, worksheets: dict[str, Worksheet], insertion: Insertion) -> None:
    """Change every reference in the workbook. The cells themselves stay.

    Raises:
        ValueError: If a reference cannot follow.
    """
    for title, worksheet in worksheets.items():
        for place, f in worksheet.formulas():
            with _refusing(f"The formula in cell {address(place)} of sheet {quote(title)}"):
                if ":" in f.get("ref", ""):
                    _check_array(f, insertion, title, spills="cm" in worksheet.cells[place].attrib)
                f.text = f.text and insertion.formula(f.text, title)
            if title == insertion.title:
                f.attrib |= {key: insertion.cells(cells) for key, cells in f.items() if key in ("ref", "r1", "r2")}
    # In a name, the last rows of the sheet stand for those above the cell that uses it.
    for name in tagged(package.tree(package.main), "definedName"):
        with _refusing(f"The name {quote(name.get('name'))}"):
            name.text = insertion.formula(name.text or "", None, lambda r: r if r > MAX_ROWS // 2 else insertion.row(r))
    seen: set[str] = set()
    for home, start in (*package.sheets.items(), (None, package.main)):
        for kind, part in _linked(package, "sheet", start, seen):
            with _refusing(f"A {kind} in the workbook" if home is None else f"Something on sheet {quote(home)}"):
                if kind == "vmlDrawing":
                    package.parts[part] = _move_legacy_shapes(package.parts[part], insertion, home)
                elif part != package.main:
                    _move(package.tree(part), insertion, home)


@contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except Immovable as error:
        raise ValueError(
            f"{what} {error}, so it cannot follow the absent rows that must be inserted. Change it, or add those "
            "rows in a spreadsheet first, or write CSV or Parquet."
        ) from None


def _linked(package: Package, kind: str, part: str, seen: set[str]) -> Iterator[tuple[str, str]]:
    if part not in seen:
        seen.add(part)
        yield kind, part
        for target_kind, target, _ in package.links(part):
            if target_kind in _PARTS:
                yield from _linked(package, target_kind, target, seen)


def _check_array(f: Element, insertion: Insertion, home: str, *, spills: bool) -> None:
    """Refuse an array that would not grow just as the range that sizes it does. One that spills can grow by itself."""

    def heights(rows: list[int], moves: bool = True) -> tuple[int, int]:
        height = max(rows) - min(rows) + 1
        return height, height + moves * insertion.growth(min(rows), max(rows))

    cells = f.attrib["ref"]
    old, new = heights(rows_of(cells), home == insertion.title)
    length = old if old > 1 else sum(1 for _ in places_in(cells))
    sources = {heights(ref.rows) for ref in references(f.text or "") if ref.rows and insertion.concerns(ref, home)}
    growths = {after - before for before, after in sources if before == length}
    if (growths or {0}) != {new - old} and (new != old or not spills):
        raise Immovable(f"fills {cells} with an array that would not grow as its source does")


def _move(element: Element, insertion: Insertion, home: str | None) -> None:
    name, here = tag(element), home == insertion.title
    if name in _RULES:
        _move_rule(element, insertion, home)
        return
    if name in _FORMULAS and element.text:
        element.text = insertion.formula(element.text, home)
    # A link to another file has an id, and its cells are that file's.
    may_link = name in ("hyperlink", "worksheetSource", "rangeSet", "dataRef")
    if not (may_link and any(key.endswith(":id") for key in element.attrib)):
        for key in _ATTRIBUTES.intersection(element.attrib):
            element.set(key, insertion.formula(element.attrib[key], element.get("sheet", home)))
    elif here and name == "hyperlink":
        element.set("ref", insertion.cells(element.attrib["ref"]))
    if here and name in ("from", "to") and (row := child(element, "row")) is not None:
        row.text = str(insertion.row(int(row.text or 0) + 1) - 1)
    if here and name == "rowBreaks":
        for page_break in element:
            page_break.set("id", str(insertion.row(int(page_break.get("id", 0)) + 1) - 1))
    for inner in element:
        if tag(inner) != "sheetData":
            _move(inner, insertion, home)


def _move_rule(rule: Element, insertion: Insertion, home: str | None) -> None:
    """Move a rule. Its formulas are written for its first cell; in its other cells, rows without $ are further down."""
    listed = child(rule, "sqref")
    cells = rule.get("sqref", "") if listed is None else listed.text or ""
    rows = rows_of(cells) or [1, MAX_ROWS]
    top, height, here = min(rows), max(rows) - min(rows), home == insertion.title

    def relative(row: int) -> int:
        if here and (abs(row - top) < height or height == MAX_ROWS - 1 or (height and abs(row - top) == 1)):
            # It compares cells with their neighbours, and the new rows are neighbours too.
            return (row + insertion.shift(top) - 1) % MAX_ROWS + 1
        if insertion.growth(row, row + height) or (here and insertion.growth(top, top + height)):
            raise Immovable("refers to other rows one by one")
        return insertion.row(row)

    with _refusing(f"The {_RULES[tag(rule)]} of {quote(cells)} on sheet {quote(home)}"):
        for element in rule.iter():
            if tag(element) in _FORMULAS and element is not listed and element.text:
                element.text = insertion.formula(element.text, home, relative)
            elif tag(element) == "cfvo" and "val" in element.attrib:
                element.set("val", insertion.formula(element.attrib["val"], home))
    if here and listed is None:
        rule.set("sqref", insertion.cells(cells))
    elif here and listed is not None:
        listed.text = insertion.cells(cells)


def _move_legacy_shapes(content: bytes, insertion: Insertion, home: str | None) -> bytes:
    """Move the boxes of notes and controls, in a part that Excel does not always write as well-formed XML."""

    def change(found: re.Match[str]) -> str:
        opening, name, text = found.groups()
        if name.startswith("Fmla"):
            return opening + html.escape(insertion.formula(html.unescape(text), home), quote=False)
        numbers = text.split(",")
        for i in ((0,) if name == "Row" else (2, 6)) if home == insertion.title else ():
            numbers[i] = str(insertion.row(int(numbers[i]) + 1) - 1)
        return opening + ",".join(numbers)

    text = content.decode(errors="surrogateescape")
    return re.sub(r"(<\w+:(Row|Anchor|Fmla\w+)>)([^<]+)", change, text).encode(errors="surrogateescape")
