"""New data keeps to its fit's zone, step and origin, and so do the dates of climate models."""

from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxar
from jaxar._cli.main import main
from jaxar._data import alignment
from jaxar.sklearn import ARImputer

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*absent row")

NOISE = oracles.simulate(0, (2, 120), phi=(0.5,), nu=None)[0]
NOISE = 0.1 * (NOISE - NOISE.mean()) / NOISE.std()
# The clocks go forward among the last thirty.
HOURS = pd.date_range("2024-03-27", periods=120, freq="h", tz="Europe/Rome", name="time")
Y = pd.Series(0.1 * np.arange(120) + 3 * np.sin(HOURS.hour * np.pi / 12) + NOISE[0], HOURS, name="y")
GAUSSIAN = {"family": "gaussian"}
TERMS = {"trend": 1, "seasons": {"1D": 1}, **GAUSSIAN}


@pytest.fixture(scope="module")
def fit():
    return jaxar.fit(Y[:90], **TERMS)


def as_long(y):
    return y.reset_index().rename(columns={"time": "ds"}).assign(unique_id="a")


FORMS = {
    "series": lambda y: y,
    "column": lambda y: y.reset_index(),
    "polars": lambda y: pl.from_pandas(y.reset_index()),
    "long": as_long,
    "long polars": lambda y: pl.from_pandas(as_long(y)),
    "list": lambda y: [y],
}


def numbers(result):
    result = result[0] if isinstance(result, list) else result
    return np.asarray(result if isinstance(result, pd.Series) else result["y"])


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_same_instants_in_another_zone_give_the_same_answers(form, fit, tmp_path):
    jaxar.fit(form(Y[:90]), **TERMS).save(tmp_path / "fit.jaxar")
    loaded, new = jaxar.load(tmp_path / "fit.jaxar"), form(Y[90:].tz_convert("UTC"))
    assert_allclose(numbers(loaded.predict(new)), fit.predict(Y[90:]))
    for longer in (loaded.append(new), loaded.apply(new)):
        longer.save(tmp_path / "longer.jaxar")
        ahead = jaxar.load(tmp_path / "longer.jaxar").forecast(3).point
        assert_allclose(numbers(ahead), fit.append(Y[90:]).forecast(3).point)


def test_labels_after_another_zone(fit):
    new = Y[90:].tz_convert("Asia/Tokyo")
    assert np.abs(fit.predict(new) - new).max() < 0.5
    assert fit.predict(new).index.dtype == new.index.dtype
    pd.testing.assert_series_equal(fit.append(new).impute(), Y, check_freq=False)
    assert fit.apply(new.rename_axis("stamp")).forecast(1).point.index.name == "stamp"
    spelled = jaxar.fit(Y[:60].rename(pd.Timestamp.isoformat), **TERMS)
    later = spelled.append(Y[60:90].tz_convert("UTC").rename(pd.Timestamp.isoformat))
    assert later.impute().index.tolist() == [time.isoformat() for time in HOURS[:90]]


@pytest.mark.parametrize("method", ["apply", "append", "predict"])
def test_a_zone_on_one_side_or_one_that_cannot_be_known_is_named(method, fit):
    for known, new, message in (
        (fit, Y[90:].tz_localize(None), "fitted times have a time zone"),
        (jaxar.fit(Y[:90].tz_localize(None), **TERMS), Y[90:], "new times have a time zone"),
        (jaxar.fit(Y[20:110].rename(pd.Timestamp.isoformat), **TERMS), Y[110:].tz_convert("UTC"), "several offsets"),
    ):
        with pytest.raises(ValueError, match=message):
            getattr(known, method)(new)


def test_rows_further_apart_are_the_fit_s_rows_with_gaps(fit):
    for known in (fit, jaxar.fit(Y[:90], **GAUSSIAN)):
        sparse, gappy = known.apply(Y[1::2]), known.apply(Y.where(np.arange(120) % 2 == 1)[1:])
        pd.testing.assert_series_equal(sparse.forecast(3).point, gappy.forecast(3).point, check_freq=False)
        assert len(sparse.impute()) == 119
    assert_allclose(fit.apply(Y[-1:]).forecast(3).point, fit.apply(Y).forecast(3).point)


def test_each_id_keeps_its_own_step():
    table = pd.concat([as_long(Y), as_long(Y[::2]).assign(unique_id="b")], ignore_index=True)
    known = jaxar.fit(table[(table.unique_id == "b") | (table.ds < HOURS[50])], trend=1, **GAUSSIAN)
    ahead = known.apply(table[table.ds.isin(HOURS[::4])][::-1]).forecast(1).point
    assert dict(zip(ahead.unique_id, ahead.ds, strict=True)) == {"a": HOURS[117], "b": HOURS[118]}
    with pytest.raises(ValueError, match="different steps"):
        known.apply(pd.DataFrame({"a": Y, "b": Y}))


def test_another_step_or_origin_is_named_where_it_matters(fit):
    plain, finer = jaxar.fit(Y[:90], **GAUSSIAN), Y.set_axis(pd.date_range(HOURS[0], periods=120, freq="40min"))
    named = Y.set_axis([f"run {row}" for row in range(120)])
    for known, new, options, message in (
        (fit, finer, {}, r"grid of the fit \(step h\)"),
        (plain, finer, {}, r"grid of the fit \(step h\)"),
        (fit, Y[::2], {"freq": "2h"}, "the fit's step, h, and freq is 2h"),
        (fit, Y.shift(freq="30min"), {}, "count the rows of the fit's grid"),
        (fit, Y.set_axis(range(5, 125)), {}, "does not follow"),
        (jaxar.fit(Y[:90], freq="rows", **TERMS), Y[95:], {}, "no place"),
        (jaxar.fit(named[:90], trend=1, **GAUSSIAN), named[95:], {}, "give run 95 no place"),
    ):
        with pytest.raises(ValueError, match=message):
            known.apply(new, **options)
    for new, options in (
        (finer, {"freq": "rows"}),
        (finer, {"refit": True}),
        (Y.shift(freq="30min"), {}),
        (Y[:90].tz_localize(None), {}),
        (Y.set_axis(range(5, 125)), {}),
    ):
        assert_array_equal(plain.apply(new, **options).impute(), new)


@pytest.mark.parametrize("labels", [np.arange(120), 1990 + np.arange(120) / 4, HOURS], ids=["rows", "years", "hours"])
def test_the_imputer_goes_on_where_a_fold_stands(labels):
    truth = pd.DataFrame(0.5 * np.arange(120) + 5 * np.sin(np.arange(120) * np.pi / 4) + NOISE[0], labels)
    table = truth.mask((np.arange(120) % 30 // 6 == 2)[:, None])
    for train, test in ((slice(90), slice(93, None)), (slice(30, None), slice(25)), (slice(30, None), slice(None))):
        imputer = ARImputer(trend=1, seasons={8: 1}, **GAUSSIAN).fit(table.iloc[train])
        fold = table.iloc[test][::-1]
        fold = fold.tz_convert("UTC") if labels is HOURS else fold
        assert_allclose(imputer.transform(fold), truth.iloc[test][::-1], atol=0.5)
    with pytest.warns(jaxar.FitWarning) as caught:
        imputer.transform(table.to_numpy()[93:])
    assert "start again" in str(caught[0].message)


def test_append_keeps_to_the_limit_on_values(fit, monkeypatch):
    with pytest.raises(ValueError, match=r"limit is 10,000,000 values in a series, .* 10,000,001"):
        fit.append(np.zeros(10_000_000 - 89))
    monkeypatch.setattr(alignment, "MAX_VALUES", 119)
    with pytest.raises(ValueError, match=r"119 values in a batch, .* 120"):
        fit.append(Y[-1:])


@pytest.mark.parametrize("function", [jaxar.fill, jaxar.auto])
def test_fill_keeps_to_the_limit_on_columns(function):
    for options in ({"exog": np.ones((120, 501))}, {"exog": np.ones((120, 499)), "seasons": {"1D": 1}}):
        with pytest.raises(ValueError, match=r"limit is 500 columns .* 501"):
            function(Y, **options)
    with pytest.raises(ValueError, match="limit is 500 columns"):
        function(Y, seasons={701: 200, 997: 200})


def test_an_array_the_wrong_way_round_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr("jaxar._api.var.fitted", lambda *_: pytest.fail("it began to fit"))
    for function in (jaxar.fit_var, jaxar.select_var):
        with pytest.raises(ValueError, match=r"120 series of only 2 values.*transpose"):
            function(NOISE.T)
    with pytest.warns(jaxar.FitWarning, match="transpose"), pytest.raises(pytest.fail.Exception):
        jaxar.fit_var(NOISE.T, shrinkage=5)


def model_dates(calendar, step, periods):
    if step != "middles":
        return xr.date_range("2000-01-25 12:00", periods=periods, freq=step, calendar=calendar, use_cftime=True).values
    edges = model_dates(calendar, "MS", periods + 1)
    return edges[:-1] + np.diff(edges) / 2


def model_cube(dates, values=NOISE):
    return xr.DataArray(values.T[: len(dates)], {"time": dates}, ("time", "x"), "y")


@pytest.mark.parametrize(
    ("calendar", "step", "longest"),
    [
        ("noleap", "D", "2D"),
        ("360_day", "6h", "12h"),
        ("360_day", "middles", "2M"),
        ("noleap", "middles", "2M"),
        ("noleap", "ME", "2M"),
        ("julian", "QS", "2Q"),
    ],
)
def test_model_dates_that_descend_with_one_absent(calendar, step, longest, tmp_path):
    dates, short, long = model_dates(calendar, step, 63), [20, 21], [40, 41]
    cube = model_cube(dates[:60], np.where(np.isin(np.arange(120), short + long), np.nan, NOISE))
    cube = cube.drop_isel(time=42)[::-1]
    assert jaxar.fill(cube, max_gap=longest).dropna("time").time.values.tolist() == [
        *np.delete(dates[:60], [*long, 42])[::-1]
    ]
    best, saved, filled, ahead = jaxar.auto(cube), *(str(tmp_path / name) for name in ("a.jaxar", "a.csv", "b.csv"))
    best.save(saved)
    assert jaxar.load(saved).forecast(3).point.time.values.tolist() == [*dates[60:]]
    cube.to_netcdf(tmp_path / "in.nc")
    assert main(["fill", str(tmp_path / "in.nc"), "-o", filled]) == 0
    assert main(["forecast", str(tmp_path / "in.nc"), "--family", "gaussian", "--horizon", "3", "-o", ahead]) == 0
    assert [*pd.read_csv(filled).time[:60], *pd.read_csv(ahead).time[:3]] == list(map(str, dates))


def test_a_model_s_year_and_its_new_data():
    dates = model_dates("360_day", "10D", 120)
    cube = model_cube(dates, NOISE + 5 * np.sin(np.arange(120) * np.pi / 18))
    known = jaxar.fit(cube[:90], dim="time", seasons={"1Y": 1}, **GAUSSIAN)
    assert_allclose(known.forecast(30).point, cube[90:], atol=0.5)
    for longer in (known.append(cube[91:92]).append(cube[93:110:2]), known.apply(cube[93:110:2])):
        xr.testing.assert_allclose(longer.forecast(10).point, cube[110:], atol=0.5)
    with pytest.raises(ValueError, match="exog has the calendar noleap"):
        jaxar.fill(cube, exog=model_cube(model_dates("noleap", "10D", 120)))
    for method in (known.append, known.predict, known.apply):
        with pytest.raises(ValueError, match="calendar is 360_day, and the new data's noleap"):
            method(model_cube(model_dates("noleap", "10D", 120))[100:])


@pytest.mark.parametrize(("name", "step"), [("days", "D"), ("months", "middles")])
def test_model_dates_in_format_2(name, step):
    """Each has 30 times of the noleap calendar, of which the sixth is absent."""
    best, dates = jaxar.load(Path(__file__).with_name(f"noleap_{name}.jaxar")), model_dates("noleap", step, 32)
    assert best.impute(max_gap="1Y").time.values.tolist() == [*np.delete(dates[:30], 5)]
    assert best.forecast(2).point.time.values.tolist() == [*dates[30:]]
