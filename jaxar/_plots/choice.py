"""The picture of a selection: the criterion by order."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxar._data.data import Data
from jaxar._models.spec import family_named
from jaxar._plots import canvas
from jaxar._plots.canvas import CYCLE, DATA

# Differences beyond this are decisive, and go on a log scale so that they do not flatten the close ones.
_CLOSE = 10


def plot_choice(data: Data, table: pd.DataFrame, criterion: str, ax: Any, series: Any) -> Figure:
    positions = canvas.pick(data.container, series, table.query("chosen").index.tolist())
    axes = canvas.panels(ax, len(positions), 2, (5.5, 3.6))
    for panel, position in zip(axes, positions, strict=True):
        _draw(panel, table.loc[position:position], criterion)
        canvas.title(panel, canvas.name_of(data.container, position))
    return canvas.finish(axes, ax, len(positions), len(data))


def _draw(ax: Axes, table: pd.DataFrame, criterion: str) -> None:
    table = table.assign(excess=table["criterion"] - table["criterion"].min())
    for number, (_, rows) in enumerate(table.groupby(["family", "components"], sort=False)):
        family, components = rows.iloc[0][["family", "components"]]
        label = f"{family} of {components}" if family_named(family).has_components else family
        ax.plot(rows["order"], rows["excess"], "o-", color=CYCLE[number % len(CYCLE)], markersize=4, label=label)
    chosen = table[table["chosen"]]
    ax.scatter(chosen["order"], chosen["excess"], 130, facecolors="none", edgecolors=DATA, label="chosen")
    if (worst := np.nanmax(table["excess"].to_numpy())) > 5 * _CLOSE:
        ax.set_yscale("symlog", linthresh=_CLOSE)
        ax.set_yticks([0, 2, 5, *(_CLOSE**power for power in range(1, 10))])
        ax.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))
        ax.set_ylim(-1, 1.5 * worst)
    ax.set(xlabel="order", ylabel=f"{criterion} above the best")
    canvas.whole_ticks(ax)
    canvas.legend(ax)
