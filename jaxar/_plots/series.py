"""Series against time: filled gaps with their bands, outliers, and the forecast's fan."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxar._data.data import MAX_LENGTH, Data
from jaxar._models.checks import count, tails
from jaxar._plots import canvas
from jaxar._plots.canvas import DATA, FILLED, MODEL, SHOCK, SPIKE
from jaxar._results.ahead import Ahead
from jaxar._results.outliers import Findings
from jaxar._results.posterior import Posterior

SIZE = (9.0, 3.2)


def draw_series(
    axes: list[Axes],
    posterior: Posterior,
    positions: list[int],
    *,
    level: float = 0.95,
    edges: bool = False,
    max_gap: Any = None,
    outliers: bool | float = False,
    horizon: int | None = None,
    history: int | None = None,
    parameter_uncertainty: bool = False,
    exog: Any = None,
) -> None:
    data, forecast = posterior.data, None if horizon is None else posterior.ahead(horizon, parameter_uncertainty, exog)
    # A fan must not hang in the air after a trailing gap.
    edges = edges or (forecast is not None and any(np.isnan(data.dense(series)[-1]) for series in positions))
    filled, chance = (
        posterior.summary(tails(level), edges, max_gap, parameter_uncertainty),
        0.01 if outliers is True else outliers,
    )
    found = posterior.outliers(chance) if chance else None
    for ax, series in zip(axes, positions, strict=True):
        marks = found and partial(_outliers, data, found, chance, series)
        _filled(ax, data, series, filled[series], level, forecast, history, marks)


def draw_hidden(layer: str, axes: list[Axes], posterior: Posterior, series: int, *, level: float = 0.9) -> None:
    """Draw the "signal" among the values, or the "volatility" by itself."""
    (ax,), values = axes, posterior.data.dense(series)
    point, lower, upper = posterior.only([series]).hidden(layer, tails(level))[series]
    times = canvas.time_axis(ax, posterior.data.container.labels(series, len(values)))
    ax.fill_between(times, lower, upper, color=MODEL, alpha=0.25, linewidth=0)
    ax.plot(times, point, color=MODEL, linewidth=1.2, label=f"{layer}, {100 * level:g}% band")
    if layer == "signal":
        ax.plot(times, values, ".", color=DATA, markersize=2.5, label="observed")
    else:
        ax.set(ylim=(0, None), ylabel="scale of the innovations")
    ax.margins(x=0.01)
    canvas.legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)


def _filled(
    ax: Axes,
    data: Data,
    series: int,
    filled: np.ndarray,
    level: float,
    forecast: Ahead | None,
    history: int | None,
    marks: Any,
) -> None:
    """Draw one series. `filled` has its fill, and the limits of that fill's interval."""
    values = data.exact(series)
    start = 0 if history is None else max(len(values) - count("history", history, 1, MAX_LENGTH), 0)
    index = data.container.labels(series, len(values))[start:]
    if forecast is not None:
        index = index.append(forecast.index(series))
    past, future = np.split(canvas.time_axis(ax, index), [len(values) - start])
    _observed(ax, past, values[start:], label="observed")
    _gaps(ax, past, values[start:], filled[:, start:], level)
    if series in data.bounds:
        _limits(ax, past, data.bounds[series][start:])
    if marks:
        marks(ax, past, start)
    if forecast is not None:
        _fan(ax, np.r_[past[-1:], future], filled[:, -1], forecast, series, level)
    ax.margins(x=0.01)
    canvas.legend(ax, loc="lower right", bbox_to_anchor=(1, 1), ncols=6, borderaxespad=0, columnspacing=1)


def draw_gap(ax: Axes, data: Data, series: int, filled: np.ndarray, level: float, rows: slice) -> None:
    """Draw these rows of one series. `filled` has its fill, and the limits of that fill's interval."""
    values = data.exact(series)
    times = canvas.time_axis(ax, data.container.labels(series, len(values))[rows].rename(None))
    _observed(ax, times, values[rows])
    _gaps(ax, times, values[rows], filled[:, rows], level)
    ax.margins(x=0.01)


def draw_forecast(
    axes: list[Axes],
    posterior: Posterior,
    positions: list[int],
    *,
    horizon: int = 20,
    history: int | None = None,
    level: float = 0.95,
    edges: bool = False,
    parameter_uncertainty: bool = False,
    exog: Any = None,
) -> None:
    options = {"level": level, "edges": edges, "parameter_uncertainty": parameter_uncertainty, "exog": exog}
    draw_series(
        axes,
        posterior,
        positions,
        horizon=horizon,
        history=max(100, 4 * horizon) if history is None else history,
        **options,
    )


def draw_decomposition(axes: list[Axes], posterior: Posterior, series: int) -> None:
    frame = posterior.parts(series)
    for ax, (name, part) in zip(axes, frame.items(), strict=False):
        _observed(ax, canvas.time_axis(ax, frame.index), part.to_numpy())
        ax.set(ylabel=name)
        ax.margins(x=0.01)


def plot_table(frame: pd.DataFrame) -> Figure:
    """Draw a table's first few columns as they are, with no model."""
    shown = frame.columns[: canvas.MOST_SERIES]
    axes = canvas.panels(None, len(shown), 1, SIZE)
    for ax, name in zip(axes, shown, strict=True):
        _observed(ax, canvas.time_axis(ax, frame.index), frame[name].to_numpy())
        canvas.title(ax, str(name))
        ax.margins(x=0.01)
    return canvas.finish(axes, None, len(shown), frame.shape[1])


def _beside(mask: np.ndarray) -> np.ndarray:
    padded = np.pad(mask, 1)
    return padded[:-2] | padded[2:]


def _observed(ax: Axes, times: np.ndarray, values: np.ndarray, label: str | None = None) -> None:
    ax.plot(times, values, color=DATA, linewidth=0.9, label=label, zorder=3)
    # A line has no way to show a value between two gaps.
    alone = ~np.isnan(values) & ~_beside(~np.isnan(values))
    ax.plot(times[alone], values[alone], ".", color=DATA, markersize=3, zorder=3)


def _gaps(ax: Axes, times: np.ndarray, values: np.ndarray, filled: np.ndarray, level: float) -> None:
    gaps = np.isnan(values) & ~np.isnan(filled[0])
    if not gaps.any():
        return
    # With the observed value on either side, so that the line and the band join the data.
    mean, lower, upper = np.where(gaps | _beside(gaps), filled, np.nan)
    ax.fill_between(times, lower, upper, color=FILLED, alpha=0.25, linewidth=0)
    ax.plot(times, mean, color=FILLED, linewidth=1.1, label=f"filled, {100 * level:g}% band")


def _limits(ax: Axes, times: np.ndarray, bounds: np.ndarray) -> None:
    """Mark the censored values. A triangle at a limit points to where the value lies."""
    (lower, upper), style = bounds.T, {"color": DATA, "markersize": 4, "markerfacecolor": "none", "zorder": 4}
    for label, marked, at, marker in (("below", np.isinf(lower), upper, "v"), ("above", np.isinf(upper), lower, "^")):
        if marked.any():
            ax.plot(times[marked], at[marked], marker, label=f"{label} a limit", markeredgewidth=0.7, **style)
    if (closed := np.isfinite(bounds).all(1) & (lower < upper)).any():
        ax.vlines(times[closed], lower[closed], upper[closed], DATA, linewidth=0.7, label="within bounds", zorder=2)


def _outliers(data: Data, found: Findings, level: float, series: int, ax: Axes, times: np.ndarray, start: int) -> None:
    values, (chances, _, spikes, shocks) = data.dense(series)[start:], (finding[series][start:] for finding in found)
    unclear = (chances < level) & ~spikes & ~shocks
    for label, marked, marker, colour in (
        ("spike", spikes, "o", SPIKE),
        ("shock", shocks, "s", SHOCK),
        ("unclear", unclear, "D", "#888888"),
    ):
        if marked.any():
            style = {"facecolors": "none", "edgecolors": colour, "linewidths": 1.5, "zorder": 4}
            ax.scatter(times[marked], values[marked], 36, marker=marker, label=label, **style)


def _fan(ax: Axes, times: np.ndarray, last: np.ndarray, forecast: Ahead, series: int, level: float) -> None:
    """Draw the forecast's bands. `last` holds the mean and the limits of the value that they start from."""
    levels = [inner for inner in (0.5, 0.8) if inner < level] + [level]
    limits = forecast.quantiles([tail for band in levels for tail in tails(band)])[series].reshape(len(levels), 2, -1)
    for coverage, (lower, upper) in zip(levels, limits, strict=True):
        low, high = last[1:] if coverage == level else last[[0, 0]]
        ax.fill_between(times, np.r_[low, lower], np.r_[high, upper], color=MODEL, alpha=0.17, linewidth=0)
    label = f"forecast, {'/'.join(f'{100 * band:g}' for band in levels)}%"
    ax.plot(times, np.r_[last[0], forecast.point[series]], color=MODEL, linewidth=1.4, label=label)
