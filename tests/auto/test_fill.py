import copy
import pickle
import warnings
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal

import jaxar
from jaxar._auto.periods import find_periods
from jaxar._cli.main import main

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def noise(seed, shape, phi=0.7):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=shape))


def holes(values, seed=0, run=4, share=0.12):
    values, rng = np.array(values, float), np.random.default_rng(seed)
    for row in values.reshape(-1, values.shape[-1]):
        for start in rng.integers(1, len(row) - run, int(share * len(row) / run)):
            row[start : start + run] = np.nan
    return values


def wave(length, period):
    return np.sin(2 * np.pi * np.arange(length) / period)


def error(filled, truth, y):
    return np.abs(np.asarray(filled) - truth)[np.isnan(y)].mean()


MONTHS = pd.date_range("2000-01-01", periods=240, freq="MS", name="month")
FULL = np.exp(3 + np.arange(240) / 200 + 0.4 * wave(240, 12) + 0.03 * noise(0, 240))
SALES = pd.Series(holes(FULL), MONTHS, name="sales")


@pytest.fixture(scope="module")
def best():
    return jaxar.auto(SALES)


def test_fill_keeps_the_labels_and_the_values_and_says_what_it_chose(best):
    filled = jaxar.fill(SALES)
    pd.testing.assert_series_equal(filled, best.impute(), check_exact=True)
    pd.testing.assert_series_equal(filled.where(SALES.notna()), SALES, check_exact=True)
    assert error(filled, FULL, SALES) < 0.3 * error(SALES.interpolate(), FULL, SALES)
    row = best.to_frame().loc["sales"]
    assert (row["transform"], row.trend, row.seasons[:2], row.filled) == ("log", True, "1Y", SALES.isna().sum())
    assert f"{row.error:.4g}, against {row.linear_error:.4g} for linear interpolation" in str(best)


def test_it_is_as_good_as_the_true_model_and_its_intervals_draws_and_forecasts_cover():
    full = 3 * wave(512, 16) + noise(1, (40, 512))
    y, gaps = holes(full[:, :500]), np.isnan(holes(full[:, :500]))
    best, matrix, ideal = jaxar.auto(y), np.eye(500) - 0.7 * np.eye(500, k=-1), y.copy()
    for row, own in zip(ideal, gaps, strict=True):
        rest = np.nan_to_num(row - 3 * wave(500, 16))
        row[own] = 3 * wave(500, 16)[own] - np.linalg.lstsq(matrix[:, own], matrix @ rest)[0]
    assert error(best.impute(), full[:, :500], y) < 1.04 * error(ideal, full[:, :500], y)
    lower, upper = best.interval(0.9)
    for values in (full[:, :500], best.sample(1)[0]):
        oracles.assert_mean((((lower < values) & (values < upper)) * gaps).sum(1) / gaps.sum(1), 0.9, resolves=0.05)
    forecast = best.forecast(12)
    lower, upper = forecast.interval(0.9)
    for values in (full[:, 500:], forecast.paths(1)[0]):
        oracles.assert_mean(((lower < values) & (values < upper)).mean(1), 0.9, resolves=0.15)
    np.testing.assert_allclose(forecast.point[:, -1].mean(), 3 * wave(512, 16)[-1], atol=0.3)
    # Within a gap, draws go together as the series does.
    draws = best.sample(200, seed=1) - best.impute()
    assert (
        np.corrcoef(draws[:, gaps & np.roll(gaps, -1, 1)].ravel(), draws[:, gaps & np.roll(gaps, 1, 1)].ravel())[0, 1]
        > 0.4
    )


@pytest.mark.parametrize(
    ("length", "periods"), [(120, [12]), (900, [7]), (3000, [29.53]), (4000, [24, 168]), (5000, [700])]
)
def test_periods_are_found_in_a_bare_array(length, periods):
    y = noise(2, length) + sum(
        3 * wave(length, own) + 1.5 * wave(length, own / 2) + wave(length, own / 3) for own in periods
    )
    assert list(find_periods(holes(y, run=2), None)) == pytest.approx(periods, rel=0.01 * (periods[0] > 24) + 1e-9)


def test_noise_seldom_has_a_period():
    assert np.mean([bool(find_periods(holes(noise(seed, 600, seed % 11 / 10)), None)) for seed in range(200)]) < 0.1


def test_seasons_follow_the_local_clock_and_the_days_that_a_calendar_has():
    hours = pd.date_range("2024-03-01", periods=1500, freq="h", tz="Europe/Berlin")
    full = 5.0 * (np.cos(2 * np.pi * hours.hour / 24)).to_numpy() + 0.05 * noise(3, 1500)
    y = pd.Series(holes(full, run=30), hours)
    assert error(jaxar.fill(y), full, y) < 0.1
    days = pd.bdate_range("2024-01-01", periods=300)
    assert find_periods(noise(4, 300) + 3 * (days.day_of_week == 4), days) == {"1W": 5}


def test_seasons_and_covariates_can_be_given():
    heat = np.random.default_rng(5).normal(size=310)
    full = 4 * heat + 0.2 * noise(5, 310)
    best = jaxar.auto(y := holes(full[:300]), exog=heat[:300], seasons=None)
    assert error(best.impute(), full[:300], y) < 0.3
    np.testing.assert_allclose(best.forecast(10, exog=heat[300:]).point, full[300:], atol=1.2)
    with pytest.raises(ValueError, match="'x0'"):
        best.forecast(10)
    assert jaxar.auto(SALES.to_numpy(), seasons={12: 1}).to_frame().seasons[0] == "12 (1 harmonic)"


@pytest.mark.filterwarnings("error::jaxar.FitWarning")
def test_fills_keep_to_natural_bounds_or_those_given():
    rain = np.maximum(noise(6, 800, 0.5) - 0.7, 0) ** 2
    humidity = np.minimum(95 + 15 * wave(800, 24) + noise(6, 800), 100)
    best = jaxar.auto(holes([rain, humidity, -rain]))
    for values in (best.impute(), *best.interval(0.99), *best.sample(5), best.forecast(30).point):
        assert min(values[0].min(), 100 - values[1].max(), -values[2].max()) >= 0
    filled = jaxar.fill(SALES, bounds=(30, 40))[SALES.isna()]
    assert (filled.min(), filled.max()) == pytest.approx((30, 40))
    assert jaxar.auto(holes(humidity), bounds=None).interval(0.99)[1].max() > 100


def test_edges_and_long_gaps():
    y = SALES.interpolate().to_numpy().copy()
    y[[0, 1, 50, 100, 101, 102, 238, 239]] = np.nan
    np.testing.assert_allclose(jaxar.fill(y)[[0, 1, 238, 239]], FULL[[0, 1, 238, 239]], rtol=0.25)
    assert np.flatnonzero(np.isnan(jaxar.fill(y, edges=False))).tolist() == [0, 1, 238, 239]
    dated = pd.Series(y, MONTHS)
    for filled in (
        jaxar.fill(y, max_gap=2),
        jaxar.fill(dated, max_gap="2M"),
        jaxar.auto(dated).interval(max_gap=pd.Timedelta(days=70))[0],
        jaxar.fit(dated, family="gaussian", method="em").impute(edges=True, max_gap="2M"),
    ):
        assert np.flatnonzero(np.isnan(filled)).tolist() == [100, 101, 102]


@pytest.mark.parametrize(
    ("y", "expected", "words"),
    [
        ([1, np.nan, 3], [1, 2, 3], "too short"),
        ([np.nan, 5, np.nan], [5, 5, 5], "too short"),
        ([2.5] * 20 + [np.nan, 2.5], [2.5] * 22, "constant"),
        (holes(np.arange(100.0)), np.arange(100.0), "increments.\nIt is constant"),
        (holes(-np.arange(100.0)), -np.arange(100.0), "No model"),
    ],
)
def test_simple_series_get_straight_lines(y, expected, words):
    best = jaxar.auto(y)
    np.testing.assert_allclose(best.impute(), expected, atol=1e-9)
    assert words in str(best)


def test_a_random_walk_loses_next_to_nothing():
    y = holes(full := noise(7, (20, 400), 1.0))
    assert error(jaxar.fill(y), full, y) < 1.02 * error(pd.DataFrame(y).interpolate(axis=1), full, y)


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
@given(arrays(float, st.integers(1, 90), elements=st.floats(-1e100, 1e100) | st.sampled_from([np.nan, 0, 1, np.inf])))
def test_any_series_with_a_number_is_filled(y):
    y[0] = 1
    best = jaxar.auto(y)
    filled, (lower, upper) = best.impute(), best.interval()
    np.testing.assert_array_equal(filled[~np.isnan(y)], y[~np.isnan(y)])
    assert np.isfinite(filled[np.isnan(y)]).all()
    assert ((lower <= filled) & (filled <= upper)).all()
    assert "values are missing" in str(best)


def test_one_bad_column_harms_no_other(best):
    table = SALES.to_frame().assign(empty=np.nan, text="a", mixed=SALES.astype(object), wild=SALES)
    table.iloc[5, 3], table.iloc[[5, 9], 4] = "off", [np.inf, -9999]
    with pytest.warns(jaxar.FitWarning, match=r"(?s)no number in series 'empty'.*text .* 'mixed'.*such as inf"):
        filled = jaxar.fill(table, joint=False)
    pd.testing.assert_series_equal(filled.sales, best.impute())
    assert filled["empty"].isna().all()
    assert (filled.text.tolist(), filled.mixed.iloc[5], filled.wild.iloc[9]) == (["a"] * 240, "off", -9999)
    for name in ("mixed", "wild"):
        np.testing.assert_allclose(filled[name][table[name].isna()].astype(float), FULL[table[name].isna()], rtol=0.15)


def test_columns_without_gaps_keep_their_type_and_every_digit():
    ids, times = 2**60 + np.arange(4), pd.date_range("2024", periods=4)[[2, 0, 3, 1]]
    columns = {"id": ids, "on": [True, False] * 2, "site": pd.Categorical([*"aaaa"]), "y": [3, 1, 4, np.nan]}
    table = pd.DataFrame({"time": times, **columns})
    expected = table.fillna({"y": 2})
    pd.testing.assert_frame_equal(jaxar.fill(table), expected)
    pd.testing.assert_frame_equal(jaxar.auto(table).sample(1)[0].drop(columns="y"), expected.drop(columns="y"))
    assert jaxar.fill(pl.from_pandas(table)).equals(pl.from_pandas(expected))
    assert jaxar.fill([pd.Series(ids), [1, np.nan, 3]])[0].tolist() == ids.tolist()


def test_text_in_a_list_of_series_stays_text(tmp_path):
    y = [pd.Series([1, 2, "off", 4, None, 6], dtype=object), pd.Series([1, np.nan, 3])]
    with pytest.warns(jaxar.FitWarning, match="text"):
        best = jaxar.auto(y)
    best.save(tmp_path / "best")
    for own in (best, jaxar.load(tmp_path / "best")):
        assert [series.tolist() for series in own.impute()] == [[1, 2, "off", 4, 5, 6], [1, 2, 3]]
        assert own.sample(1)[0][0][2] == "off"


def test_lists_and_polars_come_back_as_they_went(best):
    filled = jaxar.fill([SALES, np.array([1, np.nan, 2])])
    pd.testing.assert_series_equal(filled[0], best.impute())
    table = jaxar.fill(pl.from_pandas(SALES.reset_index()))
    assert (table.columns, table["sales"].to_list()) == (["month", "sales"], best.impute().tolist())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (2, 1)}, "lower bound"),
        ({"bounds": 0}, "a pair"),
        ({"joint": "yes"}, "joint must"),
        ({"max_gap": -1}, "max_gap is"),
        ({"max_gap": "3h"}, "needs rows labelled with dates"),
        ({"seasons": "1Y"}, "needs rows labelled with dates"),
    ],
)
def test_wrong_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        jaxar.fill(SALES.to_numpy(), **options)


def test_a_table_without_gaps_comes_back_as_it_is():
    table = pd.DataFrame({"a": FULL, "b": 2 * FULL}, MONTHS)
    pd.testing.assert_frame_equal(jaxar.fill(table), table)


def test_nothing_to_fill_from_is_an_error():
    with pytest.raises(ValueError, match="no number"):
        jaxar.fill([np.nan, np.nan])


def sensors(size=4, length=600, seed=8):
    full = noise(seed, length, 0.9) + 0.2 * noise(seed + 1, (size, length))
    return full.T, pd.DataFrame(holes(full, run=8).T).add_prefix("s")


def test_neighbours_help_and_strangers_do_no_harm():
    full, table = sensors()
    strangers = pd.DataFrame(holes(3 * wave(600, 24) + noise(10, (6, 600))).T).add_prefix("x")
    best = jaxar.auto(table.join(strangers).assign(twin=table.s0, level=1.0))
    filled, alone = best.impute(), jaxar.fill(table, joint=False)
    assert error(filled[table.columns], full, table.to_numpy()) < 0.35 * error(alone, full, table.to_numpy())
    pd.testing.assert_frame_equal(filled[strangers.columns], jaxar.fill(strangers, joint=False))
    assert "A vector model with 'twin'" in str(best)
    assert (best.to_frame().neighbours > 0).tolist() == [True] * 4 + [False] * 6 + [True, False]


def test_joint_intervals_cover_and_joint_draws_go_together():
    shares = []
    for seed in range(8):
        full, table = sensors(seed=20 + 2 * seed)
        lower, upper = jaxar.auto(table).interval(0.9)
        shares.append(((lower < full) & (full < upper)).to_numpy()[table.isna()].mean())
    oracles.assert_mean(shares, 0.9, resolves=0.1)
    table.iloc[300:305] = np.nan
    draws = np.stack(jaxar.auto(table).sample(100))[:, 302]
    assert np.corrcoef(draws.T).min() > 0.7


def test_among_a_hundred_columns_each_finds_its_own_neighbours():
    full = (noise(11, (34, 1, 240), 0.8) + 0.1 * noise(12, (34, 3, 240))).reshape(102, 240)
    best = jaxar.auto(y := holes(full), joint=True)
    assert error(best.impute(), full, y) < 0.3
    assert best.to_frame().neighbours.median() == 2


def test_open_and_close_stay_between_low_and_high():
    ticks = 100 + noise(13, 3000, 1.0).reshape(300, 10)
    full = np.stack([ticks[:, 0], ticks.max(1), ticks.min(1), ticks[:, -1]])
    table = pd.DataFrame(holes(full, run=1, share=0.3).T, columns=["Open", "High", "Low", "Close"])
    best = jaxar.auto(table)
    for own in (best.impute(), *best.sample(5), best.forecast(20).paths(1)[0]):
        assert (
            (own.Low <= own[["Open", "Close"]].min(axis=1)) & (own[["Open", "Close"]].max(axis=1) <= own.High)
        ).all()
    pd.testing.assert_frame_equal(best.impute().where(table.notna()), table)


def test_it_can_be_saved_pickled_and_drawn(tmp_path):
    table = sensors(3, 150)[1].set_axis(MONTHS[:150]).assign(sales=SALES)
    best = jaxar.auto(table)
    best.save(tmp_path / "best.jaxar")
    for other in (jaxar.load(tmp_path / "best.jaxar"), pickle.loads(pickle.dumps(best)), copy.deepcopy(best)):
        assert str(other) == str(best)
        for ask in (lambda own: own.sample(1)[0], lambda own: own.forecast(3).to_frame()):
            pd.testing.assert_frame_equal(ask(other), ask(best), check_exact=True)
    kept = jaxar.load(Path(__file__).with_name("format2.jaxar"))
    assert kept.impute().sum().tolist() == pytest.approx([-32.88671, -38.99148, -38.48984, 4721.58387])
    assert (kept.interval()[1] > kept.impute()).equals(table.isna())
    (ax,) = best.plot(series="sales", horizon=6).axes
    np.testing.assert_allclose(ax.lines[-1].get_ydata()[1:], best.forecast(6).point.sales)
    assert len(best.forecast(6).plot().axes) == 4


def test_the_command_keeps_the_file_and_adds_what_is_asked(best, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    SALES.to_frame().assign(remark="=1+1; 'as is'").to_csv("in.csv", sep="\t")
    assert (
        main(["fill", "in.csv", "-o", "out.csv", "--mark", "--level", "0.9", "--draws", "1", "--save", "best.jaxar"])
        == 0
    )
    assert "for linear interpolation" in capsys.readouterr().err
    table = pd.read_csv("out.csv", sep="\t", index_col=0)
    assert list(table) == ["sales", "remark", "sales_filled", "sales_lower", "sales_upper", "sales_draw1"]
    assert (set(table.remark), table.sales_filled.tolist()) == ({"=1+1; 'as is'"}, SALES.isna().tolist())
    np.testing.assert_allclose(table[["sales", "sales_lower"]], np.c_[best.impute(), best.interval(0.9)[0]], rtol=1e-6)
    assert main(["fill", "best.jaxar", "--max-gap", "3", "-o", "again.csv"]) == 0
    assert pd.read_csv("again.csv").value.isna().sum() == SALES.isna().sum()
    assert main(["fill", "in.csv", "--bounds", "30,", "--no-seasons", "-o", "held.csv"]) == 0
    assert pd.read_csv("held.csv", sep="\t").sales[SALES.isna().to_numpy()].min() == 30
    assert main(["forecast", "best.jaxar", "--horizon", "3", "-o", "ahead.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("ahead.csv").forecast, best.forecast(3).point, rtol=1e-6)
    assert main(["impute", "best.jaxar"]) == 2
    assert "models of jaxar fill" in capsys.readouterr().err


def test_the_shared_series_beat_the_peers(shared):
    ratios = []
    for name, theirs in pd.read_csv(shared / "filling/peers.csv", index_col=0).drop("heating").iterrows():
        table = pd.read_csv(shared / f"filling/{name}.csv")
        with warnings.catch_warnings(action="ignore"):
            ratios.append((jaxar.fill(table.value) - table.truth).abs()[table.value.isna()].mean() / theirs.min())
    assert max(ratios) < 1.15
    assert np.exp(np.log(ratios).mean()) < 0.85
