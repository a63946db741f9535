"""Cubes and long tables go in and come back as they were. `fill` compiles nothing, so it shows that."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import oracles
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jaxar
from jaxar._cli.main import main

MONTHS = pd.date_range("2000-01-01", periods=48, freq="MS", name="time")
Y = oracles.simulate(0, (2, 3, 48), phi=(0.8,))[1]
FILLED = jaxar.fill(pd.DataFrame(Y.reshape(6, 48).T, MONTHS), joint=False).to_numpy().T.reshape(Y.shape)


def cube(values=Y):
    coords = {"lat": ("lat", [10.0, 20.0], {"units": "degrees"}), "lon": list("abc"), "time": MONTHS, "height": 2}
    coords |= {"area": (("lat", "lon"), np.ones((2, 3))), "month": ("time", MONTHS.month)}
    return xr.DataArray(values, coords, ("lat", "lon", "time"), "rain", {"units": "mm"}).transpose("lat", "time", "lon")


def dataset(values=Y):
    others = {
        "tide": ("time", values[0, 0].astype(float)),
        "flag": ("time", np.arange(48) % 3),
        "land": ("lat", [True, False]),
    }
    return xr.Dataset({"rain": cube(values)} | others, attrs={"title": "A", "range": np.array([1, 2])})


def test_a_cube_keeps_its_dimensions_coordinates_and_attributes():
    xr.testing.assert_identical(jaxar.fill(cube(), dim="time"), cube(FILLED))
    xr.testing.assert_identical(jaxar.fill(cube()[0, :, 1]), cube(FILLED)[0, :, 1])
    filled = jaxar.fill(dataset(), dim="time")
    xr.testing.assert_identical(filled, dataset(FILLED))
    assert filled.flag.dtype == int
    assert jaxar.fill(cube().astype(np.float32)).dtype == np.float32


def test_times_that_are_absent_or_out_of_order_keep_their_rows():
    kept = np.random.default_rng(0).permutation(np.delete(np.arange(48), [7, 8]))
    with pytest.warns(jaxar.FitWarning, match="absent"):
        filled = jaxar.fill(cube().isel(time=kept))
    xr.testing.assert_identical(filled, jaxar.fill(cube().where(cube().time.isin(MONTHS[kept]))).isel(time=kept))


@pytest.mark.parametrize(("calendar", "step"), [("360_day", "D"), ("noleap", "MS")])
def test_the_dates_of_a_climate_model_go_on(calendar, step, tmp_path):
    dates = xr.date_range("2001-02-01", periods=50, freq=step, calendar=calendar, use_cftime=True)
    jaxar.auto(cube().assign_coords(time=dates[:48])).save(tmp_path / "auto.jaxar")
    assert list(jaxar.load(tmp_path / "auto.jaxar").forecast(2).point.time.values) == list(dates[48:])


def test_draws_and_forecasts_of_a_cube():
    best = jaxar.auto(dataset(), dim="time")
    assert best.sample(3).rain.dims == ("draw", "lat", "time", "lon")
    ahead = best.forecast(2).quantile([0.1, 0.9])
    assert ahead.rain.sizes == {"quantile": 2, "lat": 2, "time": 2, "lon": 3}
    assert ahead.time[0] == np.datetime64("2004-01-01")
    assert ahead.rain.attrs == {"units": "mm"}
    assert (ahead.rain.sel(quantile=0.1) < ahead.rain.sel(quantile=0.9)).all()
    assert best.to_frame().index[4] == ("rain", 20.0, "b")


def test_covariates_of_a_cube_are_broadcast():
    x = cube(np.nan_to_num(Y, nan=2.0) + 0.1)
    for exog, rows in (
        (x, x.transpose(..., "time").values[..., None]),
        (x[0, :, 0].reset_coords(drop=True), x[0, :, 0].values),
    ):
        expected = jaxar.fill(cube(), exog=rows)
        xr.testing.assert_identical(jaxar.fill(cube(), exog=exog), expected)
        xr.testing.assert_identical(jaxar.fill(cube().chunk(lon=2), exog=exog).compute(), expected)


@pytest.mark.parametrize("chunks", [{"lat": 1, "lon": 2}, {"time": 10}, {"lon": 1}])
def test_any_chunking_gives_the_same_fill(chunks):
    empty = np.arange(3)[:, None] == 2
    lazy = jaxar.fill(dataset(np.where(empty, np.nan, Y)).chunk(chunks), dim="time")
    assert lazy.rain.chunks
    xr.testing.assert_identical(lazy.compute(), dataset(np.where(empty, np.nan, FILLED)))


def test_a_lazy_fill_computes_nothing_and_checks_its_options_at_once():
    def refuse(block):
        raise AssertionError

    never = cube().copy(data=cube().chunk().data.map_blocks(refuse, meta=np.empty((0, 0, 0))))
    assert jaxar.fill(never).shape == never.shape
    with pytest.raises(ValueError, match="max_gap"):
        jaxar.fill(never, max_gap=-1)


def test_a_cluster_of_two_workers_fills_a_cube():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(**options) as cluster, Client(cluster):
        xr.testing.assert_identical(jaxar.fill(cube().chunk(lat=1, lon=2)).compute(), cube(FILLED))


def long(values=Y):
    table = pd.DataFrame({"site": np.repeat(list("pqr"), 48), "when": np.tile(MONTHS, 3), "level": values[0].ravel()})
    return table.assign(remark="=A1", count=pd.array([1, None] * 72)).sample(frac=1, random_state=0)


NAMES = {"id": "site", "time": "when", "value": "level"}
NIXTLA = {"site": "unique_id", "when": "ds", "level": "y"}


@pytest.mark.parametrize(
    ("form", "names"),
    [
        (lambda own: own, NAMES),
        (lambda own: own.drop(columns="count").assign(site=own.site.astype("category")), {"id": "site"}),
        (lambda own: own.set_index("when"), {"id": "site", "value": "level"}),
        (lambda own: own.rename(columns=NIXTLA), {}),
        (lambda own: own.set_index(["site", "when"]).drop(columns="count"), {}),
        (lambda own: own.set_index(["when", "site"]).level.rename_axis([None, None]), {}),
        (lambda own: own.assign(land="x"), NAMES | {"id": ["land", "site"]}),
    ],
)
def test_a_long_table_comes_back_in_its_own_rows(form, names, tmp_path):
    best, expected = jaxar.auto(form(long()), joint=False, **names), form(long(FILLED))
    same = pd.testing.assert_series_equal if isinstance(expected, pd.Series) else pd.testing.assert_frame_equal
    best.save(tmp_path / "auto.jaxar")
    for own in (best, jaxar.load(tmp_path / "auto.jaxar"), pickle.loads(pickle.dumps(best)), copy.deepcopy(best)):
        same(own.impute(), expected)
    ahead = best.forecast(2).point
    assert type(ahead) is type(expected)
    assert_array_equal(
        ahead.reset_index().select_dtypes("datetime").iloc[:, 0], pd.to_datetime(["2004-01", "2004-02"] * 3)
    )


@pytest.mark.parametrize("lazy", [False, True])
def test_a_long_table_of_polars(lazy, tmp_path):
    def form(values):
        return pl.from_pandas(long(values).rename(columns=NIXTLA)).with_columns(pl.col("ds").cast(pl.Date))

    jaxar.auto(form(Y).lazy() if lazy else form(Y), joint=False).save(tmp_path / "auto.jaxar")
    best = jaxar.load(tmp_path / "auto.jaxar")
    assert best.impute().equals(form(FILLED))
    assert best.forecast(2).point.schema == form(Y).select("unique_id", "ds", "y").schema


def test_absent_rows_of_a_long_table_are_gaps_and_a_short_id_takes_the_common_step():
    table = pd.concat(
        [long().dropna(subset="level"), pd.DataFrame({"site": "s", "when": MONTHS[[0, 2, 6]], "level": [0, np.nan, 3]})]
    )
    with pytest.warns(jaxar.FitWarning, match="absent rows count as gaps"):
        filled = jaxar.fill(table, **NAMES)
    assert filled.index.equals(table.index)
    assert filled.level.iloc[-2] == pytest.approx(1)


@pytest.mark.parametrize(
    ("y", "names", "message"),
    [
        (long(), NAMES | {"value": "depth"}, "one column 'depth'"),
        (long().assign(again=long().when), {"id": "site"}, "which column has the times"),
        (pd.concat([long(), long()[:1].assign(level=-1.0)]), NAMES, "In series '.'"),
        (long().assign(site=lambda own: own.site.where(own.site != "p")), NAMES, "has no 'site'"),
        (Y, {"dim": "time"}, "dim is for an xarray"),
        (Y, {"id": "site"}, "long table"),
        (cube(), {"dim": "day"}, "dim must be one of"),
    ],
)
def test_wrong_names_are_refused(y, names, message):
    with pytest.raises(ValueError, match=message):
        jaxar.fill(y, **names)


def test_a_notebook_shows_names_as_text():
    shown = jaxar.auto(pd.DataFrame({"<b>$x$": Y[0, 0]}))._repr_html_()
    assert "<table" in shown
    assert "&lt;b&gt;$x$" in shown


@pytest.mark.parametrize(("source", "target"), [("in.zarr", "out.nc"), ("in.nc", "out.zarr")])
@pytest.mark.filterwarnings("ignore:.*(onsolidated|specification)")
def test_the_command_fills_from_cube_to_cube(source, target, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = dataset().fillna(-999)
    data.attrs = {"title": "A"}
    data.to_zarr(source) if source.endswith("zarr") else data.to_netcdf(source)
    for more in ([], ["--mark"]):
        assert main(["fill", source, "--column", "rain", "--na=-999", "-o", target, *more]) == 0
        with xr.open_dataset(target) as found:
            xr.testing.assert_identical(found[list(data)], data.assign(rain=cube(FILLED)))
            assert not more or (found.rain_filled == cube().isnull()).all()
    assert main(["fill", source, "-o", source]) != 0
    assert "is the input file" in capsys.readouterr().err
    (tmp_path / "other.zarr").mkdir()
    assert main(["fill", source, "-o", "other.zarr"]) != 0
    assert "is a folder" in capsys.readouterr().err
    assert sorted(own.name for own in tmp_path.iterdir()) == sorted([source, target, "other.zarr"])


def test_a_missing_extra_is_named(tmp_path):
    dataset().to_netcdf(tmp_path / "in.nc")
    script = """
import sys
sys.modules.update(dict.fromkeys(["xarray", "sklearn", "dask", "zarr", "netCDF4", "polars"]))
import jaxar
from jaxar._cli.main import main
assert jaxar.fill([1, None, 3])[1] == 2
assert main(["fill", "in.nc"])
jaxar.sklearn
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "jaxar: error: Reading in.nc needs xarray. Install it with: pip install 'jaxar[xarray]'" in done.stderr
    assert done.stderr.endswith("pip install 'jaxar[sklearn]'\n")
