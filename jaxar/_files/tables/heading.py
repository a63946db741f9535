"""Name a table's columns from the rows above its data, which may be titles, comments, units or levels of names."""

import re
from itertools import accumulate
from typing import NamedTuple

from jaxar._files.cells import Kind, is_comment, is_value, kind
from jaxar._files.sheet import Row
from jaxar._files.tables import names
from jaxar._files.tables.body import Body, is_rule


class Heading(NamedTuple):
    """A table's header.

    Attributes:
        rows: The cells of its rows, by their places on the page, from the top.
        levels: The places of the rows that the names come from. The others hold units and the like.
    """

    names: Row
    rows: dict[int, Row]
    levels: list[int]


def read_heading(body: Body, above: range) -> Heading:
    lines = {i: body.rows[i] for i in above if any(body.rows[i]) and not is_rule(body.rows[i])}
    plain = {i: row for i, row in lines.items() if not is_comment(row[0]) and not re.match("#[A-Z]", row[0])}
    last = max(plain, default=-1)
    commented = _commented(body, {i: row for i, row in lines.items() if i > last})
    if commented and not (plain and _names_all(body, plain[last])):
        plain = commented
    if not plain:
        return Heading([], {}, [])
    lines = {i: [re.sub(r"\s*\n\s*", " ", cell) for cell in row] for i, row in plain.items()}

    best = bottom = max(lines)
    while best - 1 in lines and _explains(body, lines[best], lines[best - 1]):
        best -= 1
    levels = _levels(body, lines, best, bottom)
    width = max(len(lines[i]) for i in levels)
    cells = {i: (lines[i] + [""] * width)[:width] for i in range(min(levels), bottom + 1)}
    # A merged cell has its text in the first of its columns only.
    cells |= {i: _spread(cells[i], body) for i in levels[:-1]}
    # As in a long table, the series' id goes before what is measured.
    order = sorted(levels, key=lambda i: names.role(cells[i][0]) != "id" or body.key > 0)
    header = [":".join(dict.fromkeys(filter(None, (cells[i][j] for i in order)))) for j in range(width)]
    for j in range(min(body.key + 1, width)):
        own = [row[j] for row in cells.values() if row[j]]
        if own and (len(levels) > 1 or not names.mentions_time(header[j])):
            header[j] = next(filter(names.mentions_time, own), header[j])
    if len(levels) == 1:
        cells[levels[0]] = header
    return Heading(header, cells, levels)


def _commented(body: Body, comments: dict[int, Row]) -> dict[int, Row]:
    """A header in the last comments, as NumPy and many loggers write it."""
    fitting = {i: cells for i, row in comments.items() if (cells := _uncomment(body, row))}
    timed = [i for i, row in fitting.items() if any(map(names.mentions_time, row))]
    last = max(comments, default=-1)
    return fitting if last in fitting else {i: fitting[i] for i in timed[-1:]}


def _uncomment(body: Body, row: Row) -> Row | None:
    cells = [row[0].lstrip("# "), *row[1:]]
    if body.width == 1 or any(re.fullmatch(r"-?\d*[.,]\d+,?", cell) or kind(cell) is Kind.DATE for cell in cells[:2]):
        return None
    if len(cells) in (body.width, body.usual):
        return [re.sub(r"(?i)^(columns|fields): *|,$", "", cell) for cell in cells]
    # Its writer may not have used the data's separator, but then only the name of a time tells it from prose.
    words = re.split(r"[,;\s]+", re.sub(r"^[^:]*:", "", " ".join(cells)).strip())
    return words if len(words) == body.width and any(map(names.mentions_time, words)) else None


def _names_all(body: Body, row: Row) -> bool:
    return body.width - 1 <= len(_filled(row)) <= body.usual and len(_filled(row)) > 1


def _explains(body: Body, row: Row, upper: Row) -> bool:
    """Whether a row says more about the names in the row above it, and is not itself the names under a title."""
    own, above = _filled(row), _filled(upper)
    if len(above) > max(body.width, len(row)):
        return False
    timed, timed_above = (any(map(names.mentions_time, cells)) for cells in (row, upper))
    others = [cell for cell in own if names.role(cell) not in names.PARTS and not names.mentions_time(cell)]
    units = sum(map(names.is_unit, others))
    mostly_units = 2 * units > len(others)
    if len(set(own)) < len(above):
        return timed or timed_above or mostly_units or not any(map(is_value, above)) or len(above) > 2
    if len(above) < len(own):
        return False
    if any(map(names.is_bracketed, own)):
        return True
    if timed:
        return timed_above and mostly_units
    return mostly_units or (timed_above and not any(map(is_value, above)) and (body.width > 2 or units > 0))


def _levels(body: Body, lines: dict[int, Row], best: int, bottom: int) -> list[int]:
    """The row of names, and as many of its neighbours as it takes to tell the columns of numbers apart."""
    columns = [j for j, usual in body.kinds.items() if usual is Kind.NUMBER and (j > body.key or j > 0)]

    def distinct(levels: list[int]) -> int:
        padded = [lines[i] + [""] * body.usual for i in sorted(levels)]
        rows = [*(_spread(row, body) for row in padded[:-1]), padded[-1]]
        return len({key for j in columns if any(key := tuple(row[j] for row in rows))})

    levels = [best]
    uppers = [i for i in (best - 1, best - 2) if i in lines and best - 1 in lines and len(lines[i]) <= body.usual + 1]
    for i in [*range(best + 1, bottom + 1), *uppers]:
        if distinct(levels) < distinct([*levels, i]) and any(lines[i][1:]) and _is_ambiguous(lines[best], columns):
            levels = sorted([*levels, i])
    return levels


def _is_ambiguous(row: Row, columns: list[int]) -> bool:
    """Whether names repeat, or stand over several columns as merged cells do."""
    own = [row[j] for j in columns if j < len(row)]
    return len(set(_filled(own))) < len(own) and any(own)


def _spread(row: Row, body: Body) -> Row:
    start = max(1, min((j for j, usual in body.kinds.items() if usual is Kind.NUMBER), default=1))
    spread = list(accumulate(row[start : body.width], lambda left, cell: cell or left))
    return row[:start] + spread + row[max(start, body.width) :]


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell]
