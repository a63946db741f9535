"""Times that run across the header."""

import calendar

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxar._files import read_table, write_filled

nan = np.nan
MONTHS = list(calendar.month_abbr)[1:]
GERMAN = ["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"]
FRENCH = ["janv.", "févr.", "mars", "avr.", "mai", "juin", "juil.", "août", "sept.", "oct.", "nov.", "déc."]


def numbers(*shape):
    return np.random.default_rng(0).normal(10, 3, shape).round(2)


def csv(header, labels, values):
    rows = [[label, *("" if x != x else x for x in row)] for label, row in zip(labels, values, strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("form", "freq"),
    [
        ("%Y", "Y"),
        ("Y%Y", "Y"),
        ("%Y [YR%Y]", "Y"),
        ("pop_%Y", "Y"),
        ("%Y-Q%q", "Q"),
        ("%YM%m", "M"),
        ("%Y%m", "M"),
        ("%b %Y", "M"),
        ("%Y-%m-%d", "D"),
        ("X%Y.%m.%d", "D"),
        ("%m/%d/%y", "D"),
    ],
)
def test_each_row_is_a_series_and_an_absent_time_is_a_new_column(read, refill, form, freq, direction):
    names, values = list(pd.period_range("2019-01-14", periods=9, freq=freq).strftime(form)), numbers(3, 9)
    values[:, 4] = values[0, 1] = nan

    def written(columns, values):
        return csv(["country", *(names[k] for k in columns)], "ABC", values[:, columns])

    text = written([0, 1, 2, 3, 5, 6, 7, 8][::direction], values)
    frame = read(text).frame
    assert list(frame) == list("ABC")
    assert_array_equal(frame.T, values)
    assert refill(text) == written(list(range(9))[::direction], np.nan_to_num(values, nan=9.5))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("first", "form", "period", "names", "step"),
    [
        ("Year", "%Y", "YS", MONTHS, "MS"),
        ("", "%Y", "YS", [name.upper() for name in calendar.month_name][1:], "MS"),
        ("Jahr", "%Y", "YS", GERMAN, "MS"),
        ("année", "%Y", "YS", FRENCH, "MS"),
        ("year", "%Y", "YS", range(1, 13), "MS"),
        ("year", "%Y", "YS", [f"M{k:02}" for k in range(1, 13)], "MS"),
        ("year", "%Y", "YS", ["Q1", "Q2", "Q3", "Q4"], "QS"),
        ("date", "%F", "D", [f"H{k:02}" for k in range(24)], "h"),
        ("date", "%d.%m.%Y", "D", [f"{k // 2:02}:{k % 2 * 30:02}" for k in range(48)], "30min"),
        ("year,month,day", "%Y,%m,%d", "D", [f"{k}:00-{k + 1}:00" for k in range(24)], "h"),
    ],
)
def test_rows_are_periods_and_an_absent_one_is_a_new_row(read, refill, first, form, period, names, step, direction):
    labels, values = np.array(pd.date_range("2001", periods=8, freq=period).strftime(form)), numbers(8, len(names))
    values[3] = values[1, 2] = nan
    kept = [0, 1, 2, 4, 5, 6, 7][::direction]
    text = csv([first, *names], labels[kept], values[kept])
    frame = read(text).frame
    assert_array_equal(frame["value"], values.ravel())
    assert frame.index.tolist() == pd.date_range("2001", periods=values.size, freq=step).tolist()
    assert refill(text) == csv([first, *names], labels[::direction], np.nan_to_num(values, nan=9.5)[::direction])


@pytest.mark.parametrize("padding", [nan, -9999])
@pytest.mark.parametrize(("first", "form"), [("year,month", "%Y,%m"), ("month", "%Y-%m"), ("yyyymm", "%Y%m")])
def test_days_of_the_month(read, refill, first, form, padding):
    months, values = pd.date_range("2023-12", periods=6, freq="MS"), numbers(6, 31)
    real = np.arange(31) < months.days_in_month.to_numpy()[:, None]
    values[2], values[~real] = nan, padding
    kept = [0, 1, 3, 4, 5]
    text = csv([first, *(f"D{day}" for day in range(1, 32))], months.strftime(form)[kept], values[kept])
    frame = read(text).frame
    assert_array_equal(frame["value"], values[real])
    assert frame.index.tolist() == pd.date_range("2023-12-01", "2024-05-31").tolist()
    assert refill(text).splitlines()[3].endswith(",9.5" * 29 + ",,")


def test_values_on_days_that_do_not_exist_are_refused(read):
    with pytest.raises(ValueError, match=r"Row 3 of column '30' .*--down"):
        read(csv(["month", *range(1, 32)], ["2024-01", "2024-02", "2024-03"], numbers(3, 31)))


def test_hours_from_1_to_24_end_at_midnight(read):
    frame = read(csv(["date", *range(1, 25)], ["2024-01-13", "2024-01-14"], numbers(2, 24))).frame
    assert frame.index[[0, -1]].tolist() == [pd.Timestamp("2024-01-13 01:00"), pd.Timestamp("2024-01-15")]


def test_months_in_any_order_and_years_that_start_in_october(read):
    values, order = numbers(3, 12), np.argsort(MONTHS)
    assert_array_equal(
        read(csv(["year", *sorted(MONTHS)], [2001, 2002, 2003], values[:, order])).frame["value"], values.ravel()
    )
    table = read(csv(["year", *MONTHS[9:], *MONTHS[:9]], [2001, 2002, 2003], values))
    assert_array_equal(table.frame["value"], values.ravel())
    assert table.frame.index[0] == pd.Timestamp("2001-10")
    assert "a year late" in table.warnings[0]


@pytest.mark.parametrize("labels", [MONTHS, range(1, 13)])
def test_years_across_and_months_down(read, refill, labels):
    values = numbers(12, 5)
    values[:, 2] = nan
    text = csv(["month", 2001, 2002, 2004, 2005], labels, values[:, [0, 1, 3, 4]])
    assert_array_equal(read(text).frame["value"], values.T.ravel())
    assert refill(text) == csv(["month", *range(2001, 2006)], labels, np.nan_to_num(values, nan=9.5))


def test_years_over_quarters_in_two_levels(read):
    values = numbers(2, 8)
    text = ",2020,,,,2021,,,\n" + csv(["firm", *["Q1", "Q2", "Q3", "Q4"] * 2], "AB", values)
    frame = read(text).frame
    assert_array_equal(frame.T, values)
    assert frame.index[-1] == pd.Timestamp("2021-10")


def test_rows_are_named_by_as_few_columns_as_it_takes(read):
    rows = ["m,A,gdp,52.1", "m,A,pop,52.1", "m,B,gdp,4.5", "m,B,pop,4.5"]
    values = numbers(4, 3)
    values[3] = nan
    text = csv(["unit,country,what,lat", 2019, 2020, 2021], rows, values)
    table = read(text)
    assert list(table.frame) == ["A:gdp", "A:pop", "B:gdp"]
    assert "Left out as empty: 'B:pop'." in table.notes
    assert table.row_number("A:pop", 2) == 3
    assert list(read(text, columns=["B:gdp"]).frame) == ["B:gdp"]
    assert list(read(text, id="country").frame) == ["A:row2", "A:row3", "B:row4"]


def test_a_name_may_lack_one_of_its_parts(read):
    text = csv(["province,country", 2019, 2020, 2021], [",A", "north,B", "south,B"], numbers(3, 3))
    assert list(read(text).frame) == ["A", "north:B", "south:B"]


def test_several_stations_with_months_across(read, refill):
    values = numbers(6, 12)
    text = csv(["station,year", *MONTHS], ["a,2001", "a,2002", "a,2004", "b,2001", "b,2002", "b,2004"], values)
    assert_array_equal(read(text).frame["b"].dropna(), values[3:].ravel())
    assert "\nb,2003" + ",9.5" * 12 + "\n" in refill(text)


def test_flags_and_gap_signs_across(read, refill):
    text = "unit,geo\\TIME\t2019 \t2020 \t2021 \nPC,AT\t1.5 \t: \t2.5 p\nPC,BE\t: c\t3.5 e\t4.5 p\n"
    assert_array_equal(read(text).frame.T, [[1.5, nan, 2.5], [nan, 3.5, 4.5]])
    assert refill(text) == text.replace(": c", "9.5").replace(": ", "9.5")


def test_totals_move_with_a_new_column_and_bounds_go_at_the_end(refill):
    text = "k,2001,2002,2004,2005\nA,1.5,2,3,1\nB,4,5,6.5,2\nTotal:,5.5,7,9.5,3\n"
    assert refill(text).endswith("Total:,5.5,7,,9.5,3\n")
    assert refill(text, bounds=True).startswith("k,2001,2002,2003,2004,2005,2001_lower,")


@pytest.mark.parametrize(
    ("header", "labels"),
    [
        (["date", 2001, 2002, 2003], ["2024-01-13", "2024-01-14", "2024-01-15"]),
        (["date", *MONTHS], ["2024-01-13", "2024-01-14", "2024-01-15"]),
        (["date", *range(1, 13)], ["2024-01-13", "2024-01-14", "2024-01-15"]),
        (["year", "Jun", "Jul", "Aug"], [2001, 2002, 2003]),
        (["year", *(f"sensor{k}" for k in range(1, 13))], [2001, 2002, 2003]),
        (["year", "Q1", "Q2", "Q3", "Q4", "Q5"], [2001, 2002, 2003]),
        (["doy", 2001, 2002, 2003], [1, 2, 3]),
        (["t", 1850, 2013, 1999], [1, 2, 3]),
    ],
)
def test_names_that_only_resemble_times_stay_series(read, header, labels):
    assert list(read(csv(header, labels, numbers(3, len(header) - 1))).frame) == list(map(str, header[1:]))


@pytest.mark.parametrize(
    ("header", "labels", "shape"),
    [
        (["", 2001, 2002, 2003], range(5), (3, 5)),
        (["date", *range(24)], ["2024-01-13", "2024-01-14"], (48, 1)),
        (["product", *MONTHS], "AB", (12, 2)),
        (["item", *(f"d_{k}" for k in range(1, 9))], "AB", (8, 2)),
        (["when", 2001, 2002, 2003], ["Week 1", "Week 2"], (3, 2)),
    ],
)
def test_doubts_are_refused_until_a_flag_settles_them(read, header, labels, shape):
    text = csv(header, labels, numbers(len(labels), len(header) - 1))
    with pytest.raises(ValueError, match=r"look like times.*--across.*--down"):
        read(text)
    assert read(text, across=True).frame.shape == shape
    assert read(text, across=False).frame.shape == (len(labels), len(header) - 1)


def test_twelve_columns_without_a_header(read):
    text = csv([], range(2001, 2007), numbers(6, 12)).lstrip()
    assert "--across" in read(text).warnings[0]
    assert_array_equal(read(text, across=True).frame["value"], numbers(6, 12).ravel())


def test_naming_a_column_or_the_time_reads_down(read):
    text = csv(["year", *MONTHS], [2001, 2002, 2003], numbers(3, 12))
    assert read(text, columns=["Feb"]).frame.shape == (3, 1)
    assert read(text, time="year").frame.shape == (3, 12)


@pytest.mark.parametrize("suffix", ["tsv", "xlsx", "parquet"])
@pytest.mark.parametrize(
    ("header", "labels"), [(["year", *MONTHS], [2001, 2002, 2004]), (["k", 2001, 2002, 2004, 2005], "ABC")]
)
def test_other_formats_keep_the_shape(read, tmp_path, header, labels, suffix):
    """Both by conversion and by filling a file of that format."""
    table = read(csv(header, labels, numbers(3, len(header) - 1)))
    filled, path = table.frame.fillna(9.5), tmp_path / f"out.{suffix}"
    write_filled(table, filled, path)
    assert_array_equal(read_table(path).frame, filled)

    frame = pd.read_csv(tmp_path / "in.csv")
    {"tsv": frame.to_csv, "xlsx": frame.to_excel, "parquet": frame.to_parquet}[suffix](path, index=False)
    write_filled(read_table(path), filled, path, overwrite_input=True)
    assert_array_equal(read_table(path).frame, filled)


def test_a_workbook_with_dates_in_its_header(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Sales"], ["shop", *pd.date_range("2024-01-13", periods=4)], ["A", 1, None, 3, 2], ["B", 5, 6, 2, 1]]:
        book.active.append(row)
    book.save(tmp_path / "in.xlsx")
    assert_array_equal(read_table(tmp_path / "in.xlsx").frame.T, [[1, nan, 3, 2], [5, 6, 2, 1]])


@settings(max_examples=25)
@given(st.sets(st.integers(0, 59), max_size=30), st.permutations(range(5)))
def test_any_gaps_and_order_of_years_come_back_filled(tmp_path_factory, gaps, order):
    path, values = tmp_path_factory.getbasetemp() / "across.csv", numbers(5, 12)
    values.ravel()[list(gaps)] = nan
    path.write_text(csv(["year", *MONTHS], 2001 + np.array(order), values[order]))
    table = read_table(path)
    assert_array_equal(table.frame["value"], values.ravel())
    write_filled(table, table.frame.fillna(9.5), path, overwrite_input=True)
    assert path.read_text() == csv(["year", *MONTHS], 2001 + np.array(order), np.nan_to_num(values, nan=9.5)[order])
