"""Each class of gap has its own fill and margins."""

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, signal, special

import jaxar
from jaxar._auto.classes import SEEN, GapClass, classes_of, hidden_like
from jaxar._auto.habits import fader_of
from jaxar._auto.neighbours import regressed
from jaxar._auto.rivals import weighed
from jaxar._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noise(seed, shape, phi=0.8):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=shape))


def stations(seed, length):
    values = 50 * np.exp(0.2 * noise(seed, length, 0.98) + 0.05 * noise(seed + 1, (4, length)))
    return pd.DataFrame(values.T, pd.date_range("2024", periods=length, freq="h", name="time"), list("abcd"))


def test_gaps_are_classed_by_their_length_and_place():
    missing = np.zeros(1000, bool)
    missing[:8] = missing[50:55] = missing[100:106] = missing[300:400] = missing[-2:] = True
    assert classes_of(missing)[[0, 20, 50, 100, 300, -1]].tolist() == [3, SEEN, 0, 1, 2, 0]
    assert {*hidden_like(missing, 0, 4, 0).tolist()} >= {*GapClass}


@given(st.lists(st.tuples(st.integers(2, 60), st.integers(1, 60)), min_size=8, max_size=12), st.integers(0, 3))
def test_only_observed_values_are_hidden_and_a_quarter_stay(runs, copy):
    missing = np.tile([False, True], len(runs)).repeat(np.ravel(runs))
    marks = hidden_like(missing, copy, 4, 0)
    assert (marks[missing] == SEEN).all()
    assert np.mean(marks[~missing] == SEEN) >= 0.25


def test_a_departure_fades_as_that_of_an_autoregression_does():
    y = noise(0, 200_000)
    y[[999, 1008]], y[1000:1008] = (3, -2), np.nan
    lags = 0.8 ** np.abs(np.arange(10)[:, None] - [0, 9])
    # Clipping lowers the correlations by about a hundredth, which is 0.03 at these values.
    np.testing.assert_allclose(
        fader_of(~np.isnan(y))(y)[999:1009], lags @ np.linalg.solve(lags[[0, -1]], [3, -2]), atol=0.08
    )


def test_a_regression_on_neighbours_takes_those_that_each_row_has():
    first, second = noise(1, (2, 50_000), 0)
    others, absent = np.stack([first, first + second]), np.arange(50_000) % 5 == 0
    others[1, absent] = np.nan
    errors = regressed(3 * first + second, others, (1, 4)) - 3 * first - second * ~absent
    # The ridge is a hundredth, on a smallest root of 0.29.
    assert errors.std() < 0.1


def test_the_shares_of_the_rivals_are_the_peak_that_an_optimiser_finds():
    errors, prior = noise(2, (3, 400), 0) * [[1], [1.5], [2]], np.array([0.6, 0.2, 0.2])

    def cost(logs):
        shares = special.softmax(logs)
        return 5 * 3 * np.log(np.abs(shares @ errors).mean()) + special.rel_entr(shares, prior).sum()

    found = optimize.minimize(cost, np.log(prior), method="Nelder-Mead")
    assert cost(np.log(weighed(errors, prior, 9))) < found.fun + 0.01


@pytest.mark.parametrize("hidden", [np.arange(600) % 50 > 35, np.arange(600) // 100 == 3, np.arange(600) >= 560])
def test_intervals_and_totals_cover_in_every_class(hidden):
    full = np.exp(noise(3, (150, 600)) / 3)
    best = jaxar.auto(np.where(hidden, np.nan, full))
    (lower, upper), totals = best.interval(0.9), best.totals(600).iloc[0].unstack()
    # The margins allow for the changes of real series, and so are a little wide on these. The aim is 87 to 93%.
    assert 0.87 < ((lower < full) & (full < upper))[:, hidden].mean() < 0.93
    assert np.mean((totals.lower < full.sum(1)) & (full.sum(1) < totals.upper)) > 0.9 - 3 * np.sqrt(0.09 / 150)
    oracles.assert_mean(totals.total - full.sum(1), 0, resolves=15)


def test_no_draw_strays_far_and_the_mean_is_that_of_the_draws():
    y = np.exp(noise(4, 500)) * np.where(np.arange(500) // 40 == 5, np.nan, 1)
    best = jaxar.auto(y)
    draws, mean = best.sample(4000), best.impute(statistic="mean")
    assert max(draws.max(), best.forecast(50).paths(1000).max()) <= np.nanmax(y) + 3 * np.ptp(best.impute())
    assert (mean > best.impute())[200:240].all()
    oracles.assert_mean(draws[:, 200:240].sum(1), mean[200:240].sum())


def test_a_station_that_starts_late_leans_on_its_neighbours_and_says_what_it_could_not_test():
    full, rng = stations(5, 4000), np.random.default_rng(0)
    y = full.mask((rng.random(full.shape) < 0.03) | (rng.random((4000, 1)) < 0.08))
    y.iloc[:3000, 0] = np.nan
    best = jaxar.auto(y)
    ours, plain = ((own - full.a)[:3000].abs().mean() for own in (best.impute().a, y[list("bcd")].mean(axis=1)))
    assert ours < 1.25 * plain
    assert "Edges (1, of up to 3,000 rows): longer than any that it could test" in str(best["a"])
    pd.testing.assert_frame_equal(jaxar.fill(y), best.impute(), check_exact=True)


def test_ids_lean_on_each_other_wherever_their_times_overlap(tmp_path):
    full = stations(7, 1500)
    hidden = (np.arange(1500) // 100 == 7) | (np.arange(1500) % 20 == 10)
    long = full.assign(a=full.a.mask(hidden)).reset_index().melt("time", var_name="id")
    ragged = long[(long.time >= full.index[long.id.map({"a": 0, "b": 30, "c": 60, "d": 90})])]
    ragged.to_csv(tmp_path / "in.csv", index=False)
    assert main(["fill", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv")]) == 0
    fills = jaxar.fill(ragged, id="id", joint=False), jaxar.fill(ragged, id="id"), pd.read_csv(tmp_path / "out.csv")
    alone, *together = (np.abs(filled.value.to_numpy()[:1500] - full.a.to_numpy()) for filled in fills)
    for errors in together:
        assert errors[700:800].mean() < 0.4 * alone[700:800].mean()
        assert errors[810::20].mean() < 0.7 * alone[810::20].mean()


def test_stations_that_go_over_to_spot_readings_are_filled():
    for seed in range(3):
        gaps = np.random.default_rng(seed).random((3000, 4)) < np.repeat([0.2, 0.98], 1500)[:, None]
        assert jaxar.fill(stations(seed, 3000).mask(gaps)).notna().all(axis=None)


def test_an_edge_follows_a_plain_trend():
    y = np.arange(500) + 5 * np.sin(np.arange(500) * np.pi / 6) + noise(9, 500, 0) / 10
    for values in (y, y[::-1]):
        np.testing.assert_allclose(
            jaxar.fill(np.where(y < 200, y, np.nan)[:: 1 if values is y else -1]), values, atol=5
        )


def test_a_step_within_a_gap_may_be_anywhere():
    y = np.repeat([0.0, 100.0], 500) + noise(10, 1000, 0) / 10
    lower, upper = jaxar.auto(np.where(abs(np.arange(1000) - 500) < 20, np.nan, y)).interval(0.9)
    assert max(lower[485:515].max(), 100 - upper[485:515].min()) < 15


def test_a_covariate_that_is_missing_too_is_uncertain():
    x, gaps = noise(11, (12, 600), 0.7), np.random.default_rng(0).random((12, 600)) < 0.15
    full = 3 * x + 0.3 * noise(12, (12, 600))
    lower, upper = jaxar.auto(np.where(gaps, np.nan, full), exog=np.where(gaps, np.nan, x)[..., None]).interval(0.9)
    oracles.assert_mean(((lower < full) & (full < upper)).mean(1, where=gaps), 0.9, resolves=0.1)


def test_the_summary_gives_the_error_of_the_gaps_that_there_are_and_no_idle_season():
    full, hidden = noise(13, (20, 720)), (np.arange(720) % 60 > 40) | (np.arange(720) % 60 == 20)
    best = jaxar.auto(pd.DataFrame(np.where(hidden, np.nan, full).T, pd.date_range("2024", periods=720, freq="D")))
    table = best.to_frame()
    oracles.assert_mean(
        np.abs(best.impute().to_numpy().T - full)[:, hidden].mean(1) - table.expected_error, 0, resolves=0.2
    )
    assert "Short gaps (12, of up to 1 row): expect a mean error of" in str(best)
    assert (table.seasons == "").mean() > 0.85
