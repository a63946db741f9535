"""Fits of censored series, and all that follows from one."""

import json
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats

import jaxar
from jaxar import Censored, Status
from jaxar._cli.main import main
from jaxar._models.ar import flatten

DAYS = pd.date_range("2024-01-01", periods=150, name="day")


def lab(seed=0, nu=4.0):
    """With gaps, a floor that drops, a ceiling, a rounded stretch and a censored end."""
    full, y = oracles.simulate(seed, len(DAYS), 1.0, (0.75,), 0.5, nu, 0.06)
    time = np.arange(len(y))
    y[-3:], y[100:120] = 6, np.round(y[100:120])
    floor, step = np.where(time < 70, 3.7, 3.2), np.where((time >= 100) & (time < 120), 1, np.nan)
    y[0] = 4
    return full, Censored.ceiling(Censored.floor(Censored.rounded(pd.Series(y, DAYS, name="lead"), step), floor), 5.2)


@pytest.fixture(scope="module")
def fitted():
    y = lab()[1]
    return jaxar.fit(y), y.lower.to_numpy(), y.upper.to_numpy()


def test_the_estimate_is_the_peak_with_its_height_and_curvature(fitted):
    fit, lower, upper = fitted

    # Away from the peak a Hessian depends on its coordinates, so these are the estimator's.
    def coordinates(model):
        return np.r_[oracles.vector(model)[:2], np.log(model.innovations.sigma2), np.log1p(1 / model.innovations.nu)]

    def height(own):
        return oracles.censored_ar1(
            oracles.t_model(np.r_[own[:2], np.exp(own[2]), 1 / np.expm1(own[3])]), lower, upper, 60
        )[0]

    at, (*_, sigma2, nu) = coordinates(fit.model), oracles.vector(fit.model)
    gradient, hessian = oracles.derivatives(height, at, np.full(4, 1e-3))
    exact, peak = np.sqrt(np.diag(np.linalg.inv(-hessian))), at - np.linalg.solve(hessian, gradient)
    others = [coordinates(jaxar.fit(Censored(lower, upper), seed=seed).model) for seed in (1, 2, 3)]
    # With both tails cut off, the Monte Carlo error of nu is twice the tolerance of 0.05.
    assert np.abs((np.mean([at, *others], 0) - peak) / exact).max() < 4.5 * 0.1 / 2
    np.testing.assert_allclose(oracles.vector(fit.standard_errors()), exact * [1, 1, sigma2, nu * (nu + 1)], rtol=0.15)
    value, error = fit.log_likelihood(return_error=True)
    assert abs(value - oracles.censored_ar1(fit.model, lower, upper)[0]) < 4 * error < 0.2
    counts = fit.to_frame().iloc[0][["observed", "censored", "missing"]].tolist()
    assert counts == [(lower == upper).sum(), (lower < upper).sum(), np.isnan(lower).sum()]
    assert f"censored{counts[1]:>19}" in str(fit)


def test_fills_intervals_and_draws_have_the_exact_law(fitted):
    fit, lower, upper = fitted
    _, nodes, chances = oracles.censored_ar1(fit.model, lower, upper, 300)
    means = np.array([a @ b for a, b in zip(nodes, chances, strict=True)])
    spreads = np.sqrt([(a - mean) ** 2 @ b for a, b, mean in zip(nodes, chances, means, strict=True)])
    filled, (low, high), draws = fit.impute(), fit.interval(0.8), np.array(fit.sample(64))
    assert filled.index.equals(DAYS)
    assert filled.name == "lead"
    # 32 chains give at least 128 independent draws, of which 4.5 standard errors are 0.4.
    assert (np.abs(filled - means) <= 0.4 * spreads).all()
    oracles.assert_mean(draws, means)
    for limits, level in ((low, 0.1), (high, 0.9)):
        below = np.array(
            [np.interp(own, a, np.cumsum(b) - b / 2) for own, a, b in zip(limits, nodes, chances, strict=True)]
        )
        assert np.abs(below - level)[lower != upper].max() < 4.5 * np.sqrt(0.09 / 128)
        assert abs(np.mean(below[lower != upper]) - level) < 4.5 * np.sqrt(0.09 / 128 / 15)
    for values in (filled, low, high, draws):
        assert not np.any((np.asarray(values) < lower) | (np.asarray(values) > upper) | np.isnan(np.asarray(values)))


def test_a_forecast_from_a_censored_end(fitted):
    fit, *bounds = fitted
    _, nodes, chances = oracles.censored_ar1(fit.model, *(np.r_[own, [np.nan] * 3] for own in bounds), 300)
    means = [a @ b for a, b in zip(nodes[-3:], chances[-3:], strict=True)]
    forecast = fit.forecast(3)
    assert means[0] - (fit.model.intercept + fit.model.phi[0] * 5.2) > 0.3
    np.testing.assert_allclose(forecast.point, means, atol=0.06)
    oracles.assert_mean(np.array(forecast.paths(64)), means, resolves=0.8)
    following = fit.predict(pd.Series([">5.2", "4"], forecast.point.index[:2]))
    assert following.iloc[0] == pytest.approx(means[0], abs=0.1)
    _, nodes, chances = oracles.censored_ar1(fit.model, np.r_[bounds[0], 5.2], np.r_[bounds[1], np.inf], 300)
    assert following.iloc[1] == pytest.approx(fit.model.intercept + fit.model.phi[0] * nodes[-1] @ chances[-1], abs=0.1)


def test_residuals_outliers_and_plots(fitted):
    fit, lower, upper = fitted
    scores = fit.residuals(standardized=True)
    assert scores[1:].isna().tolist() == np.isnan(lower[1:]).tolist()
    assert stats.kstest(scores.dropna(), "norm").pvalue > 0.01
    assert fit.residuals()[np.isinf(upper - lower)].isna().all()
    # After an exact value, the chance of a reading under the floor is the family's own.
    time = np.flatnonzero((lower == upper)[:-1] & np.isinf(lower[1:]))
    chance = fit.model.innovations.cdf(upper[time + 1] - fit.model.intercept - fit.model.phi[0] * upper[time])
    np.testing.assert_allclose(fit.outliers(1e-4).probability.iloc[time + 1], np.minimum(2 * chance, 1), atol=0.05)
    (ax,) = fit.plot().axes
    marks = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(marks["below a limit"], upper[np.isinf(lower)])
    np.testing.assert_array_equal(marks["above a limit"], lower[np.isinf(upper)])
    np.testing.assert_array_equal(np.isnan(marks["observed"]), lower != upper)
    np.testing.assert_allclose(fit.decompose().sum(axis=1)[lower < upper], fit.impute()[lower < upper])


def test_a_saved_fit_keeps_its_bounds(fitted, tmp_path):
    fit, lower, upper = fitted
    fit.save(tmp_path / "fit.jaxar")
    pd.testing.assert_series_equal(jaxar.load(tmp_path / "fit.jaxar").impute(), fit.impute())
    kept = jaxar.load(Path(__file__).with_name("format2.jaxar"))
    assert kept.to_frame(inference=False).censored.item() == (lower < upper).sum()
    assert (np.abs(flatten(kept.model) - flatten(fit.model)) < 0.3 * flatten(fit.standard_errors())).all()


def test_a_batch_keeps_each_kind_of_series_apart():
    y = lab()[1]
    plain = pd.Series(lab()[0], DAYS)
    lower, upper = (
        pd.DataFrame({"a": own, "b": plain, "c": 0 * plain + end}) for own, end in ((y.lower, -np.inf), (y.upper, 1))
    )
    with pytest.warns(jaxar.FitWarning, match="'c': every value is censored"):
        fit = jaxar.fit(Censored(lower, upper))
    assert fit.status[2] == Status.ALL_CENSORED
    assert fit.model.phi[1] == pytest.approx(jaxar.fit(plain).model.phi, abs=1e-9)
    assert "Student-t AR(1) by SAEM" in repr(fit)
    assert fit.impute()["c"].isna().all()


def test_a_fit_does_not_stop_short_where_nearly_all_is_censored():
    full, y = oracles.simulate(1, 150, 0.0, (0.7,), 1.0, None, 0.0)
    y = Censored.floor(np.r_[3, y[1:]], np.quantile(full, 0.85))
    at = flatten(jaxar.fit(y, family="gaussian").model)

    def height(own):
        return oracles.censored_ar1(jaxar.AR(own[0], own[1:2], jaxar.Gaussian(own[2])), y.lower, y.upper, 70)[0]

    gradient, hessian = oracles.derivatives(height, at, np.full(3, 1e-3))
    assert (np.abs(np.linalg.solve(hessian, gradient)) < 4.5 * 0.05 * np.sqrt(np.diag(np.linalg.inv(-hessian)))).all()


def test_select_finds_the_order_through_the_censoring():
    y, _ = oracles.simulate(5, 400, 0.0, (1.1, -0.5), 1.0, None)
    choice = jaxar.select(Censored.floor(y, np.quantile(y, 0.4)), 2, min_order=1, family="gaussian")
    assert choice.order == 2
    assert choice.criterion == "BIC"
    assert (np.abs(choice.fit.model.phi - [1.1, -0.5]) < 0.2).all()


def test_auto_fills_within_the_bounds_and_beats_the_usual_substitutes(tmp_path):
    logs, seen = oracles.simulate(6, 300, 0.0, (0.8,), 0.6, None, 0.08)
    full, y = np.exp(logs), np.exp(seen)
    y[-2:], under = 0.1, np.r_[y[:-2], 0, 0] <= 0.6
    best = jaxar.auto(
        pd.Series(np.where(under, "<0.6", y.astype(object)), dtype=object).where(under | ~np.isnan(y)), seasons=None
    )
    filled, (low, high), draws = best.impute().to_numpy(), best.interval(0.9), np.array(best.sample(4))
    assert "of their logarithms, with t" in str(best).splitlines()[1]
    np.testing.assert_array_equal(filled[y > 0.6], y[y > 0.6])
    assert ((draws[:, under] > 0) & (draws[:, under] <= 0.6)).all()
    assert np.isfinite(filled).all()
    errors = [np.abs(own - full)[:-2][under[:-2]].mean() for own in (filled, 0.3, 0.6)]
    assert errors[0] < 0.9 * min(errors[1:])
    assert 0.8 < ((low < full) & (full < high))[under].mean() < 0.98
    assert best.forecast(2).point.iloc[0] < 0.55
    assert best.impute(statistic="mean")[under].between(0, 0.6).all()
    assert best.totals(300).iloc[0, :3].between(0.9 * filled.sum(), 1.1 * filled.sum()).all()
    best.save(tmp_path / "auto.jaxar")
    pd.testing.assert_series_equal(jaxar.load(tmp_path / "auto.jaxar").impute(), best.impute())


def test_a_sweep_shows_the_bias_of_the_shortcuts(tmp_path):
    estimators = [{"name": own, "family": "gaussian", "censored": own} for own in ("bounds", "limit", "gap")]
    config = {"replications": 8, "lengths": [500], "models": [{"name": "ar", "phi": [0.6], "sigma2": 1}]}
    config |= {"gaps": [{"kind": "none", "floor": -0.3}], "estimators": estimators}
    table = jaxar.sweep(config, tmp_path / "store").table.groupby("estimator")
    oracles.assert_mean(table.get_group("bounds")[["phi[0]", "sigma2"]], [0.6, 1], resolves=0.25)
    assert (table.sigma2.mean()[["limit", "gap"]] < 0.7).all()
    with pytest.raises(ValueError, match="takes no bounds"):
        jaxar.sweep(config | {"estimators": [{"family": "gaussian", "method": "exact"}]}, tmp_path / "other")


def test_the_commands_write_bounds_and_fill_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "simulate --length 150 --phi 0.7 --missing 0.05 -o {}".format
    assert main(line("whole.csv").split()) == main(line("in.csv --floor -0.5 --ceiling 2").split()) == 0
    assert main(["impute", "in.csv", "--edges", "-o", "out.csv"]) == 0
    whole, text, filled = (pd.read_csv(name, dtype=str).value for name in ("whole.csv", "in.csv", "out.csv"))
    under, over = whole.astype(float) <= -0.5, whole.astype(float) >= 2
    assert set(text[under]) == {"<-0.5"}
    assert set(text[over]) == {">2.0"}
    assert (filled.astype(float)[under] < -0.5).all()
    assert (filled.astype(float)[over] > 2).all()
    assert filled[~under & ~over & whole.notna()].equals(whole[~under & ~over].dropna())


def reference(shared, name, family):
    table = pd.read_csv(shared / f"censored/{name}.csv")
    return table, json.loads((shared / "censored/exact.json").read_text())[name][family]


def as_reported(model):
    own = flatten(model)
    return np.r_[model.mean(), own[2 : 2 + (model.beta is not None)], own[1], own[2 + (model.beta is not None) :]]


@pytest.mark.parametrize(
    ("name", "family"),
    [("phosphorus", "t"), ("phosphorus", "gaussian"), ("cloud_ceiling", "gaussian"), ("left_40pct", "t")],
)
def test_reference_fits(shared, name, family):
    table, exact = reference(shared, name, family)
    fits = [
        jaxar.fit(Censored(table.lower, table.upper), family=family, exog=table.get("x"), seed=seed)
        for seed in range(10)
    ]
    misses = (np.array([as_reported(fit.model) for fit in fits]) - exact["estimate"]) / exact["standard_errors"]
    assert np.median(np.abs(misses).max(1)) < 0.1
    kept = [own != "nu" or exact["estimate"][-1] <= 20 for own in exact["names"]]
    for fit in fits[:2]:
        slope = np.r_[1, fit.model.mean(), np.zeros(len(kept) - 2)] / (1 - fit.model.phi[0])
        errors = np.r_[np.sqrt(slope @ fit.covariance() @ slope), as_reported(fit.standard_errors())[1:]]
        np.testing.assert_allclose(errors[kept], np.array(exact["standard_errors"])[kept], rtol=0.15)
        assert fit.log_likelihood() == pytest.approx(exact["log_likelihood"], abs=0.2)


def test_a_laboratory_report_gives_the_reference_fit(shared, capsys):
    path, (_, exact) = shared / "censored/phosphorus_as_reported.csv", reference(shared, "phosphorus", "t")
    assert main(["fit", str(path), "--transform", "log", "--exog", "log_discharge", "--json"]) == 0
    (found,) = json.loads(capsys.readouterr().out)["series"]
    own = found["parameters"]
    estimate = [own["intercept"] / (1 - own["phi"][0]), *own["beta"], *own["phi"], own["sigma2"], own["nu"]]
    assert np.abs((np.array(estimate) - exact["estimate"]) / exact["standard_errors"]).max() < 0.2
    assert found["censored"] == 28
