"""The tests of a fit, one-step quantiles, and how the series of a system move each other."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR

import jaxar
from jaxar._results.diagnostics import outcomes
from jaxar._results.posterior import Spent
from tests.results.test_every_result import MAKERS, NEW, Y

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")


def test_without_gaps_the_statistics_are_those_of_statsmodels():
    fit = jaxar.fit(Y["a"].interpolate(), 2, family="gaussian", method="em")
    residuals, found = fit.residuals().dropna(), fit.diagnose(8)
    peers = (
        acorr_ljungbox(residuals, [8], model_df=2).iloc[0],
        acorr_ljungbox(residuals**2, [8]).iloc[0],
        stats.jarque_bera(residuals),
    )
    np.testing.assert_allclose(found[["statistic", "p_value"]], [list(peer) for peer in peers], rtol=1e-6)
    assert found.df.tolist() == [6, 8, 2]


def test_true_models_with_gaps_are_rejected_at_the_level():
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.6], rng.normal(size=(2000, 350)))[:, 50:]
    y[rng.random(y.shape) < 0.2] = np.nan
    rates = (jaxar.fit(y, family="gaussian").diagnose().p_value < 0.05).groupby("test").mean()
    assert rates.between(0.03, 0.07).all()


def test_the_law_of_a_t_fit_is_rejected_at_the_level():
    y = np.random.default_rng(0).standard_t(4, (2000, 300))
    model = jaxar.fit(y, 0).model
    nu, scales = model.innovations.nu, model.innovations.sigma2**0.5
    scores = stats.norm.ppf(stats.t.cdf(y.T, nu, model.intercept, scales)).T
    found = [outcomes(row, Spent((), tail))["law"].p_value for row, tail in zip(scores, nu, strict=True)]
    assert 0.03 < np.mean(np.array(found) < 0.05) < 0.07
    assert jaxar.fit(y[0], 0).diagnose().p_value["law"] == pytest.approx(found[0], rel=1e-3)


def test_the_summary_names_what_fails_badly():
    rng = np.random.default_rng(0)
    calm = rng.normal(size=1500)
    wild = calm * np.exp(signal.lfilter([0.2], [1, -0.98], rng.normal(size=1500)))
    cases = {"wild spells": wild, "correlated": calm[1:] + calm[:-1], "fitted law": rng.exponential(size=1500)}
    for test, (words, y) in zip(("variance", "autocorrelation", "law"), cases.items(), strict=True):
        fit = jaxar.fit(np.where(rng.random(len(y)) < 0.1, np.nan, y))
        assert words in " ".join(str(fit).split())
        assert fit.diagnose().p_value[test] < 1e-4
    assert "diagnose" not in str(jaxar.fit(calm))


@pytest.mark.parametrize("kind", MAKERS)
def test_every_result_has_tests_and_one_step_quantiles(kind):
    result, new = MAKERS[kind](Y), NEW.mask(np.arange(12)[:, None] == [3, 3, 7])
    assert result.diagnose().p_value.between(0, 1).all()
    pd.testing.assert_frame_equal(result["b"].diagnose(), result.diagnose().loc["b"], rtol=1e-7, atol=0)
    lower, middle, upper = result.predict(new, quantiles=[0.1, 0.5, 0.9])
    assert ((lower < middle) & (middle < upper)).all().all()
    assert (abs(middle - result.predict(new)) < (upper - lower) / 20).all().all()
    assert ((upper - lower).iloc[4] > (upper - lower).iloc[3])[["a", "b"]].all()
    changed = result.predict(new + 9 * (np.arange(12) >= 6)[:, None], quantiles=0.9)
    np.testing.assert_allclose(changed[:7], upper[:7], rtol=1e-6)
    if kind != "Auto":
        first = np.array(result.forecast(1).interval(0.8))[:, 0]
        np.testing.assert_allclose([lower.iloc[0], upper.iloc[0]], first, atol=np.ptp(first, 0).min() / 25)


def test_the_one_step_quantiles_of_a_fill_are_passed_as_often_as_they_say():
    rng, levels = np.random.default_rng(0), np.array([0.05, 0.5, 0.9])
    y = signal.lfilter([1], [1, -0.7], rng.standard_t(5, 4000))
    y[rng.random(len(y)) < 0.1] = np.nan
    seen = ~np.isnan(new := y[2000:])
    shares = (new < jaxar.auto(y[:2000]).predict(new, quantiles=levels))[:, seen].mean(1)
    # The quantiles were learned from as many values as judge them.
    assert (np.abs(shares - levels) < 4 * np.sqrt(2 * levels * (1 - levels) / seen.sum())).all()


def test_a_quantile_after_a_gap_is_that_of_a_sum_of_two_t_laws():
    fit = jaxar.fit(Y["a"].to_numpy(), fixed={"intercept": 0, "phi": 0.9, "nu": 3})
    scale, found = fit.model.innovations.sigma2**0.5, fit.predict([0, np.nan, 1.0], quantiles=0.05)
    assert found[1] == pytest.approx(scale * stats.t.ppf(0.05, 3))
    chance = integrate.quad(lambda x: stats.t.pdf(x, 3) * stats.t.cdf(found[2] / scale - 0.9 * x, 3), -np.inf, np.inf)[
        0
    ]
    assert chance == pytest.approx(0.05, abs=0.005)


def test_the_quantiles_of_a_mixture_invert_its_law():
    fit = jaxar.fit(Y["a"].to_numpy(), 0, family="t-mixture")
    np.testing.assert_allclose(
        fit.model.innovations.cdf(fit.predict([20.0], quantiles=[0.02, 0.7])[:, 0]), [0.02, 0.7], atol=1e-6
    )


def test_responses_and_granger_tests_are_those_of_statsmodels():
    y = Y.interpolate(limit_direction="both")
    fit, peer = jaxar.fit_var(y, 2, family="gaussian"), VAR(y).fit(2)
    plain, paths = fit.impulse_response(6), peer.irf(6)
    np.testing.assert_allclose(plain, paths.irfs, atol=1e-5)
    np.testing.assert_allclose(fit.impulse_response(6, orthogonal=True).point, paths.orth_irfs, atol=1e-5)
    # The quantiles of 1,000 draws give a width to 3%.
    np.testing.assert_allclose((plain.upper - plain.lower)[1] / 3.92, paths.stderr()[1], rtol=0.13)
    assert plain.to_frame().point[2, "b", "a"] == plain.point[2, 1, 0]
    for cause, effect in ("a", "b"), (["b", "c"], "a"):
        test = peer.test_causality(effect, cause, kind="wald")
        np.testing.assert_allclose(fit.granger(cause, effect), [test.test_statistic, test.df, test.pvalue], rtol=1e-3)
    with pytest.raises(KeyError, match="no series"):
        fit.granger("a", "z")


def test_a_batch_of_systems_with_gaps_tells_which_series_leads():
    rng = np.random.default_rng(0)
    y = rng.standard_t(5, (2, 2, 300))
    y[:, 1, 1:] += 0.6 * y[:, 0, :-1]
    fit = jaxar.fit_var(np.where(rng.random(y.shape) < 0.15, np.nan, y))
    assert (fit.granger(0, 1).p_value < 1e-8).all()
    assert (fit.granger(1, 0).p_value > 1e-3).all()
    assert isinstance(frame := fit.impulse_response(2).to_frame(), pd.DataFrame)
    assert frame.lower[1, 1, 1, 0] < 0.6 < frame.upper[1, 1, 1, 0]
