"""Vector series and their dense Gaussian algebra, made without jaxar's estimators."""

import numpy as np
from scipy import stats

import jaxar

PHI = np.array([[[0.5, 0.2, 0], [-0.2, 0.4, 0.1], [0.1, 0, 0.6]], [[0.1, 0, 0.1], [0, 0.2, 0], [-0.1, 0.1, 0.1]]])
SCATTER = np.array([[1, 0.7, -0.3], [0.7, 2, 0.2], [-0.3, 0.2, 0.5]])


def model_of(nu, lags=(1, 2)):
    return jaxar.VAR([1.0, -0.5, 0.2], PHI, jaxar.Multivariate(SCATTER, nu), lags=lags)


def simulated(seed, nu, length, share=0.1):
    """The whole system, and a copy without some cells and two rows."""
    rng = np.random.default_rng(seed)
    rows = rng.multivariate_normal(np.zeros(3), SCATTER, length + 50)
    rows = rows / (np.sqrt(rng.chisquare(nu, (length + 50, 1)) / nu) if nu else 1) + model_of(nu).intercept
    for time in range(2, len(rows)):
        rows[time] += PHI[0] @ rows[time - 1] + PHI[1] @ rows[time - 2]
    gaps = rng.random((3, length)) < share
    gaps[:, 20:22], gaps[:, :2], gaps[0, -1] = True, False, False
    return rows[50:].T.copy(), np.where(gaps, np.nan, rows[50:].T)


def _law(model, y):
    """The mean and covariance of the cells after the longest lag, by time and then by series."""
    (size, length), span = y.shape, model.lags[-1]
    matrix = np.eye(y.size) - sum(
        np.kron(np.eye(length, k=-lag), own) for lag, own in zip(model.lags, model.phi, strict=True)
    )
    first, inverse = size * span, np.linalg.inv(matrix[size * span :, size * span :])
    mean = inverse @ (np.tile(model.intercept, length - span) - matrix[first:, :first] @ y.T.ravel()[:first])
    return y.T.ravel()[first:], mean, inverse @ np.kron(np.eye(length - span), model.innovations.scatter) @ inverse.T


def dense_likelihood(model, y):
    values, mean, covariance = _law(model, y)
    seen = ~np.isnan(values)
    return stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(values[seen])


def conditioned(model, y):
    """The filled system, the standard deviation of each cell, and the covariance of the missing ones."""
    values, mean, covariance = _law(model, y)
    gaps, filled, spread = np.isnan(values), y.T.copy(), np.zeros(y.T.shape)
    gain = np.linalg.solve(covariance[np.ix_(~gaps, ~gaps)], covariance[np.ix_(~gaps, gaps)]).T
    rest = covariance[np.ix_(gaps, gaps)] - gain @ covariance[np.ix_(~gaps, gaps)]
    filled[np.isnan(y.T)], spread[np.isnan(y.T)] = mean[gaps] + gain @ (values - mean)[~gaps], np.sqrt(np.diag(rest))
    return filled.T, spread.T, rest
