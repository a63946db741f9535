import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal
from statsmodels.tsa.arima_process import arma_acovf, arma_pacf

from jaxar._models import theory

PHI = np.array([0.75, 0.25, -0.19])


def five(bound):
    return st.lists(st.floats(-bound, bound), min_size=5, max_size=5).map(np.array)


@given(five(0.95))
def test_reflection_coefficients_survive_the_round_trip(reflection):
    phi = jax.jit(theory.from_reflection)(reflection)
    assert phi[-1] == pytest.approx(reflection[-1])
    np.testing.assert_allclose(jax.jit(theory.to_reflection)(phi), reflection, atol=1e-8)


@given(five(0.9))
def test_stationarity_agrees_with_the_poles(phi):
    radius = np.abs(np.roots(np.r_[1, -phi])).max()
    assert abs(radius - 1) < 1e-9 or jax.jit(theory.is_stationary)(phi) == (radius < 1)


def test_roots_are_the_poles_largest_first():
    poles = theory.roots(PHI)
    np.testing.assert_allclose(np.poly(poles), np.r_[1, -PHI], atol=1e-12)
    assert np.all(np.diff(np.abs(poles)) <= 0)


@pytest.mark.parametrize("lags", [0, 2, 12])
def test_autocovariance_matches_statsmodels(lags):
    expected = arma_acovf(np.r_[1, -PHI], [1], nobs=lags + 1, sigma2=2.0)
    np.testing.assert_allclose(theory.autocovariance(PHI, 2.0, lags), expected, rtol=1e-12)


@pytest.mark.parametrize("phi", [[1.0], [0.7, 0.5], [0.0, -1.0]])
def test_autocovariance_is_nan_without_stationarity(phi):
    assert np.isnan(theory.autocovariance(np.array(phi), 1.0, 3)).all()


def test_levinson_durbin_recovers_the_model():
    phi, reflection, variance = theory.levinson_durbin(arma_acovf(np.r_[1, -PHI], [1], nobs=6, sigma2=2.0))
    np.testing.assert_allclose(phi, np.r_[PHI, 0, 0], atol=1e-12)
    np.testing.assert_allclose(reflection, arma_pacf(np.r_[1, -PHI], [1], lags=6)[1:], atol=1e-12)
    assert variance == pytest.approx(2.0)


def test_levinson_durbin_stops_at_the_edge_of_an_indefinite_sequence():
    _, reflection, variance = theory.levinson_durbin(np.array([1.0, 0.9, 0.0, 0.5]))
    np.testing.assert_array_equal(reflection, [0.9, -1, 0])
    assert variance == 0


def test_spectrum_matches_scipy_and_integrates_to_the_variance():
    frequencies = np.arange(-256, 256) / 512
    density = theory.spectrum(PHI, 2.0, frequencies)
    response = signal.freqz(1, np.r_[1, -PHI], worN=frequencies, fs=1)[1]
    np.testing.assert_allclose(density, 2 * np.abs(response) ** 2, rtol=1e-12)
    assert density.mean() == pytest.approx(theory.autocovariance(PHI, 2.0, 0).item(), rel=1e-12)


@pytest.mark.parametrize("phi", [[], [0.8], [0.7, 0.2, -0.1, 0.05]])
def test_model_error_is_the_excess_prediction_error(phi):
    polynomial = np.r_[1, -np.array(phi)]
    covariance = linalg.toeplitz(arma_acovf(np.r_[1, -PHI], [1], nobs=polynomial.size))
    expected = 100 * (polynomial @ covariance @ polynomial - 1)
    assert theory.model_error(np.array(phi), PHI, 100) == pytest.approx(expected)


@pytest.mark.parametrize("order", [0, 2])
def test_float32_stays_float32(order):
    def everything(phi):
        covariance = theory.autocovariance(phi, np.float64(2), order)
        return [
            theory.from_reflection(theory.to_reflection(phi)),
            *theory.levinson_durbin(covariance),
            jnp.abs(theory.roots(phi)),
            theory.spectrum(phi, 2.0, np.array([0.1])),
            theory.model_error(phi, phi / 2, 10),
        ]

    for single, double in zip(*(jax.jit(everything)(PHI[:order].astype(t) / 2) for t in "fd"), strict=True):
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, rtol=1e-5)


def test_order_zero_is_white_noise():
    nothing = np.zeros(0)
    assert theory.is_stationary(nothing)
    np.testing.assert_array_equal(theory.autocovariance(nothing, 2.0, 2), [2, 0, 0])
    assert theory.spectrum(nothing, 2.0, 0.3) == 2
