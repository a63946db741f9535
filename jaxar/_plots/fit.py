"""The pictures of a result: which series to draw, and in which panels."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxar._plots import canvas, checks
from jaxar._plots import series as timeline
from jaxar._results.posterior import Posterior


class _Kind(NamedTuple):
    draw: Callable[..., None]
    """Draws one series on its panels, or for a plot against time all the series, which share their work."""
    size: tuple[float, float]
    """The width and height of a panel, in inches."""
    columns: int
    """How many panels stand side by side."""
    panels: Callable[[Posterior, int], int] = lambda *_: 1
    stacked: bool = False
    """Whether the panels of one series stand one above another."""


KINDS = {
    "series": _Kind(timeline.draw_series, timeline.SIZE, 1),
    "forecast": _Kind(timeline.draw_forecast, timeline.SIZE, 1),
    "decomposition": _Kind(timeline.draw_decomposition, (9.0, 1.8), 1, lambda law, at: law.parts(at).shape[1], True),
    "trace": _Kind(checks.draw_trace, (2.7, 2.6), 1, lambda law, at: len(law.traces(at))),
    "qq": _Kind(checks.draw_qq, (4.5, 4.2), 2),
    "density": _Kind(checks.draw_density, (5.5, 3.6), 2),
    "acf": _Kind(checks.draw_acf, (4.5, 3.0), 1, lambda *_: 2),
    "spectrum": _Kind(checks.draw_spectrum, (5.5, 3.4), 2),
    "volatility": _Kind(partial(timeline.draw_hidden, "volatility"), timeline.SIZE, 1),
    "signal": _Kind(partial(timeline.draw_hidden, "signal"), timeline.SIZE, 1),
}


def plot(whole: Posterior, kind: str, ax: Any, series: Any = None, **options: Any) -> Figure:
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    chosen, container = KINDS[kind], whole.data.container
    offered = ["series", *list(inspect.signature(chosen.draw).parameters)[3:]]
    for name in options.keys() - set(offered):
        raise TypeError(f"a {kind!r} plot has no option {name!r}; it has {', '.join(offered)}")
    positions = canvas.pick(container, series, list(whole.lags()))
    posterior, against_time = whole.only(positions), kind in ("series", "forecast")
    each = max(chosen.panels(posterior, position) for position in positions)
    axes = canvas.panels(ax, each * len(positions), 1 if chosen.stacked else each * chosen.columns, chosen.size)
    if against_time:
        chosen.draw(axes, posterior, positions, **options)
    # Only the plots of the values against time are on the user's scale.
    transform = None if against_time or kind == "signal" else whole.transform
    for row, position in enumerate(positions):
        if not against_time:
            chosen.draw(axes[row * each : (row + 1) * each], posterior, position, **options)
        name = canvas.name_of(container, position)
        canvas.title(axes[row * each], f"{name} ({transform})" if name and transform else name or transform or "")
    return canvas.finish(axes, ax, len(positions), len(whole.data))
