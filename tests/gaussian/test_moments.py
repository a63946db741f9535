"""The estimators that work from pairs of observations: the ratio estimator, the ACF and the PACF."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from statsmodels.tsa import stattools
from statsmodels.tsa.arima_process import arma_acf

import jaxar
from jaxar._estimators import correlation
from jaxar._models.status import Status

PHI = np.array([0.9, -0.4])


class Found(NamedTuple):
    intercept: Any
    phi: Any
    sigma2: Any
    status: Any


def fit(y, order, **options):
    result = jaxar.ratio.run(y, order, **options)
    return Found(*jax.tree.leaves(result.model), result.status)


@jax.jit
def correlations(y):
    return correlation.acf(y, 4), correlation.pacf(y, 4)


def assert_mean_is(draws, expected):
    error = np.std(draws, axis=0, ddof=1) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(np.mean(draws, axis=0) - expected), 4 * error)


def padded(y):
    return np.pad(np.array(y, float), (0, 5000 - len(y)), constant_values=np.nan)


def test_the_ratio_estimator_is_consistent_with_gaps(oracle):
    fits = [fit(oracle.simulate(seed, PHI, 5000, 0.3, mean=4.0), 2) for seed in range(40)]
    assert all(found.status == Status.CONVERGED for found in fits)
    assert_mean_is([np.hstack(found[:3]) for found in fits], [2.0, *PHI, 1.0])


def test_the_size_of_an_outlier_does_not_matter(oracle):
    y = oracle.simulate(0, PHI, 5000, 0.1)
    large, huge = (fit(np.where(np.arange(5000) % 100, y, size), 2) for size in (1e6, 1e200))
    np.testing.assert_allclose(np.hstack(large), np.hstack(huge), atol=1e-5)


def test_the_ratio_estimator_follows_its_formula_in_float32(oracle):
    y = oracle.simulate(1, [0.6], 200, 0.2, mean=0.5)
    mean = np.nanmean(2 * y[1:] * y[:-1] / (y[1:] ** 2 + y[:-1] ** 2))
    found = fit(y.astype("f"), 1, intercept=False)
    assert {field.dtype for field in found[:3]} == {np.dtype("f")}
    assert found.intercept == 0
    assert found.phi[0] == pytest.approx(2 * mean / (1 + mean**2), rel=1e-5)


def test_the_ratio_estimator_at_order_zero_is_the_median_and_its_deviation():
    found = fit(np.array([1.0, 2.0, np.nan, 4.0, 9.0, 3.0]), 0)
    assert found.intercept == 3
    assert found.sigma2 == pytest.approx(1.4826**2, rel=1e-5)


@pytest.mark.parametrize(
    ("y", "status"),
    [
        ([], Status.ALL_MISSING),
        ([2] * 9, Status.CONSTANT),
        ([1, np.nan, 3, np.nan, 2, np.nan, 7, np.nan, 5], Status.TOO_SHORT),
        ([0] * 40 + [1, 3, 2], Status.TIES),
    ],
)
def test_the_ratio_estimator_says_why_it_fails(y, status):
    found = fit(padded(y), 2)
    assert found.status == status
    assert np.isnan(np.hstack(found[:3])).all()


def test_impossible_correlations_are_flagged_and_held_stationary():
    gap = [np.nan] * 2
    found = fit(padded([2, 3, *gap, -2, -3, *gap, 1, np.nan, -1]), 2)
    assert found.status == Status.NOT_CONVERGED
    assert np.abs(np.roots(np.r_[1, -found.phi])).max() < 1


def test_without_gaps_the_correlations_are_the_usual_ones(oracle):
    y = oracle.simulate(0, PHI, 80, mean=1e6)
    full, partial = correlations(padded(np.r_[np.nan, y]))
    np.testing.assert_allclose(full, stattools.acf(y, nlags=4), atol=1e-9)
    np.testing.assert_allclose(partial, stattools.pacf(y, nlags=4, method="ldb"), atol=1e-9)


def test_correlations_are_consistent_with_gaps(oracle):
    draws = np.array([correlations(oracle.simulate(seed, PHI, 5000, 0.5)) for seed in range(40)])
    truth = arma_acf(np.r_[1, -PHI], [1], lags=5)
    assert_mean_is(draws[..., 1:], [truth[1:], [truth[1], PHI[1], 0, 0]])


def test_gaps_add_little_noise_to_the_partial_correlations_of_a_persistent_series(oracle):
    def size(missing):
        partial = [correlations(oracle.simulate(seed, [0.95], 200, missing))[1][2:] for seed in range(100)]
        return np.sqrt(np.mean(np.square(partial)))

    # From each lag's own pairs it is over three times as large.
    assert size(0.1) < 1.5 * size(0)


@pytest.mark.parametrize("lags", [3, 64])
def test_partial_correlations_are_those_that_their_own_model_expects(oracle, lags):
    y = oracle.simulate(2, PHI, 300, 0.15)
    y[[0, -1]] = 1.0
    partial = np.asarray(correlation.pacf(y, lags))
    model = jaxar.AR.from_reflection_coefficients(0.0, partial[1:61], jaxar.Gaussian(1.0))
    gaps, series = np.isnan(y), np.nan_to_num(y - np.nanmean(y))
    operator = linalg.convolution_matrix(np.r_[1, -model.phi], 300)
    spread = np.zeros((300, 300))
    spread[np.ix_(gaps, gaps)] = np.linalg.inv(operator[:, gaps].T @ operator[:, gaps])
    series -= spread @ operator.T @ operator @ series
    variance = np.square(operator @ series).sum() / (~gaps).sum()
    covariances = [np.trace(np.outer(series, series) + variance * spread, lag) for lag in range(lags + 1)]
    np.testing.assert_allclose(partial, stattools.levinson_durbin(covariances, lags, isacov=True)[2], atol=1e-4)


def test_partial_correlations_have_the_derivative_of_finite_differences(oracle):
    y, move = oracle.simulate(3, PHI, 60, 0.2), np.random.default_rng(0).normal(size=60)
    slope = jax.grad(lambda y: correlation.pacf(y, 2)[2])(y) @ move
    ahead, behind = (correlation.pacf(y + step * move, 2)[2] for step in (0.02, -0.02))
    assert float(slope) == pytest.approx(float(ahead - behind) / 0.04, rel=0.01)


def test_a_lag_without_pairs_is_nan():
    full, partial = correlations(padded([1, 3, *[np.nan] * 2, 2, 7]))
    np.testing.assert_array_equal(np.isnan(full), [0, 0, 1, 0, 0])
    np.testing.assert_array_equal(np.isnan(partial), [0, 0, 1, 1, 1])


def test_a_constant_series_has_no_correlations():
    assert np.isnan(correlations(padded([0.1] * 30))).all()


@given(st.lists(st.one_of(st.just(np.nan), st.integers(-99, 99)), min_size=12, max_size=12))
def test_correlations_stay_within_one_in_float32(y):
    for values in correlations(np.array(y, "f")):
        assert values.dtype == np.float32
        assert not np.any(np.abs(values) > 1)
