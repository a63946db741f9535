"""Which columns are the time and the series, and which cells and rows are readings."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from jaxar._files import write_filled

nan = np.nan
N = 30
Y = np.random.default_rng(0).normal(20, 3, N).round(2)


def lines(form, start, freq):
    stamps = pd.date_range(start, periods=N, freq=freq)
    return stamps, [f"{stamp.strftime(form)},{y}\n" for stamp, y in zip(stamps, Y, strict=True)]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    ("header", "form", "freq"),
    [
        ("Date,Time", "%d/%m/%Y,%H.%M.%S", "h"),
        ("Zeit,Datum", "%H.%M.%S,%d.%m.%Y", "h"),
        ("date,time", "%F,%H.%M", "30min"),
        ("date,heure", "%F,%Hh%M", "30min"),
        ("date,time", "%Y%m%d,%H%M", "30min"),
        ("date,time", "%Y%m%d,%H%M%S", "30min"),
        ("date,time", "%F,%H", "h"),
        ("date", "%d/%m/%Y %H.%M.%S", "h"),
        ("YYYYMMDD,HH", "%Y%m%d,%H", "h"),
        ("MESS_DATUM", "%Y%m%d%H", "h"),
        ("date,hour,minute", "%F,%H,%M", "30min"),
        ("YY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", "30min"),
        ("YY,MM,DD,hh", "%y,%m,%d,%H", "h"),
        ("DD,MM,YYYY", "%d,%m,%Y", "D"),
        ("MM,DD,YYYY", "%m,%d,%Y", "D"),
        ("År,Månad", "%Y,%m", "MS"),
        ("a,b,c,e", "%Y,%m,%d,%H", "h"),
        ("Y,M,D", "%Y,%m,%d", "D"),
        ("year,month,day,hour,min,sec", "%Y,%m,%d,%H,%M,%S", "20s"),
        ("year,month,day,time", "%Y,%m,%d,%H:%M", "30min"),
        ("Year,DOY", "%Y,%j", "D"),
        ("year,day,hhmm", "%Y,%j,%H%M", "30min"),
        ("year,week", "%G,%V", "W-MON"),
        ("yyyy,mm", "%Y,%m", "MS"),
        ("Year,Period", "%Y,M%m", "MS"),
        ("year,name", "%Y,%B", "MS"),
    ],
)
def test_time_in_several_columns(read, refill, header, form, freq, direction):
    stamps, rows = lines(form, "2023-12-31 18:00" if freq[-1] in "hns" else "2023-12-18", freq)
    kept = (rows[:14] + rows[15:])[::direction]
    frame = read(f"{header},v\n" + "".join(kept)).frame
    assert list(frame) == ["v"]
    assert frame.index.tolist() == stamps.tolist()
    rows[14] = rows[14].replace(f",{Y[14]}", ",9.5")
    assert refill(f"{header},v\n" + "".join(kept)) == f"{header},v\n" + "".join(rows[::direction])


def test_months_in_other_languages(read):
    frame = read("Jahr;Monat;Wert\n2023;Dezember;1,5\n2024;Januar;2\n2024;Februar;7\n2024;März;3\n").frame
    assert frame.index.tolist() == pd.date_range("2023-12", periods=4, freq="MS").tolist()


@pytest.mark.parametrize(
    ("text", "series"),
    [
        ("year,mm,t2\n2001,612,5.5\n2002,580,6.5\n2003,701,4.5\n", ["mm", "t2"]),
        ("year,month,day,hour,min,max\n2024,1,1,0,3,9\n2024,1,1,1,5,8\n2024,1,1,2,2,11\n", ["min", "max"]),
        ("date,lat,lon\n2024-01-01,3.1,1.5\n2024-01-02,3.7,2.5\n2024-01-03,4,1\n", ["lat", "lon"]),
        ("date,h,v\n2024-01-01,3,1.5\n2024-01-02,7,2.5\n2024-01-03,4,1\n", ["h", "v"]),
    ],
)
def test_measurements_with_the_names_of_labels(read, text, series):
    assert list(read(text).frame) == series


STAMPS = pd.date_range("2021-01-01", periods=N, freq="MS")
OTHERS = {
    "end": (STAMPS + pd.Timedelta(hours=6)).strftime("%Y%m%d%H%M"),
    "until": (STAMPS + pd.Timedelta(days=3)).strftime("%d.%m.%Y"),
    "decimal": (STAMPS.year + (STAMPS.month - 0.5) / 12).to_numpy().round(3),
    "seconds": (STAMPS - pd.Timestamp("1970")) // pd.Timedelta(seconds=1),
    "julian": STAMPS.to_julian_date(),
    "nth": STAMPS.day_of_year,
    "Year": STAMPS.year,
    "site_no": ["09999100"] * N,
    "Messstelle": [4417] * N,
    "Elevation (m)": [41.5] * N,
    "LATITUDE": [52.1] * N,
}
UNSPELLED = {
    "RECORD": np.r_[812:822, 825:835, 0:10],
    "n": np.r_[1:16, 17:32],
    "lon": Y[::-1],
    "v_QC": np.arange(N) % 7 // 3,
}


@pytest.mark.parametrize("name", [*OTHERS, *UNSPELLED])
def test_columns_that_are_no_measurements(read, refill, name):
    whole = pd.DataFrame({name: np.asarray((OTHERS | UNSPELLED)[name]), "v": Y}, STAMPS.rename("date"))
    text = whole.drop(STAMPS[14]).to_csv(lineterminator="\n")
    table = read(text)
    assert list(table.frame) == ["v"]
    assert f"Time: 'date'. Series: 'v'. Left out: '{name}' (" in table.notes[0]
    new = refill(text).splitlines()[15].split(",")
    if name == "decimal":
        assert float(new[1]) == pytest.approx(whole[name].iloc[14], abs=0.005)
    else:
        assert new[1] == ("" if name in UNSPELLED else str(whole[name].iloc[14]).removesuffix(".0"))
    if name != "until":
        assert list(read(text, columns=[name]).frame) == [name]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("elevation", Y),
        ("sunspot_number", Y.astype(int)),
        ("kwh", np.cumsum(Y).astype(int)),
        ("trend", (400 + 0.2 * np.arange(N)).round(2)),
        ("stuck", [1.5] * N),
        ("long", Y),
    ],
)
def test_measurements_that_resemble_them(read, name, values):
    assert list(read(pd.DataFrame({name: values, "v": Y}, STAMPS).to_csv()).frame) == [name, "v"]


def test_what_is_fixed_for_each_id_is_left_out_and_copied(read, refill):
    text = "STN,date,h,v,note\n" + "".join(
        f"{k},2024-01-0{d},{k / 8},{k * d % 7}.5,seen\n" for k in (260, 310) for d in (1, 2, 3, 5)
    )
    assert list(read(text).frame) == ["260", "310"]
    assert "\n310,2024-01-04,38.75,9.5,\n" in refill(text)


def test_new_rows_are_quoted_and_padded_like_their_neighbours(refill):
    assert '\n"2024-01-03",9.5\n' in refill('"TS","v"\n"2024-01-01",1\n"2024-01-02","NAN"\n"2024-01-04",2\n')
    assert "\n  901,20240103,  9.5\n" in refill(
        "# STN,YYYYMMDD,v\n" + "".join(f"  901,2024010{d},   3{d * d % 5}\n" for d in (1, 2, 4, 5))
    )
    assert "\n 2024   3   9.5\n" in refill(" yyyy  mm     v\n 2024   1   1.5\n 2024   2   2.5\n 2024   4   1.0\n")


@pytest.mark.parametrize("when", ["09:00:17", "09:15:00", "09:30:00", "08:41:00", "10:29:58", "10:41:00", "13:12:00"])
def test_event_rows_are_ignored_and_kept(read, refill, tmp_path, when):
    times = ["09:00", "09:30", "10:00", "11:00", "11:30", "12:00", "12:30", "13:00"]
    rows = [f"2024-01-13 {time}:00,{y},\n" for time, y in zip(times, [1, 5, 2, 7, "", 3, 8, ""], strict=True)]
    event = f"2024-01-13 {when},,Logged\n"
    text = "time,v,event\n" + "".join(sorted([*rows, event]))
    table = read(text)
    assert_array_equal(table.frame["v"], [1, 5, 2, nan, 7, nan, 3, 8, nan])
    assert "Ignored 1 row" in table.notes[1]
    written = refill(text).splitlines(keepends=True)[1:]
    assert event in written
    assert written == sorted(written)
    write_filled(table, table.frame.fillna(9.5), tmp_path / "out.tsv")
    assert event.replace(",", "\t") in (tmp_path / "out.tsv").read_text()


@pytest.mark.parametrize("freq", ["h", "D", "B", "MS", "ME", "QS", "YS"])
def test_rows_without_readings_on_the_grid_stay_gaps(read, freq):
    values = pd.Series(nan, pd.date_range("2001-01-01", periods=90, freq=freq), name="v")
    values.iloc[30:60:3] = Y[:10]
    assert_array_equal(read(values.to_csv()).frame["v"], values)


@pytest.mark.parametrize(
    "cell", ["4.5*", "4.5#", "*4.5", "4.5 p", "4.5 be", "4.5E", "4.5(p)", "4.5 [e]", "4.5†", "4,5*"]
)
def test_flagged_values_are_kept_with_their_flags(read, refill, cell):
    text = f"t;v\n1;{cell}\n2;\n3;7\n4;{cell}\n"
    table = read(text)
    assert_array_equal(table.frame["v"], [4.5, nan, 7, 4.5])
    assert "Kept 2 values flagged" in table.notes[-1]
    assert refill(text) == text.replace("2;", "2;9,5" if "," in cell else "2;9.5")


@pytest.mark.parametrize("cell", ["4.5k", "4.5M", "4.5 bn", "4.5W", "<<4.5", "4O", "####"])
def test_what_may_change_a_number_is_no_flag(read, cell):
    with pytest.raises(ValueError, match=r"Row 3 .* not a number"):
        read(f"t,v\n1,2.5\n2,{cell}\n3,7\n")


def test_other_flags_can_be_named(read):
    text = "t,v\n1,2.5\n2,4.5Q\n3,~7\n4,1\n"
    with pytest.raises(ValueError, match="--value-flag='Q'"):
        read(text)
    assert read(text, value_flags=["Q", "~"]).frame["v"].tolist() == [2.5, 4.5, 7, 1]


@pytest.mark.parametrize("sign", ["***", "*", "*******", "---", "-----", ":", ": c", "....", "///", "no data"])
def test_signs_for_a_gap(read, sign):
    assert_array_equal(read(f"t,v\n1,{sign}\n2,2.5\n3,{sign}\n4,7\n5,{sign}\n").frame["v"], [nan, 2.5, nan, 7, nan])
    assert_array_equal(read(f"v\n2.5\n{sign}\n7\n").frame["v"], [2.5, nan, 7])


@pytest.mark.parametrize(
    ("sentinel", "count"), [(-200, 1), (-200, 9), (-6999, 1), (-555.5, 3), (0, 4), (1e6, 3), (99, 1)]
)
def test_sentinels_get_a_warning(read, sentinel, count):
    values = Y.copy()
    values[4 : 4 + count] = sentinel
    (warning,) = read(pd.Series(values, STAMPS, name="v").to_csv()).warnings
    assert warning.startswith("Row 6 of column 'v'")
    assert warning.endswith(f"--na={str(sentinel).removesuffix('.0')}.")


@pytest.mark.parametrize("values", [np.maximum(Y - 20, 0), Y > 20, np.r_[Y[1:], 83.7], np.minimum(Y, 22), Y - 220])
def test_ordinary_extremes_get_none(read, values):
    assert read(pd.Series(values, STAMPS, name="v", dtype=float).to_csv()).warnings == ()


def long_table(*ids):
    return "site,t,v\n" + "".join(f"{name},{t},{t * t}\n{'Oak'},{t},{t % 3}\n" for t, name in enumerate(ids) if name)


def test_unicode_spellings_are_one_id(read, refill):
    composed = "Brévanne"
    apart = unicodedata.normalize("NFD", composed)
    text = long_table(apart, apart, None, composed, composed, "Bré\u200bvanne")
    assert list(read(text).frame) == [composed, "Oak"]
    assert list(read(text, columns=[apart]).frame) == [composed]
    assert f"\n{apart},2,9.5\n" in refill(text)


@pytest.mark.parametrize("other", ["MILL 1", "Ｍｉｌｌ １", "Mill  1"])
def test_ids_that_differ_only_in_case_or_width_get_a_warning(read, other):
    table = read(long_table(*["Mill 1"] * 3, *[other] * 3))
    assert list(table.frame) == ["Mill 1", "Oak", other]
    assert f"'Mill 1', '{other}'" in table.warnings[0]


@pytest.mark.parametrize("header", ["date", "season"])
def test_unreadable_times_that_run_backwards_are_refused(read, refill, header):
    text = f"{header},v\nWinter 2024,1.5\nSummer 2023,\nWinter 2023,3.5\nSummer 2022,4\n"
    with pytest.raises(ValueError, match=r"go down.*--newest-first"):
        read(text)
    assert_array_equal(read(text, newest_first=True).frame["v"], [4, 3.5, nan, 1.5])
    assert_array_equal(read(text, time="none").frame["v"], [1.5, nan, 3.5, 4])
    assert refill(text, newest_first=True) == text.replace("2023,\n", "2023,9.5\n")


def test_decimal_years_that_run_backwards_are_sorted(read):
    text = "x,v\n" + "".join(f"{2020 + k / 12:.3f},{Y[k]}\n" for k in reversed(range(N)))
    assert_array_equal(read(text).frame, Y[:, None])
