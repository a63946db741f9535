"""The cells of a new row that are no values: its time in every form that the file gives, and its ids."""

from contextlib import suppress

import numpy as np
import pandas as pd

from jaxar._files.cells import Kind
from jaxar._files.tables import measurements, times
from jaxar._files.tables.measurements import Judge
from jaxar._files.tables.table import Origin
from jaxar._files.tables.times import Cells, Times


def new_cells(origin: Origin, labels: pd.Index, like: np.ndarray) -> Cells:
    """Cells by column for rows at the times `labels`, each of the same id as a row in `like`."""
    numbers, roles = origin.numbers.literal, origin.roles
    assert roles.times is not None
    models = numbers.sheet.take(like).columns
    cells = roles.times.spell(labels, like) | {j: models[j] for j in roles.ids.columns}
    if any(isinstance(column, pd.Index) for column in models):
        # The text of a typed column does not always lead back to its value.
        return cells
    judge = Judge(numbers, roles.times, roles.ids.groups)
    for j, reason in roles.left_out.items():
        # Text after the time is more likely a remark on a reading, which would be untrue of a fill.
        leads = numbers.kind(j) is not Kind.GAP and j < min(roles.times.columns)
        if (leads or reason in (measurements.ID, measurements.COORDINATE)) and judge.is_steady(j):
            cells[j] = models[j]
        elif reason == measurements.TIME:
            cells |= _time_again(judge, roles.times, j, labels, like)
    return cells


def _time_again(judge: Judge, first: Times, j: int, labels: pd.Index, like: np.ndarray) -> Cells:
    """A second column of times, such as the end of each interval, if it follows from the first."""
    numbers = judge.numbers
    # A column that cannot be read, or subtracted from the times, is simply left empty.
    with suppress(ValueError, TypeError, OverflowError):
        other = times.from_column(numbers, j, None)
        if isinstance(other.labels, pd.DatetimeIndex) and len(lags := (other.labels - first.labels).unique()) == 1:
            return other.spell(labels + lags[0], like)
    echo = judge.echo(j)
    return {j: times.spell_numbers(numbers, j, pd.Index(echo(labels)))} if echo else {}
