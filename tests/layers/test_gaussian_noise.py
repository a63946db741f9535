"""Gaussian innovations under Gaussian noise, where everything is exact."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxar
from jaxar import posterior
from jaxar._engines.layered.track import RowKinds
from jaxar._engines.packed import banded

KEY, LENGTH = jax.random.key(0), 20
TRUTH = jaxar.AR(0.4, [1.2, -0.4], jaxar.Gaussian(0.5), noise=jaxar.Gaussian(0.8))
WHOLE = np.array(jaxar.simulate(KEY, TRUTH, 230))
WHOLE[2:-2][np.random.default_rng(0).random(226) < 0.15] = np.nan
Y, NEW = WHOLE[:220], WHOLE[220:]


@jax.jit
def answers(model, y):
    return jaxar.log_likelihood(model, y), *posterior.moments(KEY, model, y)


@given(
    st.floats(-1.2, 1.2), st.floats(-0.5, 0.5), st.floats(1e-3, 10), st.sets(st.integers(3, LENGTH - 1), max_size=12)
)
def test_the_likelihood_and_the_fills_match_dense_algebra(first, third, noise, gaps):
    model = jaxar.AR(0.3, [first, third], jaxar.Gaussian(0.7), lags=[1, 3], noise=jaxar.Gaussian(noise))
    y = np.where(np.isin(np.arange(LENGTH), list(gaps)), np.nan, np.random.default_rng(1).normal(size=LENGTH))
    recursion = (np.eye(LENGTH) - first * np.eye(LENGTH, k=-1) - third * np.eye(LENGTH, k=-3))[3:]
    seen, values = ~np.isnan(y), np.nan_to_num(y)
    precision = recursion.T @ recursion / 0.7 + np.diag(seen / noise)
    mean = np.linalg.solve(precision, recursion.sum(0) * 0.3 / 0.7 + values / noise)
    height = (
        stats.norm.logpdf(recursion @ mean, 0.3, np.sqrt(0.7)).sum() - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    )
    height += stats.norm.logpdf(y, mean, np.sqrt(noise))[seen].sum()
    wanted = height, np.where(seen, y, mean), ~seen * (np.diag(np.linalg.inv(precision)) + noise)
    for found, exact in zip(answers(model, y), wanted, strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-7, atol=1e-8)


def test_anchors_give_the_same_law_under_any_passes(passes):
    rng = np.random.default_rng(0)
    phi, (precision, weights), (residuals, pull) = np.array([0.6, 0.3]), rng.random((2, 37)), rng.normal(size=(2, 37))
    weights[30:] = pull[30:] = weights[9:15] = 0
    kinds = RowKinds(np.arange(37) >= 2, np.ones(37, bool))

    def mean():
        factor, _ = banded.anchored(jnp.asarray(phi), kinds, precision, residuals, banded.Anchors(weights, pull))
        return banded.substitute(factor, factor.offset)

    recursion = np.eye(37) - kinds.scored[:, None] * (0.6 * np.eye(37, k=-1) + 0.3 * np.eye(37, k=-2))
    form = recursion.T * precision @ recursion + np.diag(weights)
    np.testing.assert_allclose(jax.jit(mean)(), np.linalg.solve(form, pull - recursion.T @ (precision * residuals)))


@pytest.fixture(scope="module")
def fit():
    return jaxar.fit(Y, 2, family="gaussian", noise="gaussian")


@pytest.fixture(scope="module")
def peer():
    """A flat prior is a very wide one, whose constant the first two values take away."""
    options = {"measurement_error": True, "enforce_stationarity": False, "loglikelihood_burn": 2}
    model = SARIMAX(Y, order=(2, 0, 0), trend="c", initialization="approximate_diffuse", **options)
    return model.fit([0.4, 1.2, -0.4, 0.8, 0.5], method="bfgs", gtol=1e-9, disp=False, cov_type="approx")


@pytest.mark.filterwarnings("ignore:Maximum Likelihood optimization")
def test_a_fit_agrees_with_sarimax(fit, peer):
    table, order = fit.to_frame().iloc[0], [0, 1, 2, 4, 3]
    assert fit.parameter_names == ("intercept", "phi[0]", "phi[1]", "sigma2", "noise.sigma2")
    assert (np.abs(table[list(fit.parameter_names)] - peer.params[order]) < 0.005 * peer.bse[order]).all()
    np.testing.assert_allclose(
        table[[f"se_{name}" for name in fit.parameter_names]].astype(float), peer.bse[order], 5e-3
    )
    assert fit.log_likelihood() == pytest.approx(peer.llf, abs=1e-3)

    signal, forecast = fit.signal(0.8), fit.forecast(3).to_frame()
    reach = stats.norm.ppf(0.9) * np.sqrt(peer.smoothed_state_cov[0, 0])
    np.testing.assert_allclose(signal, peer.smoothed_state[0] + np.outer([0, -1, 1], reach), atol=5e-3)
    np.testing.assert_allclose(fit.impute(), np.where(np.isnan(Y), signal.point, Y))
    np.testing.assert_allclose(forecast, peer.get_forecast(3).summary_frame().iloc[:, [0, 2, 3]], atol=5e-3)
    np.testing.assert_allclose(fit.impute(causal=True), np.where(np.isnan(Y), peer.fittedvalues, Y), atol=5e-3)
    later = peer.extend(NEW).get_prediction()
    np.testing.assert_allclose(fit.predict(NEW), later.predicted_mean, atol=5e-3)
    np.testing.assert_allclose(fit.predict(NEW, quantiles=[0.025, 0.975]), later.conf_int().T, atol=5e-3)


def test_a_saved_fit_keeps_its_noise(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxar")
    loaded = jaxar.load(tmp_path / "fit.jaxar")
    assert loaded.model.noise.sigma2 == fit.model.noise.sigma2
    assert str(loaded) == str(fit)
    assert "with Gaussian noise" in repr(loaded)


def test_the_theory_counts_both_layers():
    model = jaxar.AR(0.0, [0.5], jaxar.Gaussian(1.0), volatility=jaxar.Volatility(0.6, 0.32), noise=jaxar.Gaussian(2.0))
    signal = np.exp(0.25) / 0.75
    np.testing.assert_allclose(model.autocovariance(2), [signal + 2, signal / 2, signal / 4])
    np.testing.assert_allclose(model.autocorrelation(1), [1, signal / 2 / (signal + 2)])
    frequencies = np.arange(512) / 512
    assert model.spectrum(frequencies).mean() == pytest.approx(signal + 2)
    assert model.spectrum(frequencies, normalize=True).mean() == pytest.approx(1)
    drawn = np.asarray(jax.vmap(lambda key: jaxar.simulate(key, model, 2))(jax.random.split(KEY, 20_000)))
    products = drawn[:, :1] * drawn
    assert (np.abs(products.mean(0) - model.autocovariance(1)) < 4.5 * stats.sem(products)).all()
