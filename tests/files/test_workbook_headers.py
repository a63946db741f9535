"""Workbooks whose table is not one plain header over its rows."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxar._files import read_table, write_filled

DAYS = [dt.datetime(2021, 1, day) for day in range(1, 16) if day != 5]
YEARS = [year for year in range(2000, 2012) if year != 2004]
MONTHS = list(pd.date_range("2000", periods=12, freq="MS").strftime("%b"))


def body(labels, width):
    values = np.random.default_rng(width).normal(10, 2, (len(labels), width)).round(2).tolist()
    return [[label, *row] for label, row in zip(labels, values, strict=True)]


SHEETS = {
    "levels": [[None, "north", None, "south", None], ["date", "min", "max", "min", "max"], *body(DAYS, 4)],
    "units": [["Title"], [], ["date", "a", "b"], [None, "mm", "°C"], *body(DAYS, 2)],
    "years": [["country", *YEARS], *body("AB", 11)],
    "days": [["country", *DAYS], *body("AB", 14)],
    "months": [["Year", *MONTHS, "Mean"], *body(YEARS, 13)],
    "second": [["date", "a"], *body(DAYS, 1), [], ["date", "b", "c"], *body(DAYS, 2)],
}


def save(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("name", SHEETS)
def test_a_filled_sheet_reads_back(tmp_path, name):
    options, out = {"table": 2} if name == "second" else {}, tmp_path / "out.xlsx"
    table = read_table(save(SHEETS[name], tmp_path / "in.xlsx"), **options)
    assert table.frame.isna().any(axis=None)
    filled = table.frame.fillna(9.5)
    write_filled(table, filled, out, extra={"lower": filled - 1})
    back = read_table(out, **options).frame
    np.testing.assert_array_equal(back[filled.columns], filled)
    last = {"levels": "south_lower:max", "units": "b_lower", "second": "c_lower"}
    assert back.columns[-1] == last.get(name, filled.columns[-1])


def test_a_new_time_under_several_levels_is_refused_but_converts(tmp_path):
    years = [cell for year in (2000, 2001, 2003) for cell in (year, None, None, None)]
    table = read_table(
        save([[None, *years], ["c", *["Q1", "Q2", "Q3", "Q4"] * 3], *body("AB", 12)], tmp_path / "a.xlsx")
    )
    filled = table.frame.fillna(9.5)
    with pytest.raises(ValueError, match="several levels, and no column for '2002:Q1'"):
        write_filled(table, filled, tmp_path / "b.xlsx")
    write_filled(table, filled, tmp_path / "b.csv")
    np.testing.assert_array_equal(read_table(tmp_path / "b.csv").frame, filled)
