"""The picture of what `jaxar.auto` found."""

from typing import Any

from matplotlib.figure import Figure

from jaxar._auto import laws
from jaxar._auto.record import AutoRecord
from jaxar._models.checks import tails
from jaxar._plots import canvas
from jaxar._plots.series import SIZE, draw_filled


def plot(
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
    filled = laws.fills(record, edges, max_gap, laws.at_levels([0.5, *tails(level)]), 3, positions)
    ahead = None if horizon is None else laws.AutoAhead(record, horizon, exog, positions)
    axes = canvas.panels(ax, len(positions), 1, SIZE)
    for own, position in zip(axes, positions, strict=True):
        draw_filled(own, record.data, position, filled[position], level, ahead, history)
        canvas.title(own, canvas.name_of(record.data.container, position))
    return canvas.finish(axes, ax, len(positions), len(record.data))
