"""Headers that are not the first plain row, and what else shares a page with a table."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxar._files import read_table

DAYS = pd.date_range("2024-01-13", periods=12)
LEVEL = [3.2, 3.5, np.nan, 2.9, 3.1, 3.8, 3.3, 2.7, 3.0, 3.6, 3.4, 2.8]
FLOW = [28.0, 27.5, 25.0, 29.5, 31.0, 26.5, 24.0, 30.5, 28.5, 27.0, 33.0, 22.5]
DATA = "".join(f"{day:%F},{a},{b}\n" for day, a, b in zip(DAYS, LEVEL, FLOW, strict=True)).replace("nan", "NA")
NAMES = "date,level,flow\n"
LOGGER = "LOG5,Weir,17\n" + NAMES + "TS,m,l/s\n"
TABLE = NAMES + DATA
SUMMARY = "month,days,mean level,mean flow\n2024-01,12,3.21,27.75\n2024-02,0,3.5,28.5\n"

PAGES = {
    "comment": "# Gauge 17\n# level: in m\n# " + TABLE,
    "comment without a space": "#DATE,level,flow\n#UTC,m,m3/s\n" + DATA,
    "comment under a title": "Gauge\n# " + TABLE,
    "comment, then a bare sign": "# " + NAMES + "#\n" + DATA,
    "comment, then prose": "# " + NAMES + "# all values are provisional\n" + DATA,
    "comment with another separator": "# Columns: date level flow\n" + DATA,
    "units in a comment": NAMES + "# day,m,m3/s\n" + DATA,
    "units": NAMES + "UTC,m,m3/s\n" + DATA,
    "units after an empty line": NAMES + "\nUTC,m,m3/s\n\n" + DATA,
    "unknown units": NAMES + "local,stones,buckets\n" + DATA,
    "units with numbers": NAMES + "d,0.1m,1/s\n" + DATA,
    "formats": NAMES + "20d,14n,14n\n" + DATA,
    "types": NAMES + "datetime,float64,int32\n" + DATA,
    "pattern of the date": NAMES + "yyyy-mm-dd,cm,l\n" + DATA,
    "four lines": "LOG5,Weir,17\nTIMESTAMP,level,flow\nTS,meters,l/s\n,Avg,Tot\n" + DATA,
    "underlined": NAMES + "----------,-----,----\n" + DATA + "--------------------\n",
    "title as wide as the table": "Weir,North,Daily\n" + TABLE,
    "pairs above": "".join(f"{key},{k}.5\n" for k, key in enumerate("abcdefghijklmnopqrstuvwxyz")) + "\n" + TABLE,
    "station above": "name,lat,lon\nWeir,52.1,4.3\n\n" + TABLE,
    "summary below": TABLE + "\nMonthly\n" + SUMMARY,
    "summary straight below": TABLE + SUMMARY,
    "summary above": SUMMARY + "\n" + TABLE,
    "same shape below": TABLE + "\ndate,rain,sun\n" + DATA,
    "same header under a title": "Weir\n" + TABLE + "\nMill\n" + TABLE,
    "longer table below": TABLE + "\nk,y\n" + "".join(f"{k},{k % 7}.5\n" for k in range(99)),
    "prose below": TABLE + "Divide,by,100 or so\nSite,closed\n",
    "statistics below": TABLE + "\nn,12,12\nspread,0.3,2.9\n",
    "joined files": LOGGER + DATA.replace("2024-01-19", LOGGER + "2024-01-19"),
    "remarks": TABLE.replace("22.5", "22.5,Provisional"),
}


def check(frame):
    assert list(frame) == ["level", "flow"]
    assert_array_equal(frame.T, [LEVEL, FLOW])
    assert frame.index.tolist() == DAYS.tolist()


@pytest.mark.parametrize("delimiter", [",", ";", "\t", "   "])
@pytest.mark.parametrize("page", PAGES)
def test_the_table_is_found_and_only_its_gap_is_written(read, refill, page, delimiter):
    text = PAGES[page].replace("mean ", "mean_").replace(",", delimiter)
    check(read(text).frame)
    gap = "  NA" if delimiter == "   " else "NA"
    assert refill(text) == text.replace(gap, "9.5".rjust(len(gap)), 1)


@pytest.mark.parametrize("page", [page for page in PAGES if "comment" not in page and page != "remarks"])
def test_the_table_is_found_in_a_workbook(tmp_path, page):
    book = openpyxl.Workbook()
    for line in PAGES[page].splitlines():
        book.active.append([float(cell) if cell.replace(".", "").isdigit() else cell for cell in line.split(",")])
    book.save(tmp_path / "in.xlsx")
    check(read_table(tmp_path / "in.xlsx").frame)


@pytest.mark.parametrize(
    "prose",
    [
        "Readings at the weir\nStation 4417, 112 m above sea level\nThey cover 2024-01-13 to 2024-01-24.\n",
        "Lat 54.38, Lon -1.81, 41 m\n" * 8 + "\n",
        'A 5" pipe\nThree plain words\n',
        "% Gauge 17\n% made in 2024\n% ",
    ],
)
def test_prose_above_a_table_with_spaces(read, prose):
    check(read(prose + TABLE.replace(",", "  ")).frame)


@pytest.mark.parametrize("header", ["date   water level   flow", "date water (m) flow"])
def test_names_of_several_words_in_a_table_with_spaces(read, refill, header):
    text = header + "\n" + DATA.replace(",", " ")
    assert list(read(text).frame) == [header[4:-4].strip(), "flow"]
    assert "flow_lower" in refill(text, bounds=True)


def test_the_same_header_under_a_new_title_starts_a_table(read):
    text = ",v\n202301,1.5\n202302,2.5\n202303,0.5\nAnnual values\n,v\n2022,7.5\n2023,4.5\n"
    assert read(text).frame["v"].tolist() == [1.5, 2.5, 0.5]


def test_padding_shows_that_a_short_line_lacks_its_last_cells(refill):
    text = "year    a    b    c\n2001  1.5  2.5  3.5\n2002  4.5  1.5  0.5\n2003  2.5\n"
    assert refill(text).endswith("2003  2.5 9.5 9.5\n")


def test_a_second_table_gets_a_warning_and_can_be_chosen(read):
    text = PAGES["summary below"]
    assert "second table below it, whose data starts in row 17. --table 2" in read(text).warnings[0]
    assert read(text, table=2).frame["mean flow"].tolist() == [27.75, 28.5]
    assert read(text, table=1).warnings == ()
    with pytest.raises(ValueError, match=r"no table 3 .* has 2"):
        read(text, table=3)


@pytest.mark.parametrize("line", ["broken,err,err\n", "\nsensor replaced,cleaned,tested\n"])
def test_a_stray_line_does_not_end_the_table(read, line):
    with pytest.raises(ValueError, match="not a date"):
        read(TABLE.replace("2024-01-20", line + "2024-01-20"))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n", ["A:Close", "B:Close", "A:Open", "B:Open"]),
        ("Price,Close,Close,Open,Open\n\nTicker,A,B,A,B\n\nDate,,,,\n", ["A:Close", "B:Close", "A:Open", "B:Open"]),
        (",north,north,south,south\n,min,max,min,max\n", ["north:min", "north:max", "south:min", "south:max"]),
        (",north,,south,\ndate,lo,hi,lo,hi\n", ["north:lo", "north:hi", "south:lo", "south:hi"]),
        ("date,north,,south,\n,lo,hi,lo,hi\n,m,m,m,m\n", ["north:lo", "north:hi", "south:lo", "south:hi"]),
        (",a,a,a,b\n,x,x,y,y\n,u,v,v,v\n", ["a:x:u", "a:x:v", "a:y:v", "b:y:v"]),
        (",101,101,102,102\ndate,lo,hi,lo,hi\n", ["101:lo", "101:hi", "102:lo", "102:hi"]),
        ("Price,Open,High,Low,Close\nTicker,A,A,A,A\nDate,,,,\n", ["Open", "High", "Low", "Close"]),
        ("Weir,North\ndate,a,a,b,c\n", ["a", "a_3", "b", "c"]),
    ],
)
def test_levels_are_joined_as_far_as_the_names_need(read, refill, header, names):
    text = header + "2024-01-13,1.5,2,3,4\n2024-01-14,,5,6,7\n2024-01-16,2.5,1,1,1\n"
    assert list(read(text).frame) == names
    assert refill(text).startswith(header)
    refill(text, bounds=True)


def test_new_columns_get_every_row_of_the_header(refill):
    text = "date,a,b\n,m,m\n2024-01-13,1.5,2\n2024-01-14,,5\n"
    assert refill(text, bounds=True).startswith("date,a,b,a_lower,b_lower\n,m,m,m,m\n")
    text = ",x,x,y\n,a,b,a\n2024-01-13,1.5,2,3\n2024-01-14,,5,4\n"
    assert refill(text, bounds=True).startswith(",x,x,y,x_lower,x_lower,y_lower\n,a,b,a,a,b,a\n")
    assert refill(PAGES["joined files"], bounds=True).count("level_lower") == 2
    assert refill(PAGES["remarks"], bounds=True).endswith(",21.5,Provisional\n")


@pytest.mark.parametrize("note", ['"cleaned\n#2 buffer"', '"a\n# ""b"" c\n#"', '"x\n\ndate,ph,note\ny"', '5" pipe'])
def test_no_row_is_lost_to_a_note(read, refill, note):
    text = f"date,ph,note\n2024-01-13,7.1,\n2024-01-14,7.2,{note}\n2024-01-15,,\n2024-01-16,7.0,\n"
    assert_array_equal(read(text).frame["ph"], [7.1, 7.2, np.nan, 7])
    assert refill(text) == text.replace("15,,", "15,9.5,")


def test_a_note_in_the_first_column_may_start_like_a_comment(read):
    text = "note,date,ph\nok,2024-01-13,7.1\n#2 buffer,2024-01-14,7.2\nfine,2024-01-15,7.3\n# the end\n"
    assert read(text).frame["ph"].tolist() == [7.1, 7.2, 7.3]


def test_stray_quotes_do_not_swallow_rows_in_silence(read):
    text = "date,ph,note\n2024-01-13,7.1,\n2024-01-14,7.2,{}\n2024-01-15,7.3,\n2024-01-16,7.0,{}\n2024-01-17,7.4,\n"
    with pytest.raises(ValueError, match="Row 3 opens a quote"):
        read(text.format('"about', '5" pipe'))
    assert "from row 3 to row 5" in read(text.format('"', '"')).warnings[0]
