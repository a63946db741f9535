"""Figures, panels, colours and time axes. Nothing here touches pyplot or matplotlib's settings."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxar._data.containers import Container

# Okabe and Ito's colours, which colour-blind readers can tell apart.
DATA, MODEL, FILLED, SPIKE, SHOCK, FAINT = "#333333", "#0072B2", "#D55E00", "#CC79A7", "#009E73", "#BBBBBB"
CYCLE = (MODEL, FILLED, SHOCK, SPIKE, "#E69F00", "#56B4E9")

MOST_SERIES = 4


class Picture(Figure):
    """A figure that shows itself in a notebook, which a plain one does only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> list[Axes]:
    """`count` axes of this size in a new figure, or else those of `ax`, which is a list of them or one to divide."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    if ax is None:
        figure = Picture(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
        return axes
    axes = list(np.ravel(ax))
    if len(axes) == count:
        return axes
    if len(axes) != 1:
        raise ValueError(f"this plot has {count} panels, and ax has {len(axes)}")
    axes[0].set_axis_off()
    corners = ((place % columns / columns, 1 - (place // columns + 1) / rows) for place in range(count))
    return [axes[0].inset_axes((x, y, 0.8 / columns, 0.8 / rows)) for x, y in corners]


def finish(axes: Sequence[Axes], ax: Any, shown: int, total: int) -> Figure:
    """The figure of these axes. Unless it is the user's, its title says so if it leaves series out."""
    figure: Any = axes[0].figure.figure
    if ax is None and shown < total:
        figure.suptitle(f"{shown} of {total:,} series", fontsize="medium", x=0.99, ha="right")
    return figure


def pick(container: Container, series: Any, usable: Sequence[int]) -> list[int]:
    """The positions of the series that are named, and by default of the first few that could be fitted."""
    if series is None:
        if not usable:
            raise ValueError("no series could be fitted, so there is nothing to plot")
        return sorted(usable)[:MOST_SERIES]
    positions = [container.locate(name) for name in (series if isinstance(series, list) else [series])]
    if not positions:
        raise ValueError("series must name at least one series")
    for position in set(positions).difference(usable):
        raise ValueError(f"{container.describe(position)} could not be fitted, so there is nothing to plot")
    return positions


def name_of(container: Container, position: int) -> str:
    name = container.name(position)
    if container.shape:
        return name if isinstance(name, str) else container.describe(position)
    return "" if container.names is None or name is None else str(name)


def title(ax: Axes, text: str) -> None:
    """Set a panel's title as plain text, since a user's name for a series is no formula."""
    ax.set_title(text, loc="left", fontsize="medium", fontweight="bold", parse_math=False, usetex=False)


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"loc": "best", "frameon": False, "fontsize": "small", **options})


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Label the x axis with these times, and give the place of each on it."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("datetime64", "datetime", "date"):
        zone = getattr(index[0], "tzinfo", None)
        locator = dates.AutoDateLocator(zone)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
        return pd.DatetimeIndex(pd.to_datetime(index, utc=True)).tz_convert(None).to_numpy()
    if index.name is not None:
        ax.set_xlabel(str(index.name), parse_math=False, usetex=False)
    if index.dtype.kind in "iuf" and not index.hasnans:
        places = index.to_numpy(float)
        # Codes such as 202412 and 202501 are numbers, but not evenly spaced.
        if len(steps := np.diff(places)) == 0 or 0 < steps.max() < 1.5 * steps.min():
            return places

    def label(place: float, _: int | None) -> str:
        return str(index[int(place)]).replace("$", r"\$") if 0 <= place < len(index) else ""

    ax.xaxis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(label))
    return np.arange(len(index))
