"""Stamps that keep to a step in an unusual way, and those that must be refused."""

import numpy as np
import pandas as pd
import pytest

import jaxar
from jaxar._data.calendar import continue_index, follow, regularise

EDGES = pd.date_range("1980", periods=241, freq="MS")
MIDDLES = EDGES[:-1] + (EDGES[1:] - EDGES[:-1]) / 2


def in_utc(zone, freq, start="2018-01-01", periods=240):
    return pd.DatetimeIndex(pd.date_range(start, periods=periods, freq=freq, tz=zone).tz_convert("UTC"), freq=None)


def restarting(step, pause, rows=120):
    first = pd.date_range("2024-03-01 08:02:11", periods=rows, freq=step)
    return first.append(pd.date_range(first[-1] + pd.Timedelta(pause), periods=rows, freq=step))


GRIDS = {
    "middles of months": (MIDDLES, "MS"),
    "days of the middles": (MIDDLES.normalize(), "MS"),
    "months of Brussels": (in_utc("Europe/Brussels", "MS", "2005-01-01"), "MS"),
    "months of London": (in_utc("Europe/London", "MS", "2005-01-01").tz_localize(None), "MS"),
    "quarters of Sydney": (in_utc("Australia/Sydney", "QS", "2010-01-01"), "QS"),
    "days of London": (in_utc("Europe/London", "D", "2018-03-18"), "D"),
    "days of Los Angeles": (in_utc("America/Los_Angeles", "D", "2018-03-08"), "D"),
    "days of Adelaide": (in_utc("Australia/Adelaide", "D", "2018-03-22"), "D"),
    "gas days": (in_utc("Europe/Berlin", "D", "2018-03-15 06:00"), "D"),
    "weeks of Chicago": (in_utc("America/Chicago", "W-MON"), "W"),
}


@pytest.mark.parametrize("kind", GRIDS)
@pytest.mark.parametrize(("named", "direction"), [(False, 1), (False, -1), (True, 1)])
def test_absent_and_later_rows_keep_to_the_calendar(kind, named, direction):
    full, freq = GRIDS[kind]
    grid = regularise(full[:100].delete([3, 10, 11, 22, 61])[::direction], freq if named else None)
    assert grid.index.equals(full[:100])
    assert continue_index(grid.index, grid.step, 140).equals(full[100:])
    later, between = follow(grid.index, grid.step, full[102:].delete(7))
    assert (between, later.index.tolist()) == (2, full[102:].tolist())


@pytest.mark.parametrize("length", [3, 13, 48, 240])
def test_middles_of_months_gain_no_rows(length):
    grid = regularise(MIDDLES[:length])
    assert (len(grid.index), grid.step) == (length, "M@middle")


def test_weekdays_at_local_midnight_are_trading_days():
    full = in_utc("Europe/Berlin", "B")
    grid = regularise(full[:100])
    assert grid.index.equals(full[:100])
    assert continue_index(grid.index, grid.step, 140).equals(full[100:])


@pytest.mark.filterwarnings("ignore:Inserted")
@pytest.mark.parametrize("times", [MIDDLES, GRIDS["months of Brussels"][0], restarting("5min", "2min40s")])
def test_a_saved_fit_forecasts_and_appends_on_these_grids(times, tmp_path):
    y = pd.Series(np.random.default_rng(0).normal(size=240), times)
    jaxar.fit(y[:200].drop(times[30]), family="gaussian", method="em").save(tmp_path / "fit")
    fit = jaxar.load(tmp_path / "fit")
    assert fit.forecast(12).point.index.equals(times[200:212])
    assert fit.append(y[201:230]).forecast(10).point.index.equals(times[230:])


def test_max_gap_counts_months_at_their_middles():
    y = pd.Series(np.random.default_rng(0).normal(size=60), MIDDLES[:60])
    y.iloc[[10, 11, 30, 31, 32]] = np.nan
    assert np.flatnonzero(jaxar.fill(y, max_gap="2M").isna()).tolist() == [30, 31, 32]


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize(
    ("step", "pause", "absent"),
    [("5min", "2h7min32s", 25), ("5min", "7min", 0), ("1h", "5h30min", 5), ("1h", "30min", 0), ("10s", "10min6s", 60)],
)
def test_a_restart_on_another_phase_is_a_gap(step, pause, absent, named):
    times = restarting(step, pause)
    grid = regularise(times.delete(50), step if named else None)
    assert grid.rows.tolist() == [*range(50), *range(51, 120), *range(120 + absent, 240 + absent)]
    assert grid.index[grid.rows].equals(times.delete(50))
    assert continue_index(grid.index, grid.step, 1)[0] == times[-1] + pd.Timedelta(step)
    assert len(regularise(grid.index).index) == len(grid.index)


@pytest.mark.parametrize("freq", [None, "5min"])
@pytest.mark.parametrize("jitter", [0, 1500])
@pytest.mark.parametrize("late", [20, 100, 150, 230, 280])
def test_a_stray_reading_is_the_only_row_that_is_blamed(late, jitter, freq):
    times = pd.date_range("2024-03-01 00:02:05", periods=300, freq="5min")
    times += pd.to_timedelta(np.random.default_rng(0).integers(0, jitter + 1, 300), "ms")
    strays = times[[100, 210]] + pd.Timedelta(seconds=late)
    with pytest.raises(ValueError, match="not evenly") as caught:
        regularise(times.union(strays), freq)
    assert f"row 102 ({strays[0]})" in str(caught.value)
    assert str(caught.value).count("2024-") == 1


@pytest.mark.parametrize("row", [0, 1, 17, 38, 39])
@pytest.mark.parametrize("minutes", [-25, 25])
def test_a_mistyped_time_is_blamed_wherever_it_stands(row, minutes):
    times = pd.date_range("2024-03-01", periods=40, freq="h") + pd.to_timedelta(minutes * np.eye(40)[row], "min")
    with pytest.raises(ValueError, match=rf"spaced: row {row + 1} \("):
        regularise(times)


@pytest.mark.parametrize(("coarse", "fine"), [("D", "5min"), ("h", "10min"), ("10min", "5min"), ("7D", "D")])
@pytest.mark.parametrize("coarse_first", [True, False])
def test_an_interval_that_changes_is_refused_until_freq_names_one(coarse, fine, coarse_first):
    parts = [(coarse, 100), (fine, 300)][:: 1 if coarse_first else -1]
    first = pd.date_range("2022-01-01", freq=parts[0][0], periods=parts[0][1])
    times = first.append(pd.date_range(first[-1], freq=parts[1][0], periods=parts[1][1])[1:])
    with pytest.raises(ValueError, match=f"interval changes: it is longer from row {1 if coarse_first else 300} "):
        regularise(times)
    assert regularise(times, fine).index.equals(pd.date_range(times[0], times[-1], freq=fine))


@pytest.mark.parametrize("share", [0.2, 0.5])
def test_rows_lost_at_random_are_no_change_of_interval(share):
    times = pd.date_range("2022-01-01", periods=100_000, freq="min")
    kept = times[np.random.default_rng(0).random(len(times)) > share]
    assert regularise(kept).step == "min"


def test_numbers_that_may_be_clock_times_gain_no_minute_sixty():
    index = pd.Index([*range(930, 960), *range(1000, 1030)], name="time")
    with pytest.raises(ValueError, match="clock times such as 959"):
        regularise(index)
    assert len(regularise(index, 1).index) == len(regularise(index.rename(None)).index) == 100


def test_a_midnight_under_the_date_that_it_closes_is_not_sorted_away():
    ends = pd.date_range("2024-01-01 01:00", periods=72, freq="h")
    with pytest.raises(ValueError, match=r"midnight in row 24 .* 24:00"):
        regularise(ends - pd.to_timedelta((ends.hour == 0) * 1, "D"))
