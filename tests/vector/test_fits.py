import json
import pickle
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import stats
from systems import PHI, SCATTER, conditioned, dense_likelihood, model_of, simulated

import jaxar
from jaxar._cli.main import main
from jaxar._models.ar import flatten
from jaxar._models.var import VectorSpec

DAYS = pd.date_range("2024-01-01", periods=60, name="day")
Y = simulated(5, None, 60)[1]
TABLE = pd.DataFrame(Y.T, DAYS, ["a", "b", "c"])


@pytest.fixture(scope="module")
def gaussian():
    return jaxar.fit_var(TABLE, 2, family="gaussian")


def test_a_gaussian_fit_is_the_dense_peak_with_its_errors(gaussian):
    spec, estimate = VectorSpec.of(3, 2, "gaussian"), flatten(gaussian.model)
    errors = flatten(gaussian.standard_errors())
    score, hessian = oracles.derivatives(lambda own: dense_likelihood(spec.model(own), Y), estimate, 0.01 * errors)
    assert np.abs(np.linalg.solve(hessian, score) / errors).max() < 0.01
    np.testing.assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.01)
    assert gaussian.log_likelihood() == pytest.approx(dense_likelihood(gaussian.model, Y))
    assert gaussian.bic() == pytest.approx(27 * np.log(56) - 2 * gaussian.log_likelihood())
    assert f"{gaussian.model.phi[1, 0, 2]:.5g}" in next(
        own for own in str(gaussian).splitlines() if "phi[1, a, c]" in own
    )


def test_fills_intervals_draws_forecasts_and_residuals_are_the_dense_ones(gaussian):
    filled, spread, _ = conditioned(gaussian.model, np.pad(Y, ((0, 0), (0, 4)), constant_values=np.nan))
    np.testing.assert_allclose(gaussian.impute(edges=True).T, filled[:, :60], atol=1e-8)
    forecast, upper = gaussian.forecast(4), filled + stats.norm.ppf(0.95) * spread
    np.testing.assert_allclose(
        np.c_[gaussian.interval(0.9, edges=True)[1].T, forecast.interval(0.9)[1].T], upper, atol=1e-8
    )
    np.testing.assert_allclose(forecast.point.T, filled[:, 60:], atol=1e-8)
    assert forecast.point.index[0] == pd.Timestamp("2024-03-01")
    draws = (np.stack(gaussian.sample(400, edges=True)) - filled.T[:60])[:, np.isnan(Y.T)]
    oracles.assert_mean(draws[:, :, None] * draws[:, None], conditioned(gaussian.model, Y)[2], sigmas=5.5)
    before = conditioned(gaussian.model, np.where(np.arange(23) < 22, Y[:, :23], np.nan))[0][:, 22]
    np.testing.assert_allclose(gaussian.residuals().iloc[22], Y[:, 22] - before, atol=1e-8)


def test_one_series_equals_fit():
    x = np.random.default_rng(0).normal(size=200)
    y = oracles.simulate(0, 200, sigma=1, nu=4, keep=2)[1] + 2 * x
    alone, joint = jaxar.fit(y, exog=x), jaxar.fit_var(y[None], exog=x)
    errors = flatten(alone.standard_errors())
    assert np.abs((flatten(joint.model) - flatten(alone.model)) / errors).max() < 4.5 * 0.05 * 2**0.5
    np.testing.assert_allclose(flatten(joint.standard_errors()), errors, rtol=0.1)
    assert joint.log_likelihood() == pytest.approx(alone.log_likelihood(), abs=0.3)


def test_the_fit_of_imputefin(shared):
    known = json.loads((shared / "vector/var_t_imputefin.json").read_text())
    theirs = jaxar.VAR(known["intercept"], known["phi"], jaxar.Multivariate(known["scatter"], known["nu"]))
    fit = jaxar.fit_var(pd.read_csv(shared / "vector/var_t.csv", index_col=0), 2)
    assert np.abs((flatten(fit.model) - flatten(theirs)) / flatten(fit.standard_errors())).max() < 0.3


def test_t_intervals_cover_in_a_batch_whose_series_start_late():
    full, y = np.stack([simulated(seed, 4.0, 256) for seed in range(13)], 1)
    y[:, 2, :30], y[0, 1] = np.nan, 1
    with pytest.warns(jaxar.FitWarning, match=r"1 of 13 systems.*constant.*\(0, 1\)"):
        fit = jaxar.fit_var(y, 2)
    assert fit.converged.tolist() == [False] + [True] * 12
    lower, upper = (flatten(own)[1:] for own in fit.confidence_intervals(0.9))
    oracles.assert_mean(
        ((lower < flatten(model_of(4.0))) & (flatten(model_of(4.0)) < upper)).mean(1), 0.9, resolves=0.15
    )
    (lower, upper), gaps = fit.interval(0.9, edges=True), np.isnan(y[1:])
    inside = ((lower < full) & (full < upper))[1:] & gaps
    oracles.assert_mean(inside.sum((1, 2)) / gaps.sum((1, 2)), 0.9, resolves=0.1)


def test_terms_and_skipped_lags_on_log_returns():
    x = np.random.default_rng(1).normal(size=(3, 62))
    returns = 0.01 * (simulated(6, None, 62)[0] + [[2], [0], [-1]] * x[0] + np.sin(np.arange(62) * np.pi / 3))
    prices = np.exp(returns.cumsum(1))[:, :60]
    prices[1, 30] = np.nan
    fit = jaxar.fit_var(prices, lags=[1, 3], family="gaussian", exog=x[0, :60], seasons={6: 1}, transform="log-return")
    design = np.c_[x[0], np.sin(np.arange(62) * np.pi / 3), np.cos(np.arange(62) * np.pi / 3)]
    model, rest = fit.model, returns - fit.model.beta @ design.T
    steps = np.diff(np.log(prices)) - (model.beta @ design.T)[:, 1:60]
    assert fit.log_likelihood() == pytest.approx(dense_likelihood(model, steps))
    np.testing.assert_allclose(model.beta[:, 0], [0.02, 0, -0.01], atol=0.006)
    step = model.intercept + model.phi[0] @ rest[:, 59] + model.phi[1] @ rest[:, 57] + model.beta @ design[60]
    np.testing.assert_allclose(fit.forecast(2, exog=x[0, 60:]).point[:, 0], prices[:, 59] * np.exp(step))
    assert fit.impute()[1, 30] == pytest.approx(np.exp(returns[1, :31].sum()), rel=0.05)


def test_select_finds_the_order_and_scores_the_same_rows():
    y = simulated(7, None, 256)[1]
    choice = jaxar.select_var(y, 2, family="gaussian")
    assert (choice.order, choice.fit.model.order, choice.table.parameters.tolist()) == (1, 1, [9, 18, 27])
    assert choice.table.log_likelihood.is_monotonic_increasing
    assert choice.table.log_likelihood[1] == pytest.approx(dense_likelihood(choice.fit.model, y[:, 1:]), abs=0.2)


BAD = {
    r"follows exactly.*'a' and series 'c'": TABLE.assign(c=2 * TABLE.a),
    "no row in common.*'a' and series 'b'": TABLE.assign(a=TABLE.a[:30], b=TABLE.b[30:]),
    "too few.*'a' has 6 values": TABLE.assign(a=TABLE.a.dropna()[:6]),
}


@pytest.mark.parametrize("words", BAD)
def test_what_cannot_be_fitted_is_named_and_shrinkage_fits_it(words):
    with pytest.raises(ValueError, match=words):
        jaxar.fit_var(BAD[words], 2, family="gaussian")
    fit = jaxar.fit_var(BAD[words], 2, family="gaussian", shrinkage=3)
    assert fit.converged
    assert np.isfinite(flatten(fit.model)).all()


def test_more_series_than_rows_and_bad_columns():
    wide = np.random.default_rng(2).standard_t(5, (20, 12))
    fit = jaxar.fit_var(wide, shrinkage=20)
    assert fit.converged
    assert np.abs(fit.model.roots()).max() < 1
    for column, words in ((np.nan, "'c' has 0 values"), ("x", "text.*'c'")):
        with pytest.raises(ValueError, match=words):
            jaxar.fit_var(TABLE.assign(c=column), 2, family="gaussian")
    with pytest.raises(ValueError, match="same rows"):
        jaxar.fit_var([Y[0], Y[1]])


def test_a_spike_is_blamed_on_its_own_series():
    y = simulated(2, 5.0, 200)[1]
    y[:, 99:103] = simulated(2, 5.0, 200)[0][:, 99:103]
    y[1, 100] += 40
    found = jaxar.fit_var(y, 2).outliers(0.001)
    assert (
        np.argwhere(found.probability[:, 95:105] < 0.001).tolist()
        == np.argwhere(found.spike[:, 95:105]).tolist()
        == [[1, 5]]
    )


def test_it_can_be_saved_pickled_and_drawn(gaussian, tmp_path):
    gaussian.save(tmp_path / "fit.jaxar")
    for other in (
        jaxar.load(tmp_path / "fit.jaxar"),
        jaxar.load(Path(__file__).with_name("format2.jaxar")),
        pickle.loads(pickle.dumps(gaussian)),
    ):
        assert other.parameter_names == gaussian.parameter_names
        pd.testing.assert_frame_equal(other.impute(), gaussian.impute(), atol=0.01)
    (ax,) = gaussian.plot(series="b", horizon=4, outliers=True).axes
    np.testing.assert_allclose(ax.lines[-1].get_ydata()[1:], gaussian.forecast(4).point.b)


def test_the_flag(gaussian, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("in.csv")
    assert (
        main(["fit", "in.csv", "--joint", "--order", "2", "--family", "gaussian", "--json", "--save", "fit.jaxar"]) == 0
    )
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["parameters"]["phi"], gaussian.model.phi, atol=1e-8)
    assert (
        main(["impute", "in.csv", "--joint", "--order", "2", "--family", "gaussian", "--level", "0.9", "-o", "out.csv"])
        == 0
    )
    np.testing.assert_allclose(
        pd.read_csv("out.csv")[["b", "b_upper"]], np.c_[gaussian.impute().b, gaussian.interval(0.9)[1].b], atol=1e-6
    )
    assert main(["forecast", "fit.jaxar", "--horizon", "4", "-o", "ahead.csv", "--plot", "ahead.png"]) == 0
    np.testing.assert_allclose(pd.read_csv("ahead.csv").forecast, gaussian.forecast(4).to_frame().forecast, atol=1e-6)
    assert main(["outliers", "fit.jaxar", "--level", "0.2", "-o", "odd.csv"]) == 0
    assert len(pd.read_csv("odd.csv")) == len(gaussian.outliers(0.2).to_frame())
    assert (
        main(["select", "in.csv", "--joint", "--min-order", "2", "--max-order", "2", "--family", "gaussian", "--json"])
        == 0
    )
    assert json.loads(capsys.readouterr().out)["candidates"][0]["criterion"] == pytest.approx(gaussian.bic())
    assert main(["fit", "in.csv", "--joint", "--random-walk"]) == main(["fit", "in.csv", "--shrinkage", "1"]) == 2
    line = "simulate --joint --series 2 --family gaussian --phi 0,0,0.8,0 --correlation 0.6 --length 4000 -o made.csv"
    assert main(line.split()) == 0
    made = pd.read_csv("made.csv")
    assert (made.series2 - 0.8 * made.series1.shift()).corr(made.series1) == pytest.approx(
        0.6, abs=4.5 * 0.64 / 4000**0.5
    )


def test_a_sweep_recovers_the_model():
    config = {
        "replications": 16,
        "lengths": [200],
        "models": {"name": "system", "phi": PHI, "scatter": SCATTER},
        "gaps": {"kind": "random", "fraction": 0.1},
        "estimators": {"series": 3, "order": 2, "family": "gaussian"},
    }
    summary = jaxar.sweep(config).summary.set_index("quantity")
    assert (summary.truth["phi[0, 1, 0]"], summary.truth["scatter[2, 0]"], summary.failed.max()) == (-0.2, -0.3, 0)
    assert (summary.bias.abs() < 5.5 * summary.se).all()
    with pytest.raises(ValueError, match="whose series is its size"):
        jaxar.sweep(config | {"estimators": {"order": 2}})
