"""Checks of the numbers that users pass."""

import operator
from typing import Any

MAX_DRAWS = 1_000_000
MAX_HORIZON = 10_000


def count(name: str, value: Any, least: int, most: int) -> int:
    """The option `name` as an int, refused unless it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= value <= most:
        raise ValueError(f"{name} must lie between {least:,} and {most:,}, not {value:,}")
    return operator.index(value)


def tails(level: float) -> tuple[float, float]:
    """The levels of the two quantiles that bound a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level}")
    return (1 - level) / 2, (1 + level) / 2
