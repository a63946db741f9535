"""What a cell of text holds.

Cells are judged by their shape, which is their text with every digit replaced by 9. A column of a million
cells has a handful of shapes, so each question is answered a handful of times.
"""

import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from jaxar._files.tables import date_forms

_NINES = str.maketrans("012345678", "9" * 9)
_GAPS = {
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "#nv",
    "#n/d",
    "<na>",
    "nan",
    "-nan",
    "nat",
    "null",
    "(null)",
}
_GAPS |= {"none", "missing", "\\n", ".", "..", "...", "…", "-", "--", "---", "–", "—", "−", "?", ":"}


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"9{{1,3}}(?:[{other}'’\s]999)+|9{{1,2}}(?:{other}99)+{other}999"
    digits = rf"(?:(?:{grouped}|9+)(?:{mark}9*)?|{mark}9+)(?:[eE][-+−]?9+)?"
    currency = r"(?:R?\$|[€£¥₹₩₽])"
    amount = rf"(?:{currency}\s?)?{digits}(?:\s?(?:%|{currency}))?"
    signed = rf"[-+−–]?{amount}|{currency}\s?[-−]{digits}|{amount}-|(?:{currency}\s?)?\({amount}\)"
    return re.compile(rf"'?(?:{signed})")


# The shapes of numbers, for each decimal mark.
NUMBERS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    TEXT = auto()


class Stored(str):
    """The text of a number that its file stores as a number, so that its decimal point is beyond doubt."""


def shape(cell: str) -> str:
    return cell.translate(_NINES)


def shapes(cells: Sequence[str]) -> list[str]:
    """The shape of every cell, in one pass."""
    found = shape("\0".join(cells)).split("\0")
    return found if len(found) == len(cells) else [shape(cell) for cell in cells]


def kind(cell: str) -> Kind:
    return kind_of_shape(shape(cell.strip()))


def is_value(cell: str) -> bool:
    return kind(cell) not in (Kind.GAP, Kind.TEXT)


@lru_cache(maxsize=65_536)
def kind_of_shape(form: str) -> Kind:
    if form.lower() in _GAPS:
        return Kind.GAP
    if any(pattern.fullmatch(form) for pattern in NUMBERS.values()):
        return Kind.NUMBER
    if fields := date_forms.fields(form):
        return Kind.DATE if "year" in fields else Kind.CLOCK
    return Kind.TEXT


def quote(cell: object) -> str:
    """A cell or a name for a message: on one line, and short."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: Sequence[object], limit: int = 8) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(map(quote, names[:limit])) + more
