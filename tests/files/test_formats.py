import datetime as dt
import json

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from jaxar._files import read_table, write_filled, write_frame

nan = np.nan
AWKWARD = 0.1 + 0.2  # needs all 17 digits


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def test_a_workbook_keeps_its_other_sheets_and_its_formulas_follow_their_rows(tmp_path):
    day = [dt.datetime(2024, 1, d) for d in range(1, 6)]
    rows = [["Sales"], [], ["date", "y", "twice"], [day[0], 1.234, "=B4*2"], [day[1], "#N/A", "=B5*2"]]
    rows += [[day[3], "4,5", "=$B$6*2"], [day[4], 5, "=B7*2"]]
    source = workbook(tmp_path / "in.xlsx", About=[["Sum", "=SUM(Data!B4:B7)+B7"]], Data=rows)
    table = read_table(source)
    assert_array_equal(table.frame["y"], [1.234, nan, nan, 4.5, 5])
    assert table.row_number("y", 3) == 6

    filled = table.frame.fillna(AWKWARD)
    write_filled(table, filled, tmp_path / "out.xlsx", extra={"lower": filled * 0})
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book["About"]["B1"].value == "=SUM(Data!B4:B8)+B7"
    assert list(book["Data"].values)[2:] == [
        ("date", "y", "twice", "y_lower"),
        (day[0], 1.234, "=B4*2", 0),
        (day[1], AWKWARD, "=B5*2", 0),
        (day[2], AWKWARD, None, 0),
        (day[3], "4,5", "=$B$7*2", 0),
        (day[4], 5, "=B8*2", 0),
    ]


def test_sheets_and_formulas_without_results(tmp_path):
    source = workbook(tmp_path / "in.xlsx", A=[["y"], [1], [None], [3], [2]], B=[["y"], [1], ["=A2"], [3]])
    table = read_table(source)
    assert_array_equal(table.frame["y"], [1, nan, 3, 2])
    assert "--sheet" in table.notes[0]
    with pytest.raises(ValueError, match="Row 3 of column 'y' holds '=A2'"):
        read_table(source, sheet="B")
    with pytest.raises(ValueError, match="no sheet 'C'"):
        read_table(source, sheet="C")


def test_text_stays_text_in_a_workbook(read, tmp_path):
    table = read("id,t,=1+1\n007,1,5\n007,2,\n=A1,1,6\n=A1,2,7\n")
    write_filled(table, table.frame.fillna(1), tmp_path / "out.xlsx")
    page = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(page[at].value, page[at].data_type) for at in ("C1", "A2", "A4")] == [
        ("=1+1", "s"),
        ("007", "s"),
        ("=A1", "s"),
    ]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Paris", name="when"),
        pd.period_range("2024-01", periods=5, freq="M"),
        pd.Index([1990, 1991, 1992, 1993, 1994], name="year"),
    ],
)
def test_parquet_from_pandas(tmp_path, index):
    frame = pd.DataFrame({"y": pd.array([1, None, 3, 9, 5], "Int64"), "note": pd.Categorical(list("abcab"))}, index)
    frame.drop(index[2]).to_parquet(tmp_path / "in.parquet")
    table = read_table(tmp_path / "in.parquet")
    assert table.frame.index.tolist() == index.tolist()
    write_filled(table, table.frame.fillna(2.5), tmp_path / "out.parquet")
    back = pd.read_parquet(tmp_path / "out.parquet")
    assert back.index.tolist() == index.tolist()
    assert back["y"].tolist() == [1, 2.5, 2.5, 9, 5]
    assert back["note"].isna().tolist() == [False, False, True, False, False]


def test_long_parquet_from_polars_keeps_its_types(tmp_path):
    days = [dt.date(2024, 1, d) for d in (1, 3, 1, 2, 3)]
    y = pl.Series([1, 3, 4, -999.9, 6], dtype=pl.Float32, strict=False)
    frame = pl.DataFrame({"id": [7, 7, 8, 8, 8], "ds": days, "y": y, "big": [2**60 + 1] * 5})
    frame.write_parquet(tmp_path / "in.parquet")
    table = read_table(tmp_path / "in.parquet", columns=["y"], na=["-999.9"])
    assert list(table.frame) == ["7", "8"]
    write_filled(table, table.frame.fillna(0.5), tmp_path / "out.parquet")
    back = pl.read_parquet(tmp_path / "out.parquet")
    assert back.schema == frame.schema
    assert back["y"].to_list() == [1, 0.5, 3, 4, 0.5, 6]
    assert back.rows()[:2] == [(7, days[0], 1, 2**60 + 1), (7, days[3], 0.5, None)]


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
