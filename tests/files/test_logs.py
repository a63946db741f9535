"""Files as loggers and meters export them: their clocks, their settings and their repeated rows."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxar._files import read_table, write_filled

VALUES = np.random.default_rng(0).normal(20, 3, 500).round(2)


def lines(header, rows):
    return "".join(f"{line}\n" for line in (header, *rows))


def log(form, times):
    return [f"{time:{form}},{value}" for time, value in zip(times, VALUES, strict=False)]


def without(rows, *absent):
    return [row for k, row in enumerate(rows) if k not in absent]


def with_fills(rows, *absent):
    return [f"{row.rpartition(',')[0]},9.5" if k in absent else row for k, row in enumerate(rows)]


def test_a_whole_number_after_the_seconds_is_no_fraction_of_them(read):
    table = read(lines("time,count", [f"2024-01-01 {hour:02}:00:00,{hour * 37 % 11}" for hour in range(24)]))
    assert (table.step, table.frame["count"].tolist()) == ("h", [hour * 37 % 11 for hour in range(24)])


def test_middles_of_months_get_their_absent_row(refill):
    edges = pd.date_range("1999", periods=41, freq="MS")
    rows = log("%Y-%m-%d %H:%M", edges[:-1] + (edges[1:] - edges[:-1]) / 2)[::-1]
    assert refill(lines("time,y", without(rows, 26))) == lines("time,y", with_fills(rows, 26))


def test_local_midnights_in_utc_get_their_absent_rows(refill):
    rows = log("%Y-%m-%dT%H:%MZ", pd.date_range("2020", periods=40, freq="MS", tz="Europe/Oslo").tz_convert("UTC"))
    assert refill(lines("time,y", without(rows, 3, 10))) == lines("time,y", with_fills(rows, 3, 10))


@pytest.mark.parametrize(("year", "last"), [(2019, 366), (2020, 367)])
def test_a_year_may_close_on_the_day_after_its_last(read, refill, year, last):
    rows = [f"{year},{last - 2 + k // 48},{k % 48 / 2:g},{VALUES[k]}" for k in range(1, 97)]
    assert refill(lines("Year,DoY,Hour,y", without(rows, 94))) == lines("Year,DoY,Hour,y", with_fills(rows, 94))
    assert read(lines("Year,DoY,Hour,y", rows)).frame.index[-1] == pd.Timestamp(f"{year + 1}")
    with pytest.raises(ValueError, match=r"Row 98 .* no real date"):
        read(lines("Year,DoY,Hour,y", [*rows, f"{year},{last},0.5,1"]))


@pytest.mark.parametrize(("header", "form"), [("date,time,y", "2023-12-{:02},{:02}:00"), ("time,y", "{1:02}:00")])
def test_a_day_may_close_at_24(refill, header, form):
    rows = [f"{form.format(29 + k // 24, k % 24 + 1)},{VALUES[k]}" for k in range(72)]
    assert refill(lines(header, without(rows, 30))) == lines(header, with_fills(rows, 30))


@pytest.mark.parametrize("time", [None, "MST"])
@pytest.mark.parametrize("step", ["min", "10min", "h"])
@pytest.mark.parametrize("date", ["Year,DOY,", ""])
def test_clock_times_without_a_colon(refill, date, step, time):
    times = pd.date_range("2021-05-03 21:00", periods=300, freq=step)
    rows = log("%Y,%j," * bool(date) + "%H%M", times)
    rows = [",".join(cell.lstrip("0") or "0" for cell in row.split(",")) for row in rows]
    written = refill(lines(f"{date}MST,y", without(rows, 59, 60)), time=time)
    assert written == lines(f"{date}MST,y", with_fills(rows, 59, 60))


ENDS = {
    "clock": ("date,start,end", "h", lambda t: f"{t:%F,%H:%M,%H}:59"),
    "24:00": ("date,start,end", "h", lambda t: f"{t:%F,%H:%M},{t.hour + 1:02}:00"),
    "no colon": ("date,time,until", "h", lambda t: f"{t:%F,%H%M,%H}59"),
    "no date": ("start,end", "h", lambda t: f"{t:%H:%M},{t + pd.Timedelta('1h'):%H:%M}"),
    "date and clock": ("date,start,to,end", "h", lambda t: f"{t:%F,%H:%M},{t + pd.Timedelta('1h'):%F,%H:%M}"),
    "months": ("start,end", "MS", lambda t: f"{t:%F},{t + pd.offsets.MonthEnd():%F}"),
}


@pytest.mark.parametrize("kind", ENDS)
def test_a_new_row_gets_the_end_of_its_interval(refill, kind):
    header, freq, spell = ENDS[kind]
    rows = [f"{spell(time)},{VALUES[k]}" for k, time in enumerate(pd.date_range("2013-06", periods=100, freq=freq))]
    assert refill(lines(f"{header},y", without(rows, 8, 47))) == lines(f"{header},y", with_fills(rows, 8, 47))


@pytest.mark.parametrize("mark", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("times", [pd.date_range("2023", periods=30).date, range(1990, 2020), range(30)])
def test_a_header_that_lacks_the_name_of_the_time(read, refill, mark, times):
    rows = [f"{time},{VALUES[k + 50]},{VALUES[k]}" for k, time in enumerate(times)]
    text = lines("flow,level", [*rows[:7], rows[7].rpartition(",")[0] + ",NA", *rows[8:]]).replace(",", mark)
    assert list(read(text).frame) == ["flow", "level"]
    assert refill(text) == lines("flow,level", with_fills(rows, 7)).replace(",", mark)


@pytest.mark.parametrize("header", ["when,price", "date,price"])
def test_a_decimal_comma_is_not_taken_for_a_lacking_name(read, header):
    with pytest.raises(ValueError, match="3 cells, but the table has 2"):
        read(lines(header, [f"2024-01-{day},5,25" for day in range(10, 20)]))


@pytest.mark.parametrize("counted", [True, False])
@pytest.mark.parametrize("place", [0, 20, 40])
def test_settings_without_a_time_are_kept_and_are_no_readings(read, refill, counted, place):
    times = pd.date_range("2024-03-01 00:02:05", periods=40, freq="5min")
    rows = [f"{time.isoformat()},Reading,,{round(value)}" for time, value in zip(times, VALUES, strict=False)]
    rows[5] = rows[5].rpartition(",")[0] + ","
    rows[place:place] = [",Device,,", ",Alert,High,180", ",Alert,Low,70"]
    rows = [f"{k},{row}" for k, row in enumerate(rows, 1)] if counted else rows
    header = "Index," * counted + "Timestamp,Event,Subtype,Glucose"
    frame = read(lines(header, rows)).frame
    assert (list(frame), frame.index.tolist()) == (["Glucose"], times.tolist())
    assert refill(lines(header, rows)) == lines(header, with_fills(rows, 5 + 3 * (place == 0)))


def test_a_reading_that_lost_its_time_is_no_setting(read):
    rows = [f"{k},2024-01-{k:02},Reading,{VALUES[k]}" for k in range(2, 20)]
    with pytest.raises(ValueError, match=r"Row 2 .* has no time"):
        read(lines("n,date,type,y", ["1,,Reading,5.5", *rows]))


def test_skipped_rows_are_not_read_and_stay_as_they_are(refill):
    rows = log("%F", pd.date_range("2024", periods=20))
    top, odd = '"Sensor 7; 2;3\n2023-12-31,1,2,3\n', "2024-01-04,recalibrated"
    before, after = (top + lines("date,y", [*part[:4], odd, *part[4:]]) for part in (rows, with_fills(rows, 9)))
    assert refill(before.replace(f"{rows[9]}\n", ""), skip_rows=[1, 2, 8]) == after


def test_rows_of_a_workbook_may_be_skipped(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "y"], [7, 7], [1, 5.5], [2, None], [3, 6.5]):
        book.active.append(row)
    book.save(tmp_path / "in.xlsx")
    table = read_table(tmp_path / "in.xlsx", skip_rows=[2])
    write_filled(table, table.frame.fillna(9.5), tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx").to_numpy().tolist() == [[7, 7], [1, 5.5], [2, 9.5], [3, 6.5]]


@pytest.mark.parametrize("ids", [[""], ["a,", "b,"]])
def test_duplicate_rows_are_one_reading_and_all_stay(read, refill, ids):
    rows = log("%F", pd.date_range("2024", periods=30))
    rows[12] = "2024-01-13,"
    header, order = "id," * len(ids[1:]) + "date,y", [*range(15), *range(10, 30)]
    whole = [name + rows[k] for name in ids for k in order]
    text = lines(header, [row for row in whole if "01-25" not in row])
    assert len(read(text).frame) == 30
    filled = [k for k, row in enumerate(whole) if "01-13" in row or "01-25" in row]
    assert refill(text) == lines(header, with_fills(whole, *filled))


def test_a_bound_is_no_duplicate_of_its_number(read):
    with pytest.raises(ValueError, match=r"row 5 .* repeats that of row 4"):
        read("t,y\n1,7\n1,7\n2,5\n2,<5\n3,6\n")


@pytest.mark.parametrize(
    ("header", "form", "freq"),
    [
        ("kk,vuosi", "%m,%Y", "MS"),
        ("Month,Day", "%m,%d", "D"),
        ("kk,pv,vuosi", "%m,%d,%Y", "D"),
        ("v,pv", "%Y,%j", "D"),
    ],
)
def test_unknown_parts_of_a_date_are_named_and_are_no_series(read, header, form, freq):
    rows = log(form, pd.date_range("2019-11-01", periods=150, freq=freq))
    rows = [f"{value},{date}" for date, _, value in (row.rpartition(",") for row in rows)]
    table = read(lines(f"y,{header}", rows))
    assert list(table.frame) == ["y"]
    assert ", ".join(map(repr, header.split(","))) in table.warnings[0]


@pytest.mark.parametrize(("header", "form", "freq"), [("tunti,date", "%H,%F", "h"), ("kk,Year", "%m,%Y", "MS")])
def test_times_that_repeat_for_want_of_a_part_are_refused_with_its_name(read, header, form, freq):
    text = lines(f"{header},y", log(form, pd.date_range("2019", periods=100, freq=freq)))
    with pytest.raises(ValueError, match=f"Parts of a date seem to stand in '{header.split(',')[0]}'"):
        read(text)
    assert list(read(text, time="none").frame) == ["y"]


def test_a_count_that_starts_again_each_day_is_a_series(read):
    tips = np.minimum(np.arange(24) // 2 + 1, np.tile([12, 3, 7, 9, 5], 4)[:, None]).ravel()
    rows = [f"{time},{tips[k]},{VALUES[k]}" for k, time in enumerate(pd.date_range("2024", periods=480, freq="h"))]
    assert list(read(lines("time,tips,y", rows)).frame) == ["tips", "y"]
