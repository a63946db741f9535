import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxar._data.calendar import continue_index, regularise


def dates(start, freq, periods=40, **options):
    return pd.DatetimeIndex(pd.date_range(start, periods=periods, freq=freq, **options), freq=None)


def with_offsets(index):
    return pd.Index([dt.datetime.fromisoformat(t.isoformat()) for t in index], dtype=object)


GRIDS = {
    "milliseconds": dates("2024-01-01", "250ms"),
    "nanoseconds": dates("2024-01-01", "10ns"),
    "hours": dates("2024-01-01", "h", unit="s"),
    "hours in spring": dates("2024-03-30 12:00", "h", tz="Europe/Paris"),
    "hours in autumn": dates("2024-10-26 12:00", "h", tz="Europe/Paris"),
    "hours with offsets": with_offsets(dates("2024-10-26 12:00", "h", tz="Europe/Paris")),
    "six hours on the wall": dates("2024-03-28", "6h").tz_localize("Europe/Paris"),
    "days": dates("2024-02-01", "D"),
    "days in a zone": dates("2024-03-01", "D", tz="America/New_York"),
    "UTC days in a zone": dates("2024-03-01", "D", tz="UTC").tz_convert("America/New_York"),
    "date objects": pd.Index(dates("2024-02-01", "D").date),
    "arrow dates": pd.Index(dates("2024-02-01", "D").date, dtype="date32[pyarrow]"),
    "weeks": dates("2024-01-01", "W-WED"),
    "four weeks": dates("2024-01-01", "28D"),
    "month starts": dates("2020-01-01", "MS"),
    "month ends": dates("2020-01-01", "ME"),
    "mid-months": dates("2020-01-01", "MS") + pd.Timedelta(days=14),
    "thirtieths": pd.DatetimeIndex([pd.Timestamp("2020-01-30") + pd.DateOffset(months=k) for k in range(40)]),
    "business month ends": dates("2020-01-01", "BME"),
    "business month starts": dates("2020-01-01", "BMS"),
    "quarters": dates("2020-01-01", "QE-NOV"),
    "years": dates("1980-01-01", "YS"),
    "monthly periods": pd.period_range("2020-01", periods=40, freq="M"),
    "fiscal quarters": pd.period_range("2020Q1", periods=40, freq="Q-MAR"),
    "weekly periods": pd.period_range("2020-01-01", periods=40, freq="W"),
    "durations": pd.timedelta_range(0, periods=40, freq="90s"),
    "durations in days": pd.timedelta_range(0, periods=40, freq="D"),
    "counter": pd.Index(np.arange(40)),
    "nullable counter": pd.Index(np.arange(40), dtype="Int64"),
    "decades": pd.Index(1700 + 10 * np.arange(40)),
    "decimal quarters": pd.Index(1945 + np.arange(40) / 4),
    "tenths": pd.Index(np.arange(40) / 10),
    "rounded months": pd.Index(np.round(1945 + np.arange(40) / 12, 3)),
    "roughly rounded months": pd.Index(np.round(1945 + np.arange(40) / 12, 2)),
    "yyyymm": pd.Index(dates("2020-01-01", "MS").strftime("%Y%m").astype(int)),
    "yyyymmdd": pd.Index(dates("2020-02-01", "D").strftime("%Y%m%d").astype(int)),
    "yyyy.mm": pd.Index(dates("2020-01-01", "MS").strftime("%Y.%m").astype(float)),
}


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize("direction", [1, -1])
def test_holes_are_restored_and_the_grid_continues(kind, direction):
    full = GRIDS[kind].rename("when")
    kept = np.delete(np.arange(34), [3, 10, 11, 12, 25])[::direction]
    grid = regularise(full[kept])
    assert grid.index.tolist() == full[:34].tolist()
    assert grid.index.name == "when"
    assert grid.rows.tolist() == kept.tolist()
    assert "Inserted 5 absent rows" in grid.notes[-1]
    assert ("reversed" in grid.notes[0]) == (direction == -1)
    assert continue_index(grid.index, grid.step, 6).tolist() == full[34:].tolist()


@pytest.mark.parametrize("kind", GRIDS)
def test_a_full_grid_comes_back_untouched(kind):
    grid = regularise(GRIDS[kind])
    assert grid.index is GRIDS[kind]
    assert grid.notes == ()


@given(st.sampled_from(sorted(GRIDS)), st.sets(st.integers(1, 38), max_size=7), st.randoms())
def test_any_few_holes_in_any_order_find_their_places(kind, holes, random):
    kept = [i for i in range(40) if i not in holes]
    random.shuffle(kept)
    assert regularise(GRIDS[kind].rename("t")[kept]).rows.tolist() == kept


def test_weekdays_are_consecutive_trading_days():
    index = dates("2024-01-01", "B", 30).delete(10)
    grid = regularise(index)
    assert grid.index.equals(index)
    assert "consecutive trading days" in grid.notes[0]
    assert continue_index(grid.index, grid.step, 2).strftime("%a %d").tolist() == ["Mon 12", "Tue 13"]
    assert len(regularise(index, "B").index) == 30
    assert len(regularise(index, "D").index) == 40


def test_the_odd_saturday_does_not_make_trading_days_daily():
    index = dates("2024-01-01", "B", 200).union(pd.DatetimeIndex(["2024-03-02"]))
    assert len(regularise(index).index) == 201


def test_a_week_from_sunday_to_thursday():
    index = pd.bdate_range("2024-01-07", periods=25, freq="C", weekmask="Sun Mon Tue Wed Thu")
    grid = regularise(index)
    assert len(grid.index) == 25
    assert continue_index(grid.index, grid.step, 1)[0] == pd.Timestamp("2024-02-11")


def test_holidays_may_move_a_weekly_or_monthly_row():
    fridays = dates("2024-01-05", "W-FRI", 12).append(pd.DatetimeIndex(["2024-03-28"]))
    month_ends = dates("2023-01-01", "BME", 14).append(pd.DatetimeIndex(["2024-03-28"]))
    for index, following in [(fridays, "2024-04-05"), (month_ends, "2024-04-30")]:
        grid = regularise(index)
        assert grid.index.equals(index)
        assert continue_index(index, grid.step, 1)[0] == pd.Timestamp(following)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London", "America/Chicago", "Australia/Sydney"])
@pytest.mark.parametrize("freq", ["h", "15min"])
def test_naive_local_times_cross_both_clock_changes(zone, freq):
    local = pd.date_range("2023-01-01", "2023-12-31", freq=freq, tz=zone).tz_localize(None)
    kept = np.delete(np.arange(len(local)), [100, 5000])
    for rows in (kept, kept[::-1]):
        grid = regularise(local[rows])
        assert grid.index.equals(local)
        assert np.array_equal(grid.rows, rows)
        assert "daylight saving" in grid.notes[0]


def test_a_skipped_hour_is_a_hole_unless_the_clocks_changed_then():
    hours = dates("2024-03-30", "h", 72)
    assert len(regularise(hours.drop(pd.Timestamp("2024-03-31 02:00"))).index) == 71
    assert len(regularise(hours.drop(pd.Timestamp("2024-03-30 02:00"))).index) == 72


def test_local_midnights_written_in_utc_are_days():
    index = dates("2024-03-20", "D", 20, tz="Europe/London").tz_convert(None)
    assert regularise(index.delete(4)).index.equals(index)


@pytest.mark.parametrize(
    ("index", "freq", "rows"),
    [
        (pd.Index([0, 2, 4]), 1, [0, 2, 4]),
        (pd.Index([1945.0, 1945.5, 1946.0]), "1/4", [0, 2, 4]),
        (pd.DatetimeIndex(["2024-01-03", "2024-02-27", "2024-04-11"]), "M", [0, 1, 3]),
        (pd.DatetimeIndex(["2024-01-01 08:10", "2024-01-02 19:00", "2024-01-04 07:00"]), "D", [0, 1, 3]),
        (pd.DatetimeIndex(["2024-01-01 00:00:01", "2024-01-01 00:00:59", "2024-01-01 00:03"]), "T", [0, 1, 3]),
        (pd.DatetimeIndex(["2024-01-01", "2024-01-15", "2024-02-15"]), "SMS", [0, 1, 3]),
        (pd.Index([5, 5, 90, 7]), "rows", [0, 1, 2, 3]),
        (pd.DatetimeIndex(["2024-05-09", "2024-02-27", "2024-01-03"]), "rows", [2, 1, 0]),
    ],
)
def test_freq_overrides(index, freq, rows):
    grid = regularise(index, freq)
    assert grid.rows.tolist() == rows
    assert grid.index[grid.rows].tolist() == index.tolist()
    assert len(continue_index(grid.index, grid.step, 3)) == 3


def test_business_hours_are_taken_from_the_index():
    full = pd.date_range("2024-01-01 09:00", periods=30, freq="bh")
    grid = regularise(full[:20])
    assert len(grid.index) == 20
    assert continue_index(grid.index, grid.step, 10).tolist() == full[20:].tolist()


@pytest.mark.parametrize(
    "index", [pd.Index(["b", "a", "a"]), pd.MultiIndex.from_tuples([(1, 2), (1, 1), (2, 0)]), pd.Index([2, 0, 1])]
)
def test_labels_that_are_not_times_stay_as_they_come(index):
    grid = regularise(index)
    assert grid.rows.tolist() == [0, 1, 2]
    assert continue_index(grid.index, grid.step, 2).tolist() == [3, 4]


@pytest.mark.parametrize(
    ("index", "freq", "message"),
    [
        (dates("2024-01-01", "h").insert(6, pd.Timestamp("2024-01-01 05:30")), None, r"row 7 \(.*05:30"),
        (pd.to_datetime(np.random.default_rng(0).integers(1, 60, 500).cumsum(), unit="s"), None, "evenly"),
        (pd.Index(np.random.default_rng(0).random(50).cumsum()), None, "evenly"),
        (pd.Index([1.0, 2.0, 3.0, 4.4, 5.0, 6.0]), None, r"row 4 \(4.4\)"),
        (pd.DatetimeIndex(["2024-01-01", "2024-01-02", "2024-01-02"]), None, "row 3 .* repeats .* row 2"),
        (dates("2024-01-01", "h").insert(6, pd.Timestamp("2024-01-01 05:00")), None, "repeats"),
        (pd.DatetimeIndex(["2024-01-01", None, "2024-01-03"]), None, "Row 2 has no time"),
        (pd.Index([dt.date(2024, 1, 1), None]), None, "Row 2 has no time"),
        (pd.Index([1.0, np.inf]), None, "Row 2 has no time"),
        (pd.Index([1, 2, 3, 10**12]), None, "limit is 50,000,000"),
        (dates("2024-01-01", "D"), "ns", "limit is 50,000,000"),
        (dates("2024-01-01", "D"), "B", r"row 6 \(2024-01-06\)"),
        (dates("2024-01-01", "D"), "MS", "0 times the freq"),
        (dates("2024-01-01", "D"), "often", "offset alias"),
        (pd.Index([1, 2, 3]), "D", "positive number"),
        (pd.Index(["a", "b"]), "D", "dates or numbers"),
    ],
)
def test_refusals_name_the_row_and_the_way_out(index, freq, message):
    with pytest.raises(ValueError, match=message):
        regularise(index, freq)


def test_a_million_rows():
    index = dates("2020-01-01", "min", 1_000_000).delete([5, 500_000])
    assert len(regularise(index).index) == 1_000_000
    assert regularise(pd.RangeIndex(1_000_000)).step == "1"
