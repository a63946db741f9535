"""The daily work of a fill: causal fills of each kind, a day's new rows, holidays and rounding."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import jaxar
from jaxar._auto import posterior
from jaxar.sklearn import ARImputer

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
HOURS = pd.date_range("2024-03-01", periods=1200, freq="h")


def swings(rng, size=HOURS.size):
    return signal.lfilter([1], [1, -0.9], rng.normal(size=size))


def of_kind(kind, rng):
    noise, day = swings(rng), np.sin(2 * np.pi * (HOURS.hour.to_numpy() - 6) / 24)
    made = {
        "real": noise + 5 * day,
        "amount": day.clip(0).round(9) * np.exp(noise / 10),
        "count": rng.poisson(np.exp(1 + noise / 5)),
        "cumulative": np.exp(noise / 5).cumsum(),
        "angle": (10 * noise) % 360,
        "category": np.digitize(noise, [-1, 1]) * 2,
    }
    return pd.Series(1.0 * made[kind], HOURS)


@pytest.mark.parametrize("kind", ["real", "amount", "count", "cumulative", "angle", "category"])
def test_causal_fills_and_a_new_day_for_each_kind(kind):
    rng = np.random.default_rng(0)
    whole = of_kind(kind, rng)
    y = whole.mask((rng.random(len(whole)) < 0.15) & (HOURS[3] < HOURS))
    best, gaps = jaxar.auto(y[:-24], kind=kind), y.isna()
    filled = best.apply(y).impute(causal=True)
    for row in np.flatnonzero(gaps)[[0, 40, -1]]:
        np.testing.assert_allclose(best.apply(y[: row + 1]).impute(causal=True), filled[: row + 1], rtol=1e-9)
    distance = (
        (lambda fill: abs((fill - whole + 180) % 360 - 180)) if kind == "angle" else lambda fill: abs(fill - whole)
    )
    # The best of causal fills for persistent values is little better than the last one, and for the others far better.
    assert (
        distance(filled)[gaps].mean() < (1.1 if kind in ("angle", "category") else 1) * distance(y.ffill())[gaps].mean()
    )
    assert kind != "amount" or (filled[whole == 0] == 0).all()
    assert kind not in ("count", "category") or (filled % (1 + (kind == "category")) == 0).all()
    later, closed = best.append(y[-24:], revise=False), slice(y[:-24].last_valid_index())
    np.testing.assert_array_equal(later.impute()[closed], best.impute()[closed])
    assert distance(later.impute())[-24:].sum() < 1.2 * distance(best.append(y[-24:]).impute())[-24:].sum() + 1e-9
    assert np.isfinite(np.array([*later.sample(2), *later.interval()])).all()


def test_a_new_day_is_not_rehearsed_and_its_intervals_cover(monkeypatch):
    rng = np.random.default_rng(1)
    shared = swings(rng)
    whole = pd.DataFrame({name: shared + 0.3 * rng.normal(size=len(HOURS)) for name in "abc"}, HOURS)
    y = whole.mask(rng.random(whole.shape) < 0.15)
    best = first = jaxar.auto(y[:720])
    monkeypatch.setattr(posterior, "rehearse", None)
    for start in range(720, len(y), 24):
        best = best.append(y[start : start + 24], revise=False)
    lower, upper = best.interval(0.9)
    held = ((lower <= whole) & (whole <= upper)).to_numpy()[720:][y[720:].isna()]
    assert abs(held.mean() - 0.9) < 3 * np.sqrt(2 * 0.09 / len(held))
    np.testing.assert_allclose(lower[:700], first.interval(0.9)[0][:700], atol=1e-9)
    # A causal fill sees the neighbours at its own row, whose noise is all that is then unknown.
    assert abs(best.impute(causal=True) - whole).to_numpy()[y.isna()].mean() < 0.5


@pytest.mark.parametrize("step", ["D", "3h"])
def test_holidays_shape_fills_and_forecasts(step, tmp_path):
    times = pd.date_range("2021-01-01", "2023-12-31", freq=step, tz="Europe/Berlin")
    dates = [f"{year}-{day}" for year in (2021, 2022, 2023) for day in ("01-01", "05-01", "10-03", "12-25", "12-26")]
    dates += ["2021-04-02", "2021-04-05", "2021-05-13", "2021-05-24", "2022-04-15", "2022-04-18", "2022-05-26"]
    dates += ["2022-06-06", "2023-04-07", "2023-04-10", "2023-05-18", "2023-05-29"]
    whole = pd.Series(
        50 + swings(np.random.default_rng(0), len(times)) / 5 - 10 * times.strftime("%F").isin(dates), times
    )
    y = whole.mask(times.strftime("%F") == "2023-10-03")[:"2023-12-20"]
    jaxar.auto(y, holidays="DE").save(tmp_path / "fit")
    best = jaxar.load(tmp_path / "fit")
    assert abs(best.impute() - whole).max() < 2
    assert abs(best.impute(causal=True) - whole).max() < 2
    assert abs(best.forecast(len(whole) - len(y)).point - whole).max() < 3
    assert abs(best.append(whole["2023-12-28":]).impute() - whole).max() < 3
    pd.testing.assert_series_equal(jaxar.auto(y, holidays=dates).impute(), best.impute(), check_freq=False)


@pytest.mark.parametrize(
    ("index", "holidays", "cause"),
    [
        (None, "DE", "dates"),
        (pd.date_range("2020", periods=40, freq="MS"), "DE", "a day apart"),
        (HOURS[:40], "Atlantis", "no known code"),
        (HOURS[:40], [1, 2], "or dates"),
    ],
)
def test_holidays_that_cannot_apply_are_refused(index, holidays, cause):
    with pytest.raises(ValueError, match=cause):
        jaxar.fill(pd.Series(np.arange(40.0), index), holidays=holidays)


def test_rounding_keeps_to_the_bounds():
    y = of_kind("real", np.random.default_rng(0)).round(1).astype(np.float32)
    y[::7], caps = np.nan, pd.Series(np.linspace(0, 1, len(y)), HOURS)
    filled = jaxar.fill(y, bounds=(None, caps), decimals="auto")[y.isna()]
    assert (filled == filled.round(1)).all()
    assert (filled <= caps[y.isna()]).all()
    assert (filled > caps[y.isna()] - 0.1).mean() > 0.3


@pytest.mark.parametrize("causal", [False, True])
def test_the_imputer_takes_the_models_of_auto(causal):
    rng = np.random.default_rng(0)
    y = pd.DataFrame({name: of_kind("real", np.random.default_rng(1)) + rng.normal(size=len(HOURS)) for name in "ab"})
    y = y.mask(rng.random(y.shape) < 0.1)
    filled = ARImputer("auto", causal=causal).fit(y[:900]).transform(y[900:])
    np.testing.assert_allclose(filled, jaxar.auto(y[:900]).apply(y[900:]).impute(statistic="mean", causal=causal))
    with pytest.raises(ValueError, match="takes no trend"):
        ARImputer("auto", trend=1).fit(y)


def test_series_that_seldom_share_a_row_still_lean_on_each_other():
    rng = np.random.default_rng(0)
    whole = swings(rng, 3000)[:, None] + rng.normal(size=(3000, 5)) / 5
    y = pd.DataFrame(whole).mask(rng.random(whole.shape) < 0.85)
    together, alone = (np.abs(jaxar.fill(y, joint=joint) - whole).mean(axis=None) for joint in (True, False))
    assert together < 0.6 * alone


@pytest.mark.parametrize("holidays", [None, "US"])
def test_a_day_on_which_only_some_stations_report(holidays):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(swings(rng)[:, None] + rng.normal(size=(len(HOURS), 2)) / 5, HOURS.rename("ds"), ["a", "b"])
    long = y.mask(rng.random(y.shape) < 0.1).reset_index().melt("ds", var_name="unique_id", value_name="y")
    new = long.ds >= HOURS[-24]
    best = jaxar.auto(long[~new], holidays=holidays).append(long[new & (long.unique_id == "a")], revise=False)
    assert best.sample(1)[0].dropna().unique_id.value_counts().to_dict() == {"a": len(y), "b": len(y) - 24}
