"""The bounds of a table's values: from cells such as "<0.1", and from the flags that give limits."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxar._data import limits
from jaxar._data.calendar.text.shapes import quote
from jaxar._files.sheet import Sheet
from jaxar._files.tables.numeric import Numbers


class Limit(NamedTuple):
    rule: str
    """The kind of limit: its name in `limits.RULES`, which is also the name of its flag."""
    target: int | None
    """The column of values that the limit is for, or None for all columns."""
    number: float
    column: int | None
    """The column that holds the limit for each row, or None if the limit is one number."""


def read_limits(sheet: Sheet, **given: Sequence[str]) -> list[Limit]:
    """Parse the limits, each written as LIMIT or COLUMN=LIMIT, where LIMIT is a number or the name of a column."""
    found = []
    for rule in limits.RULES:
        for text in given[rule]:
            name, _, limit_text = ("", "", text) if sheet.find(text) is not None else text.rpartition("=")
            target, number = sheet.require(name.strip(), f"--{rule}") if name else None, np.nan
            with suppress(ValueError):
                number = float(limit_text.replace(",", "."))
            column = None if np.isfinite(number) else sheet.require(limit_text.strip(), f"--{rule}")
            if any(other[:2] == (rule, target) for other in found):
                raise ValueError(f"--{rule} is given twice. Give one for each column, as in --{rule} NAME=LIMIT.")
            found.append(Limit(rule, target, number, column))
    return found


def bounds_of(numbers: Numbers, j: int, given: Sequence[Limit]) -> limits.Pairs | None:
    """The lower and upper bound for each row of column `j`, or None if nothing in the column is censored."""
    if not (given or numbers.has_bounds(j)):
        return None
    values, sides = numbers.values(j), numbers.sides(j)
    pairs = limits.paired(values, sides)
    # A column's own limit takes the place of one for all.
    chosen = {limit.rule: limit for target in (None, j) for limit in given if limit.target == target}
    for limit in (chosen[rule] for rule in limits.RULES if rule in chosen):
        by_row = np.full(len(values), limit.number) if limit.column is None else numbers.values(limit.column)
        pairs = limits.RULES[limit.rule](pairs, by_row)
    for i in np.flatnonzero(limits.lacks_limit(pairs))[:1]:
        cell, flag = quote(numbers.sheet.columns[j][i]), "--floor" if sides[i] < 0 else "--ceiling"
        raise ValueError(
            f"{numbers.sheet.where(i, j)} holds {cell}, {limits.NO_LIMIT}. Give one with {flag} LIMIT, which may be "
            f"the name of a column, or pass --na={cell} if it marks a gap."
        )
    return pairs if limits.is_bounded(pairs).any() else None
