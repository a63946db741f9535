"""CSV, TSV and their relatives: read them, and write them back with only the changed cells touched."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np

from jaxar._files.formats import delimiter as delimiters
from jaxar._files.formats.delimiter import NONE, SPACES
from jaxar._files.formats.encoding import Decoded, decode
from jaxar._files.sheet import Edits, Sheet, Style
from jaxar._files.tables.header import find_layout

_PADDING = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff\x1a\0"


def read(content: bytes, suffix: str, *, encoding: str | None, decimal: str | None, na: list[str]) -> Sheet:
    decoded = decode(content, encoding)
    if "\r\r\n" in decoded.text:
        # Python's csv module ends lines like this on Windows when it is used carelessly.
        lines = io.StringIO(decoded.text, newline="\n").readlines()
    else:
        lines = io.StringIO(decoded.text, newline="").readlines()
    try:
        delimiter = delimiters.find_delimiter(lines, decimal)
    except csv.Error as error:
        raise ValueError(f"The file is not a table of text: {error}.") from None
    rows, starts = _split(lines, delimiter)
    if lines and lines[0].lstrip('"').startswith("sep="):
        rows[0] = []
    # Without R's quotes, a header that is one name short may stand over numbers split at a decimal comma.
    row_names = delimiter != "," or any(line.startswith('"') for line in lines[:50])
    layout = find_layout(rows, starts[:-1] + 1, na, row_names=row_names)
    if delimiter == SPACES and (width := len(layout.columns)) > 2:
        for i in layout.body:
            if 0 < len(rows[i]) < width:
                raise ValueError(
                    f"Row {i + 1} has {len(rows[i])} cells of {width}, and spaces do not show which are "
                    "missing. Write NA in each gap."
                )
    header_line = None if layout.header_row is None else int(starts[layout.header_row])
    original = TextFile(lines, starts, decoded._replace(text=""), delimiter, suffix, header_line)
    notes = decoded.notes + layout.notes
    return Sheet(layout.header, layout.columns, starts[layout.body] + 1, original, notes, delimiter)


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], np.ndarray]:
    """The trimmed cells of each record, and the line where each starts, followed by the number of lines."""
    if delimiter == SPACES:
        rows = [delimiters.split(line, SPACES) for line in lines]
        rows = [[f"# {row[1]}", *row[2:]] if row[1:] and row[0] == "#" else row for row in rows]
        return rows, np.arange(len(rows) + 1)
    # A lone quote in a comment must not open a cell that swallows the rows below.
    tame = (line.replace('"', "") if line[0] == "#" and line.count('"') % 2 else line for line in lines)
    reader = csv.reader(tame, delimiter=delimiter, skipinitialspace=True)
    rows, starts = [], [0]
    try:
        for row in reader:
            if reader.line_num - starts[-1] > 1 and "".join(lines[starts[-1] : reader.line_num]).count('"') % 2:
                raise csv.Error
            cells = [cell.strip(_PADDING) for cell in row]
            rows.append([] if cells == [""] and '"' not in lines[starts[-1]] else cells)
            starts.append(reader.line_num)
    except csv.Error:
        raise ValueError(
            f"Row {starts[-1] + 1} opens a quote that is never closed, or has a very long cell. Correct it."
        ) from None
    return rows, np.array(starts)


@dataclass(frozen=True)
class TextFile:
    """The lines of a file. A record, which may span lines, runs from one of `starts` to the next."""

    lines: list[str]
    starts: np.ndarray
    coding: Decoded
    delimiter: str
    suffix: str
    header_line: int | None

    def suits(self, suffix: str) -> bool:
        fitting = {".csv": (",", ";", NONE), ".tsv": ("\t",)}
        if suffix in fitting:
            return suffix == self.suffix or self.delimiter in fitting[suffix]
        return suffix in ("", ".txt", ".dat") or (suffix == self.suffix and suffix not in (".xlsx", ".json"))

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        width = len(sheet.columns)
        commas = any(style.mark == "," for style in styles.values())
        joint = self.delimiter
        if joint == NONE:
            joint = ";" if commas or any("," in line for line in self.lines) else ","
        changes = self._changes(sheet, edits, styles, Style("," if commas else "."))
        first_lines = (sheet.row_numbers - 1).tolist()
        stops = dict(zip(self.starts[:-1].tolist(), self.starts[1:].tolist(), strict=True))
        lines = self.lines.copy()
        newline = _ending(lines[0]) or "\n"

        def edit(start: int, cells: dict[int, str], width: int) -> None:
            record = "".join(lines[start : stops[start]])
            text = self._replace(record.rstrip("\r\n"), cells, width, joint) + _ending(record)
            lines[start : stops[start]] = [text] + [""] * (stops[start] - start - 1)

        for row, cells in changes.items():
            if row < len(sheet):
                edit(first_lines[row], cells, width)
        if edits.appended and self.header_line is not None:
            header = "".join(lines[self.header_line : stops[self.header_line]]).rstrip("\r\n")
            # R's header is one name short, and stays so.
            named = len(delimiters.split_verbatim(header, self.delimiter))
            named = named if joint == SPACES else min(named, width)
            edit(self.header_line, dict(enumerate(edits.appended, named)), named)
        for row, previous in enumerate(edits.after.tolist(), len(sheet)):
            last = stops[first_lines[previous]] - 1
            ended = not lines[last] or _ending(lines[last])
            text = self._replace("", changes[row], width, joint)
            lines[last] += text + newline if ended else newline + text
        try:
            return self.coding.mark + "".join(lines).encode(self.coding.codec)
        except UnicodeEncodeError:
            raise ValueError(f"The new columns' names cannot be written in {self.coding.codec}.") from None

    def _changes(self, sheet: Sheet, edits: Edits, styles: dict[int, Style], plain: Style) -> dict[int, dict[int, str]]:
        """The new text of cells, by row and column."""
        changes: dict[int, dict[int, str]] = {}
        for j, labels in edits.labels.items():
            for row, label in enumerate(labels, len(sheet)):
                changes.setdefault(row, {})[j] = label
        for j, (rows, values) in edits.fills.items():
            for row, value in zip(rows.tolist(), values.tolist(), strict=True):
                changes.setdefault(row, {})[j] = styles[j].spell(value)
        for j, values in enumerate(edits.appended.values(), len(sheet.columns)):
            for row, value in enumerate(values.tolist()):
                changes.setdefault(row, {})[j] = plain.spell(value) if value == value else ""
        return changes

    def _replace(self, record: str, cells: dict[int, str], width: int, joint: str) -> str:
        parts = delimiters.split_verbatim(record, self.delimiter)
        empty = "NA" if joint == SPACES else ""
        parts += [empty] * (max(width, max(cells) + 1) - len(parts))
        for j, text in cells.items():
            needs_quotes = re.search(f'["\r\n{re.escape(joint)}]', text)
            parts[j] = '"' + text.replace('"', '""') + '"' if needs_quotes else text or empty
        return joint.join(parts)


def _ending(line: str) -> str:
    return line[len(line.rstrip("\r\n")) :]
