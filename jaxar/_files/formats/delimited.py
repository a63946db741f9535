"""CSV, TSV and their relatives: split them into cells, and write them back with only the changed cells touched."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from jaxar._files.cells import Kind, is_value, kind
from jaxar._files.formats import delimiter as delimiters
from jaxar._files.formats.delimiter import NONE, SPACES
from jaxar._files.formats.encoding import Decoded, decode
from jaxar._files.sheet import Caution, Edits, Page, Row, Sheet, Style, padded

_PADDING = " \t\r\n\xa0\u2007\u202f\u3000\u200b\ufeff\x1a\0"


def read(content: bytes, suffix: str, *, encoding: str | None, decimal: str | None, skipped: set[int]) -> Page:
    decoded = decode(content, encoding)
    # Python's csv module ends lines with \r\r\n on Windows when it is used carelessly.
    whole = io.StringIO(decoded.text, newline="\n" if "\r\r\n" in decoded.text else "").readlines()
    lines = ["\n" if number in skipped else line for number, line in enumerate(whole, 1)]
    try:
        delimiter = delimiters.find_delimiter(lines, decimal)
    except csv.Error as error:
        raise ValueError(f"The file is not a table of text: {error}.") from None
    rows, starts = (_words(lines), np.arange(len(lines) + 1)) if delimiter == SPACES else _records(lines, delimiter)
    if lines and lines[0].lstrip('"').startswith("sep="):
        rows[0] = []
    # Without R's quotes, a header that is one name short may stand over numbers split at a decimal comma.
    row_names = delimiter != "," or any(line.startswith('"') for line in lines[:50])
    original = TextFile(whole, starts, decoded._replace(text=""), delimiter, suffix)
    notes = decoded.notes + _swallowed_rows(rows, starts, delimiter)
    return Page(rows, starts[:-1] + 1, original, notes, delimiter, row_names)


def _words(lines: list[str]) -> list[Row]:
    """The cells of lines that spaces separate. Above the data, one name may be several words."""
    rows = [delimiters.split(line, SPACES) for line in lines]
    rows = [[f"# {row[1]}", *row[2:]] if row[1:] and row[0] in ("#", "%", "//") else row for row in rows]
    usual = Counter(len(row) for row in rows if row).most_common(1)[0][0]
    model = ""
    for i, row in enumerate(rows):
        if len(row) == usual:
            model = lines[i]
        elif 0 < len(row) < usual and is_value(row[0]) and _lines_up(lines[i], model):
            rows[i] = padded(row, usual)
        elif len(row) > usual and not any(map(is_value, row)):
            # Names are set apart by wider spaces, or followed by their units.
            for gap in (r"\s{2,}", r"\s++(?![(\[])(?![^(\[]*[)\]])"):
                if len(names := re.split(gap, lines[i].strip())) == usual:
                    rows[i] = [name.strip('"') for name in names]
                    break
    return rows


def _lines_up(line: str, model: str) -> bool:
    """Whether padding shows that a short line lacks just its last cells, as that of an unfinished year does."""
    ends, others = ([word.end() for word in re.finditer(r"\S+", text)] for text in (line, model))
    return "  " in model.strip() and ends == others[: len(ends)]


def _records(lines: list[str], delimiter: str) -> tuple[list[Row], np.ndarray]:
    """The trimmed cells of each record, and the line where each starts, followed by the number of lines."""
    rows, starts = [], [0]

    def tamed() -> Iterator[str]:
        """The lines, less a comment's lone quote, which must not open a cell. Within a cell, a # starts no comment."""
        for i, line in enumerate(lines):
            yield line.replace('"', "") if line[0] == "#" and i == starts[-1] and line.count('"') % 2 else line

    reader = csv.reader(tamed(), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if reader.line_num - starts[-1] > 1:
                # Only a strict reader minds a stray quote that another one, rows below, happens to close.
                record = [re.sub('" +', '"', line) for line in lines[starts[-1] : reader.line_num]]
                next(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))
            cells = [cell.strip(_PADDING) for cell in row]
            rows.append([] if cells == [""] and '"' not in lines[starts[-1]] else cells)
            starts.append(reader.line_num)
    except csv.Error:
        text = f"Row {starts[-1] + 1} opens a quote that is never closed, or has a very long cell. Correct it."
        raise ValueError(text) from None
    return rows, np.array(starts)


def _swallowed_rows(rows: list[Row], starts: np.ndarray, delimiter: str) -> tuple[str, ...]:
    """A warning if a quoted cell seems to hold rows: two ditto or inch marks make a valid cell of all between them."""
    for i in np.flatnonzero(np.diff(starts) > 1).tolist():
        for line in (line for cell in rows[i] for line in cell.splitlines()[1:]):
            pairs = zip(line.split(delimiter), rows[i], strict=False)
            alike = sum(is_value(inner) and kind(inner) is kind(outer) for inner, outer in pairs)
            if delimiter in line and alike >= min(2, max(1, sum(map(is_value, rows[i])))):
                text = f"A quoted cell runs from row {starts[i] + 1} to row {starts[i + 1]}, over lines that look like"
                return (Caution(f"{text} data. They were read as its text. If they are data, remove the quotes."),)
    return ()


@dataclass(frozen=True)
class TextFile:
    """The lines of a file. A record, which may span lines, runs from one of `starts` to the next."""

    lines: list[str]
    starts: np.ndarray
    coding: Decoded
    delimiter: str
    suffix: str

    def suits(self, suffix: str) -> bool:
        fitting = {".csv": (",", ";", NONE), ".tsv": ("\t",)}
        if suffix in fitting:
            return suffix == self.suffix or self.delimiter in fitting[suffix]
        return suffix in ("", ".txt", ".dat") or (suffix == self.suffix and suffix not in (".xlsx", ".json"))

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        try:
            return self.coding.mark + _Editor(self, sheet, edits, styles).text().encode(self.coding.codec)
        except UnicodeEncodeError:
            raise ValueError(f"The new columns' names cannot be written in {self.coding.codec}.") from None


class _Editor:
    """Makes edits to a file's records, which it knows by their row numbers."""

    def __init__(self, file: TextFile, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> None:
        self.file, self.sheet, self.edits, self.styles = file, sheet, edits, styles
        self.records = {start + 1: "".join(file.lines[start:stop]) for start, stop in pairwise(file.starts.tolist())}
        self.numbers: list[int] = sheet.row_numbers.tolist()
        self.width = len(sheet.columns)
        self.places = [edits.places.get(name, self.width) for name in edits.appended]
        self.spaced = file.delimiter == SPACES
        self.plain = Style("," if any(style.mark == "," for style in styles.values()) else ".")
        self.joint = file.delimiter
        if self.joint == NONE:
            self.joint = ";" if self.plain.mark == "," or any("," in line for line in file.lines) else ","

    def text(self) -> str:
        edits, length = self.edits, len(self.sheet)
        changes: dict[int, dict[int, str]] = defaultdict(dict)
        for j, labels in edits.labels.items():
            for row, label in enumerate(labels, length):
                changes[row][j] = label
        for j, (rows, values) in edits.fills.items():
            for row, value in zip(rows.tolist(), values.tolist(), strict=True):
                changes[row][j] = self.styles[j].spell(value)

        written = self.records | (self._around_data() if edits.appended else {})
        for row in range(length) if edits.appended else [row for row in changes if row < length]:
            record = self.records[self.numbers[row]]
            written[self.numbers[row]] = self._data(row, self._parts(record), changes[row]) + _ending(record)
        newline = _ending(self.file.lines[0]) or "\n"
        inserted: dict[int, list[str]] = defaultdict(list)
        for row, previous in enumerate(edits.after.tolist(), length):
            model = self._parts(self.records[self.numbers[previous]])
            # Cells of the model that no column owns are remarks, unless a separator just ends the line.
            model = model[: self.width] + [part for part in model[self.width :] if not part]
            blanks = dict.fromkeys(range(self.width), "")
            inserted[self.numbers[previous]].append(self._data(row, model, blanks | changes[row]))
        for number, texts in inserted.items():
            ended = _ending(written[number])
            written[number] += newline.join(texts) + newline if ended else newline + newline.join(texts)
        return "".join(written.values())

    def _data(self, row: int, parts: list[str], cells: dict[int, str]) -> str:
        parts += [self._cell("")] * (self.width - len(parts))
        for j, text in cells.items():
            parts[j] = self._cell(text, like=parts[j], quoted=self._quoted[j], first=j == 0)
        values = ((float(column[row]), name in self.edits.marks) for name, column in self.edits.appended.items())
        texts = ("" if x != x else str(int(x)) if mark else self.plain.spell(x) for x, mark in values)
        quoted = all(self._quoted[j] for j in self.edits.fills)
        return self._join(parts, [self._cell(text, quoted=quoted) for text in texts])

    def _around_data(self) -> dict[int, str]:
        """The header's rows, wherever they are repeated, and the rows of totals, with the new columns."""
        widened = {}
        for number in self.sheet.heading:
            record = self.records[number]
            parts = self._parts(record)
            names = [self.edits.heading(name, self.sheet)[number] for name in self.edits.appended]
            cells = [self._cell(name, quoted=parts[-1].startswith('"')) for name in names]
            if self.spaced and re.search(r"\S\s\s", record.strip()):
                cells = [f" {cell}" for cell in cells]
            # Counted from the right, since R leaves out the first name and a comment's sign is no name.
            from_right = self.spaced or len(parts) < self.width
            shift = len(parts) - self.width if from_right else 0
            widened[record] = self._join(parts, cells, shift) + _ending(record)
        changed = {number: widened[record] for number, record in self.records.items() if record in widened}
        if min(self.places) < self.width:
            for number in sorted(self.records.keys() - changed.keys() - set(self.numbers)):
                if number > self.numbers[0] and len(parts := self._parts(record := self.records[number])) >= self.width:
                    changed[number] = self._join(parts, [self._cell("")] * len(self.places)) + _ending(record)
                elif number > self.numbers[-1]:
                    break
        return changed

    @cached_property
    def _quoted(self) -> list[bool]:
        """Whether each column puts quotes round cells that need none, judged by its first that is no gap."""
        quoted = []
        for j, column in enumerate(self.sheet.columns):
            row = next((i for i, cell in enumerate(column) if kind(cell) is not Kind.GAP and self.joint not in cell), 0)
            line = self.records[self.numbers[row]]
            part = "".join(self._parts(line)[j : j + 1]) if '"' in line else ""
            quoted.append(part.lstrip().startswith('"') and self.joint not in part.lstrip())
        return quoted

    def _parts(self, record: str) -> list[str]:
        return delimiters.split_verbatim(record.rstrip("\r\n"), self.file.delimiter)

    def _cell(self, text: str, *, like: str = "", quoted: bool = False, first: bool = False) -> str:
        """A cell as it is written, padded as the part `like` is."""
        if (quoted and text) or any(mark in text for mark in ('"', "\r", "\n", self.joint)):
            text = '"' + text.replace('"', '""') + '"'
        if self.spaced:
            text = text or "NA"
        indented = like.startswith(" ") or (self.spaced and not first)
        return f" {text}".rjust(len(like)) if indented else text

    def _join(self, parts: list[str], new: list[str], shift: int = 0) -> str:
        for place, cell in sorted(zip(self.places, new, strict=True), key=lambda pair: pair[0])[::-1]:
            parts.insert(place + shift, cell)
        return ("" if self.spaced else self.joint).join(parts)


def _ending(line: str) -> str:
    return line[len(line.rstrip("\r\n")) :]
