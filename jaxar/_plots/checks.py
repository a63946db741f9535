"""Pictures that show whether a model fits one series, on the fitted (transformed) scale."""

import jax
import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from jaxar._models.family import Family
from jaxar._plots import canvas
from jaxar._plots.canvas import CYCLE, DATA, FAINT, MODEL
from jaxar._results.correlation import acf, pacf
from jaxar._results.posterior import Posterior
from jaxar._runtime.workers import Workers


def draw_trace(axes: list[Axes], posterior: Posterior, series: int) -> None:
    kinds = posterior.traces(series)
    for ax, (kind, trace) in zip(axes, kinds.items(), strict=False):
        for number, column in enumerate(trace.T):
            colour, label = CYCLE[number % len(CYCLE)], f"[{number}]" if 1 < trace.shape[1] <= 6 else None
            ax.plot(column, color=colour, marker="." * (len(trace) < 40), label=label)
            ax.axhline(column[-1], color=colour, linewidth=0.6, linestyle=":")
        ax.set(xlabel="iteration", ylabel=kind)
        canvas.whole_ticks(ax)
        canvas.legend(ax)
    for ax in axes[len(kinds) :]:
        ax.set_axis_off()


def draw_qq(axes: list[Axes], posterior: Posterior, series: int) -> None:
    """Draw the residuals' normal scores, which are standard normal under any family and after any gap."""
    (ax,), scores = axes, posterior.only([series]).residuals(True)[series]
    scores = np.sort(scores[~np.isnan(scores)])
    ranks = np.arange(1, len(scores) + 1)
    expected = ndtri((ranks - 0.5) / len(ranks))
    # The k-th of n uniform values has a beta law.
    lower, upper = (ndtri(betaincinv(ranks, ranks[::-1], tail)) for tail in (0.025, 0.975))
    ax.fill_between(expected, lower, upper, color=MODEL, alpha=0.17, linewidth=0, label="95% at each point")
    ax.plot(expected, expected, color=MODEL, linewidth=1, label="model")
    ax.plot(expected, scores, ".", color=DATA, markersize=4, label="residuals")
    ax.set(xlabel="normal quantile", ylabel="normal score of the residual")
    canvas.legend(ax, loc="upper left")


@jax.jit
def _densities(family: Family, innovations: jax.Array) -> jax.Array:
    return jax.numpy.exp(family.log_density(innovations)) * family.responsibilities(innovations).T


def draw_density(axes: list[Axes], posterior: Posterior, series: int) -> None:
    (ax,), (_, innovations, family, *_) = axes, posterior.marginal(series)
    innovations = innovations[~np.isnan(innovations)]
    if len(innovations) < 5:
        _excuse(ax, "Too few windows have no gap\nfor innovations to be seen.")
        return
    # Heavy tails would squeeze the bulk into one bar. What is cut off still counts in the heights.
    low, high = np.quantile(innovations, [0.05, 0.95])
    low, high = low - 0.7 * (high - low), high + 0.7 * (high - low)
    counts, bins = np.histogram(innovations, int(np.clip(1.5 * len(innovations) ** 0.5, 10, 80)), (low, high))
    beyond = len(innovations) - counts.sum()
    label = "innovations" + (f"\n({beyond:,} off the axis)" if beyond else "")
    ax.stairs(counts / len(innovations) / np.diff(bins), bins, fill=True, color=FAINT, label=label)
    grid = np.linspace(bins[0], bins[-1], 512)
    with Workers.of().settings():
        components = np.asarray(_densities(family, grid))
    ax.plot(grid, components.sum(0), color=MODEL, linewidth=1.8, label="model")
    for number, density in enumerate(components if len(components) > 1 else ()):
        ax.plot(grid, density, "--", color=CYCLE[1:][number % 5], linewidth=1.2, label=f"component {number}")
    ax.set(xlabel="innovation", ylabel="density")
    canvas.legend(ax)


def draw_acf(axes: list[Axes], posterior: Posterior, series: int, *, lags: int = 20) -> None:
    values, *_, correlations, _ = posterior.marginal(series)
    samples, theory = (acf(values, lags), pacf(values, lags)), correlations(lags) if correlations else (None, None)
    seen, steps = ~np.isnan(values), np.arange(1, lags + 1)
    pairs = np.array([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in steps])
    reach = ndtri(0.975) / np.sqrt(np.maximum(pairs, 1))
    names = "autocorrelation", "partial autocorrelation"
    for ax, name, sample, implied in zip(axes, names, samples, theory, strict=True):
        ax.fill_between(steps, -reach, reach, color=FAINT, alpha=0.4, linewidth=0, label="95% of white noise")
        ax.bar(steps, sample[1:], 0.35, color=DATA, label="sample")
        if implied is not None:
            ax.plot(steps, implied, "o", color=MODEL, markersize=4, label="model")
        ax.axhline(0, color=DATA, linewidth=0.6)
        ax.use_sticky_edges = False
        ax.set(xlabel="lag", ylabel=name)
        canvas.whole_ticks(ax)
    canvas.legend(axes[1], title=None if correlations else "The model is not stationary.")


def draw_spectrum(axes: list[Axes], posterior: Posterior, series: int) -> None:
    """Draw the sample's spectrum and the model's for a unit variance, since a t with nu <= 2 has none to scale by."""
    (ax,), (values, *_, spectrum) = axes, posterior.marginal(series)
    if spectrum is None:
        _excuse(ax, "The model is not stationary, so it has\nno spectrum. Fit the differences.")
        return
    frequencies = np.linspace(0, 0.5, 512)
    lags = int(np.clip(2 * np.count_nonzero(~np.isnan(values)) ** 0.5, 2, 200))
    # Parzen's window on the correlations of observed pairs. A periodogram would take gaps for noise.
    steps = np.arange(1, lags + 1)
    share = steps / (lags + 1)
    window = np.where(share < 0.5, 1 - 6 * share**2 * (1 - share), 2 * (1 - share) ** 3)
    tapered = window * np.nan_to_num(acf(values, lags)[1:])
    sample = 1 + 2 * np.cos(2 * np.pi * np.outer(frequencies, steps)) @ tapered
    implied = spectrum(frequencies)
    ax.plot(frequencies, np.where(sample > 0, sample, np.nan), color=DATA, linewidth=0.9, label="sample")
    ax.plot(frequencies, implied, color=MODEL, linewidth=1.8, label="model")
    ax.set(xlabel="cycles per step", ylabel="power / variance", yscale="log", xlim=(0, 0.5))
    # At least a decade, so that noise about a flat spectrum looks like noise.
    low, high = ax.get_ylim()
    ax.set_ylim(min(max(low, float(implied.min()) / 30), 0.3), max(high, 3.3))
    canvas.legend(ax)


def _excuse(ax: Axes, text: str) -> None:
    """Say why a panel is empty, since one series with nothing to show must not cost a batch its picture."""
    ax.text(0.5, 0.5, text, ha="center", va="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
