"""The pictures of a fit: which series to draw, and in which panels."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxar._fitting.filling import Filler
from jaxar._fitting.forecast import Forecast
from jaxar._fitting.result import Fit
from jaxar._plots import canvas, checks
from jaxar._plots import series as timeline


class _Kind(NamedTuple):
    draw: Callable[..., None]
    """Draws one series on its panels."""
    size: tuple[float, float]
    """That of a panel, in inches."""
    columns: int
    """How many panels stand side by side."""
    panels: Callable[[Filler], int] = lambda _: 1


KINDS = {
    "series": _Kind(timeline.draw_series, timeline.SIZE, 1),
    "forecast": _Kind(timeline.draw_forecast, timeline.SIZE, 1),
    "trace": _Kind(checks.draw_trace, (2.7, 2.6), 1, lambda filler: len(checks.traced(filler))),
    "qq": _Kind(checks.draw_qq, (4.5, 4.2), 2),
    "density": _Kind(checks.draw_density, (5.5, 3.6), 2),
    "acf": _Kind(checks.draw_acf, (4.5, 3.0), 1, lambda _: 2),
    "spectrum": _Kind(checks.draw_spectrum, (5.5, 3.4), 2),
}


def plot(fit: Fit, kind: str, ax: Any, **options: Any) -> Figure:
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    offered = ["series", *list(inspect.signature(KINDS[kind].draw).parameters)[2:]]
    for name in options.keys() - set(offered):
        raise TypeError(f"a {kind!r} plot has no option {name!r}; it has {', '.join(offered)}")
    # Only the plots against time are on the user's scale.
    transform = None if kind in ("series", "forecast") else fit._options.transform
    return _plot(fit._filler, KINDS[kind], ax, transform, **options)


def plot_forecast(forecast: Forecast, ax: Any, history: int | None) -> Figure:
    options = {"horizon": forecast.horizon, "history": history, "parameter_uncertainty": forecast._uncertain}
    return _plot(forecast._filler, KINDS["forecast"], ax, None, **options)


def _plot(filler: Filler, kind: _Kind, ax: Any, transform: str | None, series: Any = None, **options: Any) -> Figure:
    form = filler.data.form
    positions = canvas.pick(form, series, list(filler.orders()))
    fillers = [_alone(filler, position) for position in positions]
    each = max(map(kind.panels, fillers))
    axes = canvas.panels(ax, each * len(fillers), each * kind.columns, kind.size)
    for row, (position, own) in enumerate(zip(positions, fillers, strict=True)):
        kind.draw(axes[row * each : (row + 1) * each], own, **options)
        name = canvas.name_of(form, position)
        canvas.title(axes[row * each], f"{name} ({transform})" if name and transform else name or transform or "")
    return canvas.finish(axes, ax, len(positions), len(filler.data))


def _alone(filler: Filler, position: int) -> Filler:
    """One series, with the random numbers that it has in the batch, so that the others cost nothing."""
    if not filler.data.form.shape:
        return filler
    part = next(part for part in filler.parts if position in part.job.members)
    part = part.take(np.flatnonzero(part.job.members == position))
    part = part.moved(data=part.job.data.one(position), members=np.zeros(1, int), offset=position)
    return Filler(filler.data.one(position), [part], filler.transform)
