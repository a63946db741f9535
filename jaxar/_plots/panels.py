"""The pictures of `Auto` and `VarFit`: a panel for each series, with its fills and perhaps a forecast."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxar._auto import laws as auto
from jaxar._auto.record import AutoRecord
from jaxar._data.data import Data
from jaxar._models.checks import tails
from jaxar._plots import canvas
from jaxar._plots.series import SIZE, draw_filled, draw_outliers
from jaxar._results.forecast import Ahead
from jaxar._results.vector import laws as vector
from jaxar._results.vector.record import VarRecord
from jaxar._results.vector.surprises import find_outliers


def _draw(
    data: Data,
    ax: Any,
    positions: list[int],
    filled: list[np.ndarray],
    level: float,
    ahead: Ahead | None,
    history: int | None,
    marks: Any = None,
) -> Figure:
    axes = canvas.panels(ax, len(positions), 1, SIZE)
    for own, position in zip(axes, positions, strict=True):
        draw_filled(own, data, position, filled[position], level, ahead, history, marks and partial(marks, position))
        canvas.title(own, canvas.name_of(data.container, position))
    return canvas.finish(axes, ax, len(positions), len(data))


def plot_auto(
    record: AutoRecord,
    ax: Any,
    *,
    series: Any = None,
    level: float = 0.95,
    edges: bool = True,
    max_gap: Any = None,
    horizon: int | None = None,
    history: int | None = None,
    exog: Any = None,
) -> Figure:
    positions = canvas.pick(record.data.container, series, list(record.blends))
    filled = auto.fills(record, edges, max_gap, auto.at_levels([0.5, *tails(level)]), 3, positions)
    ahead = None if horizon is None else auto.AutoAhead(record, horizon, exog, positions)
    return _draw(record.data, ax, positions, filled, level, ahead, history)


def plot_var(
    record: VarRecord,
    ax: Any,
    *,
    series: Any = None,
    level: float = 0.95,
    edges: bool = False,
    max_gap: Any = None,
    outliers: bool | float = False,
    horizon: int | None = None,
    history: int | None = None,
    exog: Any = None,
) -> Figure:
    positions = canvas.pick(
        record.data.container, series, [own for system in record.usable for own in record.members(system)]
    )
    filled = vector.fills(record, vector.Ask.summary(tails(level)), edges or horizon is not None, max_gap)
    ahead, chance = (
        None if horizon is None else vector.VarAhead(record, horizon, exog),
        0.01 if outliers is True else outliers,
    )
    marks = partial(draw_outliers, record.data, find_outliers(record, chance), chance) if chance else None
    return _draw(record.data, ax, positions, filled, level, ahead, history, marks)
