"""Which character separates the cells of a text file, and how a line is split by it."""

import csv
import re
from collections import Counter
from itertools import pairwise

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Kind, is_comment, is_value, kind

SPACES = " "
# One column has no delimiter. A character that no text holds lets it be split like any other file.
NONE = "\x1f"
_WORD = re.compile(r'"(?:[^"]|"")*"(?=\s|$)|\S+')
_PADDED_WORD = re.compile(rf"\s*(?:{_WORD.pattern})")


def find_delimiter(lines: list[str], decimal: str | None) -> str:
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]
    count = max(10, min(200, 200_000 // max([1, *map(len, lines[-10:])])))
    middle = max(count, len(lines) // 2)
    sample = [line.rstrip("\r\n") for line in lines[:count] + lines[middle : middle + count]]
    sample = [line for line in sample if line.strip() and not is_comment(line)]
    numeric = [line for line in sample if re.search(r"\d", line)]

    scores = {delimiter: _unexplained(numeric, delimiter) for delimiter in "\t;|,"}
    best = min(scores, key=lambda delimiter: scores[delimiter])
    if scores[best] == float("inf"):
        best = SPACES if _unexplained(numeric, SPACES) < float("inf") else NONE
    elif 2 * sum(best in line for line in numeric) < len(numeric) and _unexplained(numeric, SPACES) < scores[best] / 2:
        # The commas belong to prose above the table.
        best = SPACES
    whole = [line for line in numeric if is_value(line)]
    if best in ("\t", NONE) or len(whole) < 0.8 * len(numeric):
        return best
    return best if _has_columns(sample, whole, best, decimal) else NONE


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes."""
    if delimiter == SPACES:
        return [word[1:-1].replace('""', '"') if word[0] == '"' else word for word in _WORD.findall(line)]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))


def split_verbatim(line: str, delimiter: str) -> list[str]:
    """The cells of a line with their quotes and padding, which includes any spaces that separate them."""
    if delimiter == SPACES:
        return _PADDED_WORD.findall(line)
    if '"' not in line:
        return line.split(delimiter)
    mark = re.escape(delimiter)
    return re.findall(rf'((?: *"(?:[^"]|"")*")?[^{mark}]*){mark}', line + delimiter)


def _unexplained(lines: list[str], delimiter: str) -> float:
    """How many characters this delimiter leaves outside any number or date; infinite if it splits little."""
    rows = [split(line, delimiter) for line in lines]
    with_values = [row for row in rows if any(map(is_value, row))]
    widths = Counter(len(row) for row in with_values if len(row) > 1)
    # Rows may stop short where their last cells are gaps, but one stray comma makes no second column.
    share = 0.6 if delimiter == SPACES else 0.3
    if widths.total() < max(share * len(with_values), 0.1 * len(rows), 1):
        return float("inf")
    return sum(len(cell) for row in rows for cell in row if kind(cell) is Kind.TEXT)


def _has_columns(sample: list[str], whole: list[str], delimiter: str, decimal: str | None) -> bool:
    """Whether lines such as "12,5", which are one value as they stand, are meant as several."""
    if decimal == delimiter:
        return False
    rows = [split(line, delimiter) for line in whole]
    above = sample[: sample.index(whole[0])]
    if above and not any(map(is_value, split(above[-1], delimiter))):
        return len(split(above[-1], delimiter)) == len(rows[0]) and all(len(row) > 1 for row in rows)
    if kind(whole[0]) is not Kind.NUMBER or len({len(row) for row in rows}) > 1:
        return False
    firsts = [int(row[0]) for row in rows if row[0].isdecimal()]
    steps = [b - a for a, b in pairwise(firsts)]
    if decimal is not None or max(steps.count(1), steps.count(-1)) > 0.8 * len(rows):
        return decimal is None or (delimiter == "," and decimal == ".")
    raise ValueError(
        f"Lines such as {quote(whole[0])} could hold one number or several. Add a header row that names the "
        "column or columns, or pass --decimal ',' if the comma is a decimal mark."
    )
