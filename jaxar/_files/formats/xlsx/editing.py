"""Make the edits to one sheet of a workbook."""

import math

from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from jaxar._files.formats.xlsx import moving
from jaxar._files.formats.xlsx.package import Package, child, tagged
from jaxar._files.formats.xlsx.references import MAX_COLUMNS, MAX_ROWS, Insertion
from jaxar._files.formats.xlsx.worksheet import Place, Worksheet, places_in
from jaxar._files.sheet import Edits, Sheet


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        size, limit = f"{rows:,} rows by {columns:,} columns", f"{MAX_ROWS:,} by {MAX_COLUMNS:,}"
        raise ValueError(f"An xlsx sheet cannot hold {size}: it ends at {limit}. Use CSV or Parquet.")


def edit(package: Package, title: str, sheet: Sheet, edits: Edits) -> None:
    """Make the edits in the worksheet with this title, from which `sheet` was read."""
    trees = {name: package.tree(part) for name, part in package.sheets.items()}
    worksheets = {name: Worksheet(tree) for name, tree in trees.items() if child(tree, "sheetData") is not None}
    worksheet = worksheets[title]
    insertion = Insertion(title, list(package.sheets), sheet.row_numbers[edits.after].tolist())
    used = [place for place, cell in worksheet.cells.items() if len(cell)]
    width = max(len(sheet.columns), *(column for _, column in used))
    check_size(max(used)[0] + len(edits.after), width + len(edits.appended))

    for page in worksheets.values():
        page.unshare_formulas()
    if insertion.after:
        moving.follow(package, worksheets, insertion)
        worksheet.insert(insertion)
    rows = [insertion.row(row) for row in sheet.row_numbers.tolist()]
    rows += [above + count for count, above in enumerate(insertion.after, 1)]

    values: dict[Place, float | str] = {}
    for j, (filled, numbers) in edits.fills.items():
        values |= {(rows[i], j + 1): number for i, number in zip(filled.tolist(), numbers.tolist(), strict=True)}
    for column, (name, numbers) in enumerate(edits.appended.items(), width + 1):
        values |= {(row, column): x for row, x in zip(rows, numbers.tolist(), strict=True) if not math.isnan(x)}
        values |= {(row, column): text for row, text in edits.heading(name, sheet).items() if text}
    # No part of an array can be replaced, and one that has grown computes its new rows itself.
    arrays = {place for _, f in worksheet.formulas() if ":" in f.get("ref", "") for place in places_in(f.attrib["ref"])}
    new_rows = set(rows[len(sheet) :])
    if gaps := sorted(place for place in arrays & values.keys() if place[0] not in new_rows):
        raise ValueError(
            f"{sheet.where(rows.index(gaps[0][0]), gaps[0][1] - 1)} is part of an array formula, so its gap cannot "
            "be filled. Choose other columns with --column, or write CSV or Parquet."
        )
    written = values.keys() - arrays
    for place in written:
        worksheet.put(place, values[place])
    written.update(_label(package, worksheet, sheet, edits, rows))
    worksheet.unmerge(written)

    for page in worksheets.values():
        page.forget_results(written if page is worksheet else set())
        page.store()
    for settings in tagged(package.tree(package.main), "calcPr"):
        settings.set("fullCalcOnLoad", "1")


def _label(package: Package, worksheet: Worksheet, sheet: Sheet, edits: Edits, rows: list[int]) -> list[Place]:
    """Give the new rows their times and ids, each like a cell with the same text, or else like the one above."""
    from_1904 = any(book.get("date1904") in ("1", "true") for book in tagged(package.tree(package.main), "workbookPr"))
    places = []
    for j, labels in edits.labels.items():
        alike = {text: i for i, text in enumerate(sheet.columns[j])}
        for row, above, text in zip(rows[len(sheet) :], edits.after.tolist(), labels, strict=True):
            model = (rows[alike.get(text, int(above))], j + 1)
            worksheet.put_like((row, j + 1), text, model, MAC_EPOCH if from_1904 else WINDOWS_EPOCH)
            places.append((row, j + 1))
    return places
