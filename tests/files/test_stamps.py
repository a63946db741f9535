"""Times in the forms that only a whole column shows, and ids that have stamps of their own."""

import numpy as np
import pandas as pd
import pytest

from jaxar._data.calendar import regularise

HOURS = pd.date_range("2021-12-31", periods=40, freq="h")
DAYS = pd.date_range("2020-12-15", periods=40)
WEEKS = pd.date_range("2020-10-05", periods=40, freq="7D")
MONTHS = pd.date_range("2019-03-01", periods=40, freq="MS")
DEKADS = pd.DatetimeIndex([month + pd.Timedelta(days=day) for month in MONTHS[:14] for day in (0, 10, 20)][:40])
VALUES = np.random.default_rng(0).normal(10, 2, 40).round(2)
GAPPED = np.where(np.arange(40) == 7, np.nan, VALUES)

STAMPS = {
    "colon": ("time", HOURS, "{:%Y%m%d:%H%M}".format),
    "minutes apart": ("when", HOURS, "{:%Y%m%d%H:%M}".format),
    "milliseconds": ("when", HOURS, "{:%Y-%m-%d %H:%M:%S}:000".format),
    "year last": ("when", HOURS, "{:%a %b %d %H:%M:%S %Y}".format),
    "underscores": ("image", DAYS, "{:%Y_%m_%d}".format),
    "ordinal": ("date", DAYS, "{:%Y-%j}".format),
    "ordinal number": ("date", DAYS, "{:%Y%j}".format),
    "lettered": ("granule", DAYS, "A{:%Y%j}".format),
    "week": ("week", WEEKS, "{:%G%V}".format),
    "month": ("AAAAMM", MONTHS, "{:%Y%m}".format),
    "hours": ("slot", HOURS, lambda t: f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta(hours=1):%d.%m.%Y %H:%M}"),
    "months": ("span", MONTHS, lambda t: f"{t:%Y-%m-%d}/{t + pd.offsets.MonthEnd():%Y-%m-%d}"),
    "dekad of the month": ("year,month,dekad", DEKADS, lambda t: f"{t.year},{t.month},{t.day // 10 + 1}"),
    "dekad of the year": ("year,dekad", DEKADS, lambda t: f"{t.year},{3 * t.month + t.day // 10 - 2}"),
    "tags": ("<DATE>,<TIME>", HOURS, "{:%Y%m%d,%H%M%S}".format),
}


def lines(*columns, skip=7):
    return [",".join(map(str, row)) + "\n" for i, row in enumerate(zip(*columns, strict=True)) if i != skip]


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("name", STAMPS)
def test_stamps_are_read_and_written(read, refill, name, direction):
    header, times, spell = STAMPS[name]
    text = f"{header},y\n" + "".join(lines(map(spell, times), VALUES)[::direction])
    frame = read(text).frame
    assert list(frame.index) == list(map(int, map(spell, times)) if name == "month" else times)
    np.testing.assert_array_equal(frame["y"], GAPPED)
    assert f"\n{spell(times[7])},9.5\n" in refill(text)


def test_amounts_and_a_fixed_span_are_no_times(read):
    amounts = 2020001 + np.random.default_rng(0).permutation(300)[:40]
    text = "covers,sales,y\n" + "".join(lines(["2020-01-01 - 2020-12-31"] * 40, amounts, VALUES, skip=None))
    assert read(text).frame.to_dict("list") == {"sales": list(amounts), "y": list(VALUES)}


def test_unknown_stamps_that_fall_within_a_year_are_not_fitted_backwards(read):
    stamps = [f"run 2021/part {k}" for k in range(60, 20, -1)]
    with pytest.raises(ValueError, match="--newest-first"):
        read("date,y\n" + "".join(lines(stamps, VALUES)))
    assert "labels decrease" in regularise(pd.Index(stamps)).notes[0]


def test_a_yearly_row_does_not_turn_months_into_ids(read):
    rows = [f"{year},M{month:02},{VALUES[month]}\n" for year in (2018, 2019, 2020) for month in range(1, 14)]
    with pytest.raises(ValueError, match=r"Row 14 .* 'M13' .* --id"):
        read("year,period,y\n" + "".join(rows))
    assert read("year,period,y\n" + "".join(rows), id="period").frame.shape == (3, 13)


@pytest.mark.parametrize("freq", [None, "h"])
@pytest.mark.parametrize("header", ["id", "town"])
@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("late", [np.random.default_rng(0).integers(-5, 6, (3, 40)), np.outer([0, 1, 2], [1] * 40)])
def test_ids_with_their_own_stamps_share_a_grid(read, refill, late, in_turn, header, freq):
    stamps = [HOURS + pd.to_timedelta(seconds, unit="s") for seconds in late]
    rows = np.array([lines([name] * 40, own, VALUES) for name, own in zip("xyz", stamps, strict=True)])
    text = f"{header},time,v\n" + "".join((rows.T if in_turn else rows).ravel())
    frame = read(text, freq=freq).frame
    assert list(frame) == list("xyz")
    np.testing.assert_array_equal(frame.T, [GAPPED] * 3)
    assert set(text.splitlines()) < set(refill(text, freq=freq).splitlines())


def test_ids_that_take_turns_evenly_get_a_warning(read):
    table = read("sensor,time,y\n" + "".join(lines("ab" * 20, HOURS, VALUES, skip=None)))
    assert "--id 'sensor'" in table.warnings[0]


def test_an_id_may_take_several_columns(read, refill):
    rows = [lines([f"{geo},{sex}"] * 40, DAYS.date, VALUES) for geo in ("AT", "BE") for sex in "FM"]
    text = "geo,sex,date,y\n" + "".join(map("".join, rows))
    assert list(read(text).frame) == ["AT:F", "AT:M", "BE:F", "BE:M"]
    assert f"\nBE,F,{DAYS.date[7]},9.5\n" in refill(text)


def test_a_logger_without_times_keeps_its_header_and_its_first_row(read):
    head = '"LOG","hut","v2","123"\n"TIMESTAMP","RECORD","AirT"\n"TS","RN","Deg C"\n"","","Avg"\n'
    frame = read(head + "".join(lines(['""'] * 40, range(40), VALUES))).frame
    assert list(frame) == ["AirT"]
    np.testing.assert_array_equal(frame["AirT"], GAPPED)
    with pytest.raises(ValueError, match="Row 5 of column 'TIMESTAMP' has no time"):
        read(head + "".join(lines(['""', *HOURS[1:]], range(40), VALUES)))


def test_units_that_name_the_time_are_not_the_header(read):
    head = "H,DATE,TIME,DIAG,CO2,CH4\nU,date,time,diag,ppm,ppb\n"
    rows = lines(["D"] * 40, HOURS.date, HOURS.time, ["ok"] * 40, VALUES, VALUES)
    assert list(read(head + "".join(rows)).frame) == ["CO2", "CH4"]


def test_short_rows_of_metadata_are_neither_data_nor_names(read):
    head = "PLACE,Hill,39.83,-104.65\nREMARKS 1,none yet\nPERIODS,1,1,Data\n"
    rows = lines(HOURS.year, HOURS.month, HOURS.day, HOURS.hour, VALUES, VALUES, VALUES)
    np.testing.assert_array_equal(read(head + "".join(rows)).frame.T, [GAPPED] * 3)
