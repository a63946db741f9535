import numpy as np
import pytest
from scipy import linalg, signal
from statsmodels.tsa.arima_process import arma_acovf


class Oracle:
    """Series and exact answers that are made without jaxar."""

    @staticmethod
    def simulate(seed, phi, length, missing=0.0, mean=0.0):
        random = np.random.default_rng(seed)
        y = mean + signal.lfilter([1], np.r_[1, -np.asarray(phi)], random.normal(size=length + 500))[500:]
        return np.where(random.random(length) < missing, np.nan, y)

    @staticmethod
    def pack(y, capacity):
        times = np.flatnonzero(~np.isnan(y))
        padding = (0, capacity - times.size)
        return np.pad(y[times], padding, constant_values=np.nan), np.pad(times, padding)

    @staticmethod
    def dense(intercept, phi, sigma2, values, times):
        """The log-likelihood, from the whole covariance matrix."""
        values, times = values[~np.isnan(values)], times[~np.isnan(values)]
        covariance = arma_acovf(np.r_[1, -np.asarray(phi)], [1], nobs=np.ptp(times) + 1, sigma2=sigma2)
        factor = np.linalg.cholesky(covariance[np.abs(times[:, None] - times)])
        errors = linalg.solve_triangular(factor, values - intercept / (1 - np.sum(phi)), lower=True)
        return -np.sum(errors**2 + np.log(2 * np.pi * np.diag(factor) ** 2)) / 2


@pytest.fixture(scope="session")
def oracle():
    return Oracle
