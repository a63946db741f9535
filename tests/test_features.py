"""Each feature that the slow tests study, once, against something independent and on as few shapes as serve."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import jaxar
from jaxar._cli.main import main
from jaxar._models.ar import flatten

RNG = np.random.default_rng(0)
WHOLE = 10 + signal.lfilter([1], [1, -0.6], RNG.standard_t(4, 300))
Y = np.where((np.arange(300) % 11 == 5), np.nan, WHOLE)


def t_peak(y):
    def cost(values):
        return -stats.t.logpdf(y[1:] - values[0] - values[1] * y[:-1], values[3], scale=values[2] ** 0.5).sum()

    return optimize.minimize(cost, [4, 0.6, 1, 4], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})


def test_a_t_fit_is_the_peak_of_scipys_likelihood():
    fit, peak = jaxar.fit(WHOLE), t_peak(WHOLE)
    assert np.abs((flatten(fit.model) - peak.x) / flatten(fit.standard_errors())).max() < 0.01
    assert fit.log_likelihood() == pytest.approx(-peak.fun, abs=1e-3)


def test_the_exact_gaussian_fit_and_its_order_are_those_of_statsmodels():
    from statsmodels.tsa.arima.model import ARIMA

    choice, peers = (
        jaxar.select(Y, 2, family="gaussian", criterion="bic"),
        [ARIMA(Y, order=(p, 0, 0)).fit() for p in range(3)],
    )
    assert choice.order == np.argmin([peer.bic for peer in peers]) == 1
    np.testing.assert_allclose(choice.fit.model.phi, peers[1].arparams, atol=1e-3)


def test_covariates_and_skipped_lags_reach_least_squares():
    x = np.sin(np.arange(300.0))[:, None]
    y = WHOLE + 2 * x[:, 0]

    def errors(values):
        rest = y - values[3] * x[:, 0]
        return rest[12:] - values[0] - values[1] * rest[11:-1] - values[2] * rest[:-12]

    model = jaxar.fit(y, lags=[1, 12], exog=x, family="gaussian", method="em").model
    np.testing.assert_allclose(flatten(model)[:4], optimize.least_squares(errors, [4, 0.6, 0, 2]).x, atol=2e-3)


def test_censored_noise_has_scipys_estimate_and_is_filled_within_its_limit():
    y = np.random.default_rng(1).normal(size=300)
    fit = jaxar.fit(jaxar.Censored.floor(y, -0.5), 0, family="gaussian")
    centre, scale = stats.norm.fit(stats.CensoredData.left_censored(np.maximum(y, -0.5), y <= -0.5))
    # SAEM stops at a Monte Carlo error of 0.05 standard errors.
    assert abs(fit.model.intercept - centre) < 4 * 0.05 * 1.2 * scale / len(y) ** 0.5
    assert (fit.impute()[y <= -0.5] < -0.5).all()


def test_a_mixture_finds_two_humps():
    rng = np.random.default_rng(2)
    high = rng.random(300) < 0.3
    mixture = jaxar.fit(8 * high + rng.normal(size=300), 0, family="t-mixture").model.innovations
    np.testing.assert_allclose(mixture.weights[np.argsort(mixture.loc)], [1 - high.mean(), high.mean()], atol=0.01)


def test_the_gradient_of_a_pure_estimate_is_that_of_least_squares():
    def slope(y):
        now, before = y[1:] - y[1:].mean(), y[:-1] - y[:-1].mean()
        return now @ before / (before @ before)

    y = WHOLE[:40]
    found = jax.jit(jax.grad(lambda y: jaxar.em.run(y).model.phi[0]))(y)
    np.testing.assert_allclose(found, jax.jit(jax.grad(slope))(y), atol=1e-6)


def test_a_sweep_simulates_fits_and_recovers_its_truth():
    models = {"family": "gaussian", "phi": [0.5], "sigma2": 1}
    config = {"replications": 16, "lengths": 400, "models": models, "gaps": {"kind": "random", "fraction": 0.1}}
    phi = jaxar.sweep(config | {"estimators": {"family": "gaussian", "method": "em"}}).table["phi[0]"]
    assert abs(phi.mean() - 0.5) < 4 * phi.sem() + 2.5 / 400


def test_the_commands_and_the_imputer_give_what_the_library_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"time": range(len(Y)), "y": Y}).to_csv("in.csv", index=False)
    fit = jaxar.fit(Y)
    assert main(["fit", "in.csv", "--save", "fit.jaxar", "-o", "fit.csv"]) == 0
    assert pd.read_csv("fit.csv")["phi[0]"][0] == pytest.approx(fit.model.phi[0])
    assert main(["impute", "fit.jaxar", "-o", "filled.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("filled.csv")["value"], fit.impute(), rtol=1e-6)
    assert main(["outliers", "fit.jaxar", "-o", "outliers.csv"]) == 0
    assert pd.read_csv("outliers.csv")["time"].tolist() == fit.outliers().to_frame().index.tolist()
    np.testing.assert_allclose(jaxar.sklearn.ARImputer().fit_transform(Y[:, None])[:, 0], fit.impute(), rtol=1e-6)
