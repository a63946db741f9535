"""Independent answers: plain NumPy and SciPy, with none of jaxar's algebra."""

import functools
import itertools

import numpy as np
from scipy import signal, special, stats

import jaxar

legendre = functools.cache(special.roots_legendre)


def simulate(seed, shape, intercept=1.0, phi=(0.5,), sigma=0.1, nu=2.5, missing=0.1, keep=None):
    """Series with t innovations (Gaussian for nu=None), and the same with a share deleted at random."""
    rng = np.random.default_rng(seed)
    *batch, length = np.atleast_1d(shape)
    size = (*batch, length + 200)
    shocks = rng.standard_normal(size) if nu is None else rng.standard_t(nu, size)
    full = signal.lfilter([1], [1, *-np.array(phi)], intercept + sigma * shocks)[..., 200:]
    return full, delete(rng, full, missing, len(phi) if keep is None else keep)


def delete(rng, full, share, keep):
    """The first `keep` values and the last one stay."""
    ranks = rng.random(full[..., keep:-1].shape).argsort(-1)
    y = full.copy()
    y[..., keep:-1][ranks < round(share * full.shape[-1])] = np.nan
    return y


def innovations(intercept, phi, series):
    """From time p on, along the last axis."""
    return signal.lfilter([1, *-np.asarray(phi)], [1], series)[..., len(phi) :] - intercept


def dense_law(intercept, phi, variances, start):
    """The mean and covariance of a series given its first p values, with an innovation variance for each time."""
    order, length = len(phi), len(variances)
    operator = np.eye(length) - sum((value * np.eye(length, k=-lag - 1) for lag, value in enumerate(phi)), 0.0)
    operator[:order] = np.eye(length)[:order]
    response = np.linalg.inv(operator)
    drive = np.concatenate([start, np.full(length - order, intercept)])
    return response @ drive, response @ np.diag(np.where(np.arange(length) < order, 0, variances)) @ response.T


def condition(mean, covariance, y, order):
    """The law of the missing values given the observed ones, and the log density of the latter."""
    gaps = np.isnan(y)
    seen = ~gaps & (np.arange(len(y)) >= order)
    own, across = covariance[np.ix_(seen, seen)], covariance[np.ix_(gaps, seen)]
    gain = np.linalg.solve(own, across.T).T
    density = stats.multivariate_normal(mean[seen], own).logpdf(y[seen])
    return mean[gaps] + gain @ (y - mean)[seen], covariance[np.ix_(gaps, gaps)] - gain @ across.T, density


def log_density(family, values):
    if isinstance(family, jaxar.Gaussian):
        return stats.norm.logpdf(values, scale=np.sqrt(family.sigma2))
    if isinstance(family, jaxar.StudentT):
        return stats.t.logpdf(values, family.nu, scale=np.sqrt(family.sigma2))
    parts = zip(family.weights, family.loc, family.sigma2, family.nu, strict=True)
    return np.log(sum(weight * stats.t.pdf(values, nu, loc, np.sqrt(sigma2)) for weight, loc, sigma2, nu in parts))


def lone_gap(model, y, time, points=120):
    """Quadrature nodes for one missing value with no other within p steps, and the log of each one's mass."""
    order = len(model.phi)
    around = np.nan_to_num(y[time - order : time + order + 1])
    base, slopes = (innovations(model.intercept, model.phi, around), np.array([1, *-model.phi])[: len(around) - order])
    # Each window makes a peak. Panels run between the peaks, with nodes crowded towards both ends.
    centres = np.ravel(getattr(model.innovations, "loc", 0.0))[:, None]
    peaks = np.unique((centres - base)[:, slopes != 0] / slopes[slopes != 0])
    scale = np.sqrt(np.min(model.innovations.sigma2))
    reaches = np.concatenate([[1e9 * scale], np.diff(peaks) / 2, [1e9 * scale]])
    unit, masses = legendre(points)
    nodes, weights = [], []
    for index, peak in enumerate(peaks):
        for sign, reach in ((-1, reaches[index]), (1, reaches[index + 1])):
            top = np.arcsinh(reach / scale)
            nodes.append(peak + sign * scale * np.sinh(top * (unit + 1) / 2))
            weights.append(masses * top / 2 * scale * np.cosh(top * (unit + 1) / 2))
    nodes = np.concatenate(nodes)
    return nodes, log_density(model.innovations, base + nodes[:, None] * slopes).sum(1) + np.log(
        np.concatenate(weights)
    )


def lone_gap_likelihood(model, y):
    """The exact log-likelihood of a series whose gaps are single values more than p apart."""
    order = len(model.phi)
    windows = np.lib.stride_tricks.sliding_window_view(y, order + 1)
    known = windows[:, -1] - windows[:, :-1] @ model.phi[::-1] - model.intercept
    gaps = sum(np.logaddexp.reduce(lone_gap(model, y, time)[1]) for time in np.flatnonzero(np.isnan(y)))
    return log_density(model.innovations, known[~np.isnan(known)]).sum() + gaps


def t_model(vector):
    return jaxar.AR(vector[0], vector[1:-2], jaxar.StudentT(*vector[-2:]))


def vector(model):
    """The parameters of a t model or of a batch of them, along the last axis."""
    family = model.innovations
    ends = [np.asarray(part)[..., None] for part in (model.intercept, family.sigma2, family.nu)]
    return np.concatenate([ends[0], np.asarray(model.phi), *ends[1:]], axis=-1)


def derivatives(function, at, steps):
    """The gradient and Hessian, by central differences."""
    moves = np.diag(steps)
    gradient = np.array([function(at + move) - function(at - move) for move in moves]) / (2 * steps)
    hessian = np.empty((len(at), len(at)))
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        corners = sum(a * b * function(at + a * moves[i] + b * moves[j]) for a in (1, -1) for b in (1, -1))
        hessian[i, j] = hessian[j, i] = corners / (4 * steps[i] * steps[j])
    return gradient, hessian


def assert_mean(draws, expected, sigmas=4.5, resolves=np.inf):
    """The mean of independent draws along the first axis is within so many of its standard errors.

    Wild draws would widen that tolerance, so it must itself be under `resolves`.
    """
    draws = np.asarray(draws, float)
    error = draws.std(0, ddof=1) / np.sqrt(len(draws))
    assert (sigmas * error < resolves).all(), error
    miss = np.abs(draws.mean(0) - expected)
    assert (miss <= sigmas * error + 1e-9 * (1 + np.abs(expected))).all(), (draws.mean(0), expected, error)


def censored_ar1(model, lower, upper, points=100):
    """By quadrature, for an AR(1) from an exact value: the log-likelihood, and each value's nodes and chances."""
    (phi,), scale, (unit, masses) = model.phi, np.sqrt(model.innovations.sigma2), legendre(points)
    centre, grids = model.intercept / (1 - phi), []
    for low, high in zip(np.nan_to_num(lower, nan=-np.inf), np.nan_to_num(upper, nan=np.inf), strict=True):
        ends = np.arcsinh((np.clip([low, high], centre - 300 * scale, centre + 300 * scale) - centre) / (3 * scale))
        angles = ends[0] + (unit + 1) / 2 * np.ptp(ends)
        spread = centre + 3 * scale * np.sinh(angles), masses * np.ptp(ends) / 2 * 3 * scale * np.cosh(angles)
        grids.append((np.array([low]), np.ones(1)) if low == high else spread)
    steps = [
        np.exp(log_density(model.innovations, now - phi * before[:, None] - model.intercept)) * weights
        for (before, _), (now, weights) in itertools.pairwise(grids)
    ]
    forwards, backwards, total = [np.ones(1)], [np.ones(len(grids[-1][0]))], 0.0
    for step, mirrored in zip(steps, steps[::-1], strict=True):
        ahead, behind = forwards[-1] @ step, mirrored @ backwards[-1]
        total += np.log(ahead.sum())
        forwards.append(ahead / ahead.sum())
        backwards.append(behind / behind.sum())
    chances = [a * b / (a @ b) for a, b in zip(forwards, backwards[::-1], strict=True)]
    return total, [nodes for nodes, _ in grids], chances
