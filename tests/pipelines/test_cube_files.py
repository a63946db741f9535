"""NetCDF files and Zarr stores come out as they went in, but for their gaps."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import oracles
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import jaxar
from jaxar._cli.main import main
from jaxar._files.cubes import CubeFile

pytestmark = pytest.mark.filterwarnings("ignore:.*(onsolidated|specification)")

TRUTH = 20 + oracles.simulate(0, (2, 48), phi=(0.8,), nu=None)[0].T
GAPS = np.isin(np.arange(48), [10, 30, 31])[:, None].repeat(2, 1)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    assert main(line.split()) == 0


def create(values, kind, marker=None, *, format="NETCDF4", times=range(48), clock=None, **attributes):
    """An open file whose variable `t` stores these very numbers."""
    file = netCDF4.Dataset("in.nc", "w", format=format)
    file.createDimension("time", None), file.createDimension("x", 2)
    file.createVariable("time", "f8", ("time",))[:] = np.array(times)
    file["time"].setncatts(clock or {"units": "days since 2000-01-01"})
    options = {"zlib": True, "complevel": 7, "chunksizes": (16, 1)} if format == "NETCDF4" else {}
    file.createVariable("t", kind, ("time", "x"), fill_value=marker, **options)[:] = values
    file["t"].setncatts(attributes)
    return file


def content(path):
    """All that a NetCDF file says, with each variable's stored numbers."""

    def of(group):
        variables = {
            name: (var.dimensions, str(var.datatype), var.filters(), var.chunking(), repr(vars(var)), var[...].tolist())
            for name, var in group.variables.items()
        }
        dims = {name: (len(dim), dim.isunlimited()) for name, dim in group.dimensions.items()}
        head = {"/": (group.data_model, dims, repr(vars(group)))}
        return head | variables | {name: of(child) for name, child in group.groups.items()}

    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return of(file)


def read(path, name="t"):
    with netCDF4.Dataset(path) as file:
        return np.ma.filled(file[name][:].astype(float), np.nan)


def furnish(file):
    file.title = "A"
    file.createDimension("ends", 2)
    file["time"].bounds, file["t"].grid_mapping, file["t"].coordinates = "time_bounds", "crs", "lat"
    file.createVariable("time_bounds", "f8", ("time", "ends"))[:] = np.arange(48)[:, None] + [0, 1]
    file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
    file.createVariable("lat", "f4", ("x",))[:] = [50, 51]
    flags = file.createVariable("qc", "i1", ("time", "x"), fill_value=-1)
    flags.flag_values, flags[:] = np.array([0, 4], "i1"), np.ma.array(4 * (TRUTH > 20), mask=GAPS)
    file.createVariable("serial", "u8", ("time",), fill_value=0)[:] = 2**63 + np.arange(48, dtype="u8")
    file.createVariable("ticks", "i8", ("time",))[:] = 2**60 + np.arange(48)
    file.createGroup("raw/deep").createVariable("t", "u2", ("time",), zlib=True)[:] = np.ma.array(
        range(48), mask=GAPS[:, 0]
    )


@pytest.mark.parametrize("command", ["fill", "impute --family gaussian"])
def test_integers_are_filled_in_floats_beyond_their_type_and_all_else_is_as_it_was(command):
    arch = np.round(127 + 3 * (2.25 - np.abs(np.arange(48) - 30.5))).astype(int)
    with create(np.where(GAPS, -128, np.c_[arch - 3, TRUTH[:, 1]]), "i1", -128, units="m") as file:
        furnish(file)
        sky = file.createEnumType("u1", "cover", {"unknown": 0, "clear": 1, "overcast": 2})
        file.createVariable("sky", sky, ("time",), fill_value=0)[:] = np.arange(48, dtype="u1") % 3
        file.createVariable("pairs", file.createCompoundType(np.dtype("i4,f8"), "pair"), ())[...] = np.ones((), "i4,f8")
        file.createVariable("projection", "S1"), file.createDimension("unused", 5)
        file.createVariable("height", ">f4", ("x",), endian="big", compression="zstd")[:] = [1.5, 2.5]
        file.createDimension("letters", 3)
        file.createVariable("code", "S1", ("x", "letters"))[:] = np.array([list("abc"), list("def")], "S1")
        file.createVariable("name", str, ("x",))[:] = np.array(["north", "south"], object)
    run(f"{command} in.nc -o out.nc")
    run(f"{command} in.nc -o out.csv")
    before, after = content("in.nc"), content("out.nc")
    assert after.pop("t")[1:4] == ("float32", *before.pop("t")[2:4])
    assert list(after.items()) == list(before.items())
    assert_allclose(
        read("out.nc"), pd.read_csv("out.csv").query("variable == 't'").value.to_numpy().reshape(2, 48).T, 1e-6
    )
    assert (read("out.nc")[GAPS] % 1).any()


@pytest.mark.parametrize("more", ["", "--mark --level 0.9"])
def test_all_but_the_gaps_is_as_it_was_and_the_input_is_closed_before_it_is_replaced(more, monkeypatch):
    with create(np.where(GAPS, -9, TRUTH), "f4", -9) as file:
        furnish(file)
        file.createVariable("pairs", file.createCompoundType(np.dtype("i4,f8"), "pair"), ("x",))[:] = np.ones(
            2, "i4,f8"
        )
    before, known, replace, held = content("in.nc"), read("in.nc"), Path.replace, []

    def watched(path, target):
        held.extend(link for link in Path("/proc/self/fd").glob("*") if link.exists() and link.samefile(target))
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", watched)
    run(f"fill in.nc -o in.nc --overwrite {more}")
    after = content("in.nc")
    assert held == []
    assert after["t"][:-1] == before.pop("t")[:-1]
    assert {name: after[name] for name in before} == before
    expected = jaxar.fill(xr.DataArray(known, {"time": pd.date_range("2000", periods=48)}, ("time", "x")))
    assert_allclose(read("in.nc"), expected, rtol=1e-7)
    if more:
        assert "qc_lower" not in after
        assert_array_equal(read("in.nc", "t_lower") < read("in.nc"), GAPS)
        with netCDF4.Dataset("in.nc") as file:
            lower = file["t_lower"]
            assert (lower.grid_mapping, lower.coordinates, lower.filters()["zlib"]) == ("crs", "lat", True)


PACKED = {"scale_factor": np.float32(0.01), "add_offset": np.float32(-100)}
BYTES = {"scale_factor": 0.125, "_Unsigned": "true"}


@pytest.mark.parametrize(
    ("kind", "gap", "marker", "attributes"),
    [
        ("f4", netCDF4.default_fillvals["f4"], None, {}),
        ("f8", netCDF4.default_fillvals["f8"], None, {"missing_value": -9.0}),
        ("f4", -8, -9, {"missing_value": np.array([-7, -8], "f4")}),
        ("f4", -1, None, {"valid_min": np.float32(0)}),
        ("f4", 99, -9, {"valid_max": np.float32(50), "valid_range": "none"}),
        ("i2", -32767, None, {}),
        ("u2", 65535, None, {"scale_factor": 0.001}),
        ("i2", 20000, -9, PACKED | {"valid_range": np.array([5000, 15000], "i2")}),
        ("i2", 20000, None, PACKED | {"valid_range": np.array([-50.005, 50.005], "f4")}),
        ("i1", -3, -1, BYTES | {"valid_range": np.array([0, -6], "i1")}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*valid_range not used")
def test_each_way_to_mark_a_gap_is_read_and_stays_true(kind, gap, marker, attributes):
    step = attributes.get("scale_factor", 1)
    numbers = (TRUTH - attributes.get("add_offset", 0)) / step
    stored = np.where(GAPS, gap, numbers if kind[0] == "f" else numbers.round().astype(int)).astype(kind)
    create(stored, kind, marker, format="NETCDF4" if kind == "u2" else "NETCDF3_CLASSIC", **attributes).close()
    run("fill in.nc -o out.nc")
    run("fill in.nc -o out.csv")
    before, after = content("in.nc"), content("out.nc")
    assert after["/"] == before["/"]
    assert after["t"][:-1] == before["t"][:-1] if kind[0] == "f" else after["t"][1].startswith("float")
    assert_allclose(read("out.nc")[~GAPS], read("in.nc")[~GAPS], atol=1e-5)
    exact = pd.read_csv("out.csv").value.to_numpy().reshape(2, 48).T
    assert np.abs(exact - TRUTH).max() < 4
    assert_allclose(read("out.nc"), exact, atol=1e-5)


def test_a_fill_is_never_stored_as_a_gap_or_outside_the_valid_range():
    line, arch = np.arange(48) - 10, 1000 - 4 * (np.arange(48) - 30.5) ** 2
    markers = {"valid_max": np.float32(992), "missing_value": np.float32(20)}
    create(np.where(GAPS, 0, np.c_[line, arch]), "f4", 0, **markers).close()
    run("fill in.nc -o out.nc --bounds none")
    assert_allclose(read("out.nc")[[10, 30, 31], 0], [0, 20, 21], atol=1e-5)
    assert_array_equal(read("out.nc")[30:32, 1], 992)
    run("fill in.nc -o out.nc --max-gap 1")
    assert_array_equal(np.array(content("out.nc")["t"][-1])[30:32], 0)


def test_integers_that_no_float_holds_keep_their_digits():
    stored = 2**60 + 1 + np.round(1e6 * TRUTH).astype("i8")
    create(np.where(GAPS, 0, stored), "i8", 0).close()
    run("fill in.nc -o out.nc")
    errors = np.array(content("out.nc")["t"][-1]) - stored
    assert not errors[~GAPS].any()
    assert np.abs(errors).max() < 4e6


def test_a_marker_that_a_type_cannot_hold_marks_nothing():
    create(np.where(GAPS, 25, TRUTH), "u1").close()
    run("fill in.nc -o out.nc --na=-999")
    assert content("out.nc") == content("in.nc")


def test_a_packed_range_does_not_follow_unpacked_values():
    stored = np.where(GAPS, -9, 100 * (TRUTH + 100))
    with create(stored, "i2", -9, **PACKED, valid_range=np.array([5000, 15000], "i2")) as file:
        furnish(file)
    for chunks in (None, {}):
        with xr.open_dataset("in.nc", chunks=chunks) as data:
            filled = jaxar.fill(data[["t", "qc"]])
            assert_array_equal(filled.qc.isnull(), GAPS)
            filled.to_netcdf("out.nc")
        assert np.abs(read("out.nc") - TRUTH).max() < 4
        assert content("out.nc")["t"][2]["complevel"] == 7
    run("forecast in.nc --column t --family gaussian --horizon 2 -o ahead.nc")
    assert np.abs(read("ahead.nc", "t_upper") - 20).max() < 10
    ahead = xr.load_dataset("ahead.nc")
    assert ahead[ahead.t.grid_mapping].grid_mapping_name == "latitude_longitude"
    assert "bounds" not in ahead.time.attrs


def test_a_flag_that_is_named_is_a_series_or_a_covariate():
    with create(np.where(GAPS, -9, TRUTH), "f4", -9) as file:
        furnish(file)
    run("fill in.nc -o out.nc --column t --column qc")
    assert not np.isnan(read("out.nc", "qc")).any()
    run("fill in.nc -o out.nc --column t --exog qc")
    assert_array_equal(np.isnan(read("out.nc", "qc")), GAPS)


@pytest.mark.parametrize(("version", "kind"), [(2, "f4"), (2, "i2"), (3, "f4"), (3, "i2")])
def test_a_store_keeps_its_version_groups_and_codecs(version, kind):
    with create(np.where(GAPS, -9, 100 * (TRUTH + 100)), kind, -9, **(PACKED if kind == "i2" else {})) as file:
        furnish(file)
    with xr.open_datatree("in.nc", decode_cf=False) as tree:
        tree.to_zarr("in.zarr", zarr_format=version)
    expected = jaxar.fill(xr.load_dataset("in.zarr").t)

    def files(store):
        return {path.relative_to(store).parts: path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}

    before = files("in.zarr")
    run("fill in.zarr -o marked.zarr --mark")
    run("fill in.zarr -o in.zarr --overwrite")
    changed = {parts for parts, _ in before.items() ^ files("in.zarr").items()}
    assert {parts[0] for parts in changed} - {"zarr.json", ".zmetadata"} == {"t"}
    assert bool({parts[-1] for parts in changed} & {"zarr.json", ".zarray", ".zattrs"}) == (kind == "i2")
    for store in ("in.zarr", "marked.zarr"):
        assert_array_equal(zarr.open_group(store)["t"][:], expected)
        assert_array_equal(xr.open_datatree(store, engine="zarr")["raw/deep/t"][:10], range(10))
    marked = zarr.open_group("marked.zarr")
    assert (marked.attrs["title"], marked["t_filled"].metadata.zarr_format) == ("A", version)
    assert_array_equal(marked["t_filled"][:], GAPS)
    assert sorted(os.listdir()) == ["in.nc", "in.zarr", "marked.zarr"]


def test_the_other_format_gets_the_groups_and_the_types():
    with create(np.where(GAPS, -9, TRUTH), "f4", -9) as file:
        furnish(file)
    for line in ("in.nc -o expected.nc", "in.nc -o out.zarr", "out.zarr -o out.nc"):
        run(f"fill {line}")
    expected, found = content("expected.nc"), content("out.nc")
    for name in ("t", "qc", "serial", "ticks", "time_bounds"):
        assert (found[name][1], found[name][-1]) == (expected[name][1], expected[name][-1])
    assert found["raw"]["deep"]["t"][-1] == expected["raw"]["deep"]["t"][-1]
    assert found["t"][2]["zlib"]
    create(np.where(GAPS, netCDF4.default_fillvals["f4"], TRUTH), "f4").close()
    run("fill in.nc -o out.zarr --max-gap 1")
    assert_array_equal(np.flatnonzero(xr.load_dataset("out.zarr").t[:, 0].isnull()), [30, 31])


@pytest.mark.parametrize(
    ("clock", "first", "stamps"),
    [
        ({"units": "months since 1960-01-01"}, 0, ["1960-02-01 00:00:00", "1964-02-01 00:00:00"]),
        ({"units": "months since 1960-01-01", "calendar": "360"}, 0.5, ["1960-02-16 00:00:00", "1964-02-16 00:00:00"]),
        ({"units": "months since 1960-1-1 00:00"}, 0.5, ["1960-02-15 12:00:00", "1964-02-15 12:00:00"]),
        ({"units": "months since 1-1-15", "calendar": "noleap"}, 0, ["0001-02-15 00:00:00", "0005-02-15 00:00:00"]),
        ({"units": "years since 1900-07-01"}, 0, ["1901-07-01 00:00:00", "1949-07-01 00:00:00"]),
    ],
)
def test_months_since_a_date(clock, first, stamps):
    create(np.where(GAPS, -9, TRUTH), "f4", -9, times=first + np.arange(48), clock=clock).close()
    run("fill in.nc -o out.nc")
    assert content("out.nc")["time"] == content("in.nc")["time"]
    assert not np.isnan(read("out.nc")).any()
    run("fill in.nc -o out.csv")
    run("forecast in.nc --family gaussian --horizon 2 -o ahead.csv")
    assert [pd.read_csv(name).time[1] for name in ("out.csv", "ahead.csv")] == stamps


def test_a_coordinate_with_chunks_of_its_own():
    cube = xr.DataArray(np.where(GAPS, np.nan, TRUTH), dims=("time", "x")).expand_dims(y=2)
    area = xr.DataArray(np.ones((2, 2)), dims=("y", "x"))
    lazy = cube.chunk(time=10, x=1).assign_coords(area=area.chunk(y=1), age=cube[0].fillna(0).chunk(time=7))
    xr.testing.assert_identical(jaxar.fill(lazy).compute(), jaxar.fill(lazy.compute()))
    xr.testing.assert_identical(jaxar.fill(lazy, exog=lazy * 2).compute(), jaxar.fill(lazy.compute(), exog=lazy * 2))


def test_a_contiguous_variable_of_two_gigabytes_is_many_tasks():
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, size in {"time": 500, "y": 1000, "x": 1000}.items():
            file.createDimension(name, size)
        file.createVariable("t", "f4", ("time", "y", "x"), contiguous=True)
    file = CubeFile.open("in.nc")
    for data in (file.data, jaxar.fill(file.data), jaxar.fill(file.data.chunk(-1))):
        assert np.prod(data.t.data.chunksize) <= 2**22
        assert data.t.chunksizes["time"] == (500,)
    file.close()
