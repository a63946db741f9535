"""Fits with covariates, seasons and skipped lags, and all that follows from one."""

import json
import warnings
from pathlib import Path

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, signal, stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxar
from jaxar._cli.main import main
from jaxar._models.ar import every_lag, flatten

LAGS, PHI, LENGTH = [1, 12, 13], [0.7, 0.5, -0.35], 240
POLYNOMIAL = np.r_[1, -every_lag(jaxar.AR(0.0, PHI, jaxar.Gaussian(1.0), lags=LAGS))]
MONTHS = pd.date_range("2000-01-01", periods=LENGTH + 12, freq="MS", name="month")
OPTIONS = {"lags": LAGS, "trend": 1, "seasons": {"1Y": 1}}


def simulate(seed, nu, *batch):
    """The whole series and 12 later values, the series with gaps, and the design."""
    rng, time = np.random.default_rng(seed), np.arange(LENGTH + 12)
    design = np.c_[rng.normal(size=len(time)), time, np.sin(time * np.pi / 6), np.cos(time * np.pi / 6)]
    shocks = rng.normal(size=(*batch, 600)) if nu is None else rng.standard_t(nu, (*batch, 600))
    full = signal.lfilter([1], POLYNOMIAL, 1 + shocks)[..., -len(time) :] + design @ [2, 0.05, 3, -1]
    y = oracles.delete(rng, full[..., :LENGTH], 0.12, 13)
    y[..., 100:115] = np.nan
    return full, y, design


def labelled(y, design):
    return pd.Series(y, MONTHS[:LENGTH], name="sales"), pd.DataFrame({"price": design[:, 0]}, MONTHS)


@pytest.fixture(scope="module")
def gaussian():
    full, y, design = simulate(0, None)
    series, exog = labelled(y, design)
    return jaxar.fit(series, family="gaussian", exog=exog, **OPTIONS), full, y, design, exog


@pytest.fixture(scope="module")
def heavy():
    full, y, design = simulate(1, 3)
    series, exog = labelled(y, design)
    return jaxar.fit(series, exog=exog, **OPTIONS), full, y, design, exog


def dense_law(model, y, design):
    """That of the missing values, and the log density of the others."""
    u, phi = y - design[: len(y)] @ model.beta, every_lag(model)
    prior = oracles.dense_law(model.intercept, phi, np.full(len(y), model.innovations.sigma2), u[: len(phi)])
    mean, covariance, density = oracles.condition(*prior, u, len(phi))
    return mean + (design[: len(y)] @ model.beta)[np.isnan(y)], covariance, density


def test_reference_estimates_with_a_covariate(shared):
    exact = json.loads((shared / "censored/exact.json").read_text())["covariate_gaps"]["t"]
    table = pd.read_csv(shared / "censored/covariate_gaps.csv")
    fits = [jaxar.fit(table.lower.where(table.lower == table.upper), exog=table.x, seed=seed) for seed in range(10)]
    found = np.array([[fit.model.mean(), *flatten(fit.model)[[2, 1, 3, 4]]] for fit in fits])
    assert np.median(np.abs((found - exact["estimate"]) / exact["standard_errors"]).max(1)) < 0.1
    for fit in fits[:3]:
        slope = np.r_[1, fit.model.mean(), 0, 0, 0] / (1 - fit.model.phi[0])
        errors = np.r_[np.sqrt(slope @ fit.covariance() @ slope), flatten(fit.standard_errors())[[2, 1, 3, 4]]]
        np.testing.assert_allclose(errors, exact["standard_errors"], rtol=0.1)
    assert fits[0].log_likelihood() == pytest.approx(exact["log_likelihood"], abs=0.15)


@pytest.mark.parametrize("intercept", [True, False])
def test_gaussian_fits_agree_with_sarimax(intercept):
    _, y, design = simulate(2, None)
    fit = jaxar.fit(y, 2, family="gaussian", exog=design[:LENGTH, :1], trend=1, seasons={12: 1}, intercept=intercept)
    peer = SARIMAX(y, np.c_[np.ones((LENGTH, int(intercept))), design[:LENGTH]], (2, 0, 0))
    with warnings.catch_warnings(action="ignore"):
        # Its own optimisers stop short of the peak, for want of a scale.
        rough = peer.fit(disp=0, maxiter=500)
        peak = optimize.minimize(lambda z: -peer.loglike(rough.params + z * rough.bse), 0 * rough.bse, jac="3-point")
        theirs = peer.smooth(rough.params + peak.x * rough.bse, cov_type="approx")
    model, errors = fit.model, fit.standard_errors()
    ours = np.r_[[model.mean()] * intercept, model.beta, model.phi, model.innovations.sigma2]
    assert (np.abs(ours - theirs.params) < 0.01 * theirs.bse).all()
    np.testing.assert_allclose(np.r_[errors.beta, errors.phi], theirs.bse[intercept:-1], rtol=0.01)
    assert (fit.log_likelihood(), fit.aic()) == pytest.approx((theirs.llf, theirs.aic), abs=1e-4)
    later = theirs.get_forecast(12, exog=np.c_[np.ones((12, int(intercept))), design[LENGTH:]])
    forecast = fit.forecast(12, exog=design[LENGTH:, 0])
    np.testing.assert_allclose(
        np.c_[forecast.point, *forecast.interval()], np.c_[later.predicted_mean, later.conf_int()], atol=0.01
    )


def test_a_gaussian_fit_with_skipped_lags_is_the_dense_peak(gaussian):
    fit, _, y, design, _ = gaussian

    def height(own):
        return dense_law(jaxar.AR(own[0], own[1:4], jaxar.Gaussian(own[8]), lags=LAGS, beta=own[4:8]), y, design)[2]

    estimate, errors = flatten(fit.model), flatten(fit.standard_errors())
    gradient, hessian = oracles.derivatives(height, estimate, 0.01 * errors)
    assert (np.abs(np.linalg.solve(hessian, gradient)) < 0.01 * errors).all()
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.005)
    assert fit.bic() == pytest.approx(9 * np.log(np.isfinite(y[13:]).sum()) - 2 * height(estimate))
    assert fit.parameter_names[1:8] == (
        "phi[lag 1]",
        "phi[lag 12]",
        "phi[lag 13]",
        "beta[price]",
        "beta[trend]",
        "beta[sin(1Y, 1)]",
        "beta[cos(1Y, 1)]",
    )
    assert "beta[price]" in str(fit)
    assert "se_beta[price]" in fit.to_frame()


def test_gaussian_fills_draws_and_forecasts_are_dense_conditioning(gaussian):
    fit, _, y, design, exog = gaussian
    mean, covariance, _ = dense_law(fit.model, y, design)
    gaps, reach = np.isnan(y), stats.norm.ppf(0.95) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(
        np.array([fit.impute(), *fit.interval(0.9)])[:, gaps], [mean, mean - reach, mean + reach], atol=1e-6
    )
    draws = np.array(fit.sample(400))[:, gaps] - mean
    oracles.assert_mean(draws[:, 1:] * draws[:, :-1], np.diag(covariance, 1))
    mean, covariance, _ = dense_law(fit.model, np.r_[y, np.full(12, np.nan)], design)
    frame = fit.forecast(12, exog=exog).to_frame(0.9)
    assert frame.index.equals(MONTHS[LENGTH:])
    upper = mean + stats.norm.ppf(0.95) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(frame[["forecast", "upper"]].T, [mean[-12:], upper[-12:]], atol=1e-5)


def test_gaussian_residuals_and_predictions_are_dense_conditioning(gaussian):
    fit, full, y, design, exog = gaussian
    whole, scores = np.r_[y, full[LENGTH:]], fit.residuals(standardized=True)
    predicted = np.r_[y - fit.residuals(), fit.predict(pd.Series(full[LENGTH:], MONTHS[LENGTH:]), exog=exog)]
    assert scores[:13].isna().all()
    for time in [*np.flatnonzero(np.isfinite(y))[[50, 90, 95, 100]], LENGTH, LENGTH + 5]:
        mean, covariance, _ = dense_law(fit.model, np.r_[whole[:time], np.nan], design)
        assert predicted[time] == pytest.approx(mean[-1], abs=1e-5)
        assert time >= LENGTH or scores.iloc[time] == pytest.approx((y[time] - mean[-1]) / covariance[-1, -1] ** 0.5)


def test_a_t_fit_with_skipped_lags_is_the_peak_of_the_quadrature_likelihood():
    full, _, design = simulate(3, 3)
    y, x = full[:LENGTH] - design[:LENGTH, 1:] @ [0.05, 3, -1], design[:LENGTH, 0]
    y[20:-20:15] = np.nan
    fit = jaxar.fit(y, lags=LAGS, exog=x)

    def height(own):
        phi = every_lag(jaxar.AR(0.0, own[1:4], jaxar.Gaussian(1.0), lags=LAGS))
        return oracles.lone_gap_likelihood(jaxar.AR(own[0], phi, jaxar.StudentT(*own[5:])), y - own[4] * x)

    estimate, errors = flatten(fit.model), flatten(fit.standard_errors())
    gradient, hessian = oracles.derivatives(height, estimate, 0.02 * errors)
    assert (np.abs(np.linalg.solve(hessian, gradient)) < 0.25 * errors).all()
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.1)


def test_t_intervals_cover_even_among_the_first_values():
    full, y, design = simulate(4, 4, 24)
    y[:, [0, 1, 5, 6, 9]] = np.nan
    fit = jaxar.fit(y, exog=design[:LENGTH], lags=LAGS)
    assert fit.converged.all()
    oracles.assert_mean(fit.model.beta, [2, 0.05, 3, -1], resolves=np.array([0.1, 0.02, 0.8, 0.8]))
    lower, upper = fit.interval(0.8, edges=True)
    inside, gaps = (lower < full[:, :LENGTH]) & (full[:, :LENGTH] < upper), np.isnan(y)
    oracles.assert_mean((inside & gaps).sum(1) / gaps.sum(1), 0.8, resolves=0.12)
    assert inside[:, [0, 1, 5, 6, 9]].mean() > 0.8 - 4.5 * (0.16 / 60) ** 0.5


def test_the_parts_sum_to_the_series(heavy):
    fit, _, y, design, _ = heavy
    parts = fit.decompose()
    assert list(parts) == ["trend", "season 1Y", "covariates", "rest"]
    np.testing.assert_allclose(parts.sum(axis=1, skipna=False), y)
    np.testing.assert_allclose(parts["season 1Y"], design[:LENGTH, 2:] @ fit.model.beta[2:], atol=1e-9)
    assert (parts.rest.mean(), *np.diff(parts.trend)[:1]) == pytest.approx((0, fit.model.beta[1]), abs=1e-9)


def test_a_spike_is_found_and_its_echo_a_season_later_is_not(heavy):
    _, full, _, design, exog = heavy
    y = np.where(np.arange(LENGTH) % 40 == 25, np.nan, full[:LENGTH]) + 40 * (np.arange(LENGTH) == 150)
    fit = jaxar.fit(labelled(y, design)[0], exog=exog, **OPTIONS)
    found = fit.outliers(0.001)
    assert np.flatnonzero(found.spike).tolist() == [150]
    assert found.probability.iloc[162] > 0.001
    assert found.to_frame().expected.iloc[0] == pytest.approx(full[150], abs=6)
    assert fit.without_spikes(0.001).impute().iloc[150] == pytest.approx(full[150], abs=6)


def test_the_uncertainty_of_beta_widens_a_forecast_far_from_the_data():
    _, y, design = simulate(2, None)
    fit, far = (
        jaxar.fit(y, 2, family="gaussian", exog=design[:LENGTH, :1], trend=1, seasons={12: 1}),
        np.array([1000.0]),
    )
    paths = fit.forecast(1, exog=far, parameter_uncertainty=True).paths(256)[:, 0]
    oracles.assert_mean((paths - fit.forecast(1, exog=far).point) ** 2, (1000 * fit.standard_errors().beta[0]) ** 2)


def test_a_covariate_that_is_needed_later_is_named(heavy):
    fit, _, y, design, exog = heavy
    with pytest.raises(ValueError, match="covariates 'price'"):
        fit.forecast(3)
    with pytest.raises(ValueError, match="lacks the covariate 'price'"):
        fit.forecast(3, exog=exog.rename(columns={"price": "cost"}))
    with pytest.raises(ValueError, match="'price' has no finite value at 2021-01-01"):
        fit.forecast(13, exog=exog)
    holed = jaxar.fit(labelled(y, design)[0], exog=exog[:LENGTH][~np.isnan(y)], **OPTIONS)
    np.testing.assert_array_equal(flatten(holed.model), flatten(fit.model))
    with pytest.raises(ValueError, match=r"cannot fill.*'price'"):
        holed.impute()


def test_one_bad_covariate_harms_no_other_series():
    _, y, design = simulate(5, None, 4)
    exog, options = np.tile(design[:LENGTH, :2], (4, 1, 1)), {"family": "gaussian", "seasons": 12}
    sound = jaxar.fit(y, exog=exog, **options)
    exog[1, :, 0], exog[2, 0, 1] = 7, np.nan
    with pytest.warns(jaxar.FitWarning, match="(?s)'x1' has no finite value.*'x0' is constant"):
        fit = jaxar.fit(y, exog=exog, **options)
    assert fit.status.tolist() == [0, jaxar.Status.COLLINEAR, jaxar.Status.COVARIATE_MISSING, 0]
    np.testing.assert_allclose(fit.impute()[[0, 3]], sound.impute()[[0, 3]])
    alone = jaxar.fit(y[3], exog=exog[3], **options)
    assert (fit.aic()[3], fit[3].standard_errors().beta[0]) == pytest.approx(
        (alone.aic(), alone.standard_errors().beta[0])
    )


def test_a_model_of_differences_fills_with_the_sum_of_its_covariates():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(LENGTH + 1))
    full = np.cumsum(5 * x + 0.01 * rng.normal(size=LENGTH + 1))
    y = np.where((np.arange(LENGTH) % 30 > 20) & (np.arange(LENGTH) < 220), np.nan, full[:-1])
    fit = jaxar.fit(y, family="gaussian", lags=[1, 6], exog=x[:-1], transform="diff")
    np.testing.assert_allclose(np.r_[fit.impute(), fit.forecast(1, exog=x[-1:]).point], full, atol=0.1)


def test_square_roots_keep_fills_from_being_negative():
    y = np.square(np.maximum(oracles.simulate(0, 200, intercept=0.4, sigma=1, nu=None)[1], 0))
    fit, roots = (jaxar.fit(own, family="gaussian", transform=how) for own, how in ((y, "sqrt"), (np.sqrt(y), None)))
    np.testing.assert_allclose(fit.interval(), np.square(np.maximum(roots.interval(), 0)), atol=1e-12)
    assert np.nanmin(roots.interval()) < 0


def test_a_mixture_in_float32():
    family = jaxar.StudentTMixture([0.4, 0.6], [-3.0, 3.0], [0.5, 0.5], [8.0, 8.0])
    truth = jaxar.AR(0.0, [0.5, 0.3], family, lags=[1, 12], beta=[4.0, -2.0])
    y = oracles.delete(
        np.random.default_rng(0), np.array(jaxar.simulate(jax.random.key(0), truth, 500, seasons={12: 1})), 0.05, 12
    )
    fit = jaxar.fit(1e5 + y, family="t-mixture", lags=[1, 12], seasons={12: 1}, dtype="float32")
    errors = fit.standard_errors()
    assert (
        np.abs(np.r_[fit.model.phi - truth.phi, fit.model.beta - truth.beta]) < 4 * np.r_[errors.phi, errors.beta]
    ).all()
    assert errors.phi.max() < 0.02
    assert np.nanmean(fit.responsibilities()[0]) == pytest.approx(fit.model.innovations.weights[0], abs=0.01)


def test_select_takes_the_lags_in_order(gaussian):
    _, _, y, design, _ = gaussian
    choice = jaxar.select(y, family="gaussian", lags=[*LAGS, 14], min_order=3, exog=design[:LENGTH], criterion="bic")
    assert choice.fit.model.lags == tuple(LAGS)
    assert (choice.table.parameters.tolist(), set(choice.table.observations)) == ([9, 10], {np.isfinite(y[14:]).sum()})
    choice = jaxar.select(y, 2, family="gaussian", exog=design[:LENGTH])
    chosen = choice.table[choice.table.chosen].iloc[0]
    assert (chosen.log_likelihood, chosen.parameters) == pytest.approx((choice.fit.log_likelihood(), choice.order + 6))


@pytest.mark.parametrize("kind", ["forecast", "decomposition", "trace", "density", "spectrum"])
def test_plots(gaussian, kind):
    fit, *_, exog = gaussian
    figure = fit.plot(kind, **({"exog": exog, "horizon": 12} if kind == "forecast" else {}))
    assert len(figure.axes) == {"decomposition": 4, "trace": 4}.get(kind, 1)
    if kind == "forecast":
        np.testing.assert_allclose(figure.axes[0].lines[-1].get_ydata()[1:], fit.forecast(12, exog=exog).point)


def test_a_saved_fit_keeps_its_terms(gaussian, tmp_path):
    fit, *_, exog = gaussian
    fit.save(tmp_path / "fit.jaxar")
    for path in (tmp_path / "fit.jaxar", Path(__file__).with_name("format2.jaxar")):
        loaded = jaxar.load(path)
        assert (loaded.parameter_names, loaded.model.lags) == (fit.parameter_names, tuple(LAGS))
        pd.testing.assert_frame_equal(loaded.decompose(), fit.decompose(), atol=0.01)
        pd.testing.assert_series_equal(
            loaded.forecast(12, exog=exog).point, fit.forecast(12, exog=exog).point, atol=0.01
        )


@pytest.mark.parametrize("long", [False, True])
def test_the_flags(gaussian, tmp_path, monkeypatch, capsys, long):
    fit, _, y, design, exog = gaussian
    monkeypatch.chdir(tmp_path)
    tables = {"data.csv": exog[:LENGTH].assign(sales=y), "future.csv": exog[LENGTH:]}
    for name, table in tables.items():
        (pd.concat({"a": table, "b": table}, names=["store"]) if long else table).to_csv(name)
    flags = [
        "data.csv",
        "--family",
        "gaussian",
        "--lags",
        "1,12,13",
        "--exog",
        "price",
        "--trend",
        "1",
        "--seasons",
        "1Y:1",
    ]
    flags += ["--id", "store", "--column", "b"] * long
    assert main(["fit", *flags, "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["series"]
    assert (found["lags"], found["terms"][:2]) == (LAGS, ["price", "trend"])
    np.testing.assert_allclose(found["parameters"]["beta"], fit.model.beta)
    assert main(["impute", *flags, "--level", "0.9", "-o", "filled.csv"]) == 0
    filled = pd.read_csv("filled.csv")[-LENGTH:]
    np.testing.assert_allclose(filled[["price", "sales"]], np.c_[design[:LENGTH, 0], fit.impute()], rtol=1e-6)
    assert "price_lower" not in filled
    assert main(["forecast", *flags]) == 2
    assert "--future" in capsys.readouterr().err
    assert main(["forecast", *flags, "--future", "future.csv", "-o", "ahead.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("ahead.csv").forecast, fit.forecast(10, exog=exog).point)


def test_the_command_simulates_seasons(tmp_path):
    flags = [
        "simulate",
        "--lags",
        "1,4",
        "--phi",
        "0,0",
        "--sigma2",
        "1e-20",
        "--trend",
        "1",
        "--seasons",
        "4:2",
        "--beta",
        "1,10,0,100",
        "--length",
        "4",
    ]
    assert main([*flags, "-o", str(tmp_path / "y.csv")]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "y.csv").value, [100, -89, 102, -107], atol=1e-6)


def test_a_sweep_recovers_beta():
    terms = {"exog": 1, "seasons": {"12": 1}}
    model = {"phi": [0.5, 0.3], "lags": [1, 12], "sigma2": 1, "beta": [2, 1, -1], **terms}
    estimators = [{"name": "skipping", "family": "gaussian", "lags": [1, 12], **terms}, {"family": "gaussian", **terms}]
    config = {
        "replications": 16,
        "lengths": 400,
        "gaps": {"kind": "random", "fraction": 0.1},
        "measures": "prediction_error",
    }
    summary = jaxar.sweep(config | {"models": model, "estimators": estimators}).summary
    rows = summary[summary.quantity.str.startswith("beta") | (summary.quantity == "phi[1]")]
    assert rows.truth.tolist() == [0.3, 2, 1, -1, 2, 1, -1]
    assert (rows.bias.abs() < 5.3 * rows.se).all()
    assert rows.se.max() < 0.1
    skipping, short = summary[summary.quantity == "prediction_error"]["mean"]
    assert 0.9 < skipping < short
