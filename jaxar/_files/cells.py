"""What a cell of text holds.

Cells are judged by their shape, which is their text with every digit replaced by 9. A column of a million
cells has a handful of shapes, so each question is answered a handful of times.
"""

import re
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from jaxar._data.calendar.text import date_forms
from jaxar._data.calendar.text.shapes import quote as quote
from jaxar._data.calendar.text.shapes import shape
from jaxar._data.limits import SIGN

_GAP_WORD = re.compile(r"|#?n/?a|n\.a\.?|[<(]na[>)]|#nv|#n/d|k\.a\.|-?nan|nat|null|\(null\)|none|missing|no ?data|\\n")
_GAP_SIGN = re.compile(r"[-–—−]+|\*+|\.+|_+|\?+|/{2,}|[…:]")
# Only what cannot change a number: k, M, bn, W and CR can, and the short units of time may be mixed.
_FLAG = r"\s?(?:[*#†‡]{1,3}|[AEPRepr]|[(\[][AEPRbcdefpru][)\]])|\s(?!bn|[nu]s|sec|[cd]r|db)[bcdefnprsuz]{1,3}"


def _number_pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"9{{1,3}}(?:[{other}'’\s]999)+|9{{1,2}}(?:{other}99)+{other}999"
    digits = rf"(?:(?:{grouped}|9+)(?:{mark}9*)?|{mark}9+)(?:[eE][-+−]?9+)?"
    currency = r"(?:R?\$|[€£¥₹₩₽])"
    amount = rf"(?:{currency}\s?)?{digits}(?:\s?(?:%|{currency}))?"
    signed = rf"[-+−–]?{amount}|{currency}\s?[-−]{digits}|{amount}-|(?:{currency}\s?)?\({amount}\)"
    return re.compile(rf"'?(?:{signed})")


# The shapes of numbers, for each decimal mark.
_NUMBERS = {".": _number_pattern(r"\.", ","), ",": _number_pattern(",", r"\.")}


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()
    TEXT = auto()


class Stored(str):
    """The text of a number that its file stores as a number, so that its decimal point is beyond doubt."""


def kind(cell: str) -> Kind:
    return kind_of_shape(shape(cell.strip()))


def is_value(cell: str) -> bool:
    return kind(cell) not in (Kind.GAP, Kind.TEXT)


@lru_cache(maxsize=65_536)
def kind_of_shape(form: str) -> Kind:
    if _GAP_WORD.fullmatch(form.lower()) or _GAP_SIGN.fullmatch(form):
        return Kind.GAP
    if decimal_marks(form) or signed(form):
        return Kind.NUMBER
    if fields := date_forms.fields(form):
        return Kind.DATE if "year" in fields else Kind.CLOCK
    # 12A names a room as often as it flags a 12, so only the other cells of its column can make it a number.
    if (span := unflagged(form)) and not re.fullmatch("9+[A-Za-z]", form):
        return kind_of_shape(form[span])
    return Kind.TEXT


@lru_cache(maxsize=65_536)
def unflagged(form: str, flags: tuple[str, ...] = ()) -> slice | None:
    """Where the number or the sign of a gap lies in a cell such as "14.4*" or ": c", if the cell has a flag."""
    if len(form) > 64 or _GAP_SIGN.fullmatch(form):
        return None
    named = "".join(rf"|\s?{re.escape(shape(flag))}\s?" for flag in flags)
    found = re.fullmatch(rf"(?:\*{named})?(.+?)(?:{_FLAG}{named})?", form)
    if found and found[1] != form and (decimal_marks(found[1]) or _GAP_SIGN.fullmatch(found[1])):
        return slice(*found.span(1))
    return None


@lru_cache(maxsize=65_536)
def signed(form: str) -> slice | None:
    """Where the number lies in a cell such as "<0.1"."""
    found = re.fullmatch(rf"(?:{SIGN})\s*([^<>≤≥]{{1,60}})", form)
    if not found or not decimal_marks(found[1][span := unflagged(found[1]) or slice(0, len(found[1]))]):
        return None
    return slice(found.start(1) + span.start, found.start(1) + span.stop)


@lru_cache(maxsize=65_536)
def decimal_marks(form: str) -> tuple[str, ...]:
    """The decimal marks with which a shape is a number."""
    return tuple(mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(form))


def is_comment(text: str) -> bool:
    """Whether a line is a comment, as "# note" and Markdown's fences are, but not #N/A or a spreadsheet's #VALUE!."""
    if text[:1] == "`":
        return text.startswith("```")
    return text[:1] == "#" and not re.match(r"#+$|#[A-Z/0]+[!?]?($|[,;\t|])", text)


def listing(names: Sequence[object], limit: int = 8, width: int = 40) -> str:
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(quote(name, width) for name in names[:limit]) + more
