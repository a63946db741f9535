"""Calendars that repeat, holidays and outages, declared frequencies, jitter and mistyped times."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.tseries import offsets
from pandas.tseries.holiday import USFederalHolidayCalendar

from jaxar._data.calendar import continue_index, follow, regularise
from jaxar._saved import labels


def plain(index):
    return pd.DatetimeIndex(index, freq=None)


def span(first, last, freq="D"):
    return plain(pd.date_range(first, last, freq=freq))


def at(days, *sessions, every="30min"):
    """Each day's bars. A session is a first and a last time, or one time."""
    clock = [pd.timedelta_range(f"{own[:5]}:00", f"{own[-5:]}:00", freq=every).to_numpy() for own in sessions]
    return pd.DatetimeIndex((days.to_numpy()[:, None] + np.concatenate(clock)).ravel())


def where(index, condition):
    return index[condition(index)]


WEEKDAYS = span("2022-02-14", "2022-04-15", "B")
SIX_DAYS = where(span("2022-01-03", "2022-05-01"), lambda t: t.day_of_week < 6)
YEARS = span("2015-01-01", "2021-12-31")
HOURS = span("2022-01-02", "2022-04-10", "h")
SESSION = at(WEEKDAYS, "09:30-15:30")
SUMMERS = where(YEARS, lambda t: t.month.isin(range(5, 10)))
CALENDARS = {
    "trading hours": SESSION,
    "minute bars": at(WEEKDAYS[:12], "09:30-15:59", every="min"),
    "a lunch break": at(WEEKDAYS, "09:00-11:00", "12:30-14:30"),
    "bars that do not divide the day": at(WEEKDAYS, "09:30-14:55", every="65min"),
    "trading hours in their zone": SESSION.tz_localize("America/New_York"),
    "trading hours in UTC": SESSION.tz_localize("America/New_York").tz_convert("UTC"),
    "trading hours in naive UTC": SESSION.tz_localize("Europe/Berlin").tz_convert(None),
    "four-hour bars in a zone": at(WEEKDAYS, "08:00-16:00", every="4h").tz_localize("Europe/London"),
    "short Saturdays": where(at(SIX_DAYS, "09:00-17:00"), lambda t: (t.day_of_week < 5) | (t.hour < 13)),
    "night shifts": where(HOURS, lambda t: (t.hour >= 22) | (t.hour < 6)),
    "all hours of weekdays": where(HOURS, lambda t: t.day_of_week < 5),
    "Sunday evening to Friday evening": where(HOURS, lambda t: (t + pd.Timedelta("7h")).day_of_week < 5).tz_localize(
        "America/New_York"
    ),
    "three readings a day": at(YEARS[:40], "07:00", "14:00", "21:00"),
    "two readings a day": at(YEARS[:60], "08:00", "16:00"),
    "three readings each weekday": at(WEEKDAYS, "07:00", "14:00", "21:00"),
    "six-day weeks": SIX_DAYS,
    "four-day weeks": where(YEARS[:200], lambda t: t.day_of_week < 4),
    "Tuesday to Saturday": where(YEARS[:200], lambda t: t.day_of_week.isin(range(1, 6))),
    "Monday, Wednesday and Friday": where(YEARS[:300], lambda t: t.day_of_week.isin([0, 2, 4])),
    "8-day composites": where(YEARS, lambda t: t.day_of_year % 8 == 1),
    "8-day composites over one January": where(YEARS[150:700], lambda t: t.day_of_year % 8 == 1),
    "16-day composites": where(YEARS, lambda t: t.day_of_year % 16 == 1),
    "pentads": pd.DatetimeIndex([day.replace(year=year) for year in range(2015, 2021) for day in YEARS[:365:5]]),
    "three readings a month": where(YEARS[:900], lambda t: t.day.isin([1, 11, 21])),
    "the ends of thirds of months": where(YEARS[:900], lambda t: t.day.isin([10, 20]) | t.is_month_end),
    "twice a month": span("2015", "2019", "SMS"),
    "the 15th and the last": span("2015", "2019", "SME"),
    "first and third Mondays": where(YEARS, lambda t: (t.day_of_week == 0) & np.isin((t.day - 1) // 7, [0, 2])),
    "summers": SUMMERS,
    "three summers": where(SUMMERS, lambda t: t.year < 2019)[:-140],
    "winters": where(YEARS, lambda t: t.month.isin([11, 12, 1, 2])),
    "summer month ends": where(span("2000", "2020", "ME"), lambda t: t.month.isin(range(4, 11))),
    "summer weeks": where(span("2010", "2020", "W-WED"), lambda t: t.month.isin(range(5, 10))),
    "three readings a day in summer": at(SUMMERS, "07:00", "14:00", "21:00"),
    "years without a leap day": where(span("2000", "2014"), lambda t: (t.month != 2) | (t.day != 29)),
}
HOLES = [3, 10, 11, 25]


def reloaded(index):
    return labels.read_index(labels.write_index(index))


@pytest.mark.parametrize("kind", CALENDARS)
@pytest.mark.parametrize("holes", [[], HOLES], ids=["whole", "holes"])
def test_closed_slots_are_no_gaps_and_the_calendar_continues(kind, holes):
    full = CALENDARS[kind]
    known, ahead = full[:-24], full[-24:]
    grid = regularise(known.delete(holes)[::-1])
    assert grid.index.tolist() == known.tolist()
    assert continue_index(reloaded(grid.index), grid.step, 24).tolist() == ahead.tolist()
    assert regularise(known.delete(holes), grid.step).index.tolist() == known.tolist()

    sequel, between = follow(grid.index, grid.step, ahead[1:14:2])
    assert (sequel.index.tolist(), between) == (ahead[1:14].tolist(), 1)


@given(st.sampled_from(sorted(set(CALENDARS) - {"three summers", "8-day composites over one January"})), st.integers(0))
def test_scattered_holes_do_not_hide_a_calendar(kind, seed):
    full = CALENDARS[kind]
    kept = np.random.default_rng(seed).random(len(full)) > 0.05
    kept[[0, -1]] = True
    assert regularise(full[kept]).index.tolist() == full.tolist()


@pytest.mark.parametrize("freq", ["h", "15min", "D", "W", "MS"])
@pytest.mark.parametrize("block", [1, 5])
def test_random_holes_make_no_calendar(freq, block):
    rng = np.random.default_rng(0)
    for length in (60, 100, 200, 400) * 3:
        full = pd.date_range("2021-01-04", periods=length, freq=freq)
        kept = np.repeat(rng.random(length // block) > rng.uniform(0.05, 0.3), block)
        kept[:12] = kept[-1] = True
        assert len(regularise(full[kept]).index) == length


def test_two_holes_a_cycle_apart_are_gaps():
    for freq, period in [("h", 24), ("D", 7), ("D", 365), ("MS", 12)]:
        full = pd.date_range("2021-01-01", periods=2 * period + 6, freq=freq)
        assert len(regularise(full.delete([8, 9, 8 + period, 9 + period][:: 1 if period > 7 else 2])).index) == len(
            full
        )


def test_holidays_are_skipped_and_the_rest_of_a_half_day_is_missing():
    open_ = SESSION[~SESSION.normalize().isin(pd.DatetimeIndex(["2022-02-21", "2022-03-17"]))]
    absent = ((open_ >= "2022-03-18 13:00") & (open_ < "2022-03-19")) | (open_ == "2022-02-22 09:30")
    assert regularise(open_[~absent]).index.equals(open_)


def test_the_odd_row_outside_the_hours_opens_no_slot():
    index = SESSION.union(pd.DatetimeIndex(["2022-03-01 18:00", "2022-03-05 10:00"]))
    assert regularise(index).index.equals(index)


def test_freq_turns_closures_into_gaps():
    grid = regularise(SIX_DAYS)
    assert "each week from Sun until Mon; set freq to D" in grid.notes[0]
    assert regularise(SIX_DAYS, "D").index.equals(span(SIX_DAYS[0], SIX_DAYS[-1]))


@pytest.mark.parametrize("days", [span("2019-01-07", "2021-01-01", "B"), at(span("2019", "2020", "B"), "10:00-12:00")])
def test_an_outage_is_a_gap_and_a_week_of_holidays_is_not(days):
    def without(index, first, last):
        return index[(index < first) | (index >= last)]

    open_ = without(without(days, "2019-04-27", "2019-05-07"), "2019-12-25", "2019-12-26")
    assert regularise(open_).index.equals(open_)
    for last in ("2019-07-15", "2019-11-01"):
        assert regularise(without(open_, "2019-07-01", last)).index.equals(open_)


def test_weekdays_that_are_often_absent_are_no_holidays():
    kept = np.r_[True, np.random.default_rng(0).random(len(WEEKDAYS) - 2) > 0.4, True]
    grid = regularise(WEEKDAYS[kept])
    assert grid.index.equals(WEEKDAYS)
    assert "Too many" in grid.notes[0]


@pytest.mark.parametrize("name", ["dow_jones", "hang_seng"])
def test_an_exchange_has_only_holidays(shared, name):
    index = pd.read_csv(shared / "data" / f"{name}.csv", index_col=0).dropna().index
    assert regularise(index).index.equals(index)


OFFSETS = [
    offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat"),
    offsets.CustomBusinessDay(holidays=["2022-01-17", "2022-02-15"]),
    offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar()),
    offsets.CustomBusinessDay(calendar=np.busdaycalendar("1011010")),
    offsets.BusinessDay(),
    offsets.BusinessDay(2),
    offsets.BusinessHour(),
    offsets.BusinessHour(3),
    offsets.BusinessHour(start=["08:30", "13:30"], end=["11:30", "15:30"]),
    offsets.CustomBusinessHour(start="10:00", end="14:00", weekmask="Tue Wed Sat", holidays=["2022-01-19"]),
    offsets.SemiMonthBegin(day_of_month=10),
    offsets.SemiMonthEnd(),
    offsets.WeekOfMonth(week=2, weekday=4),
    offsets.LastWeekOfMonth(weekday=3),
    offsets.BusinessMonthEnd(),
    offsets.BQuarterBegin(startingMonth=2),
    offsets.BYearEnd(),
    offsets.CustomBusinessMonthEnd(holidays=["2024-05-31"]),
    offsets.FY5253(weekday=5, startingMonth=1),
    offsets.Easter(),
    offsets.Week(2, weekday=1),
    offsets.Day(3),
    offsets.Minute(90),
    pd.DateOffset(months=1, days=1),
]


@pytest.mark.parametrize("offset", OFFSETS, ids=lambda offset: type(offset).__name__)
@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_an_offset_decides_the_grid_and_the_next_dates(offset, zone):
    full = pd.date_range("2022-01-03", periods=40, freq=offset, tz=zone)
    for index, freq in [(full[:25], None), (full[:2], None), (full[:25].delete([3, 4, 9])[::-1], offset)]:
        grid = regularise(index, freq)
        size = len(grid.index)
        assert grid.index.tolist() == full[: max(25, size) if freq else len(index)].tolist()
        assert continue_index(grid.index, grid.step, 15).tolist() == full[size : size + 15].tolist()
    sequel, between = follow(grid.index, grid.step, full[27:32:2])
    assert (sequel.index.tolist(), between) == (full[27:32].tolist(), 2)
    assert (reloaded(full)[-1] + 9 * reloaded(full).freq) == full[-1] + 9 * offset


@pytest.mark.parametrize("alias", ["2B", "bh", "SMS", "WOM-3FRI", "BME"])
def test_an_alias_names_the_same_grid(alias):
    full = pd.date_range("2022-01-03", periods=20, freq=alias)
    assert regularise(full.delete([2, 7]), alias).index.tolist() == full.tolist()
    assert regularise(full[::-1]).index.tolist() == full.tolist()


def shaken(index, seconds=3):
    return index + pd.to_timedelta(np.random.default_rng(0).integers(-seconds, seconds + 1, len(index)), "s")


JITTERED = {
    "quarter hours": span("2021-01-01", "2021-01-03", "15min"),
    "minutes": span("2021-01-01", "2021-01-01 03:00", "min"),
    "seven past": span("2021-01-01 00:07", "2021-01-09", "h"),
    "hours over a clock change": pd.date_range("2021-10-29", periods=99, freq="h", tz="Europe/Paris"),
    "midnights": YEARS[:90],
    "months": span("2010", "2020", "MS"),
    "trading hours": SESSION,
    "three readings a day": CALENDARS["three readings a day"],
    "durations": pd.timedelta_range("1h", periods=90, freq="5min"),
}


@pytest.mark.parametrize("kind", JITTERED)
def test_jittered_stamps_are_on_their_grid_and_come_back_as_they_were(kind):
    full = JITTERED[kind]
    stamps = shaken(full)
    kept = np.delete(np.arange(len(full) - 20), HOLES)
    grid = regularise(stamps[kept])
    assert grid.rows.tolist() == kept.tolist()
    assert grid.index[kept].tolist() == stamps[kept].tolist()
    assert grid.index[HOLES].tolist() == full[HOLES].tolist()
    assert continue_index(grid.index, grid.step, 20).tolist() == full[-20:].tolist()
    sequel, between = follow(grid.index, grid.step, stamps[-18::3])
    assert (len(sequel.index), between) == (16, 2)


@pytest.mark.parametrize(("step", "rate"), [(900, 1.001), (60, 0.9995), (61, 1), (37, 1.0001), (3600, 1.0001)])
def test_a_clock_may_drift_by_more_than_a_step(step, rate):
    kept = np.delete(np.arange(3000), np.r_[5, 700:800])
    seconds = np.rint(23 + kept * step * rate + np.random.default_rng(0).uniform(-1, 1, len(kept))).astype(int)
    for index in (pd.to_datetime(seconds, unit="s"), pd.Index(seconds + 1_700_000_000)):
        grid = regularise(index)
        assert grid.rows.tolist() == kept.tolist()
        assert grid.index[kept].equals(index)


def test_a_stamp_far_off_the_grid_is_no_jitter():
    index = span("2021-01-01", "2021-01-09", "h").to_numpy().copy()
    index[50] += np.timedelta64(10, "m")
    with pytest.raises(ValueError, match="row 51"):
        regularise(pd.DatetimeIndex(index))


MINUTES = span("2024-03-05 08:00", "2024-03-05 10:59", "min")


def mistyped(index, rows, year):
    return pd.DatetimeIndex([time.replace(year=year) if i in rows else time for i, time in enumerate(index)])


@pytest.mark.parametrize("year", [2042, 2104, 2004, 2025])
@pytest.mark.parametrize("rows", [[0], [97], [179], [40, 41, 120]])
@pytest.mark.parametrize("freq", [None, "min"])
def test_a_mistyped_year_is_named(year, rows, freq):
    index = mistyped(MINUTES, rows, year)
    for own, step in [(index, freq), (index.astype(str), freq), (pd.Index(index.as_unit("s").asi8), freq and 60)]:
        with pytest.raises(ValueError, match=rf"row {rows[0] + 1} .* likely mistyped.*trust"):
            regularise(own, step)


@pytest.mark.parametrize("row", [0, 1000, len(YEARS) - 1])
def test_a_mistyped_year_is_named_in_long_daily_data(row):
    with pytest.raises(ValueError, match=f"row {row + 1} .* mistyped"):
        regularise(mistyped(YEARS, [row], 2031))


def test_a_far_time_may_be_real():
    index = mistyped(YEARS[:50], [49], 2018)
    for freq in ("trust", "D,trust"):
        assert regularise(index, freq).index.equals(span(index[0], index[-1]))


def test_an_outage_or_the_start_of_the_next_session_is_no_mistake():
    later = MINUTES + pd.Timedelta(days=200)
    assert len(regularise(MINUTES.append(later[:30])).index) == 200 * 1440 + 30
    assert len(regularise(MINUTES.append(MINUTES[:2] + pd.Timedelta(days=3))).index) == 3 * 1440 + 2
