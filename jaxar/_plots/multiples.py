"""Small multiples of a simulation study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxar._plots import canvas

_MOST_PANELS, _MARKERS = 60, "osD^v<>"


def _plain(text: Any) -> str:
    return str(text).replace("$", r"\$")


def small_multiples(rows: Any, label: str) -> Figure:
    """A panel by `quantity` and `panel`, with each `estimator`'s `value` and `error` at each `x`, and any `aim`."""
    quantities, panels, estimators, places = (
        rows[name].unique().tolist() for name in ("quantity", "panel", "estimator", "x")
    )
    if (count := len(quantities) * len(panels)) > _MOST_PANELS:
        raise ValueError(f"that would be {count} panels, and the limit is {_MOST_PANELS}; name fewer quantities")
    axes, lines = canvas.panels(None, count, len(panels) if len(panels) > 1 else 3, (3.8, 2.6)), {}
    for (quantity, panel), cells in rows.groupby(["quantity", "panel"]):
        ax = axes[(first := quantities.index(quantity) * len(panels)) + panels.index(panel)]
        if ax is not axes[first]:
            ax.sharey(axes[first])
        for aim in cells.aim.dropna().unique():
            ax.axhline(aim, color=canvas.FAINT, linewidth=0.8)
        for name, own in cells.groupby("estimator"):
            number = estimators.index(name)
            at = np.array([*map(places.index, own.x)]) + 0.3 * (number - (len(estimators) - 1) / 2) / len(estimators)
            style: Any = {"color": canvas.CYCLE[number % len(canvas.CYCLE)], "marker": _MARKERS[number % len(_MARKERS)]}
            lines[name] = ax.errorbar(at, own.value, 2 * np.nan_to_num(own.error), markersize=4, linewidth=1, **style)
        slanted = {"rotation": 25, "ha": "right"} if sum(len(str(place)) for place in places) > 36 else {}
        ax.set_xticks(range(len(places)), map(_plain, places), **slanted)
        ax.set(xlabel=label, ylabel=_plain(quantity), xlim=(-0.5, len(places) - 0.5))
        canvas.title(ax, panel)
    figure = canvas.finish(axes, None, 1, 1)
    figure.legend(
        [lines[name] for name in estimators],
        map(_plain, estimators),
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
    return figure
