"""Bounds from constructors, from text in columns, and from files."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy import inf, nan
from numpy.testing import assert_allclose, assert_array_equal

import jaxar
from jaxar import Censored
from jaxar._data.reading import read
from jaxar._data.transforms import Transform
from jaxar._files import read_table, write_filled

DAYS = pd.date_range("2024-01-01", periods=5)


def pairs(y, series=0):
    return read(y).pairs(series)


@pytest.mark.parametrize("kind", [np.array, list, pd.Series, pl.Series, jax.numpy.array])
def test_the_constructors_keep_the_type_and_combine(kind):
    y = Censored.ceiling(Censored.floor(Censored.rounded(kind([0.0, 2.0, nan, 5.0, 9.0]), 1), 0), 5)
    assert isinstance(y.lower, type(kind([0.0])) if kind is not list else np.ndarray)
    assert_array_equal(pairs(y), [[-inf, 0.5], [1.5, 2.5], [nan, nan], [4.5, inf], [5, inf]])


def test_limits_by_row_by_label_and_by_column():
    table = pd.DataFrame({"a": [1.0, 2, 3, 4, 5], "b": [5.0, 4, 3, 2, 1]}, DAYS)
    limits = pd.Series([nan, 2, 2, 5, 0], DAYS)
    for limit in (limits, limits[::-1], limits.to_numpy(), table.assign(a=limits, b=limits), np.c_[limits, limits]):
        y = Censored.floor(table, limit)
        assert_array_equal(y.upper, [[1, 5], [2, 4], [3, 3], [5, 5], [5, 1]])
        assert_array_equal(np.isinf(y.lower).sum(), [2, 1])
    assert_array_equal(np.isinf(Censored.ceiling(table, {"b": 4}).upper).sum(), [0, 2])
    timed = Censored.floor(pl.from_pandas(table.reset_index(names="date")), 2)
    assert read(timed).container.index.equals(pd.Index(DAYS))
    for limit, message in (({"c": 1}, "'c'"), (limits[1:], "each label"), ([1, 2, 3], "shape")):
        with pytest.raises(ValueError, match=message):
            Censored.floor(table, limit)


def test_text_in_a_column_is_read_as_bounds():
    data = read(pd.Series(["<0.1", "< 0,1", 0.25, None, ">120", "≤5", "7", ">=1e3"]))
    assert_array_equal(
        data.pairs(0).T, [[-inf, -inf, 0.25, nan, 120, -inf, 7, 1000], [0.1, 0.1, 0.25, nan, inf, 5, 7, inf]]
    )
    assert data.notes == ("Censored values: 3 below a limit, 2 above a limit.",)
    for cells in (["<1,000", "2"], ["<1", "many"], ["1", "2"]):
        assert read(pd.Series(cells)).faults


def test_a_word_needs_a_limit():
    y = pd.Series(["ND", "0.3", "<0.05", "n.d.", None])
    for call in (jaxar.fit, jaxar.fill):
        with pytest.raises(ValueError, match=r"'ND', which names no limit.*Censored\.floor"):
            call(y)
    assert_array_equal(pairs(Censored.floor(y, 0.1))[:, 1], [0.1, 0.3, 0.05, 0.1, nan])
    with pytest.raises(ValueError, match=r"row 0 .* ND needs a limit"):
        jaxar.fit(Censored.ceiling(y, 9))


def test_bounds_go_through_the_transform():
    data = read(Censored([0, -inf, 4, 1, 0], [4, 9, inf, 1, inf]))
    assert_allclose(Transform.of("sqrt").apply(data).pairs(0), [[-inf, 2], [-inf, 3], [2, inf], [1, 1], [nan, nan]])
    assert_allclose(np.exp(Transform.of("log").apply(data).pairs(0)[:4]), [[0, 4], [0, 9], [4, inf], [1, 1]])
    with pytest.raises(ValueError, match="position 1 holds 0"):
        jaxar.fit(["1", "<0", "2"], transform="log")
    with pytest.raises(ValueError, match="random_walk"):
        jaxar.fit(["1", "<1", "2"], transform="log-return")


def test_bad_bounds_name_their_row():
    lower = pd.DataFrame({"a": 1.0, "b": [1.0, 1, 3, 1, 1]}, DAYS)
    with pytest.raises(
        ValueError, match=r"row 2024-01-03.* of series 'b', the lower bound 3 is above the upper bound 2"
    ):
        jaxar.fit(Censored(lower, 0 * lower + 2))
    with pytest.raises(ValueError, match=r"position 1 .* NaN in both"):
        jaxar.fit(Censored([1, nan, 2], [1, 2, 2]))
    for upper in (lower[1:], lower[["b", "a"]], lower.a):
        with pytest.raises(ValueError, match="same shape and the same labels"):
            jaxar.fit(Censored(lower, upper))


def test_equal_bounds_are_a_plain_series_and_others_are_never_taken_for_readings():
    y = np.sin(np.arange(60.0)).reshape(2, 30)
    assert not read(Censored(y, y)).bounds
    for call in (jaxar.fit_var, jaxar.acf, lambda y: jaxar.fit(y, times=np.arange(30))):
        with pytest.raises(ValueError, match="has censored values"):
            call(Censored.floor(y, 0))
    with pytest.raises(ValueError, match="a censored series is fitted by 'saem', not 'exact'"):
        jaxar.fit(Censored.floor(y, 0), family="gaussian", method="exact")


@pytest.fixture
def table_of(tmp_path):
    def table_of(text, **options):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "in.csv", **options)

    return table_of


@pytest.mark.parametrize("header", ["t;v\n", ""])
def test_cells_are_bounds_even_where_they_are_most(table_of, header):
    table = table_of(header + "2020-01;< 0,1\n2020-02;<0,1\n2020-03;0,5\n2020-04;\n2020-05;>120\n2020-06;≤5\n")
    assert_array_equal(np.hstack(table.bounds).T, [[-inf, -inf, 0.5, nan, 120, -inf], [0.1, 0.1, 0.5, nan, inf, 5]])
    assert table.frame.count().item() == 1
    assert "Censored values: 3 below a limit, 1 above a limit." in table.notes


def test_flags_give_limits_as_numbers_or_columns(table_of):
    text = "t,v,w,dl\n1,ND,1,0.2\n2,ND,9,0.1\n3,0.1,4,0.1\n4,ND,2,0.3\n5,0.7,3,0.1\n"
    with pytest.raises(ValueError, match=r"Row 2 .*'ND'.* --floor LIMIT"):
        table_of(text)
    table = table_of(text, floor=["v=dl"], ceiling=["4"], rounded=["w=1"])
    assert list(table.frame) == ["v", "w"]
    assert_array_equal(table.bounds[0], [[-inf, 0.5], [-inf, 4], [-inf, 3.5], [-inf, 1.5], [0.7, 2.5]])
    assert_array_equal(table.bounds[1], [[0.2, 1.5], [0.1, inf], [0.1, inf], [0.3, 2.5], [0.7, 3.5]])
    assert table_of(text, na=["ND"]).bounds is None
    for options, message in (
        ({"floor": ["lod"]}, "--floor"),
        ({"floor": ["1", "2"]}, "twice"),
        ({"exog": ["v"]}, "only a series"),
    ):
        with pytest.raises(ValueError, match=message):
            table_of(text, **options)


def test_a_sign_that_is_named_as_a_flag_is_no_bound(table_of):
    table = table_of("t,v\n1,2.5\n2,<4.5\n3,7\n", value_flags=["<"])
    assert table.bounds is None
    assert table.frame.v.tolist() == [2.5, 4.5, 7]


def test_long_tables_and_time_across_the_header(table_of):
    long = table_of("site,year,v\na,2001,<1\nb,2001,4\na,2002,2\nb,2002,>5\na,2003,3\nb,2003,1\n")
    across = table_of("site,2001,2002,2003\na,<1,2,3\nb,4,>5,1\n")
    for table in (long, across):
        assert_array_equal(np.hstack(table.bounds), [[-inf, 4, 1, 4], [2, 5, 2, inf], [3, 1, 3, 1]])


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.xlsx"])
def test_a_bound_that_is_not_filled_stays_one(table_of, tmp_path, name):
    table = table_of("t,v\n1,<1\n2,2.5\n3,<2\n4,4\n")
    write_filled(table, table.frame.assign(v=[0.5, nan, nan, nan]), tmp_path / name)
    assert_array_equal(np.hstack(read_table(tmp_path / name).bounds), [[0.5, 0.5], [2.5, 2.5], [-inf, 2], [4, 4]])
