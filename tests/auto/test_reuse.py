"""The models that `auto` learned, on other data."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxar
from jaxar._auto import exploration

LEARNED, DAY = 1500, 24
pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")


def stations(rows=3000):
    """Hourly series with a daily wave, a habit that lasts for days, and weather in common."""
    rng, hours = np.random.default_rng(0), np.arange(rows)
    weather = signal.lfilter([1], [1, -0.9], rng.normal(size=rows))
    habit = signal.lfilter([1], np.r_[1, np.zeros(DAY - 1), -0.9], rng.normal(size=(rows, 4)), axis=0)
    values = 50 + (8 * np.sin(2 * np.pi * hours / DAY) + 2 * weather)[:, None] + 0.3 * habit
    return pd.DataFrame(values, pd.date_range("2020", periods=rows, freq="h"), list("abcd"))


TRUTH = stations()
GAPPY = TRUTH.mask(np.random.default_rng(1).random(TRUTH.shape) < 0.1)


@pytest.fixture(scope="module", params=["gappy", "complete"])
def best(request):
    return jaxar.auto((GAPPY if request.param == "gappy" else TRUTH)[:LEARNED])


@pytest.fixture(scope="module")
def alone():
    return jaxar.auto(GAPPY[:LEARNED], joint=False)


def error(filled, given):
    return np.nanmean(abs(filled - TRUTH.loc[given.index, given.columns]).where(given.isna()))


def test_nothing_is_searched_for(best, monkeypatch):
    for name in ("search", "search_group", "prepare"):
        monkeypatch.setattr(exploration, name, lambda *_: pytest.fail("it searched"))
    assert best.apply(GAPPY[2000:]).impute().notna().all().all()
    assert best.append(GAPPY[LEARNED:]).impute().notna().all().all()


def test_neighbours_still_help_and_intervals_still_hold(best, alone):
    later = GAPPY[2003:]
    applied = best.apply(later)
    assert error(applied.impute(), later) < 0.75 * error(alone.apply(later).impute(), later)
    lower, upper = applied.interval(0.9)
    held = ((lower < TRUTH[2003:]) & (TRUTH[2003:] < upper)).to_numpy()[later.isna()]
    # The margin was itself set on some 110 hidden values of each series.
    assert abs(held.mean() - 0.9) < 4 * np.sqrt(0.09 / len(held) + 0.09 / 440)


def test_windows_shorter_than_the_longest_lag_beat_straight_lines(alone):
    assert max(map(int, alone.to_frame()["lags"].str.findall(r"\d+").sum())) > 10
    ours, lines = [], []
    for start in range(1600, 2900, 37):
        window = TRUTH[start : start + 10].copy()
        window.iloc[[0, 1, 2, 8, 9]] = np.nan
        ours.append(error(alone.apply(window).impute(), window))
        lines.append(error(window.interpolate(limit_direction="both"), window))
    assert np.mean(ours) < np.mean(lines)


@pytest.mark.parametrize("rows", [1, 2, 5, 30])
def test_every_method_serves_a_short_window(best, rows):
    window = TRUTH[2005 : 2005 + rows].copy()
    window.iloc[0, 0] = np.nan
    applied = best.apply(window)
    (lower, upper), filled = applied.interval(), applied.impute()
    assert lower.iloc[0, 0] < filled.iloc[0, 0] < upper.iloc[0, 0]
    assert abs(filled.iloc[0, 0] - TRUTH.iloc[2005, 0]) < 5
    assert np.isfinite([*applied.forecast(3).interval(), applied.predict(TRUTH[2005 + rows :][:3])]).all()
    assert np.isfinite(applied.sample(2)).all()
    assert "learned" in str(applied)


def test_an_empty_column_leans_on_its_neighbours_or_else_on_its_seasons(best, alone):
    later = GAPPY[2003:].assign(b=np.nan)
    for result, most in (best, 1.2), (alone, 4.5):
        applied = result.apply(later)
        # Its own habit, which nothing can tell, has a mean size of 0.55, and the weather one of 3.7.
        assert error(applied.impute()[["b"]], later[["b"]]) < most
        lower, upper = (side["b"] for side in applied.interval(0.9))
        # Errors last for ten steps or days, which leaves some 50 independent ones here and 75 in the learned data.
        assert abs(TRUTH["b"][2003:].between(lower, upper).mean() - 0.9) < 3 * np.sqrt(0.09 / 50 + 0.09 / 75)


def test_some_of_the_columns_in_another_order(best, alone):
    later = GAPPY[2003:][["d", "a"]]
    assert error(best.apply(later).impute(), later) < error(alone.apply(later).impute(), later)
    assert best["a"].apply(later["a"]).impute().notna().all()


def test_an_applied_fill_keeps_its_place_when_it_is_applied_or_appended_to_again():
    y = 10 * np.sin(2 * np.pi * np.arange(400) / 7) + np.random.default_rng(0).normal(size=400) / 10
    series = pd.Series(y, pd.RangeIndex(100, 500, name="step"))
    window = jaxar.auto(series[:300], seasons=7).apply(series[303:305])
    np.testing.assert_allclose(window.append(series[305:306]).forecast(7).point, y[306:313], atol=0.5)
    np.testing.assert_allclose(window.apply(series[320:321]).forecast(7).point, y[321:328], atol=0.5)


def test_a_bound_that_was_only_found_gives_way():
    y = np.sin(np.arange(200) / 9) + np.random.default_rng(0).random(200) / 100
    capped, later = np.minimum(y, 0.8), np.where(np.arange(50) == 14, np.nan, y[:50])
    # With a season, the fill would follow the capped cycle before, and not the values beside it, which are near 1.
    assert jaxar.auto(capped, seasons=None).apply(later).impute()[14] > 0.9
    assert jaxar.auto(capped, seasons=None, bounds=(-2, 0.8)).apply(later).impute()[14] == 0.8


def test_models_of_logarithms_bear_a_zero_and_refuse_a_negative_series():
    y = np.exp(signal.lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=600) / 2))
    best, later = jaxar.auto(y[:500]), np.where(np.arange(100) == 50, np.nan, y[500:])
    assert "logarithms" in str(best)
    assert y[:500].min() / 10 < best.apply(np.where(np.arange(100) == 51, 0, later)).impute()[50] < later[49]
    with pytest.raises(ValueError, match="many negative values"):
        best.apply(later - 2)


def test_covariates_go_along():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 1))
    y = 5 * x[:, 0] + rng.normal(size=500) / 10
    best, later = jaxar.auto(y[:400], exog=x[:400]), np.where(np.arange(100) % 9 == 4, np.nan, y[400:])
    np.testing.assert_allclose(best.apply(later, exog=x[400:]).impute(), y[400:], atol=0.5)
    np.testing.assert_allclose(best.append(later, exog=x[400:]).impute(), y, atol=0.5)
    with pytest.raises(ValueError, match="covariates 'x0'"):
        best.apply(later)


def test_what_cannot_work_is_refused_by_name(alone):
    with pytest.raises(ValueError, match="learned without any"):
        alone.apply(jaxar.Censored.floor(TRUTH[2000:2100], 45.0))
    with pytest.raises(ValueError, match="no parameter_uncertainty"):
        alone.interval(parameter_uncertainty=True)


def test_a_bound_that_was_only_found_gives_way_in_a_refit():
    y = np.sin(np.arange(200) / 9) + np.random.default_rng(0).random(200) / 100
    later = np.where(np.arange(200) == 40, np.nan, y)
    assert abs(jaxar.auto(y + 2).apply(later, refit=True).impute()[40] - y[40]) < 0.05
    assert jaxar.auto(y + 2, bounds=(-0.5, 4)).apply(later, refit=True).impute()[40] == pytest.approx(-0.5)


@pytest.mark.parametrize("refit", [False, True])
def test_series_of_one_length_at_other_times_lean_on_each_other_by_their_times(refit):
    unlabelled = jaxar.auto(GAPPY[:400].to_numpy().T[:2], joint=True)
    errors = {}
    for shift, neighbours in (0, 1), (24, 1), (400, 0):
        later = [GAPPY["a"][400:800], GAPPY["b"][400 + shift : 800 + shift]]
        applied = unlabelled.apply(later, refit=refit)
        assert applied.to_frame()["neighbours"].max() == neighbours
        errors[shift] = error(applied.impute()[0].to_frame(), later[0].to_frame())
    assert errors[24] < errors[400]


def test_a_list_may_hold_a_series_without_rows():
    a, b = GAPPY[:600].to_numpy().T[:2]
    applied = jaxar.auto([a[:300], b[:200]]).apply([a[300:], b[:0]])
    filled, empty = applied.impute()
    assert np.isfinite(filled).all()
    assert len(empty) == 0
    assert applied.notes == ("There is no number in series 1, so the gaps stay.",)


def test_whole_columns_keep_their_type_and_digits_when_saved(tmp_path):
    rows = np.arange(60)
    table = GAPPY[:60][["a"]].assign(key=2**60 + rows**2, count=pd.array(rows % 7, "Int16"), flag=rows % 3 == 0)[::-1]
    best = jaxar.auto(table, joint=False)
    best.save(tmp_path / "best.jaxar")
    pd.testing.assert_frame_equal(jaxar.load(tmp_path / "best.jaxar").impute(), best.impute(), check_exact=True)


def test_a_given_bound_holds_even_if_it_would_have_been_found(tmp_path):
    y = np.minimum(np.sin(np.arange(200) / 9) + np.random.default_rng(0).random(200) / 100, 0.8)
    jaxar.auto(y, seasons=None, bounds=(None, 0.8)).save(tmp_path / "best.jaxar")
    later = np.where(np.arange(50) == 14, np.nan, np.sin(np.arange(50) / 9))
    assert [jaxar.load(tmp_path / "best.jaxar").apply(later, refit=on).impute()[14] for on in (False, True)] == [
        0.8
    ] * 2


def test_models_that_cannot_serve_say_so(best):
    with pytest.raises(ValueError, match="was constant"):
        jaxar.auto(np.zeros(100)).apply(np.array([1, 2, np.nan, 4, 5]))
    with pytest.raises(ValueError, match="need dates"):
        best.apply(TRUTH[:50].to_numpy().T)
    ragged = [GAPPY[name][2000 + 10 * place : 2100] for place, name in enumerate(GAPPY)]
    assert "No neighbour has the same rows" in " ".join(best.apply(ragged).notes)
