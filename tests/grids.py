"""Exact laws of an AR(1) with a volatility or with noise, by filtering on a grid."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Exact(NamedTuple):
    log_densities: np.ndarray
    nodes: np.ndarray
    ahead: np.ndarray
    """The chance of each node at each time, given the earlier values."""
    smooth: np.ndarray
    """The same given all the values."""


def law_of(family):
    return stats.t(getattr(family, "nu", np.inf), scale=np.sqrt(family.sigma2))


def hidden_chain(nodes, first, moves, densities):
    ahead, totals, chances = [], [], first
    for density in densities:
        ahead.append(chances)
        totals.append(chances @ density)
        chances = chances * density / totals[-1] @ moves
    later, smooth = np.ones(len(nodes)), []
    for chances, density, total in zip(ahead[::-1], densities[::-1], totals[::-1], strict=True):
        smooth.append(chances * density * later / total)
        later = moves @ (density * later) / total
    return Exact(np.log(totals), nodes, np.array(ahead), np.array(smooth[::-1]))


def over_volatility(model, y):
    """The nodes are scales of the innovations. `y` may have gaps only at its end."""
    persistence, novelty = model.volatility.persistence, np.sqrt(model.volatility.sigma2)
    spread = novelty / np.sqrt(1 - persistence**2)
    levels, step = np.linspace(-8 * spread, 8 * spread, 161, retstep=True)
    innovations, swell = np.r_[np.nan, y[1:] - model.phi[0] * y[:-1] - model.intercept], np.exp(levels / 2)
    densities = np.nan_to_num(law_of(model.innovations).pdf(innovations[:, None] / swell) / swell, nan=1)
    moves = step * stats.norm.pdf(levels, persistence * levels[:, None], novelty)
    scales = np.sqrt(model.innovations.sigma2) * swell
    return hidden_chain(scales, step * stats.norm.pdf(levels, 0, spread), moves, densities)


def over_signal(model, y):
    """The nodes are values of the signal, whose first has a flat prior."""
    nodes, step = np.linspace(np.nanmedian(y) - 15, np.nanmedian(y) + 15, 401, retstep=True)
    moves = step * law_of(model.innovations).pdf(nodes - model.intercept - model.phi[0] * nodes[:, None])
    densities = np.nan_to_num(law_of(model.noise).pdf(y[:, None] - nodes), nan=1)
    return hidden_chain(nodes, np.full(len(nodes), step), moves, densities)


def quantile(nodes, chances, level):
    return np.array([np.interp(level, np.cumsum(row) - row / 2, nodes) for row in chances])


def slopes(function, at, steps):
    """Central differences along each row of `steps`, for a step of 1."""
    return np.array([(function(at + step) - function(at - step)) / 2 for step in steps])


def hessian(function, at, step=1e-3):
    steps = step * np.eye(len(at))
    return slopes(lambda point: slopes(function, point, steps), at, steps) / step**2
