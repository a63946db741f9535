"""A series' bounds on the host: from text such as "<0.1", and under floors, ceilings and rounding."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxar._models.status import Status

Pairs = Float[np.ndarray, "*series time 2"]
"""The lower and upper bound of each value. They are equal for an exact one, and NaN for a gap."""

NO_LIMIT = "which names no limit"
SIGN = r"[<>]=?|[≤≥⩽⩾]"
_NUMBER = re.compile(rf"({SIGN})?\s*([-+−]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+−]?\d+)?)")
_LIMIT = r"(?:[lu]?lo[dq]|[mi]?dl|[mp]?ql|m?rl|limit)"
_UNDER = re.compile(rf"n\.? ?d\.?|b(?:dl|ql|lq|loq|lod)|not? ?detect(?:ed)?|non-? ?detect|[<≤] ?{_LIMIT}", re.I)
_OVER = re.compile(rf"a(?:lq|loq|ql)|saturated|over ?range|[>≥] ?{_LIMIT}", re.I)


def side_of_sign(sign: str) -> int:
    """-1 for a value below the number that follows, 1 for one above it, and 0 for no sign."""
    return sign.startswith((">", "≥", "⩾")) - sign.startswith(("<", "≤", "⩽"))


def side_of_word(cell: Any) -> int:
    """-1 for a word such as "ND" that means below an unnamed limit, 1 for one that means above, and otherwise 0."""
    return bool(_OVER.fullmatch(cell.strip())) - bool(_UNDER.fullmatch(cell.strip())) if isinstance(cell, str) else 0


def paired(values: np.ndarray, sides: np.ndarray | int = 0) -> Pairs:
    return np.stack([np.where(sides < 0, -np.inf, values), np.where(sides > 0, np.inf, values)], -1)


def is_bounded(pairs: Pairs) -> np.ndarray:
    return (pairs[..., 0] < pairs[..., 1]) & np.isfinite(pairs).any(-1)


def from_text(cells: np.ndarray, values: np.ndarray, words: bool = False) -> tuple[np.ndarray, np.ndarray] | None:
    """The numbers and sides of a column whose text is all numbers, of which some have a sign such as "<".

    `values` has its other cells. With `words`, "ND" and its kin give a side and NaN, and no sign is needed.
    """
    values, sides, texts = values.copy(), np.zeros(len(cells), int), {}
    for position, cell in enumerate(cells):
        if isinstance(cell, str) and (found := _NUMBER.fullmatch(cell.strip())):
            texts[position], sides[position] = found[2].replace("−", "-"), side_of_sign(found[1] or "")
        elif words and side_of_word(cell):
            sides[position] = side_of_word(cell)
        elif np.isnan(values[position]) and cell is not None and cell == cell and str(cell).strip():
            return None
    commas = [text for text in texts.values() if "," in text]
    # 1,200 may well be over a thousand.
    if not (sides.any() or words) or (commas and all(re.fullmatch(r"[-+]?[1-9]\d{,2},\d{3}", text) for text in commas)):
        return None
    values[list(texts)] = [float(text.replace(",", ".")) for text in texts.values()]
    return values, sides


def unlimited(cells: np.ndarray, values: np.ndarray) -> tuple[Status, str] | None:
    """The fault of a column of numbers that has words such as "ND"."""
    if (found := from_text(cells, values, words=True)) is None or np.isnan(found[0]).all():
        return None
    for first in np.flatnonzero(np.isnan(found[0]) & (found[1] != 0))[:1]:
        way = f"jaxar.Censored.{'floor' if found[1][first] < 0 else 'ceiling'}(y, limit)"
        return Status.NOT_NUMERIC, f"position {first} holds {str(cells[first])!r}, {NO_LIMIT}; give one with {way}"
    return None


def floored(pairs: Pairs, limit: np.ndarray) -> Pairs:
    """The bounds under a floor: a value that may be at or under `limit` is only known to be so. NaN is no limit.

    An upper bound of NaN over an infinite lower one is "ND", and takes the limit.
    """
    xp, lower, upper = pairs.__array_namespace__(), pairs[..., 0], pairs[..., 1]
    known = xp.where(xp.isnan(upper), xp.isinf(lower), xp.isfinite(lower) & xp.isfinite(upper))
    reached = ((lower < limit) | (upper <= limit)) & known
    return xp.stack([xp.where(reached, -np.inf, lower), xp.where(reached & ~(upper > limit), limit, upper)], -1)


def capped(pairs: Pairs, limit: np.ndarray) -> Pairs:
    return -floored(-pairs[..., ::-1], -limit)[..., ::-1]


def rounded(pairs: Pairs, step: np.ndarray) -> Pairs:
    """The bounds after rounding to `step`: each exact value is widened by half a step on either side."""
    if isinstance(step, np.ndarray) and (wrong := (step < 0) | np.isinf(step)).any():
        raise ValueError(f"the step of rounding must be finite and not negative, not {step[wrong][0]:g}")
    xp = pairs.__array_namespace__()
    half = xp.where((pairs[..., 0] == pairs[..., 1]) & ~xp.isnan(step), step / 2, 0)
    return xp.stack([pairs[..., 0] - half, pairs[..., 1] + half], -1)


RULES: dict[str, Callable[[Pairs, np.ndarray], Pairs]] = {"rounded": rounded, "floor": floored, "ceiling": capped}
"""The ways to censor a series, by name, in the order in which they apply."""


def lacks_limit(pairs: Pairs) -> np.ndarray:
    """Which values were a word such as "ND", and still have no limit."""
    return np.logical_and(np.isinf(pairs).any(-1), np.isnan(pairs).any(-1))


def note(every: list[Pairs]) -> str:
    """In words, how many values are censored in each way."""
    lower, upper = np.concatenate([pairs[is_bounded(pairs)] for pairs in every]).T
    below, above, within = np.isinf(lower).sum(), np.isinf(upper).sum(), np.isfinite(upper - lower).sum()
    counts = {"below a limit": below, "above a limit": above, "within an interval": within}
    return f"Censored values: {', '.join(f'{count:,} {kind}' for kind, count in counts.items() if count)}."
