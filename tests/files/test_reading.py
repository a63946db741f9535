import io
import json
import time
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from jaxar._files import read_table

nan = np.nan
CLEAN = "date,price\n2024-01-12,1234.5\n2024-01-13,\n2024-01-14,-0.25\n2024-01-15,7\n"
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
BODY = "".join(ROWS)
GERMAN = "date;price\n12.01.2024;1.234,5\n13.01.2024;\n14.01.2024;-0,25\n15.01.2024;7\n"

SAME_TABLE = {
    "clean": CLEAN,
    **{codec: CLEAN.encode(codec) for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": ("Preise für Öl\n" + CLEAN).encode("cp1252"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")},
    **{gap: CLEAN.replace("13,", f"13,{gap}") for gap in ("NA", "null", ".", "#N/A", "-", "NaN", '""')},
    "spaces": CLEAN.replace("13,", "13,NA").replace(",", "   "),
    "short row": CLEAN.replace("13,", "13"),
    "absent row": CLEAN.replace(ROWS[1], ""),
    "german": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "french": GERMAN.replace("1.234", "1\u202f234"),
    "swiss": CLEAN.replace("1234.5", "1'234.5"),
    "accounts": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "($0.25)"),
    "true minus": CLEAN.replace("-0.25", "−0.25"),
    "titles": 'Oil, daily\nExported,2024-02-01\nStation,17\n\n# a "comment\n' + CLEAN,
    "units": HEADER + ",USD\n" + BODY,
    "dashes": HEADER + "-,-\n" + BODY,
    "footer": CLEAN + "Total,1241.25\n\nSource: a survey\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "repeated header": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "row numbers": "," + HEADER + "".join(f"{i},{row}" for i, row in enumerate(ROWS)),
    "R row names": HEADER + "".join(f'"{i}",{row}' for i, row in enumerate(ROWS, 1)),
    "comments": "date,price,note\n" + "".join(f'{row[:-1]},"a; b,\n2 c"\n' for row in ROWS),
    "levels": "Price,price\nTicker,OIL\nDate,\n".replace("OIL", "[OIL]") + BODY,
    "parts": "Year,Month,Day,price\n" + BODY.replace("2024-01-", "2024,1,"),
    "serial days": "date,price\n45303,1234.5\n45304,\n45305,-0.25\n45306,7\n",
    "unix times": "timestamp,price\n1705017600,1234.5\n1705190400,-0.25\n1705276800,7\n",
}


@pytest.mark.parametrize("way", SAME_TABLE)
def test_every_way_of_saving_gives_the_same_table(read, way):
    frame = read(SAME_TABLE[way]).frame
    assert list(frame) == ["price"]
    assert_array_equal(frame["price"], [1234.5, nan, -0.25, 7])
    assert frame.index.tolist() == pd.date_range("2024-01-12", periods=4).tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y\n\n1.5\n\n3\n\n", [nan, 1.5, nan, 3]),
        ('y\n1.5\n""\n', [1.5, nan]),
        ("1.5\nNA\n3\n", [1.5, nan, 3]),
        ("NA\n1.5\n3\n", [nan, 1.5, 3]),
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("1,5\n\n2\n7,25\n", [1.5, nan, 2, 7.25]),
        ("y\n1,234.5\n2,000.25\n", [1234.5, 2000.25]),
        ("y\n1 234\n12 000\n", [1234, 12000]),
        ("y\n1.234\n2.125\n", [1.234, 2.125]),
        ("t;y\n1;0,125\n2;1,250\n", [0.125, 1.25]),
        ("1,41\n2,36\n3,12\n4,18\n5,9\n6,28\n", [41, 36, 12, 18, 9, 28]),
        ("1875,5.5\n1876,6.5\n1877,2.5\n1879,1.5\n1880,3.5\n", [5.5, 6.5, 2.5, nan, 1.5, 3.5]),
        ("2024-01-01,5.5\n2024-01-02,6.5\n", [5.5, 6.5]),
        (",0\n0,5.5\n1,6.5\n2,1\n3,2\n", [5.5, 6.5, 1, 2]),
        ("date,101\n2024-01-01,5\n2024-01-02,6\n", [5, 6]),
        ("# t y\n0 5.5\n1 6.5\n", [5.5, 6.5]),
        ("time\n9.5\n9.25\n9.75\n", [9.5, 9.25, 9.75]),
        ("date,index\n2024-01-01,100.5\n2024-01-02,101\n", [100.5, 101]),
        ("date,T\n2024-01-01,20.5\n2024-01-02,21\n", [20.5, 21]),
        ("time,y\n23:58,1\n23:59,2\n00:01,4\n", [1, 2, nan, 4]),
        ("date,time,y\n2024-01-01,22:00,1\n2024-01-01,23:00,2\n2024-01-02,01:00,4\n", [1, 2, nan, 4]),
        ("date,y\n31/12/68,1\n31/12/69,2\n31/12/71,4\n", [1, 2, nan, 4]),
    ],
)
def test_one_series(read, text, expected):
    assert_array_equal(read(text).frame, np.array(expected)[:, None])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-0.25", "oops"), r"Row 4 of column 'price' holds 'oops'.*--na='oops'"),
        (CLEAN.replace("-0.25", "1_0"), "Row 4 .* not a number"),
        (CLEAN.replace("-0.25", "-inf"), "Row 4 .* infinite"),
        (CLEAN.replace("-0.25", "1e999"), "Row 4 .* infinite"),
        (CLEAN.replace("-0.25", '"0,25"'), "Row 4 .*--decimal"),
        (CLEAN.replace("-0.25", "0,25"), "Row 4 has 3 cells"),
        ("t,y\n1,5,25\n2,6,5\n3,7,75\n", "Row 2 has 3 cells"),
        (CLEAN.replace("-0.25", '"0.25'), "Row 4 opens a quote"),
        (CLEAN.replace("01-14", "01-13"), "row 4 .* repeats that of row 3.*--id"),
        (CLEAN.replace("01-14", "02-30"), "Row 4 .* no real date"),
        (CLEAN.replace("2024-01-14", "soon"), "Row 4 .* not a date"),
        (CLEAN.replace("2024-01-14", ""), "Row 4 .* no time"),
        ("y\nabout 1.5\n2.5\n3.5\n", "Row 2 .* not a number"),
        ("date,y\n01/02/2024,1\n01/03/2024,2\n", "Row 2 .*--day-first or --month-first"),
        ("date,y\nJan-30,1\nJan-31,1\nFeb-01,1\nFeb-02,2\n", "without its year"),
        ('t,y\n1,"1,234"\n2,"2,500"\n', "Row 2 .*--decimal"),
        ("t;y\n1;1.234\n2;2.500\n", "Row 2 .*--decimal"),
        ("17,5\n12,25\n14,75\n", "one number or several"),
        ("t,y\n0,1\n3,2\n7,5\n18,1\n", "not evenly spaced.*--freq rows"),
        ("t,y\n1,5 kg\n2,6 kg\n", "Row 2 .* '5 kg'"),
        ("id,t,y\na,1,1\na,2,2\na,2,3\nb,1,1\nb,2,2\nb,3,1\n", "series 'a'.*row 4 .* repeats"),
        ("t a b\n1 5 6\n2   7\n3 1 2\n", "Row 3 .* Write NA"),
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (b"\xd0\xcf\x11\xe0\0\0", "Save it as xlsx"),
        (b"PK\x03\x04\0\0", "not a readable xlsx"),
        (b"PAR1\0\0", "not a readable Parquet"),
        (b"\x93NUMPY\1\0", "damaged"),
    ],
)
def test_faults_and_doubts_name_the_row_and_the_way_out(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_options_settle_doubts(read):
    dates = "date,y\n01/02/2024,1\n01/03/2024,2\n"
    assert read(dates, dayfirst=True).frame.index[1] == pd.Timestamp("2024-03-01")
    assert read(dates, dayfirst=False).frame.index[1] == pd.Timestamp("2024-01-03")
    assert read("t;y\n1;1.234\n2;2.500\n", decimal=",").frame["y"].tolist() == [1234, 2500]
    assert read("t;y\n1;1.234\n2;2.500\n", decimal=".").frame["y"].tolist() == [1.234, 2.5]
    assert read("17,5\n12,25\n", decimal=",").frame.iloc[:, 0].tolist() == [17.5, 12.25]
    assert list(read("цена\n1.5\n2\n".encode("cp1251"), encoding="cp1251").frame) == ["цена"]
    assert read("t,y\n0,1\n3,2\n7,5\n", freq="rows").frame["y"].tolist() == [1, 2, 5]
    assert read("t,y\n0,1\n3,2\n7,5\n", time="none").frame["y"].tolist() == [1, 2, 5]
    assert_array_equal(read("y,k\n5,1\n7,2\n6,4\n", time="k").frame["y"], [5, 7, nan, 6])


def test_choosing_a_column_keeps_the_time_and_ignores_faults_elsewhere(read):
    text = "x,a,b\n1,oops,5\n2,1,7\n3,2,6\n5,4,8\n6,3,1\n"
    assert_array_equal(read(text, columns=["b"]).frame["b"], [5, 7, 6, nan, 8, 1])
    with pytest.raises(ValueError, match=r"no column 'c'.*'a', 'b'"):
        read(text, columns=["c"])


def test_sentinels_get_a_warning_until_they_are_named(read):
    text = "t,y\n997,1.5\n998,-999.0\n999,2.5\n1000,999\n1001,2\n"
    assert "Row 3 of column 'y' holds -999" in read(text).warnings[0]
    table = read(text, na=["-999", 999])
    assert_array_equal(table.frame["y"], [1.5, nan, 2.5, nan, 2])
    assert table.warnings == ()
    assert read("y\n950\n999\n970\n900\n").warnings == ()


def test_long_tables_with_different_ranges(read):
    text = "shop,day,sales\n007,2024-01-01,1\n007,2024-01-02,2\n007,2024-01-04,4\n"
    text += "NA,2024-01-02,5\nNA,2024-01-03,6\nNA,2024-01-04,7\nNA,2024-01-05,8\n"
    table = read(text, id="shop")
    assert list(table.frame) == ["007", "NA"]
    assert_array_equal(table.frame.T, [[1, 2, nan, 4, nan], [nan, 5, 6, 7, 8]])
    assert "Inserted 1 absent row" in table.notes[-1]
    assert [table.row_number("007", i) for i in range(4)] == [2, 3, None, 4]
    assert list(read(text, id="shop", columns=["NA"]).frame) == ["NA"]
    assert list(read(text.replace("007", "x").replace("NA", "z")).frame) == ["x", "z"]


def test_a_long_table_in_local_time_crosses_the_autumn_change(read):
    hours = pd.date_range("2024-10-26 22:00", periods=10, freq="h", tz="Europe/Berlin").tz_localize(None)
    text = "id,time,y\n" + "".join(f"{k},{t},{i * i}\n" for i, t in enumerate(hours) for k in "ab")
    assert read(text).frame["b"].tolist() == [i * i for i in range(10)]


def test_row_numbers_count_titles_and_reversal(read):
    table = read("Title\n\n" + HEADER + "".join(ROWS[::-1]))
    assert [table.row_number("price", i) for i in range(4)] == [7, 6, 5, 4]


@given(st.lists(st.floats(allow_infinity=False), min_size=2).filter(lambda xs: not np.isnan(xs).all()))
def test_numbers_are_exact(tmp_path_factory, values):
    path = tmp_path_factory.getbasetemp() / "exact.csv"
    for delimiter, mark in [",.", ";,"]:
        rows = (f"{t}{delimiter}{value!r}\n".replace(".", mark) for t, value in enumerate(values))
        path.write_text(f"t{delimiter}y\n" + "".join(rows))
        assert_array_equal(read_table(path, decimal=mark).frame["y"], values)


@given(st.text('0123456789,;.-/: "\n\t#eaQ', max_size=60))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text(text)
    try:
        frame = read_table(path).frame
    except ValueError:
        return
    assert (frame.dtypes == np.float64).all()


def test_standard_input_and_absent_files(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode("utf-16"))))
    assert read_table("-").frame.shape == (4, 1)
    with pytest.raises(FileNotFoundError, match="Cannot read"):
        read_table(tmp_path / "absent.csv")


def test_many_columns_are_quick(read):
    values = np.random.default_rng(0).normal(size=(20, 3000))
    text = pd.DataFrame(values).to_csv()
    start = time.process_time()
    assert_array_equal(read(text).frame, values)
    assert time.process_time() - start < 5


def test_the_example():
    table = read_table(str(files("jaxar") / "data" / "wti.csv"))
    assert table.frame.shape == (1041, 1)
    assert table.frame["price"].isna().sum() == 38
    assert table.step == "B"


def test_real_files_read_as_they_stand(shared):
    prices = ["Open", "High", "Low", "Close", "Adj Close", "Volume"]
    series = {
        "data/airquality": ["Ozone", "Solar.R", "Wind", "Temp"],
        "data/EuStockMarkets": ["DAX", "SMI", "CAC", "FTSE"],
        "data/geyser": ["waiting", "duration"],
        **{f"data/{name}": prices for name in ("dow_jones", "hang_seng")},
        **{f"data/{name}": ["value"] for name in ("gold", "LakeHuron", "presidents")},
        **{f"reference/{name}": ["y"] for name in json.loads((shared / "reference/student_t.json").read_text())},
    }
    for name, columns in series.items():
        frame = read_table(shared / f"{name}.csv").frame
        assert list(frame) == columns
        assert_array_equal(frame, pd.read_csv(shared / f"{name}.csv", dtype=object)[columns].map(float))
