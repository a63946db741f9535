"""The pictures of a fit: which series to draw, and in which panels."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from jaxar._plots import canvas, checks
from jaxar._plots import series as timeline
from jaxar._results.assessment import Assessment
from jaxar._results.decomposition import parts
from jaxar._results.forecast import future_exog
from jaxar._results.gap_laws import GapLaws


class _Kind(NamedTuple):
    draw: Callable[..., None]
    """Draws one series on its panels."""
    size: tuple[float, float]
    """That of a panel, in inches."""
    columns: int
    """How many panels stand side by side."""
    panels: Callable[[GapLaws], int] = lambda _: 1
    stacked: bool = False
    """Whether the panels of one series stand one above another."""


KINDS = {
    "series": _Kind(timeline.draw_series, timeline.SIZE, 1),
    "forecast": _Kind(timeline.draw_forecast, timeline.SIZE, 1),
    "decomposition": _Kind(timeline.draw_decomposition, (9.0, 1.8), 1, lambda laws: parts(laws)[0].shape[1], True),
    "trace": _Kind(checks.draw_trace, (2.7, 2.6), 1, lambda laws: len(checks.traced(laws))),
    "qq": _Kind(checks.draw_qq, (4.5, 4.2), 2),
    "density": _Kind(checks.draw_density, (5.5, 3.6), 2),
    "acf": _Kind(checks.draw_acf, (4.5, 3.0), 1, lambda _: 2),
    "spectrum": _Kind(checks.draw_spectrum, (5.5, 3.4), 2),
}


def plot(laws: GapLaws, kind: str, ax: Any, series: Any = None, **options: Any) -> Figure:
    if kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    offered = ["series", *list(inspect.signature(KINDS[kind].draw).parameters)[2:]]
    for name in options.keys() - set(offered):
        raise TypeError(f"a {kind!r} plot has no option {name!r}; it has {', '.join(offered)}")
    # Only the plots against time are on the user's scale.
    record, chosen = laws.assessment.record, KINDS[kind]
    transform = None if kind in ("series", "forecast") else record.options.transform
    container = laws.data.container
    positions = canvas.pick(container, series, list(laws.orders()))
    # Each series by itself, so that the others cost nothing.
    alone = [GapLaws(Assessment(record.one(position))) if container.shape else laws for position in positions]
    horizon = options.get("horizon", inspect.signature(timeline.draw_forecast).parameters["horizon"].default)
    exog = future_exog(laws, horizon, options["exog"]) if container.shape and options.get("exog") is not None else None
    each = max(map(chosen.panels, alone))
    axes = canvas.panels(ax, each * len(alone), 1 if chosen.stacked else each * chosen.columns, chosen.size)
    for row, (position, own) in enumerate(zip(positions, alone, strict=True)):
        chosen.draw(axes[row * each : (row + 1) * each], own, **options | ({"exog": exog[position]} if exog else {}))
        name = canvas.name_of(container, position)
        canvas.title(axes[row * each], f"{name} ({transform})" if name and transform else name or transform or "")
    return canvas.finish(axes, ax, len(positions), len(laws.data))
