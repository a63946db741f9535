import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxar._files import read_table, write_filled, write_frame

nan = np.nan
AWKWARD = 0.1 + 0.2  # needs all 17 digits


@pytest.mark.parametrize("array", [np.array([1, nan, 3]), np.array([[1, 2, 3, 4], [5, nan, 7, 1]], np.float32)])
def test_npy_has_time_along_its_last_axis(tmp_path, array):
    np.save(tmp_path / "in.npy", array)
    table = read_table(tmp_path / "in.npy")
    assert_array_equal(table.frame.T, np.atleast_2d(array))
    write_filled(table, table.frame.fillna(2), tmp_path / "out.npy")
    assert_array_equal(np.load(tmp_path / "out.npy"), np.nan_to_num(array, nan=2), strict=True)


@pytest.mark.parametrize("array", [np.array([1, None]), np.zeros((2, 2, 2)), np.array([1j])])
def test_npy_refuses_pickles_and_other_shapes(tmp_path, array):
    np.save(tmp_path / "in.npy", array)
    with pytest.raises(ValueError, match="npy file"):
        read_table(tmp_path / "in.npy")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "npy"])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_results_come_back_exactly(tmp_path, suffix, zone):
    index = pd.date_range("2024-01-01", periods=3, name="date", tz=zone)
    frame = pd.DataFrame({"a": [AWKWARD, nan, 1e-300], "b": [1.0, 5.0, 2.0]}, index)
    write_frame(frame, tmp_path / f"out.{suffix}")
    back = read_table(tmp_path / f"out.{suffix}").frame
    assert_array_equal(back, frame)
    assert suffix == "npy" or back.index.tolist() == index.tolist()


def test_results_as_json_and_on_standard_output(tmp_path, capsys):
    frame = pd.DataFrame({"phi": [AWKWARD, nan], "ok": [True, False]}, pd.Index(["007", "b"], name="series"))
    write_frame(frame, tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text()) == [
        {"series": "007", "phi": AWKWARD, "ok": True},
        {"series": "b", "phi": None, "ok": False},
    ]
    write_frame(frame, None)
    assert capsys.readouterr().out == f"series,phi,ok\n007,{AWKWARD},True\nb,,False\n"
    with pytest.raises(ValueError, match=r"Cannot write \.xls"):
        write_frame(frame, tmp_path / "out.xls")
    with pytest.raises(FileNotFoundError, match="no folder"):
        write_frame(frame, tmp_path / "absent" / "out.csv")
