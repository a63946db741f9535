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
    """Its name in `limits.RULES`, and that of its flag."""
    target: int | None
    """The column of values that it is for, or None for all."""
    number: float
    column: int | None
    """The column that holds it, if it is no one number."""


def read_limits(sheet: Sheet, **given: Sequence[str]) -> list[Limit]:
    """Each is written as LIMIT or COLUMN=LIMIT, and a LIMIT is a number or the name of a column."""
    found = []
    for rule in limits.RULES:
        for text in given[rule]:
            name, _, own = ("", "", text) if sheet.find(text) is not None else text.rpartition("=")
            target, number = sheet.require(name.strip(), f"--{rule}") if name else None, np.nan
            with suppress(ValueError):
                number = float(own.replace(",", "."))
            column = None if np.isfinite(number) else sheet.require(own.strip(), f"--{rule}")
            if any(other[:2] == (rule, target) for other in found):
                raise ValueError(f"--{rule} is given twice. Give one for each column, as in --{rule} NAME=LIMIT.")
            found.append(Limit(rule, target, number, column))
    return found


def bounds_of(numbers: Numbers, j: int, given: Sequence[Limit]) -> limits.Pairs | None:
    """For each row of a column, or None if nothing in it is censored."""
    if not (given or numbers.has_bounds(j)):
        return None
    values, sides = numbers.values(j), numbers.sides(j)
    pairs = limits.paired(values, sides)
    # A column's own limit takes the place of one for all.
    chosen = {own.rule: own for target in (None, j) for own in given if own.target == target}
    for own in (chosen[rule] for rule in limits.RULES if rule in chosen):
        limit = np.full(len(values), own.number) if own.column is None else numbers.values(own.column)
        pairs = limits.RULES[own.rule](pairs, limit)
    for i in np.flatnonzero(limits.lacks_limit(pairs))[:1]:
        cell, flag = quote(numbers.sheet.columns[j][i]), "--floor" if sides[i] < 0 else "--ceiling"
        raise ValueError(
            f"{numbers.sheet.where(i, j)} holds {cell}, {limits.NO_LIMIT}. Give one with {flag} LIMIT, which may be "
            f"the name of a column, or pass --na={cell} if it marks a gap."
        )
    return pairs if limits.is_bounded(pairs).any() else None
