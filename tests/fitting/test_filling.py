import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import signal, stats

import jaxar

FULL, Y = oracles.simulate(0, 300, phi=(0.8,), nu=3)


# A t statistic with 15 degrees of freedom passes this once in 10,000.
SIGMAS = 5.3


def copies(y, intercept, phi, sigma2, nu):
    """Sixteen copies of a series with every parameter given. Each copy has its own random numbers."""
    return jaxar.fit(np.tile(y, (16, 1)), fixed={"intercept": intercept, "phi": [phi], "sigma2": sigma2, "nu": nu})


def test_gaussian_gaps_edges_and_forecasts_match_dense_conditioning():
    _, y = oracles.simulate(1, 80, phi=(0.6, 0.2), nu=None, missing=0.3)
    y[[3, -3]] = 5.0
    y[:3] = y[4] = y[-2:] = np.nan
    fit = jaxar.fit(y, 2, family="gaussian")
    lags = np.abs(np.subtract.outer(*[np.arange(85)] * 2))
    longer = np.r_[y, np.full(5, np.nan)]
    mean, covariance, _ = oracles.condition(
        np.full(85, fit.model.mean()), fit.model.autocovariance(84)[lags], longer, 0
    )
    upper = mean + stats.norm.ppf(0.95) * np.sqrt(np.diag(covariance))
    gaps, forecast = np.isnan(y), fit.forecast(5)
    np.testing.assert_allclose(np.r_[fit.impute(edges=True)[gaps], forecast.point], mean, atol=1e-4)
    np.testing.assert_allclose(
        np.r_[fit.interval(0.9, edges=True)[1][gaps], forecast.interval(0.9)[1]], upper, atol=1e-4
    )
    assert np.flatnonzero(np.isnan(fit.impute())).tolist() == [0, 1, 2, 78, 79]
    draws = fit.sample(2000, edges=True)[:, gaps] - mean[:-5]
    oracles.assert_mean(draws[:, 1:] * draws[:, :-1], np.diag(covariance[:-5, :-5], 1))


def test_t_gaps_match_quadrature():
    y = FULL.copy()
    y[[10, 50, 200]] = np.nan
    fit = copies(y, 1.0, 0.8, 0.01, 3.0)
    filled, (_, upper) = fit.impute(), fit.interval(0.9)
    for time in (10, 50, 200):
        nodes, masses = oracles.lone_gap(oracles.t_model([1.0, 0.8, 0.01, 3.0]), y, time, 1500)
        chances = np.exp(masses - np.logaddexp.reduce(masses))
        oracles.assert_mean(filled[:, time], chances @ nodes, SIGMAS)
        oracles.assert_mean((nodes < upper[:, time, None]) @ chances, 0.95, SIGMAS)


def test_observed_values_come_back_bit_for_bit_with_their_labels():
    y = pd.Series(np.exp(Y), pd.bdate_range("2020-01-06", periods=300, name="day"), name="price")
    fit = jaxar.fit(y, transform="log")
    for result in (fit.impute(), *fit.interval(), *fit.sample(200)[:2]):
        pd.testing.assert_series_equal(result[y.notna()], y.dropna(), check_exact=True)
        assert result.notna().all()
    np.testing.assert_allclose(fit.impute(), np.exp(jaxar.fit(Y).impute()), rtol=1e-6)
    assert fit.forecast(3).point.index.equals(pd.bdate_range("2021-03-01", periods=3))


def test_a_level_shift_across_a_gap_puts_draws_on_both_sides():
    y = np.cumsum(np.random.default_rng(2).standard_t(3, 300)) + 200 * (np.arange(300) > 150)
    y[150] = np.nan
    draws = jaxar.fit(y, random_walk=True, fixed={"sigma2": 1.0}).sample(200)[:, 150]
    assert 0.4 <= (draws > (y[149] + y[151]) / 2).mean() <= 0.6


def test_a_gap_in_differenced_data_is_bridged_between_its_levels():
    y = np.cumsum(np.random.default_rng(3).normal(size=300))
    y[100:104] = np.nan
    fit = jaxar.fit(y, 0, family="gaussian", transform="diff")
    assert fit.model.intercept == pytest.approx(np.nanmean(np.diff(y)))
    np.testing.assert_allclose(fit.impute()[99:105], np.linspace(y[99], y[104], 6))
    np.testing.assert_allclose(fit.forecast(2).point, y[-1] + fit.model.intercept * np.array([1, 2]))


def test_intervals_cover():
    full, y = oracles.simulate(4, (16, 305), phi=(0.7,), nu=3, missing=0.08)
    y[::2, 298:300] = np.nan
    fit, gaps = jaxar.fit(y[:, :300]), np.isnan(y[:, :300])
    lower, upper = fit.interval(0.9, edges=True)
    oracles.assert_mean((((lower < full[:, :300]) & (full[:, :300] < upper)) * gaps).sum(1) / gaps.sum(1), 0.9, SIGMAS)
    lower, upper = fit.forecast(5).interval(0.9)
    oracles.assert_mean(((lower < full[:, 300:]) & (full[:, 300:] < upper)).mean(1), 0.9, SIGMAS)


def test_cauchy_forecasts_after_a_final_gap_have_a_closed_form():
    y = np.r_[Y[:298], np.nan, np.nan]
    y[297] = 3.0
    forecast = copies(y, 0.5, 0.8, 4.0, 1.0).forecast(3)
    steps = np.arange(3, 6)
    median, scale = 2.5 + 0.5 * 0.8**steps, 2 * (1 - 0.8**steps) / 0.2
    np.testing.assert_allclose(forecast.point[0], median)
    oracles.assert_mean(stats.cauchy.cdf(forecast.quantile(0.8), median, scale), 0.8, SIGMAS)
    assert stats.kstest(forecast.paths(100)[..., 2].ravel(), "cauchy", (median[2], scale[2])).pvalue > 1e-4


def test_parameter_uncertainty_widens_a_forecast_by_the_error_of_the_mean():
    y = np.random.default_rng(5).normal(size=8)
    fit = jaxar.fit(y, 0, family="gaussian", fixed={"sigma2": 1.0})
    paths = fit.forecast(2, parameter_uncertainty=True).paths(20_000) - y.mean()
    oracles.assert_mean(paths[:, :1] * paths, [1 + 1 / 8, 1 / 8])


def test_predictions_and_residuals_allow_for_gaps():
    fit = jaxar.fit(Y)
    (c, phi, sigma2, nu), residuals = oracles.vector(fit.model), fit.residuals()
    expected = [np.nan]
    for value in Y[:-1]:
        expected.append(c + phi * (expected[-1] if np.isnan(value) else value))
    np.testing.assert_allclose(residuals, Y - expected, atol=1e-9)
    scores, direct = fit.residuals(standardized=True), np.r_[False, ~np.isnan(np.diff(Y))]
    np.testing.assert_allclose(
        stats.norm.cdf(scores[direct]), stats.t.cdf(residuals[direct], nu, scale=sigma2**0.5), atol=1e-9
    )
    np.testing.assert_allclose(fit.predict([4.0, np.nan, 6.0]), [c + phi * Y[-1], c + 4 * phi, c + phi * (c + 4 * phi)])


def test_tail_probabilities_allow_for_the_gap_before():
    y = FULL.copy()
    y[199:205] = [5, np.nan, np.nan, np.nan, 900, 720]
    found = copies(y, 0.5, 0.8, 4.0, 1.0).outliers(1e-9).probability[:, 203]
    oracles.assert_mean(found, 2 * stats.cauchy.sf(900, 2.5 + 2.5 * 0.8**4, 2 * (1 - 0.8**4) / 0.2), SIGMAS)


def test_spikes_are_told_from_shocks_and_can_be_dropped():
    _, clean = oracles.simulate(6, 300, phi=(0.8,), nu=None, missing=0.05)
    clean[[99, 100, 101, 199, 200, 201]] = 5
    y = clean + 3 * (np.arange(300) == 100) + np.where(np.arange(300) >= 200, 3 * 0.8 ** (np.arange(300) - 200.0), 0)
    fit = jaxar.fit(y)
    outliers = fit.outliers(0.001)
    assert (np.flatnonzero(outliers.spike).tolist(), np.flatnonzero(outliers.shock).tolist()) == ([100], [200])
    assert outliers.probability[101] > 0.05
    assert outliers.to_frame().kind.to_dict() == {100: "spike", 200: "shock"}
    y[100] = np.nan
    np.testing.assert_array_equal(fit.without_spikes(0.001).model.phi, jaxar.fit(y).model.phi)


def spikes_in(y, order=1, **options):
    found = jaxar.fit(y, order, **options).outliers(0.001)
    assert (found.probability[found.spike] < 0.001).all()
    return np.flatnonzero(found.spike).tolist(), np.flatnonzero(found.shock).tolist()


@pytest.mark.parametrize("bad", [[0], [1], [0, 1], [0, 1, 2], [80, 81], [80, 81, 82, 200], [80, 81, 83, 84]], ids=str)
@pytest.mark.parametrize("phi", [(0.3,), (0.9,), (1.0,), (1.2, -0.4)], ids=str)
def test_wild_first_values_and_short_runs_of_bad_readings_are_spikes(bad, phi):
    rng = np.random.default_rng(7)
    # Bounded innovations leave no outliers but the planted ones.
    y = signal.lfilter([1], [1, *-np.array(phi)], rng.uniform(-1, 1, 400) + 0.5)[100:]
    y[bad] += 400
    y[[30, 83]] = np.nan
    fixed = {"intercept": 0.5, "phi": phi, "sigma2": 0.3, "nu": 4.0}
    assert spikes_in(y, len(phi), fixed=fixed) == ([time for time in bad if time != 83], [])


@pytest.mark.parametrize("time", [0, 90])
def test_a_spike_that_drags_phi_to_zero_is_announced_and_removed(time):
    y = signal.lfilter([1], [1, -0.7], np.random.default_rng(9).uniform(-1, 1, 300)) + 20
    clean = np.polyfit(y[:-1], y[1:], 1)[0]
    y[time] = 4000
    with pytest.warns(jaxar.FitWarning, match="phi is near zero.*without_spikes"):
        fit = jaxar.fit(y, family="gaussian", method="em")
    assert spikes_in(y, fixed={"intercept": 20.0, "phi": [-0.002], "sigma2": 0.6, "nu": 4.0}) == ([time], [])
    assert fit.without_spikes().model.phi[0] == pytest.approx(clean, abs=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_median_keeps_the_sign_of_the_data(sign):
    y = np.abs(FULL) + 1
    y[100:103] = [3000, np.nan, 2]
    medians = copies(sign * y, sign * 2.0, -0.03, 1.0, 4.0).impute(statistic="median")
    np.testing.assert_array_equal(medians[:, 101], sign * y[np.isfinite(y)].min())


def test_lasting_shocks_are_no_spikes_at_the_start_or_side_by_side():
    shocks = np.random.default_rng(8).uniform(-1, 1, 300)
    shocks[[1, 100, 103]] += [30, 30, 30]
    fixed = {"intercept": 0.0, "phi": [0.8], "sigma2": 0.3, "nu": 4.0}
    assert spikes_in(signal.lfilter([1], [1, -0.8], shocks), fixed=fixed) == ([], [1, 100, 103])


def test_medians_match_quadrature_and_a_stray_mean_is_announced():
    y = np.abs(FULL) + 1
    y[100:103] = [1, np.nan, 30]
    model = oracles.t_model([2.0, -0.5, 0.01, 1.0])
    fit = copies(y, 2.0, -0.5, 0.01, 1.0)
    with pytest.warns(jaxar.FitWarning, match=r"A fill of -.* in series \d+ .*15 more.*median"):
        fit.impute()
    nodes, masses = oracles.lone_gap(model, y, 101, 1500)
    medians = fit.impute(statistic="median")[:, 101]
    oracles.assert_mean((nodes < medians[:, None]) @ np.exp(masses - np.logaddexp.reduce(masses)), 0.5, SIGMAS)
    with pytest.raises(ValueError, match="'mean' or 'median'"):
        fit.impute(statistic="mode")
