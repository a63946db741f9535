"""The shape of a text, which has a 9 for every digit. A million dates have a handful of shapes."""

from collections.abc import Sequence

_NINES = str.maketrans("012345678", "9" * 9)


def shape(cell: str) -> str:
    return cell.translate(_NINES)


def shapes(cells: Sequence[str]) -> list[str]:
    """The shape of every cell, in one pass."""
    found = shape("\0".join(cells)).split("\0")
    return found if len(found) == len(cells) else [shape(cell) for cell in cells]


def quote(cell: object, width: int = 40) -> str:
    """A cell or a name for a message: on one line, and short."""
    text = str(cell)
    return repr(text if len(text) <= width else text[: width - 3] + "...")
