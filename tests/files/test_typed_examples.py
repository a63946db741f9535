"""The workbooks and Parquet files among the shared examples."""

import datetime as dt
import json

import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest

from jaxar._files import read_table, write_filled


@pytest.fixture
def fill(shared, tmp_path):
    """Check that a file is read as expected, and give the path of its filled copy."""

    def fill(name):
        expected = json.loads((shared / "files/expected.json").read_text())[name]
        table = read_table(shared / "files" / name)
        assert list(table.frame) == list(expected["series"])
        for series, own in expected["series"].items():
            assert table.frame[series].count() == own["observed"]
            assert table.frame[series].sum() == pytest.approx(own["sum"], rel=1e-12)
        ends = [expected["first_time"], expected["last_time"]]
        assert table.frame.index[[0, -1]].tolist() == [pd.Timestamp(t) if isinstance(t, str) else t for t in ends]
        write_filled(table, table.frame.fillna(2.5), tmp_path / name)
        return tmp_path / name

    return fill


@pytest.mark.parametrize("name", ["rangeindex_descending.parquet", "rangeindex_stepped.parquet"])
def test_ranges(fill, shared, name):
    pd.testing.assert_frame_equal(pd.read_parquet(fill(name)), pd.read_parquet(shared / "files" / name).fillna(2.5))


def test_early_dates(fill):
    dates = pq.read_table(fill("int96_early_dates.parquet"))["date"].to_pylist()
    assert dates == [dt.datetime(year, month, 1) for year in range(1659, 1669) for month in range(1, 13)]


def test_a_far_date(fill, shared):
    name = "int96_far_date.parquet"
    dates = pq.read_table(fill(name))["valid_until"].drop_null().to_pylist()
    assert dates == [dt.datetime(9999, 12, 31)] * pq.read_metadata(shared / "files" / name).num_rows


@pytest.mark.parametrize(
    ("name", "formulas"),
    [
        (
            "formulas_absent_row.xlsx",
            ["=data!B91", "=AVERAGE(data!B2:data!B91)", "=SUM(data!B63:INDEX(data!B:B,COUNTA(data!A:A)))"],
        ),
        ("spill_error_cell.xlsx", ["=data!B91", "=#SPILL!"]),
    ],
)
def test_summaries(fill, name, formulas):
    book = openpyxl.load_workbook(fill(name))
    assert [cell.value for cell in book["summary"]["B"]] == formulas
    assert [cell.value for cell in book["data"]["A"][1:]] == pd.date_range("2023-04-01", "2023-06-29").tolist()
