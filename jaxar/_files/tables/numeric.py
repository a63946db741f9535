"""Columns of numbers: which they are, which decimal mark they use, and their exact values."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from jaxar._data import limits
from jaxar._data.calendar.text.shapes import quote, shape, shapes
from jaxar._files import cells
from jaxar._files.cells import Kind, Stored
from jaxar._files.sheet import Sheet, Style

_PLAIN = re.compile(r"[-+]?(?:9+\.?9*|\.9+)(?:[eE][-+]?9+)?")
_ZERO_FIRST = re.compile(r"(?<![\d.,])0([.,])\d")
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)


class Numbers:
    """Reads a sheet's columns as numbers, with the user's gap markers, flags and decimal mark."""

    def __init__(self, sheet: Sheet, na: Sequence[str], decimal: str | None, flags: Sequence[str] = ()) -> None:
        self.sheet, self._decimal, self._na, self._flags = sheet, decimal, set(na), tuple(flags)
        self._values: dict[int, np.ndarray] = {}
        self._unflagged: dict[int, Counter[str]] = {}
        self._sentinels = []
        for marker in na:
            with suppress(ValueError):
                self._sentinels.append(float(marker.replace(",", ".") if decimal != "." else marker))
        self._texts = [[] if isinstance(column, pd.Index) else column for column in sheet.columns]
        if na:
            self._texts = [["" if cell in self._na else cell for cell in text] for text in self._texts]
        self._shapes = [Counter(shapes(text)) for text in self._texts]
        self.counts = [self._count(j) for j in range(len(sheet.columns))]

    def kind(self, j: int) -> Kind:
        """What most of a column's cells hold, gaps aside. Numbers win a tie."""
        found = max((Kind.NUMBER, Kind.DATE, Kind.CLOCK, Kind.TEXT), key=lambda kind: self.counts[j][kind])
        return found if self.counts[j][found] else Kind.GAP

    @cached_property
    def literal(self) -> "Numbers":
        """A reader of this sheet that ignores the user's gap markers: with --na 999, row 999 still has its time."""
        return Numbers(self.sheet, (), self._decimal, self._flags) if self._na else self

    def is_clean(self, j: int) -> bool:
        """Whether a column holds exact numbers, and nothing else but gaps."""
        if self.has_bounds(j) or not 0 < self.counts[j][Kind.NUMBER] == len(self.sheet) - self.counts[j][Kind.GAP]:
            return False
        try:
            self.values(j)
        except ValueError:
            return False
        return True

    def is_whole_between(self, j: int, least: int, most: int) -> bool:
        """Whether every cell of a column is a whole number in this range."""
        return self.is_clean(j) and bool(np.isin(self.values(j), range(least, most + 1)).all())

    def looks_numeric(self, j: int) -> bool:
        """Whether the user may take a column of text for numbers, as with "12 kg"."""
        return any(re.match(r"[<>~=]|[-+]?9", form) for form in self._shapes[j])

    def values(self, j: int) -> np.ndarray:
        """A column as float64, with NaN for gaps. A cell such as "<5" gives its number."""
        if j not in self._values:
            self._values[j] = self._read(j)
        return self._values[j]

    def has_bounds(self, j: int) -> bool:
        return any(map(self._side, self._shapes[j]))

    def sides(self, j: int) -> np.ndarray:
        """For each cell: -1 if it says that the value is below a limit, 1 if above, and otherwise 0."""
        if not self.has_bounds(j):
            return np.zeros(len(self.sheet), int)
        of_form = {form: self._side(form) for form in self._shapes[j]}
        return np.array([of_form[form] for form in shapes(self._texts[j])])

    def _side(self, form: str) -> int:
        """A shape's side of a limit: -1 below, 1 above, else 0. A sign that the user names as a flag marks no limit."""
        signed = cells.signed(form) and not cells.unflagged(form, self._flags)
        return limits.side_of_sign(form) if signed else limits.side_of_word(form)

    def extended(self, j: int, more: list[str]) -> np.ndarray:
        """A column of text as float64, followed by further cells that are written as its own are."""
        rows = replace(self.sheet, header=[""], columns=[more], row_numbers=np.arange(len(more)))
        return np.r_[self.values(j), Numbers(rows, (), self._mark(j)).values(0)]

    def flagged(self, j: int) -> Counter[str]:
        """How many of a column's numbers carry each flag."""
        found: Counter[str] = Counter()
        for form, count in self._shapes[j].items():
            if (span := cells.unflagged(form, self._flags)) and "9" in form[span]:
                found[(form[: span.start] + form[span.stop :]).strip()] += count
        return found

    def decimals(self, j: int) -> int | None:
        """The most digits that a column of text has after its decimal mark."""
        mark = self._mark(j)
        fractions = [form.partition(mark)[2] for form in self._written(j)]
        return max((len(rest) - len(rest.lstrip("9")) for rest in fractions), default=None)

    def style(self, j: int) -> Style:
        forms = [form for form, _ in self._forms(j).most_common() if cells.kind_of_shape(form) is Kind.NUMBER]
        usual = re.sub(r"[-+−–()']", "", forms[0]) if forms else "9"
        prefix, suffix = re.split(r"[9.,](?:.*[9.,])?", usual)
        return Style(self._mark(j), prefix, suffix)

    def _read(self, j: int) -> np.ndarray:
        column = self.sheet.columns[j]
        if isinstance(column, pd.Index):
            if column.dtype.kind not in "iuf":
                raise ValueError(f"Column {quote(self.sheet.names[j])} holds times, not numbers.")
            stored = column.to_numpy()
        else:
            stored = np.array(self._parse(j))
        values = stored.astype(float)
        for sentinel in self._sentinels:
            # A Python float is compared at the column's own precision, so -999.9 is found in float32.
            values[stored == sentinel] = np.nan
        if np.isinf(values).any():
            i = int(np.isinf(values).argmax())
            raise self._stray(i, j, str(column[i]), "is infinite")
        return values

    def _bare(self, cell: str) -> str:
        """A cell, or its shape, without any flag or sign of a bound. Of a word such as "ND" nothing is left."""
        span = cells.unflagged(form := shape(cell), self._flags) or cells.signed(form)
        span = slice(0) if limits.side_of_word(form) else span
        return cell if span is None else cell[span]

    def _forms(self, j: int) -> Counter[str]:
        """The shapes of a column's cells without their flags."""
        if j not in self._unflagged:
            self._unflagged[j] = Counter()
            for form, count in self._shapes[j].items():
                self._unflagged[j][self._bare(form)] += count
        return self._unflagged[j]

    def _count(self, j: int) -> Counter[Kind]:
        column = self.sheet.columns[j]
        if isinstance(column, pd.Index):
            kind = Kind.NUMBER if column.dtype.kind in "iuf" else Kind.DATE
            gaps = int(column.isna().sum())
            return Counter({kind: len(column) - gaps, Kind.GAP: gaps})
        counts: Counter[Kind] = Counter()
        for form, count in self._shapes[j].items():
            counts[cells.kind_of_shape(self._bare(form) or form if self._flags else form)] += count
        # Beside numbers, "ND" is a reading too.
        if counts[Kind.NUMBER]:
            words = sum(count for form, count in self._shapes[j].items() if limits.side_of_word(form))
            counts[Kind.TEXT] -= words
            counts[Kind.NUMBER] += words
        return counts

    def _parse(self, j: int) -> list[float]:
        mark, every = self._mark(j), self._forms(j)
        text = self._texts[j] if every == self._shapes[j] else list(map(self._bare, self._texts[j]))
        gaps = {form for form in every if cells.kind_of_shape(form) is Kind.GAP}
        forms = every.keys() - gaps
        if mark == "." and all(map(_PLAIN.fullmatch, forms)):
            return list(map(float, (["nan" if cell in gaps else cell for cell in text] if gaps else text)))
        readable = {form for form in forms if mark in cells.decimal_marks(form)}
        tidy = dict.fromkeys(map(ord, "".join(readable))) | {ord(c): c for c in "9eE+-"}
        tidy |= {ord(mark): ".", ord("("): "-", ord("−"): "-", ord("–"): "-"}
        values = []
        for i, (cell, form) in enumerate(zip(text, shapes(text), strict=True)):
            if form in gaps:
                values.append(math.nan)
            elif isinstance(cell, Stored) or _INFINITE.fullmatch(form):
                values.append(float(cell.replace("∞", "inf")))
            elif form in readable:
                plain = cell.translate(tidy)
                values.append(-float(plain[:-1]) if plain[-1] == "-" else float(plain))
            elif cells.kind_of_shape(form) is Kind.NUMBER:
                raise self._stray(i, j, cell, f"is not a number if the decimal mark (--decimal) is {mark!r}")
            else:
                raise self._stray(i, j, cell, "is not a number")
        return values

    def _stray(self, i: int, j: int, cell: str, problem: str) -> ValueError:
        stuck = re.fullmatch(r"[-+]?[\d.,]*\d\s?(\D{1,12})|([^\d<>≤≥]{1,3}?)\s?[-+]?[\d.,]*\d", cell)
        flag = stuck and problem == "is not a number" and quote(stuck[1] or stuck[2])
        keep = f"or --value-flag={flag} if {flag} leaves the number as it is, " if flag else ""
        return ValueError(
            f"{self.sheet.where(i, j)} holds {quote(cell)}, which {problem}. Correct it, or pass "
            f"--na={quote(cell)} if it marks a gap, {keep}or choose other columns with --column."
        )

    def _written(self, j: int) -> Counter[str]:
        """The shapes of the numbers that are written as text."""
        forms = self._forms(j)
        if not self.sheet.delimiter:
            forms = Counter(shapes([self._bare(cell) for cell in self._texts[j] if not isinstance(cell, Stored)]))
        return Counter({form: n for form, n in forms.items() if cells.kind_of_shape(form) is Kind.NUMBER})

    def _evidence(self, j: int) -> str | None:
        """The decimal mark that a column's own cells show."""
        votes: Counter[str] = Counter()
        for form, count in self._written(j).items():
            if len(marks := cells.decimal_marks(form)) == 1:
                votes[marks[0]] += count
        if votes:
            return votes.most_common(1)[0][0]
        found = _ZERO_FIRST.search(" ".join(cell for cell in self._texts[j] if not isinstance(cell, Stored)))
        return found[1] if found else None

    @cached_property
    def _file_evidence(self) -> str | None:
        numeric = [j for j in range(len(self.sheet.columns)) if self.kind(j) is Kind.NUMBER]
        marks = {self._evidence(j) for j in numeric} - {None}
        return marks.pop() if len(marks) == 1 else None

    def _mark(self, j: int) -> str:
        if mark := self._decimal or self._evidence(j) or self._file_evidence:
            return mark
        forms = self._written(j)
        doubtful = {form for form in forms if "," in form or "." in form}
        semicolons = self.sheet.delimiter == ";"
        if not doubtful:
            return "," if semicolons else "."
        # 1.234 has a decimal point, unless semicolons or a neighbour such as 987 speak for thousands.
        hundreds = self.sheet.delimiter != "," and "999" in forms and "9.999" in forms
        if not semicolons and not hundreds and not any("," in form for form in doubtful):
            return "."
        i, cell = next((i, cell) for i, cell in enumerate(self._texts[j]) if shape(self._bare(cell)) in doubtful)
        raise ValueError(
            f"{self.sheet.where(i, j)} holds {quote(cell)}, where the mark could be a decimal mark or a "
            "thousands separator, and the other numbers do not settle it. Name the decimal mark with "
            "--decimal ',' or --decimal '.'."
        )
