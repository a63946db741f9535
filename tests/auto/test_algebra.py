"""The quick estimators of `auto`, against dense linear algebra and least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from jaxar._auto import bands
from jaxar._auto.smoother import Coefficients, Smoother, Stack, straight
from jaxar._auto.vector import VectorCoefficients, VectorSmoother

SEEDS, SHARES = st.integers(0, 2**32 - 1), st.floats(0.02, 0.7)


def stack(values):
    design = np.broadcast_to(
        np.stack([np.ones(values.shape[1]), np.cos(np.arange(values.shape[1]))]), (2, 2, values.shape[1])
    )
    return Stack(values, design, np.arange(2), np.zeros(values.shape, int))


def conditional(matrix, residuals, missing):
    """The mean change in the missing values, and their covariance, where `matrix` times a change is standard noise."""
    covariance = np.linalg.inv(matrix[:, missing].T @ matrix[:, missing])
    return -covariance @ matrix[:, missing].T @ residuals, covariance


@pytest.mark.parametrize("lags", [(1,), (1, 2, 11, 12), (1, 60)], ids=str)
@given(SEEDS, SHARES)
def test_a_stack_matches_dense_conditioning(lags, seed, share):
    rng, length, span = np.random.default_rng(seed), 200, lags[-1]
    values, weights = rng.normal(size=(2, length)), rng.gamma(2, size=(2, length))
    values[:, span:][rng.random((2, length - span)) < share] = np.nan
    model = Coefficients(rng.uniform(-0.4, 0.4, (2, len(lags))), rng.normal(size=(2, 2)), np.array([0.5, 2.0]))
    smoother, start, means, covariances = Smoother(stack(values), lags), straight(values), [], []
    for row in range(2):
        matrix = np.eye(length) - sum(
            phi * np.eye(length, k=-lag) for phi, lag in zip(model.phi[row], lags, strict=True)
        )
        roots = np.sqrt(weights[row] / model.sigma2[row]) * (np.arange(length) >= span)
        residuals = roots * (matrix @ start[row] - model.gamma[row] @ smoother.stack.design[row])
        change, covariance = conditional(roots[:, None] * matrix, residuals, np.isnan(values[row]))
        means, covariances = [*means, *change], [*covariances, *np.diag(covariance)]
    factor = smoother.factor(model, weights)
    np.testing.assert_allclose(
        (smoother.centred(model, start, weights, factor) - start)[np.isnan(values)], means, atol=1e-6
    )
    np.testing.assert_allclose(bands.variances(factor), covariances, rtol=1e-6)
    np.testing.assert_allclose(np.square(bands.deviations(factor, np.eye(len(means)))).sum(1), covariances, rtol=1e-6)


@pytest.mark.parametrize("order", [1, 3])
@given(SEEDS, SHARES)
def test_a_vector_model_matches_dense_conditioning(order, seed, share):
    rng, length, size = np.random.default_rng(seed), 30, 3
    values, weights, root = rng.normal(size=(length, size)), rng.gamma(2, size=length), rng.normal(size=(size, 9))
    values[order:][rng.random((length - order, size)) < share] = np.nan
    model = VectorCoefficients(rng.uniform(-0.3, 0.3, (order, size, size)), rng.normal(size=(size, 1)), root @ root.T)
    matrix = np.eye(values.size) - sum(np.kron(np.eye(length, k=-lag), own) for lag, own in enumerate(model.phi, 1))
    whiten = np.kron(
        np.diag(np.sqrt(weights) * (np.arange(length) >= order)), np.linalg.inv(np.linalg.cholesky(model.scatter))
    )
    start, smoother = np.nan_to_num(values), VectorSmoother(values, np.ones((length, 1)), order)
    residuals = whiten @ (matrix @ start.ravel() - np.tile(model.gamma[:, 0], length))
    change, covariance = conditional(whiten @ matrix, residuals, np.isnan(values).ravel())
    factor = smoother.factor(model, weights)
    np.testing.assert_allclose(smoother.centred(model, start, weights, factor)[np.isnan(values)], change, atol=1e-6)
    np.testing.assert_allclose(bands.variances(factor), np.diag(covariance), rtol=1e-6)


def test_the_quick_fit_is_near_least_squares_on_the_whole_series_and_drops_what_does_not_help():
    rng, length = np.random.default_rng(0), 4000
    full = signal.lfilter([1], [1, -0.7], rng.normal(size=(2, length)) + 1)
    values = np.where(rng.random(full.shape) < 0.25, np.nan, full)
    model, _ = Smoother(stack(values), (1, 2)).fit(straight(values), 6, 0)
    # A quarter missing leaves over half of the information.
    error = np.sqrt(2 / length)
    np.testing.assert_allclose(model.phi, [[np.polyfit(own[:-1], own[1:], 1)[0], 0] for own in full], atol=3 * error)
    np.testing.assert_allclose(model.sigma2, 1, atol=4.5 * np.sqrt(2) * error)
