"""Name a table's columns from the rows above its data, which may be titles, comments, units or levels of names."""

import re
from itertools import accumulate, pairwise
from typing import NamedTuple

from jaxar._files.cells import Kind, is_comment, is_value, kind
from jaxar._files.sheet import Row, padded
from jaxar._files.tables import names
from jaxar._files.tables.body import Body, is_rule


class Heading(NamedTuple):
    """A table's header."""

    names: Row
    rows: dict[int, Row]
    """The cells of the header's rows, by their places on the page, from the top."""
    levels: list[int]
    """The places of the rows that the names come from. The others hold units and the like."""


def read_heading(body: Body, above: range) -> Heading:
    lines = {i: body.rows[i] for i in above if any(body.rows[i]) and not is_rule(body.rows[i])}
    plain = {i: row for i, row in lines.items() if not is_comment(row[0]) and not re.match("#[A-Z]", row[0])}
    last = max(plain, default=-1)
    commented = _commented(body, {i: row for i, row in lines.items() if i > last})
    names_all = max(2, body.width - 1) <= len(_filled(plain.get(last, []))) <= body.usual
    if commented and not names_all:
        plain = commented
    if not plain:
        return Heading([], {}, [])
    lines = {i: [re.sub(r"\s*\n\s*", " ", cell) for cell in row] for i, row in plain.items()}

    columns = [j for j, usual in body.kinds.items() if usual is Kind.NUMBER and j > 0]
    places = sorted(lines)
    # An empty line ends the header, unless the row under it plainly needs more.
    breaks = [i for above, i in pairwise(places) if i > above + 1 and not _is_wanting(lines[i], columns)]
    places = [i for i in places if i >= max(breaks, default=0)]
    best = len(places) - 1
    while best and _explains(body, lines[places[best]], lines[places[best - 1]]):
        best -= 1
    neighbours = places[best + 1 :] + places[:best][:-3:-1]
    levels = _levels(body, lines, places[best], neighbours, columns)

    width = max(len(lines[i]) for i in levels)
    cells = {i: padded(lines[i], width) for i in places if i >= levels[0]}
    timely = [j for j in range(width) if j <= body.key or body.kinds.get(j) is Kind.DATE]
    labels = {j: [row[j] for row in cells.values()] for j in timely}
    # As in a long table, the series' id goes before what is measured.
    order = sorted(levels, key=lambda i: not any(names.role(cells[i][j]) == "id" for j in timely if j in body.kinds))
    # A merged cell has its text in the first of its columns only.
    cells |= {i: _spread(cells[i], body) for i in levels[:-1]}
    header = [":".join(dict.fromkeys(filter(None, (cells[i][j] for i in order)))) for j in range(width)]
    for j, stacked in labels.items():
        if len(levels) > 1 or not names.mentions_time(header[j]):
            header[j] = next(filter(names.mentions_time, stacked), header[j])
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


def _explains(body: Body, row: Row, upper: Row) -> bool:
    """Whether a row says more about the names in the row above it, and is not itself the names under a title."""
    filled, above = _filled(row), _filled(upper)
    if len(above) > max(body.width, len(row)):
        return False
    timed, timed_above = (any(map(names.mentions_time, cells)) for cells in (row, upper))
    others = [cell for cell in filled if names.role(cell) not in names.PARTS and not names.mentions_time(cell)]
    units = sum(map(names.is_unit, others))
    mostly_units = 2 * units > len(others)
    if len(set(filled)) < len(above):
        return timed or timed_above or mostly_units or not any(map(is_value, above)) or sum(map(is_value, above)) > 1
    if len(above) < len(filled):
        return False
    if any(map(names.is_bracketed, filled)):
        return True
    if body.width == 1 and " " in above[0]:
        return False
    if timed:
        return timed_above and (mostly_units or (units > 1 and not any(map(is_value, above))))
    return mostly_units or (timed_above and not any(map(is_value, above)) and (body.width > 2 or units > 0))


def _levels(body: Body, lines: dict[int, Row], best: int, neighbours: list[int], columns: list[int]) -> list[int]:
    """The row of names, and as many of its neighbours as it takes to tell the `columns` of numbers apart."""
    columns = [j for j in columns if j < len(lines[best]) and not names.mentions_time(lines[best][j])]

    def distinct(levels: list[int]) -> int:
        *upper, lowest = (padded(lines[i], body.usual) for i in sorted(levels))
        rows = [*(_spread(row, body) for row in upper), lowest]
        return len({key for j in columns if any(key := tuple(row[j] for row in rows))})

    levels = [best]
    titles = [lines[best][j] for j in columns]
    # Names that repeat, or that stand over several columns as merged cells do.
    for i in neighbours if any(titles) and len(set(_filled(titles))) < len(titles) else ():
        fits = any(lines[i][1:]) and len(lines[i]) <= body.usual + 1
        if fits and distinct(levels) < distinct([*levels, i]):
            levels = sorted([*levels, i])
    return levels


def _is_wanting(row: Row, columns: list[int]) -> bool:
    """Whether a row has units for the `columns` of numbers, or names that tell at most half of several apart."""
    cells = _filled([row[j] for j in columns if j < len(row)])
    return all(map(names.is_unit, cells)) or 2 * len(set(cells)) <= len(columns) > 2


def _spread(row: Row, body: Body) -> Row:
    start = max(1, min((j for j, usual in body.kinds.items() if usual is Kind.NUMBER), default=1))
    spread = list(accumulate(row[start : body.width], lambda left, cell: cell or left))
    return row[:start] + spread + row[max(start, body.width) :]


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell]
