"""The cells of a new row that are no values: its time in every form that the file gives, and its ids."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxar._files.cells import Kind
from jaxar._files.tables import daytime, measurements, times
from jaxar._files.tables.measurements import Judge
from jaxar._files.tables.table import Origin
from jaxar._files.tables.times import Cells, Times

_DAY = pd.Timedelta(days=1)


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
        elif reason == measurements.TIME and j not in cells:
            cells |= _time_again(judge, roles.times, j, labels, like)
    return cells


def _time_again(judge: Judge, first: Times, j: int, labels: pd.Index, like: np.ndarray) -> Cells:
    """New cells for a second column of times, such as the end of each interval, if it follows from the first."""
    numbers = judge.numbers
    # A column that cannot be read, or has no one lag after the times, is simply left empty.
    with suppress(ValueError, TypeError, OverflowError):
        starts: Any = first.labels
        if clock := daytime.read_clock(numbers, j):
            (lag,) = set((starts[0] - starts + clock.labels) % _DAY)
            return clock.spell((labels - starts[0] + lag) % _DAY, like)
        beside = dict.fromkeys(range(len(numbers.sheet.names))[j + 1 : j + 2])
        other = daytime.with_clock(times.from_column(numbers, j, None), numbers, beside)
        ends = other.labels
        if isinstance(ends, pd.DatetimeIndex) and times.ends_like(starts[:-1], ends[:-1], starts[1:]).equals(ends[1:]):
            return other.spell(times.ends_like(starts[like], ends[like], labels), like)
    echo = judge.echo(j)
    return {j: times.spell_numbers(numbers, j, pd.Index(echo(labels)))} if echo else {}
