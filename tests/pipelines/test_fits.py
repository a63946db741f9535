"""Fits of cubes and long tables, their parameters on new data, and the imputer."""

import copy
import pickle
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxar
from jaxar import Status
from jaxar._cli.main import main
from jaxar._models.ar import flatten
from jaxar.sklearn import EXPECTED_FAILED_CHECKS, ARImputer

DAYS = pd.date_range("2024-01-01", periods=120, name="day")
FULL, Y = oracles.simulate(0, (4, 120), phi=(0.8,), nu=None)
TABLE = pd.DataFrame(Y.T, DAYS, list("abcd"))
GAUSSIAN = {"family": "gaussian"}


def cube():
    values = np.vstack([Y, np.full((2, 120), [[np.nan], [7]])]).reshape(2, 3, 120)
    return xr.DataArray(
        values, {"y": [5, 6], "x": [0.5, 1.5, 2.5], "day": DAYS}, name="rain", attrs={"units": "mm"}
    ).transpose("day", ...)


@pytest.fixture(scope="module")
def of_cube():
    with pytest.warns(jaxar.FitWarning, match=r"Series \(6, 1.5\): all values are missing"):
        return jaxar.fit(cube(), dim="day", **GAUSSIAN)


@pytest.fixture(scope="module")
def of_table():
    return jaxar.fit(TABLE, **GAUSSIAN)


def test_the_parameters_of_a_cube_are_maps(of_cube, of_table, tmp_path):
    of_cube.save(tmp_path / "fit.jaxar")
    for fit in (
        of_cube,
        jaxar.load(tmp_path / "fit.jaxar"),
        pickle.loads(pickle.dumps(of_cube)),
        copy.deepcopy(of_cube),
    ):
        assert fit.model.phi.dims == ("y", "x", "lag")
        assert fit.model.phi.sel(y=6, x=0.5, lag=1) == pytest.approx(of_table.model.phi[3, 0])
        assert fit.status.sel(y=6).values.tolist() == [Status.CONVERGED, Status.ALL_MISSING, Status.CONSTANT]
        filled = fit.impute()
        xr.testing.assert_identical(filled.where(cube().notnull()), cube())
        assert_allclose(filled.sel(y=5), of_table.impute().iloc[:, :3])
    assert_allclose(of_cube.model.mean()[0], of_table.model.mean()[:3])
    assert_allclose(of_cube.to_xarray()["se_phi[0]"], of_cube.standard_errors().phi[..., 0])
    xr.testing.assert_equal(
        of_cube.apply(cube().transpose()[:, :1]).model.phi.transpose("y", ...), of_cube.model.phi[:1]
    )
    assert of_cube.trace.phi.dims == ("y", "x", "iteration", "lag")
    pd.testing.assert_series_equal(of_cube[5, 1.5].impute(), of_table.impute().b, check_names=False)
    assert "<table" in of_cube._repr_html_()
    assert "std. error" in of_table["a"]._repr_html_()


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
def test_a_dataset_and_a_choice(of_table):
    data = xr.Dataset({"rain": cube(), "tide": ("day", Y[3])})
    choice = jaxar.select(data, 1, dim="day", **GAUSSIAN)
    assert choice.order.sel(variable="rain", y=5).values.tolist() == [1, 1, 1]
    assert_allclose(choice.fit.model.phi.sel(variable="tide"), of_table.model.phi[3, 0], rtol=1e-5)
    assert choice.fit.forecast(2).point.tide.dims == ("day",)


@pytest.mark.filterwarnings("ignore:.*(onsolidated|specification)")
def test_the_commands_take_and_give_cubes(of_cube, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cube().to_dataset().to_zarr("in.zarr")
    lines = ["fit in.zarr --family gaussian --save fit.jaxar -o maps.nc", "impute fit.jaxar --level 0.9 -o out.zarr"]
    for line in (*lines, "forecast fit.jaxar --horizon 2 -o ahead.nc", "impute in.zarr --family gaussian -o out.csv"):
        assert main(line.split()) == 0
    assert main(["select", "in.zarr", "--family", "gaussian", "--max-order", "1", "-o", "orders.nc"]) == 0
    assert xr.load_dataset("orders.nc").series[0] == "('rain', 5, 0.5)"
    assert_allclose(xr.load_dataset("maps.nc")["phi[0]"].squeeze(), of_cube.model.phi[..., 0])
    xr.testing.assert_allclose(xr.load_dataset("out.zarr").rain, of_cube.impute())
    xr.testing.assert_allclose(xr.load_dataset("out.zarr").rain_lower, of_cube.interval(0.9)[0])
    xr.testing.assert_allclose(xr.load_dataset("ahead.nc").rain_upper, of_cube.forecast(2).interval()[1])
    assert_allclose(pd.read_csv("out.csv").value[:120], of_cube.impute()[:, 0, 0])


def test_files_of_format_2_open():
    """Each was fitted to the first 40 rows, and had 20 appended."""
    of_cube, of_long = (jaxar.load(Path(__file__).with_name(f"{name}.jaxar")) for name in ("cube", "long"))
    expected = jaxar.fit(TABLE[:40], **GAUSSIAN).append(TABLE[40:60])
    xr.testing.assert_identical(of_cube.impute().where(cube()[:60].notnull()), cube()[:60])
    assert_allclose(of_cube.standard_errors().phi[0], expected.standard_errors().phi[:3], rtol=1e-4)
    assert_allclose(of_long.impute().pivot(index="day", columns="site", values="value"), expected.impute(), rtol=1e-6)


def test_append_equals_apply_and_statsmodels():
    y, x = (
        TABLE.a + 0.01 * np.arange(120),
        pd.Series(np.random.default_rng(1).normal(size=123), pd.date_range(DAYS[0], periods=123), name="x"),
    )
    y.iloc[[80, 81, -1]] = np.nan
    fit = jaxar.fit(y[:80], exog=x, trend=1, **GAUSSIAN)
    longer, joined = fit.append(y[82:], exog=x), fit.apply(y, exog=x)
    ahead = longer.forecast(3, exog=x).to_frame()
    pd.testing.assert_frame_equal(ahead, joined.forecast(3, exog=x).to_frame(), check_freq=False)
    assert_array_equal(flatten(longer.model), flatten(fit.model))
    assert_allclose(flatten(longer.standard_errors()), flatten(fit.standard_errors()))

    model, design = fit.model, np.c_[np.ones(123), x, np.arange(123)]
    theirs = SARIMAX(y.values[:80], design[:80], order=(1, 0, 0)).smooth(
        [model.mean(), *model.beta, *model.phi, model.innovations.sigma2]
    )
    theirs = theirs.append(y.values[80:], exog=design[80:120])
    expected = theirs.get_forecast(3, exog=design[120:])
    assert_allclose(ahead, np.c_[expected.predicted_mean, expected.conf_int()], rtol=1e-7)
    assert longer.log_likelihood() == pytest.approx(theirs.llf, abs=1e-5)
    # Later rows alone keep their place on the trend.
    assert_allclose(fit.apply(y[100:], exog=x).forecast(3, exog=x).point, ahead.forecast)


def test_refit_starts_from_the_parameters_and_reaches_the_fit_of_the_whole(of_table):
    early = jaxar.fit(TABLE[:90], **GAUSSIAN)
    refitted = early.append(TABLE[90:], refit=True)
    assert_allclose(refitted.trace.phi[:, 0], early.model.phi)
    assert_allclose(flatten(refitted.model), flatten(of_table.model), rtol=1e-4)
    assert_allclose(refitted.standard_errors().phi, of_table.standard_errors().phi, rtol=1e-3)


def test_apply_matches_series_by_name_and_is_saved(of_table, tmp_path):
    other = of_table.apply(TABLE[["c", "a"]][60:])
    assert_array_equal(other.model.phi, of_table.model.phi[[2, 0]])
    other.save(tmp_path / "fit.jaxar")
    assert_allclose(jaxar.load(tmp_path / "fit.jaxar").standard_errors().phi, of_table.standard_errors().phi[[2, 0]])
    assert_array_equal(of_table["b"].apply(Y[:3]).model.phi, of_table.model.phi[[1, 1, 1]])
    with pytest.warns(jaxar.FitWarning, match="'b': all values are missing"):
        assert of_table.apply(TABLE.assign(b=np.nan)).forecast(1).point.isna().sum().tolist() == [0, 1, 0, 0]
    for wrong, message in ((TABLE.rename(columns={"a": "z"}), "no one series 'z'"), (Y[:3], "batch shape")):
        with pytest.raises(ValueError, match=message):
            of_table.apply(wrong)


@pytest.mark.parametrize("freq", [None, "rows"])
def test_earlier_or_overlapping_times_are_named(freq):
    fit = jaxar.fit(TABLE[:90], freq=freq, **GAUSSIAN)
    with pytest.raises(ValueError, match=str(DAYS[88].date())):
        fit.append(TABLE[88:])


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
def test_new_rows_for_arrays_cubes_and_long_tables():
    long = TABLE.reset_index().melt("day", var_name="site").sort_values("day", kind="stable", ignore_index=True)
    long = long[(long.day < DAYS[90]) | (long.site != "b")].reset_index(drop=True)
    for whole, cut, names in (
        (Y, lambda own, part: own[:, part], {}),
        (list(Y), lambda own, part: [row[part] for row in own], {}),
        (cube(), lambda own, part: own[part], {"dim": "day"}),
        (long, lambda own, part: own[own.day.isin(DAYS[part])], {"id": "site"}),
    ):
        fit = jaxar.fit(cut(whole, slice(90)), **names, **GAUSSIAN)
        longer, joined = fit.append(cut(whole, slice(90, 100))).append(cut(whole, slice(100, None))), fit.apply(whole)
        for result in (lambda own: own.impute(), lambda own: own.forecast(2).point):
            a, b = result(longer), result(joined)
            assert type(a) is type(whole)
            assert a.equals(b) if hasattr(a, "equals") else np.array_equal(a, b, equal_nan=True)


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
def test_one_new_map_is_a_new_time():
    xr.testing.assert_identical(
        jaxar.fit(cube()[:-1], dim="day", **GAUSSIAN).append(cube()[-1]).impute()[-1], cube()[-1]
    )


def test_covariates_are_columns_of_a_long_table():
    x = np.random.default_rng(2).normal(size=(4, 120))
    long = pd.DataFrame(
        {"unique_id": np.repeat(list("abcd"), 120), "ds": np.tile(DAYS, 4), "y": (Y + x).ravel(), "x": x.ravel()}
    )
    past, future = long[long.ds < DAYS[-2]], long[long.ds >= DAYS[-2]].drop(columns="y")[::-1]
    fit, plain = jaxar.fit(past, exog="x", **GAUSSIAN), jaxar.fit((Y + x)[:, :-2], exog=x[:, :-2, None], **GAUSSIAN)
    assert_allclose(fit.forecast(2, exog=future).point.y, plain.forecast(2, exog=x[:, -2:, None]).point.ravel())
    assert_allclose(
        fit.append(long[long.ds >= DAYS[-2]]).impute().sort_index().y,
        plain.apply(Y + x, exog=x[..., None]).impute().ravel(),
    )


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
def test_the_imputer_passes_the_checks_of_scikit_learn():
    results = check_estimator(ARImputer(**GAUSSIAN), expected_failed_checks=EXPECTED_FAILED_CHECKS, on_fail=None)
    assert [(own["check_name"], own["exception"]) for own in results if own["status"] == "failed"] == []
    assert sum(own["status"] == "passed" for own in results) > 35


def test_the_imputer_learns_once_and_keeps_names_and_rows():
    imputer = clone(ARImputer(**GAUSSIAN)).set_output(transform="pandas").fit(TABLE[:80])
    later, learnt = TABLE[80:].sample(frac=1, random_state=0), jaxar.fit(TABLE[:80], **GAUSSIAN)
    filled = pickle.loads(pickle.dumps(imputer)).transform(later)
    pd.testing.assert_frame_equal(filled, learnt.apply(later).impute(edges=True))
    assert not np.allclose(filled, jaxar.fit(later, **GAUSSIAN).impute(edges=True))
    assert imputer.get_feature_names_out().tolist() == list("abcd")
    with pytest.warns(jaxar.FitWarning, match="No model can fill b"):
        assert set(imputer.transform(later.assign(b=np.nan)).b) == {TABLE.b[:80].median()}
    pipeline = make_pipeline(ARImputer(**GAUSSIAN), LinearRegression()).fit(Y.T[:80], FULL.sum(0)[:80])
    assert pipeline.score(Y.T[80:], FULL.sum(0)[80:]) > 0.9
