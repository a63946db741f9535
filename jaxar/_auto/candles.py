"""Columns that are the open, high, low and close of one price."""

import re
from collections.abc import Sequence

import numpy as np

from jaxar._data.data import Data

_ROLES = ("open", "high", "low", "close")
_ROLE = re.compile(r"(?<![a-z])(open|high|low|close)(?![a-z])")


def find_candles(data: Data) -> list[list[int]]:
    """Fours of columns that are named alike but for open, high, low and close, and nearly always keep that order."""
    named: dict[str, dict[str, int]] = {}
    for series, name in enumerate(data.container.series_index() if data.container.kind == "table" else ()):
        words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
        if found := _ROLE.search(words):
            named.setdefault(_ROLE.sub("", words, 1), {})[found[1]] = series
    fours = [[by_role[role] for role in _ROLES] for by_role in named.values() if len(by_role) == len(_ROLES)]

    def ordered(values: np.ndarray) -> bool:
        return bool(((values > values[1]) | (values < values[2])).any(0).mean() < 0.02)

    return [four for four in fours if ordered(np.stack([data.values[series] for series in four]))]


def keep_order(rows: Sequence[np.ndarray], known: Sequence[np.ndarray], candles: list[list[int]]) -> None:
    """Move the values that are not `known` as little as gives low ≤ open, close ≤ high."""
    for four in candles:
        opening, high, low, close = (rows[series] for series in four)
        free = [np.isnan(known[series]) & ~np.isnan(rows[series]) for series in four]
        for price, gaps in ((opening, free[0]), (close, free[3])):
            np.copyto(price, np.fmax(np.fmin(price, known[four[1]]), known[four[2]]), where=gaps)
        np.copyto(high, np.fmax.reduce([opening, high, low, close]), where=free[1])
        np.copyto(low, np.fmin.reduce([opening, high, low, close]), where=free[2])
