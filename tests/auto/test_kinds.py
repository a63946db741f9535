"""Kinds of quantity, bounds by row, and readings that are no measurements."""

import itertools
import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import jaxar
from jaxar._auto.chain import CategoryChain
from jaxar._auto.setting import Setting
from jaxar._auto.spikes import without_spikes
from jaxar._cli.main import main
from jaxar._results.ask import Ask

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::jaxar.FitWarning")

HOURS = pd.date_range("2024-03-01", periods=960, freq="h")
GAPS = np.arange(960) % 101 > 88


def noise(seed, length=960, phi=0.9):
    return signal.lfilter([1], [1, -phi], np.random.default_rng(seed).normal(size=length))


SUN = (
    np.maximum(np.sin((HOURS.hour.to_numpy() - 5.9) * np.pi / 12.2), 0) * 400 / (1 + np.exp(-1 - noise(0) / 4))
).round(1)
FULL = pd.DataFrame(
    {
        "real": noise(1),
        "amount": SUN,
        "count": np.random.default_rng(2).poisson(np.exp(1 + noise(2) / 5)) * 1.0,
        "cumulative": 5000 + np.roll(SUN, 240).cumsum(),
        "angle": (8 * noise(3)).round() % 360,
        "category": np.array([7.0, 2, 30])[np.cumsum(np.random.default_rng(4).random(960) < 0.05) % 3],
        "on": 1.0 * (noise(5) > 0),
    },
    HOURS,
)
TABLE, GIVEN = FULL.mask(np.tile(GAPS[:, None], 7)), {name: name for name in ("count", "angle", "category")}


@pytest.fixture(scope="module")
def best():
    return jaxar.auto(TABLE, kind=GIVEN, joint=False)


def assert_of_their_kinds(table):
    assert table.notna().all(axis=None)
    assert (table[["amount", "count", "angle"]] >= 0).all(axis=None)
    assert (table.amount[table.index.hour.isin([22, 23, 0, 1, 2])] == 0).all() or table.index[0] > HOURS[-1]
    assert (table["count"] % 1 == 0).all()
    assert table.cumulative.diff().min() >= 0
    assert table.angle.max() < 360
    assert set(table.category) <= {2, 7, 30}
    assert set(table.on) <= {0, 1}


def test_every_method_keeps_to_the_kinds(best, tmp_path):
    assert best.to_frame().kind.tolist() == [*FULL.columns[:-1], "category"]
    assert "Kind: an angle" in str(best["angle"])
    best.save(tmp_path / "best")
    loaded, ahead = jaxar.load(tmp_path / "best"), best.forecast(30)
    assert str(loaded) == str(best)
    pd.testing.assert_frame_equal(loaded.sample(1)[0], best.sample(1)[0], check_exact=True)
    pd.testing.assert_frame_equal(jaxar.fill(TABLE, kind=GIVEN, joint=False), best.impute(), check_exact=True)
    others = best.apply(TABLE[300:]), best.apply(TABLE[80:110]), best.apply(TABLE[300:], refit=True)
    for table in (best.impute(), *best.interval(), *best.sample(3), *(other.sample(1)[0] for other in others)):
        assert_of_their_kinds(table)
        pd.testing.assert_frame_equal(table.where(TABLE.notna()), TABLE.loc[table.index], check_freq=False)
    for table in (ahead.point, *ahead.interval(), *ahead.paths(3)):
        assert_of_their_kinds(table)
        assert table.cumulative.min() >= FULL.cumulative.max()


def test_a_known_total_is_spread_by_the_usual_profile(best):
    errors = (abs(own - FULL.cumulative).mean() for own in (best.impute().cumulative, TABLE.cumulative.interpolate()))
    assert next(errors) < 0.15 * next(errors)
    np.testing.assert_allclose(best["cumulative"].totals(len(HOURS)).iloc[0, :3], np.ptp(FULL.cumulative))


def test_a_total_and_an_angle_are_predicted_on_their_own_scale():
    best = jaxar.auto(TABLE[["cumulative", "angle"]][:800], kind={"angle": "angle"})
    off = best.predict(FULL[["cumulative", "angle"]][800:]) - FULL[800:]
    assert off.cumulative[10:].abs().mean() < 0.2 * SUN.mean()
    # The innovations have a standard deviation of 8, and so a mean size of 6.4.
    assert ((off.angle + 180) % 360 - 180).abs().mean() < 6.4 + 4.5 * 4.8 / np.sqrt(160)
    assert best.residuals().angle.abs().max() < 90


def test_a_northerly_wind_stays_northerly_and_is_recognised(best):
    for statistic in ("median", "mean"):
        assert ((best.impute(statistic=statistic).angle - FULL.angle + 180) % 360 - 180).abs().max() < 90
    with pytest.warns(jaxar.FitWarning, match="wrap at 360"):
        jaxar.fill(TABLE.angle)
    signed = jaxar.fill((TABLE.angle + 360) % 360 - 180, kind="angle")
    assert signed.abs().between(90, 180).all()


def test_a_meter_may_be_reset_or_read_only_now_and_then():
    y = np.r_[np.arange(600.0), np.arange(600.0)]
    with pytest.warns(jaxar.FitWarning, match="resets"):
        np.testing.assert_allclose(jaxar.fill(np.where(abs(np.arange(1200) - 600) < 9, np.nan, y)), y, atol=1e-6)
    np.testing.assert_allclose(jaxar.fill(np.where(y % 3, np.nan, y)[:100], kind="cumulative"), y[:100], atol=1e-6)


def test_the_chain_of_categories_has_the_law_that_enumeration_gives():
    values = np.r_[np.nan, np.random.default_rng(0).integers(3, size=40), np.nan, np.nan, 1, np.nan]
    chain = CategoryChain(Setting(values, len(values), None, (), np.empty((len(values), 0)), (-np.inf, np.inf)))
    expected, gaps = np.zeros((len(values), 3)), np.isnan(values)
    for choice in itertools.product(range(3), repeat=4):
        path = np.nan_to_num(values).astype(int)
        path[gaps] = choice
        expected[np.arange(len(path)), path] += chain.usual[path[0]] * chain.moves[0, path[:-1], path[1:]].prod()
    expected /= expected.sum(1, keepdims=True)
    np.testing.assert_allclose(chain.chances(), expected, atol=1e-12)
    oracles.assert_mean(chain.answer(Ask(draws=4000), np.random.default_rng(0))[..., None] == range(3), expected)


def test_intermittent_sales_keep_their_mean():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(12):
        y, gaps = rng.poisson(0.1, 730) * rng.integers(1, 20, 730) * 1.0, rng.random(730) < 0.1
        best = jaxar.auto(np.where(gaps, np.nan, y))
        ratios.append([best.sample(50)[:, gaps].mean(), best.impute(statistic="mean")[gaps].mean()] / y[~gaps].mean())
        assert np.mean(best.impute()[gaps] == 0) > 0.9
    oracles.assert_mean(ratios, 1, resolves=0.4)


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
@given(
    st.lists(st.sampled_from([np.nan, 0, 0, 1, 2, 40]), min_size=1, max_size=70),
    st.sampled_from(["amount", "count", "cumulative", "angle", "category"]),
)
def test_any_series_of_a_kind_is_filled(values, kind):
    y = np.array([1, *values])
    y = np.nancumsum(y) + 0 * y if kind == "cumulative" else y
    best = jaxar.auto(y, kind=kind)
    for filled in (best.impute(), best.impute(statistic="mean")):
        np.testing.assert_array_equal(filled[~np.isnan(y)], y[~np.isnan(y)])
        assert (filled >= 0).all()
        assert kind != "cumulative" or np.diff(filled).min() >= 0
    assert not np.isnan([*best.interval(), *best.sample(2)]).any()


def test_bounds_may_differ_by_row(tmp_path):
    cap = pd.Series(np.where(np.arange(960) % 2, np.nan, SUN / 2), HOURS)
    best = jaxar.auto(TABLE.amount[:900], bounds=(0, cap))
    best.save(tmp_path / "best")
    longer = jaxar.load(tmp_path / "best").append(TABLE.amount[900:])
    for filled in (best.impute(), best.interval()[1], best.sample(1)[0], longer.impute()):
        over = (filled - SUN[: len(filled)] / 2)[:900][GAPS[:900]]
        assert over[cap.notna()].max() <= 0 < over[cap.isna()].max()
    caps = np.stack([SUN / 2, SUN / 4])
    assert (jaxar.fill(np.stack([TABLE.amount] * 2), bounds=(0, caps)) <= caps)[:, GAPS].all()
    lowest = jaxar.fill(TABLE[["real", "amount"]], bounds=(FULL[["amount", "real"]] + 500, None))
    np.testing.assert_allclose(lowest[GAPS], FULL[["real", "amount"]][GAPS] + 500)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("real", {"kind": "whole"}, "kind must be"),
        ("real", {"kind": {"wind": "angle"}}, "no such series"),
        ("real", {"kind": "amount"}, "never negative"),
        ("amount", {"kind": "count"}, "whole numbers"),
        ("amount", {"kind": "cumulative"}, "falls"),
        ("real", {"kind": "category"}, "different values"),
        ("cumulative", {"kind": "angle"}, "degrees"),
        ("real", {"bounds": (0, np.ones(5))}, "a bound needs a row"),
        ("real", {"bounds": (2, np.ones(960))}, "over the upper one at 2024-03-01"),
    ],
)
def test_what_a_series_cannot_be_is_refused(name, options, words):
    with pytest.raises(ValueError, match=words):
        jaxar.fill(TABLE[name], **options)


@pytest.mark.parametrize("code", [-999, 9999, -99.9, 1e20, -7777])
@pytest.mark.parametrize("places", [slice(500, 506), slice(300, 700), slice(None, None, 3)])
def test_sentinels_are_found_however_they_come(code, places):
    y, marks = 20 + noise(6), np.zeros(960, bool)
    y[places], marks[places] = code, True
    np.testing.assert_array_equal(np.isnan(without_spikes(y)), marks)


def test_what_is_only_rare_or_switched_off_is_no_sentinel():
    rng = np.random.default_rng(0)
    sales, power = rng.poisson(0.05, 960) * rng.integers(1, 100, 960) * 1.0, np.where(GAPS, 0, 500 + noise(7))
    for values in (sales, power, np.minimum(90 + 5 * noise(8), 99.9), FULL.on.to_numpy()):
        np.testing.assert_array_equal(without_spikes(values), values)
    np.testing.assert_array_equal(without_spikes(holidays := 1.0 * (np.arange(960) == 400), pulses=True), holidays)


def test_a_sentinel_in_a_covariate_is_a_gap():
    x = noise(9, phi=0)
    y = np.where(GAPS, np.nan, 3 * x + noise(10) / 10)
    with pytest.warns(jaxar.FitWarning, match="covariate 'x0'.*-9999"):
        filled = jaxar.fill(y, exog=np.where(np.arange(960) == 40, -9999, x))
    np.testing.assert_array_equal(filled, jaxar.fill(y, exog=np.where(np.arange(960) == 40, np.nan, x)))


def test_a_stuck_sensor_and_hours_that_are_never_seen_bring_a_warning():
    with pytest.warns(jaxar.FitWarning, match="1.5 comes 30 times in a row"):
        jaxar.fill(TABLE.real.mask(np.arange(960) // 30 == 4, 1.5))
    with pytest.warns(jaxar.FitWarning, match="11 of the 24 rows of the season 1D are never observed"):
        jaxar.fill(FULL.amount.mask((HOURS.hour < 6) | (HOURS.hour > 18)))
    with warnings.catch_warnings(action="error"):
        jaxar.fill((TABLE.real / 3).round())


def test_the_command_takes_kinds_and_a_column_of_bounds(best, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE[["angle", "count"]].rename_axis("time").to_csv("in.csv")
    assert main(["fill", "in.csv", "--kind", "angle=angle", "--kind", "count=count", "--no-joint", "-o", "a.csv"]) == 0
    assert "Kind: a count" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv("a.csv", index_col=0), best.impute()[["angle", "count"]], rtol=1e-5)
    TABLE[["amount"]].assign(clear=SUN / 2).rename_axis("time").to_csv("sun.csv")
    assert main(["fill", "sun.csv", "--bounds", "0,clear", "--statistic", "mean", "-o", "b.csv"]) == 0
    assert (pd.read_csv("b.csv").amount <= SUN / 2 + 1e-6)[GAPS].all()
    assert main(["fill", "sun.csv", "--bounds", "0,cloud"]) == 2
    assert "'cloud'" in capsys.readouterr().err
