"""Columns whose numbers turn as the parts of a date do, whatever they are called."""

import numpy as np

from jaxar._files.tables import names
from jaxar._files.tables.numeric import Numbers

_LAST = (4, 7, 12, 24, 28, 29, 30, 31, 48, 52, 53, 365, 366)


def find_wheels(numbers: Numbers, columns: list[int], groups: np.ndarray) -> list[int]:
    """The columns that go round, and any that count the turns of those or of columns named like parts of a date."""
    order = np.argsort(groups, kind="stable")
    values = {j: numbers.values(j)[order] for j in columns if numbers.is_clean(j) and len(order) >= 10}
    moves = {j: np.diff(column)[np.diff(groups[order]) == 0] for j, column in values.items() if column.min() >= 0}
    moves = {j: steps for j, steps in moves.items() if steps.any()}
    fast = [j for j in moves if names.role(numbers.sheet.header[j]) in names.PARTS or _goes_round(values[j], moves[j])]
    carries = np.any([np.abs(moves[j]) > np.ptp(values[j]) / 2 for j in fast], axis=0)
    slow = [j for j, steps in moves.items() if set(steps[steps != 0]) in ({1}, {-1}) and (carries | (steps == 0)).all()]
    return sorted({*fast, *slow})


def _goes_round(values: np.ndarray, moves: np.ndarray) -> bool:
    """Whether numbers move one way in even steps, through all of a calendar's cycle, and start again."""
    moves = moves[moves != 0]
    step, low, high = np.abs(moves).min(), values.min(), values.max()
    whole = (low <= step == 1 and high in _LAST) or (low == 0 and high + step in (24, 60))
    ways = [(way[way > 0], way[way < 0]) for way in (moves, -moves) if whole and (way > 0).sum() > (way < 0).sum() > 0]
    return any(np.mean(ahead == step) > 0.7 and np.mean(back < -0.7 * (high - low)) > 0.9 for ahead, back in ways)
