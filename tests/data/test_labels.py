"""Dates as text, new data on a known grid, and labels that say where time runs."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from jaxar._data.calendar import continue_index, regularise
from jaxar._data.reading import read, read_sequel
from jaxar._saved import labels

DAYS = pd.date_range("2021-03-01", periods=90)
MONTHS = pd.date_range("2015-01-01", periods=90, freq="MS")
HOURS = pd.date_range("2021-10-30", periods=90, freq="h")
Y = np.arange(90.0)
KEPT = np.delete(np.arange(80), [5, 20, 21, 22, 61])
GAPPED = np.where(np.isin(np.arange(80), KEPT), Y[:80], np.nan)

SPELLED = {
    "ISO": DAYS.astype(str),
    "objects": DAYS.astype(str).astype(object),
    "Arrow": DAYS.astype(str).astype("string[pyarrow]"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": pd.Index([f"{day.month}/{day.day}/{day:%y}" for day in DAYS]),
    "dots": DAYS.strftime("%d.%m.%Y"),
    "compact": DAYS.strftime("%Y%m%d"),
    "long names": DAYS.strftime("%A, %B %d, %Y"),
    "months": MONTHS.strftime("%Y-%m"),
    "compact months": MONTHS.strftime("%Y%m"),
    "named months": MONTHS.strftime("%B %Y"),
    "hours": HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "twelve-hour clock": HOURS.strftime("%m/%d/%Y %I:%M %p"),
    "offsets": HOURS.tz_localize("UTC").tz_convert("Europe/Paris").astype(str),
    **{f"periods {freq}": pd.period_range("1930", periods=90, freq=freq).astype(str) for freq in ("Y", "Q", "W-TUE")},
    "date objects": pd.Index(DAYS.date),
    "categories of dates": pd.CategoricalIndex(DAYS),
    "categories of text": pd.CategoricalIndex(DAYS.strftime("%d %b %Y")),
}


@pytest.mark.parametrize("kind", SPELLED)
def test_dates_keep_their_spelling(kind):
    full = SPELLED[kind].rename("when")
    series = pd.Series(Y, full).iloc[KEPT[::-1]]
    for y in (series, series.reset_index()):
        data = read(y)
        assert_array_equal(data.values, [GAPPED])
        filled = data.container.wrap([Y[:80]])
        times = filled.index if y is series else filled["when"]
        assert times.tolist() == full[:80][::-1].tolist()
        assert times.dtype.name == (y.index if y is series else y["when"]).dtype.name
    saved = labels.read_index(labels.write_index(data.container.index))
    assert continue_index(saved, data.container.step, 10).tolist() == full[80:].tolist()

    new, between = read_sequel(read(series), pd.Series(Y, full).iloc[[82, 85]])
    assert (new.container.index.tolist(), between) == (full[82:86].tolist(), [2])


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Date])
def test_a_polars_column_of_dates(dtype):
    table = pl.DataFrame({"y": Y[:80], "day": DAYS[:80].date.tolist()})
    table = table if dtype == pl.Date else table.cast({"day": pl.String}).cast({"day": dtype})
    data = read(table[KEPT])
    assert_array_equal(data.values, [GAPPED])
    assert data.container.wrap([Y[:80]]).equals(table)


@pytest.mark.parametrize(
    "text",
    [
        [f"run {k}" for k in (9, 3, 5)],
        ["1003", "1001", "1007"],
        ["40012345", "40012340", "40012349"],
        ["Jan 30", "Jan 31", "Feb 02", "Feb 03"],
        ["23:00", "00:00", "02:00"],
        ["a", "2021-01-01", "b"],
    ],
)
def test_other_text_stays_as_it_comes(text):
    grid = regularise(pd.Index(text))
    assert (grid.index.tolist(), grid.step) == (text, "rows")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MONTHS.strftime("%d/%m/%Y"), "day-first or month-first.*dayfirst=True"),
        (DAYS.astype(str).insert(90, "Total"), "Row 91 holds 'Total'"),
        (DAYS.astype(str).insert(3, None), "Row 4 has no time"),
        (DAYS.astype(str).insert(3, "2021-02-30"), "Row 4 .* no real date"),
    ],
)
def test_doubtful_dates_are_refused_with_a_way_out(text, message):
    with pytest.raises(ValueError, match=f"{message}.*freq='rows'"):
        regularise(text)
    assert regularise(text, "rows").index.equals(text)


def sequel(known, new, freq=None, known_freq=None):
    data, (between,) = read_sequel(read(pd.Series(0.0, known), known_freq), pd.Series(1.0, new), freq)
    return np.flatnonzero(data.values[0] == 1).tolist(), between


WEEKDAYS = pd.bdate_range("2022-01-03", periods=120)
TRADING = WEEKDAYS[:100].delete([10, 35])
PARIS = HOURS.tz_localize("UTC").tz_convert("Europe/Paris")
FRIDAYS = pd.date_range("2022-01-07", periods=20, freq="W-FRI")


@pytest.mark.parametrize(
    "full",
    [
        DAYS,
        MONTHS,
        MONTHS.to_period("M"),
        MONTHS + pd.Timedelta(days=14),
        pd.Index(MONTHS.strftime("%Y%m").astype(int)),
        PARIS,
        WEEKDAYS,
        pd.RangeIndex(90),
        pd.Index(np.round(1945 + Y / 12, 3)),
        pd.timedelta_range(0, periods=90, freq="10s"),
    ],
    ids=lambda index: str(index[1]),
)
def test_new_rows_lie_on_the_known_grid_however_few_or_far_apart(full):
    for new in ([20], [47], [20, 22, 24, 26], [21, 45, 69], [33, 26, 25]):
        assert sequel(full[:20], full[new]) == (sorted(np.subtract(new, min(new))), min(new) - 20)


def test_new_trading_days_have_holidays_but_no_more_than_an_exchange():
    assert sequel(TRADING, WEEKDAYS[101:].delete(7)) == (list(range(18)), 0)
    assert sequel(TRADING, WEEKDAYS[100::2]) == (list(range(0, 20, 2)), 0)
    assert sequel(TRADING, WEEKDAYS[[105]]) == ([0], 5)
    assert sequel(TRADING, WEEKDAYS[100:105].delete(2), known_freq="B") == ([0, 1, 3, 4], 0)
    assert sequel(TRADING, WEEKDAYS[100:105].delete(2), "B") == ([0, 1, 3, 4], 0)


def test_new_labels_may_be_of_another_type():
    assert sequel(DAYS[:20], DAYS[[22, 24]].astype(str)) == ([0, 2], 2)
    assert sequel(DAYS[:20].astype(str), pd.Index(DAYS[[22, 24]].date)) == ([0, 2], 2)
    assert sequel(PARIS[:20], PARIS[[22, 30]].tz_convert("Asia/Tokyo")) == ([0, 8], 2)
    assert sequel(FRIDAYS[:14], pd.DatetimeIndex(["2022-04-14", "2022-04-29"])) == ([0, 2], 0)
    local = PARIS.tz_localize(None)
    assert sequel(local[:20], local[20:40]) == (list(range(20)), 0)


def test_rows_that_are_taken_as_they_come_follow_on():
    assert sequel(DAYS[:20], pd.RangeIndex(3)) == ([0, 1, 2], 0)
    assert sequel(DAYS[:20], DAYS[[22, 23, 29]], "rows") == ([0, 1, 2], 2)
    assert sequel(DAYS[:20], DAYS[[22, 23, 29]], known_freq="rows") == ([0, 1, 2], 0)


def test_each_series_of_a_list_has_its_own_distance():
    known = read([pd.Series(0.0, DAYS[:20]), pd.Series(0.0, DAYS[:17])])
    assert read_sequel(known, [pd.Series(1.0, DAYS[[21]]), pd.Series(1.0, DAYS[[30]])])[1] == [1, 13]
    assert read_sequel(known, pd.DataFrame(1.0, DAYS[21:25], ["a", "b"]))[1] == [1, 4]


@pytest.mark.parametrize(
    ("known", "new", "message"),
    [
        (DAYS[:20], DAYS[19:25], "does not follow"),
        (DAYS[:20], pd.Index(["a", "b"]), "does not follow"),
        (DAYS[:20], pd.Index([30, 31]), "does not follow"),
        (DAYS[:20], DAYS[20:25] + pd.Timedelta("12h"), "row 1 .* grid of the fit"),
        (DAYS[:20], pd.date_range(DAYS[20], periods=5, freq="h"), "row 2 .* grid of the fit"),
        (HOURS[:20], HOURS[20:25] + pd.Timedelta("15min"), "grid of the fit"),
        (FRIDAYS[:9], FRIDAYS[9:] + pd.Timedelta("1D"), "grid of the fit"),
        (WEEKDAYS[:20], pd.date_range(WEEKDAYS[20], periods=9), "row 6 .* grid of the fit"),
        (pd.Index([10, 20, 30]), pd.Index([40, 52]), "row 2 .* grid of the fit"),
        (HOURS[:20], HOURS[20:25].insert(2, dt.datetime(2104, 10, 31)), "row 3 .* mistyped"),
    ],
)
def test_new_rows_off_the_grid_are_refused(known, new, message):
    with pytest.raises(ValueError, match=message):
        sequel(known, new)


def product(*levels, names=None):
    return pd.MultiIndex.from_product(levels, names=names)


YEAR_MONTH = product(range(2000, 2004), range(1, 13))


@pytest.mark.parametrize(
    "index",
    [
        YEAR_MONTH,
        YEAR_MONTH[5:-3].set_names(["year", "month"]).swaplevel(),
        product(range(2000, 2004), MONTHS[:12].strftime("%b"))[4:],
        product(range(2000, 2009), ["Q1", "Q2", "Q3", "Q4"]),
        pd.MultiIndex.from_arrays([WEEKDAYS.year, WEEKDAYS.month, WEEKDAYS.day]),
        pd.MultiIndex.from_arrays([DAYS.month, DAYS.day], names=["month", "day"]),
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS]),
        pd.MultiIndex.from_arrays([HOURS.date, HOURS.hour]),
        pd.MultiIndex.from_arrays([HOURS.date, HOURS.time]),
        pd.MultiIndex.from_arrays([HOURS.year, HOURS.month, HOURS.day, HOURS.hour], names=[*"ym", "day", "hour"]),
        pd.MultiIndex.from_frame(pd.date_range("2019", "2022", freq="W").isocalendar()[["year", "week"]]),
        pd.MultiIndex.from_arrays([range(90), DAYS]),
        product(["north"], DAYS),
    ],
)
def test_a_multiindex_of_one_series_in_order_is_read(index):
    values = np.arange(len(index), dtype=float)
    assert_array_equal(read(pd.Series(values, index)).values, [values])


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (product(["north", "south"], DAYS, names=["id", "date"]), "unstack\\('id'\\)"),
        (product(DAYS, ["north", "south"]), "unstack\\(1\\)"),
        (product(DAYS, [1, 2, 3]), "unstack\\(1\\)"),
        (product(range(3), range(50)), "several series"),
        (product([2001, 2002], range(1, 13), names=["station", "month"]), "several series"),
        (product(["a", "b"], range(2000, 2004), range(1, 13)), "several series"),
        (pd.MultiIndex.from_arrays([np.repeat(["north", "south"], 45), DAYS]), "several series"),
        (product(range(1, 13), range(2000, 2004), names=["month", "year"]), "out of order"),
        (YEAR_MONTH[::-1], "out of order"),
        (YEAR_MONTH.delete(17), "absent"),
        (YEAR_MONTH.delete(range(12, 24)), "absent"),
        (product(["north"], DAYS.delete(4)), "absent"),
    ],
)
def test_any_other_multiindex_is_refused(index, message):
    with pytest.raises(ValueError, match=f"MultiIndex.*{message}"):
        read(pd.Series(1.0, index))
    assert len(read(pd.Series(1.0, index), "rows").values[0]) == len(index)


def long(ids, name="id", times=DAYS[:30], time="date"):
    return pd.DataFrame({name: np.repeat(ids, 30), time: np.tile(times, len(ids)), "y": Y[: 30 * len(ids)]})


@pytest.mark.parametrize(
    "table",
    [
        long(["a", "b"]),
        long(["a", "b"], "river").set_index("date"),
        long([7, 9, 4], "gauge").sort_values("date"),
        long(["a", "b"], "river", DAYS[:30].astype(str)),
        long(["a", "b"], "river", range(1990, 2020), "year"),
        long([1, 2], "unique_id", range(30), "ds"),
        long(["a", "b"], "station").drop(columns="date"),
        long(["a", "b", "c"], "ticker").assign(date=DAYS),
        pl.from_pandas(long(["a", "b"])),
    ],
)
def test_a_long_table_is_refused(table):
    with pytest.raises(ValueError, match=r"long table.*pivot"):
        read(table)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(np.ones((30, 90)), [f"s{k}" for k in range(30)], DAYS),
        pd.DataFrame(np.ones((200, 90)), columns=DAYS.astype(str)),
        pd.DataFrame(np.ones((3, 90)), columns=MONTHS.to_period("M")),
        pd.DataFrame(np.ones((3, 60)), columns=range(1960, 2020)),
        pd.DataFrame(np.ones((99, 60)), columns=map(str, range(1960, 2020))).assign(country="Chad"),
        long(["a", "b"]).set_index(["id", "date"]).unstack(),
    ],
)
def test_dates_across_the_columns_are_refused(table):
    with pytest.raises(ValueError, match=r"columns .* are dates.*\.T"):
        read(table)


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"y": Y, "month": DAYS.month, "day": DAYS.day}),
        pd.DataFrame({"y": Y, "year": MONTHS.year, "m": MONTHS.strftime("%b")}),
        pd.DataFrame({"y": Y, "regime": np.repeat(["low", "high"], 45), "station": "north"}, DAYS),
        pd.DataFrame({"y": Y, "sensor": np.random.default_rng(0).integers(0, 5, 90), "id": range(90)}),
        pd.DataFrame({"y": Y, "day": HOURS.strftime("%Y-%m-%d"), "clock": HOURS.strftime("%H:%M")}),
        pd.DataFrame({"y": Y, "printed": "2024-01-31"}),
        pd.DataFrame(np.ones((90, 4)), DAYS, MONTHS[:4]),
        pd.DataFrame(np.ones((90, 4)), columns=range(2001, 2005)),
        pd.DataFrame(np.ones((24, 90)), pd.RangeIndex(24, name="hour"), DAYS),
        pd.DataFrame(np.ones((90, 4)), DAYS, product(["a", "b"], ["x", "y"])),
    ],
)
def test_tables_that_only_look_so_are_read(table):
    assert np.shape(read(table).values) == table.shape[::-1]


CUBE = xr.DataArray(np.ones((2, 3, 90)) * Y, {"time": DAYS}, ("lat", "lon", "time"))


def test_a_cube_with_even_times_last_is_an_array():
    for cube in (
        CUBE,
        CUBE.drop_vars("time"),
        xr.DataArray(CUBE.values),
        CUBE.assign_coords(time=WEEKDAYS[:91].delete(9)),
    ):
        data = read(cube)
        assert (data.container.kind, data.container.shape) == ("array", (2, 3))
        assert_array_equal(data.values[5], Y)


@pytest.mark.parametrize(
    ("cube", "message"),
    [
        (CUBE.transpose(), "transpose\\(..., 'time'\\)"),
        (CUBE.drop_vars("time").transpose(), "transpose"),
        (CUBE.rename(time="when").transpose("lat", "when", "lon"), "transpose\\(..., 'when'\\)"),
        (CUBE.isel(time=KEPT), "absent"),
        (CUBE[0, 0, ::-1], "out of order"),
        ([CUBE[0, 0, ::-1]], "out of order"),
        (CUBE.assign_coords(time=np.r_[:40, 50:100]), "absent"),
        (CUBE.stack(all=["lon", "time"]), "MultiIndex"),
        (CUBE.to_dataset(name="rain"), "Dataset"),
    ],
)
def test_any_other_cube_is_refused(cube, message):
    with pytest.raises(ValueError, match=message):
        read(cube)
