"""Tables of other libraries, duplicate rows, and columns that are not filled."""

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal

import jaxar
from jaxar._data.exog import read_exog
from jaxar._data.reading import read


@pytest.fixture
def table():
    values = np.random.default_rng(0).normal([10, 1000], size=(60, 2))
    values[[20, 41], [0, 1]] = np.nan
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=60, name="day"), ["a", "b"])


@pytest.mark.parametrize("make", [pa.Table.from_pandas, pa.RecordBatch.from_pandas])
def test_an_arrow_table_is_filled_down_its_rows(table, make):
    frame = table.reset_index()
    filled = jaxar.fill(make(frame))
    assert isinstance(filled, pa.Table)
    assert_frame_equal(filled.to_pandas(), jaxar.fill(frame))


def test_an_arrow_table_is_forecast_and_may_be_long(table):
    days = pa.array(table.index.date)
    point = jaxar.auto(pa.table({"day": days, "a": table["a"].to_numpy()})).forecast(2).point
    assert point.schema.field("day").type == pa.date32()
    assert list(map(str, point["day"].to_pylist())) == ["2024-03-01", "2024-03-02"]
    long = table.reset_index().melt("day", var_name="site")
    assert_frame_equal(jaxar.fill(pa.table(long), id="site").to_pandas(), jaxar.fill(long, id="site"))


def test_results_of_an_arrow_table_stay_in_arrow_after_saving(table, tmp_path):
    best = jaxar.auto(pa.Table.from_pandas(table.reset_index()))
    best.save(tmp_path / "best.jaxar")
    assert jaxar.load(tmp_path / "best.jaxar").impute().equals(best.impute())
    assert isinstance(best.forecast(2).to_frame(), pa.Table)


def test_covariates_in_an_arrow_table_are_matched_by_name_and_date(table):
    covariates = table.fillna(0)
    names, (rows,) = read_exog(pa.Table.from_pandas(covariates[::-1].reset_index()), read(table["a"]))
    assert names == ("a", "b")
    np.testing.assert_array_equal(rows, covariates)


@pytest.mark.parametrize(
    "make",
    [
        lambda frame: dask.dataframe.from_pandas(frame, 2),
        pd.DataFrame.to_records,
        lambda frame: pa.table(frame).to_reader(),
    ],
)
def test_other_tables_are_refused(table, make):
    with pytest.raises(ValueError, match=r"is a table\. Convert it"):
        jaxar.fill(make(table))


@pytest.mark.parametrize("rows", [[*range(30), *range(15, 60)], [*range(59, 19, -1), *range(20, -1, -1)]])
def test_exact_duplicates_are_one_reading(table, rows):
    with pytest.warns(jaxar.FitWarning, match="exact duplicates"):
        filled = jaxar.fill(table.iloc[rows])
    assert_frame_equal(filled, jaxar.fill(table).iloc[pd.unique(np.array(rows))], check_freq=False)


def test_a_long_table_keeps_its_duplicates_and_fills_them_alike(table):
    long = table.reset_index().melt("day", var_name="site")
    with pytest.warns(jaxar.FitWarning, match="exact duplicates"):
        filled = jaxar.fill(long.iloc[[*range(120), 20]], id="site")
    assert_frame_equal(filled, jaxar.fill(long, id="site").iloc[[*range(120), 20]])


def test_rows_that_differ_are_still_refused_by_their_own_numbers(table):
    twice = table.iloc[[0, 0, 1, 2, 3, 3, *range(4, 60)]].copy()
    twice.iloc[5, 1] += 1
    with pytest.raises(ValueError, match=r"row 6 \(2024-01-04\) repeats that of row 5"):
        read(twice)


def test_the_hour_that_daylight_saving_repeats_is_no_duplicate():
    hours = pd.date_range("2024-10-26", periods=72, freq="h", tz="Europe/Berlin").tz_localize(None)
    assert len(read(pd.Series(0.0, hours)).values[0]) == 72


def test_every_column_that_keeps_its_gaps_is_named(table):
    table = table.assign(sleep=pd.to_timedelta(table["a"], "h"), mood=["fine", None] * 30, site="north")
    with pytest.warns(jaxar.FitWarning, match="The gaps stay in 'sleep', 'mood':"):
        filled = jaxar.fill(table)
    assert filled.isna().sum().to_dict() == {"a": 0, "b": 0, "sleep": 1, "mood": 30, "site": 0}
    with pytest.warns(jaxar.FitWarning, match="The gaps stay in 'sleep', 'mood':"):
        jaxar.fill(table.reset_index(), id="site")


def test_parts_of_a_date_are_named_and_never_filled(table):
    table = table.assign(month=table.index.month, day=table.index.day)
    with pytest.warns(jaxar.FitWarning, match="parts of a date in 'month', 'day' are not read"):
        jaxar.fill(table.reset_index(drop=True))
    with pytest.warns(jaxar.FitWarning, match="The gaps stay in 'month', 'day'"):
        filled = jaxar.fill(table.drop(table.index[31]))
    assert filled.iloc[31].isna().tolist() == [False, False, True, True]
    assert filled["day"].dropna().tolist() == table["day"].drop(table.index[31]).tolist()
