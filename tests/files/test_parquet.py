import datetime as dt
import json
from decimal import Decimal
from uuid import UUID

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from jaxar._files import read_table, write_filled

LONG = 1234567890123456789
DAYS = [dt.date(2024, 1, day) for day in (1, 2, 3, 4, 5)]


def pair(first, second, kind=None):
    return pa.array([first, second], kind)


# Two values of each type.
TYPES = {
    "int8": pair(-1, 2, pa.int8()),
    "int64": pair(-LONG, -LONG - 1),
    "uint64": pair(2**64 - 1, 2**64 - 2, pa.uint64()),
    "float16": pa.array(np.array([0.5, 1.5], np.float16)),
    "float64": pair(0.1 + 0.2, 1e-300),
    "decimal": pair(Decimal("1.10"), Decimal("2.25")),
    "long decimal": pair(Decimal(f"{LONG}0.01"), Decimal(f"{LONG}0.02")),
    "bool": pair(True, False),
    "digits": pair("1.10", "20"),
    "large string": pair("é", "=1+1", pa.large_string()),
    "binary": pair(b"\xff\x00", b"a"),
    "binary text": pair(b"north", b"south", pa.large_binary()),
    "fixed binary": pair(b"\x00\x01", b"\x00\x02", pa.binary(2)),
    "category": pa.array(pd.Categorical(["b", "a"], ["c", "b", "a"], ordered=True)),
    "date": pair(dt.date(1659, 1, 1), dt.date(9999, 12, 31)),
    "time": pair(dt.time(1, 2, 3), dt.time(4), pa.time32("ms")),
    "nanotime": pair(1, 2, pa.time64("ns")),
    "timestamp": pair(LONG, LONG + 1, pa.timestamp("ns")),
    "zoned": pair(0, 1000, pa.timestamp("ms", "Asia/Kolkata")),
    "duration": pair(-1, 1, pa.duration("us")),
    "period": pa.array(pd.period_range("2024-01", periods=2, freq="M")),
    "list": pair([LONG, None], []),
    "struct": pair({"a": b"\xff"}, {"a": b""}, pa.struct([pa.field("a", pa.binary(), nullable=False)])),
    "map": pair([("a", 1)], [], pa.map_(pa.string(), pa.int8())),
}
# Older releases lack some of these, or cannot write their nulls.
if int(pa.__version__.split(".")[0]) >= 26:
    TYPES |= {
        "string view": pair("a", "longer than twelve bytes", pa.string_view()),
        "binary view": pair(b"\xff", b"a", pa.binary_view()),
        "list of views": pair(["a"], [], pa.list_(pa.string_view())),
        "fixed list": pair([1, 2], [3, 4], pa.list_(pa.int8(), 2)),
        "uuid": pair(UUID(int=1).bytes, UUID(int=2).bytes, pa.uuid()),
        "json": pair('{"a": 1}', "[]", pa.json_()),
    }


def picked(name, rows):
    """A column of a type's first and second value, and of nulls."""
    values = TYPES[name]
    null = pa.array([None], values.type) if name == "struct" else pa.nulls(1, values.type)
    return pa.concat_arrays([null if i is None else values[i : i + 1] for i in rows])


@pytest.fixture
def fill(tmp_path):
    """Write a table or a frame, fill its gaps with 2.5, and give the path of the result."""

    def fill(data, to="parquet", *, writing=None, bounds=False, **options):
        source, result = tmp_path / "in.parquet", tmp_path / f"out.{to}"
        table = pa.Table.from_pandas(data) if isinstance(data, pd.DataFrame) else pa.table(data)
        pq.write_table(table, source, **(writing or {}))
        table = read_table(source, **options)
        filled = table.frame.fillna(2.5)
        write_filled(table, filled, result, extra={"lower": filled - 1} if bounds else {})
        return result

    return fill


def assert_same(path, name, expected):
    """Parquet itself changes some types a little, so the expected column passes through it too."""
    pq.write_table(pa.table({name: expected}), path.with_name("expected.parquet"))
    found, expected = (pq.read_table(own)[name] for own in (path, path.with_name("expected.parquet")))
    assert found.type == expected.type
    assert found.equals(expected)


@pytest.mark.parametrize("name", TYPES)
def test_any_type_survives_beside_the_series(fill, name):
    data = {"t": [1, 2, 4, 5], "y": [1, None, 4, 0.5], "other": picked(name, [0, 1, None, 0])}
    path = fill(data, time="t", id="none", columns=["y"], writing={"row_group_size": 3})
    assert pq.read_table(path)["y"].to_pylist() == [1, 2.5, 2.5, 4, 0.5]
    assert_same(path, "other", picked(name, [0, 1, None, None, 0]))


@pytest.mark.parametrize("name", TYPES)
def test_any_type_survives_as_the_id(fill, name):
    data = {"id": picked(name, [0, 0, 0, 1, 1, 1]), "t": [1, 2, 4, 1, 3, 4], "y": [1, 3, 4, 7, 5, 6]}
    path = fill(data, id="id", time="t")
    assert pq.read_table(path)["y"].to_pylist() == [1, 3, 2.5, 4, 7, 2.5, 5, 6]
    assert_same(path, "id", picked(name, [0] * 4 + [1] * 4))


def converted(path, name):
    """The cells of a column in xlsx, CSV or JSON, with None for those that are empty."""
    if path.suffix == ".json":
        return [row[name] for row in json.loads(path.read_text())]
    if path.suffix == ".csv":
        return [cell or None for cell in pd.read_csv(path, dtype=str, na_filter=False)[name]]
    return next(
        list(cells) for head, *cells in zip(*openpyxl.load_workbook(path).active.values, strict=True) if head == name
    )


SPELLINGS = {
    "binary": ["0xff00", "0x61"],
    "binary view": ["0xff", "0x61"],
    "binary text": ["north", "south"],
    "fixed binary": ["0x0001", "0x0002"],
    "nanotime": ["00:00:00.000000001", "00:00:00.000000002"],
    "period": ["2024-01", "2024-02"],
    "struct": ['{"a": "0xff"}', '{"a": "0x"}'],
    "map": ['[["a", 1]]', "[]"],
}
PARSERS = {list: json.loads, dt.date: lambda text: dt.date.fromisoformat(text[:10]), dt.time: dt.time.fromisoformat}
PARSERS |= {dt.datetime: pd.Timestamp, dt.timedelta: pd.Timedelta, bool: "True".__eq__}


@pytest.mark.parametrize("to", ["xlsx", "csv", "json"])
@pytest.mark.parametrize("name", TYPES)
def test_any_type_is_converted_without_loss(fill, name, to):
    data = {"id": picked(name, [0, 0, 0, 1, 1]), "t": [1, 2, 4, 1, 2], "y": [1, 3, 4, 7, 5]}
    path = fill(data | {"other": picked(name, [0, 1, 0, None, 1])}, to, id="id", time="t", columns=["y"])
    a, b = SPELLINGS.get(name) or TYPES[name].to_pylist()
    parse = PARSERS.get(type(a), type(a))
    for column, expected in {"id": [a, a, a, a, b, b], "other": [a, b, None, a, None, b]}.items():
        assert [None if cell is None else parse(str(cell)) for cell in converted(path, column)] == expected


def test_long_numbers_are_text_in_a_workbook_even_in_a_series(fill):
    assert converted(fill({"y": [LONG, None, LONG + 2]}, "xlsx"), "y") == [str(LONG), 2, str(LONG + 2)]


TEXT_DAYS = pa.array(map(str, DAYS))
TIMES = [
    pa.array(DAYS),
    pa.array(DAYS, pa.date64()),
    pa.array(range(LONG, LONG + 5), pa.timestamp("ns", "UTC")),
    pa.array(range(0, 5 * 3600, 3600), pa.timestamp("s", "+05:30")),
    pa.array([dt.datetime(1500, 1, day) for day in range(1, 6)]),
    pa.array(range(5), pa.duration("s")),
    pa.array([dt.time(hour) for hour in range(5)], pa.time32("ms")),
    pa.array([dt.time(1, 2, 3, 250 * k) for k in range(5)]),
    pa.array(range(5), pa.uint8()),
    pa.array(range(5 * LONG, 5 * LONG + 5)),
    pa.array([1, 1.25, 1.5, 1.75, 2], pa.float32()),
    pa.array([Decimal(k) / 10 for k in range(1, 6)]),
    TEXT_DAYS,
    TEXT_DAYS.cast(pa.binary()),
    *([TEXT_DAYS.cast(pa.string_view())] if "string view" in TYPES else []),
]


@pytest.mark.parametrize("times", TIMES, ids=lambda times: str(times.type))
def test_any_type_survives_as_the_time(fill, times):
    assert_same(fill({"t": pa.concat_arrays([times[:2], times[3:]]), "y": [3, 1, 4, 1]}, time="t"), "t", times)


def test_times_that_need_a_finer_type_get_it(fill):
    found = pq.read_table(fill({"date": DAYS[:3], "y": [3, 1, 4]}, freq="12h"))["date"]
    assert found.to_pylist() == pd.date_range(DAYS[0], DAYS[2], freq="12h").tolist()
    assert pq.read_table(fill({"t": [1, 2, 3], "y": [3, 1, 4]}, freq="1/2"))["t"].to_pylist() == [1, 1.5, 2, 2.5, 3]


def test_categories_of_times_grow_past_their_codes(fill):
    days = pd.date_range("2024-01-01", periods=140).strftime("%Y-%m-%d")
    frame = pd.DataFrame({"date": pd.Categorical(days.delete(range(50, 70))), "y": np.sin(np.arange(120))})
    back = pd.read_parquet(fill(frame))["date"]
    assert (back.dtype, back.tolist()) == ("category", days.tolist())


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (pa.array([LONG, None, 1]), pa.array([LONG, 2, 1])),
        (pa.array([Decimal(f"{LONG}.25"), None, 1]), pa.array([Decimal(f"{LONG}.25"), Decimal("2.50"), 1])),
        (pa.array([Decimal("0.1"), None, Decimal(1)]), pa.array([0.1, 2.5, 1])),
        (pa.array(["1,25", "NA", "3"], pa.large_string()), pa.array(["1,25", "2,5", "3"], pa.large_string())),
    ],
)
def test_a_fill_changes_no_observed_value(fill, before, after):
    assert_same(fill({"y": before}), "y", after)


def test_pandas_reads_long_numbers_and_categories_back(fill):
    kinds = pd.Categorical(["b"] * 3 + ["a"] * 3, ["c", "b", "a"], ordered=True)
    frame = pd.DataFrame({"id": kinds, "t": [1, 2, 4] * 2, "y": [3, 1, 4, 1, 5, 9], "serial": LONG})
    back = pd.read_parquet(fill(frame, columns=["y"]))
    assert back["id"].dtype == kinds.dtype
    assert back["serial"].tolist() == [LONG, LONG, pd.NA, LONG] * 2
    assert back.index.equals(pd.RangeIndex(8))


def test_the_schema_and_the_compression_stay(fill):
    required = [pa.field(name, pa.int32(), nullable=False, metadata={"unit": name}) for name in ("t", "other")]
    schema = pa.schema([*required, ("y", pa.float32())], {"source": "a gauge"})
    table = pa.table([[1, 2, 4], [7, 7, 7], [3, 1, 4]], schema=schema)
    file = pq.ParquetFile(fill(table, columns=["y"], writing={"compression": "zstd"}))
    assert file.schema_arrow.equals(schema.set(1, required[1].with_nullable(True)), check_metadata=True)
    assert file.metadata.row_group(0).column(0).compression == "ZSTD"


def test_empty_rows_stay_where_they_are(fill):
    back = pq.read_table(fill({"t": ["1", None, "2", "4"], "y": ["3", None, None, "1"]}, bounds=True))
    assert back.to_pydict() == {
        "t": ["1", None, "2", "3", "4"],
        "y": ["3", None, "2.5", "2.5", "1"],
        "y_lower": [2, None, 1.5, 1.5, 0],
    }


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2023, 2018, -1, name="year"),
        pd.RangeIndex(2023, 2018, -1),
        pd.RangeIndex(100, 125, 5, name="depth"),
        pd.RangeIndex(4, -1, -1, name="t"),
        pd.RangeIndex(1990, 1995),
        pd.RangeIndex(1990, 1995, name="y"),
    ],
)
def test_a_range_in_the_metadata_is_the_time(fill, tmp_path, index):
    frame = pd.DataFrame({"y": [3, 1, None, 1, 5]}, index)
    pd.testing.assert_frame_equal(pd.read_parquet(fill(frame)), frame.fillna(2.5), check_index_type=True)
    assert pq.read_schema(tmp_path / "out.parquet").names == ["y"]
    found = read_table(tmp_path / "in.parquet").frame
    pd.testing.assert_frame_equal(found, frame.sort_index(), check_names=False)
    assert pd.read_csv(fill(frame, "csv")).iloc[:, 0].tolist() == index.tolist()


@pytest.mark.parametrize(
    ("freq", "labels"), [("1", pd.RangeIndex(6, 1, -1)), ("1/2", pd.Index(np.arange(6, 1.9, -0.5)))]
)
def test_a_range_gets_its_new_rows(fill, freq, labels):
    back = pd.read_parquet(fill(pd.DataFrame({"y": [3, 1, 4]}, pd.RangeIndex(6, 0, -2, name="t")), freq=freq))
    pd.testing.assert_index_equal(back.index, labels.rename("t"), exact=True)
    assert back.loc[[6, 5, 4, 2], "y"].tolist() == [3, 2.5, 1, 4]


def test_a_range_beside_the_time_stays_on_its_rows(fill):
    frame = pd.DataFrame({"date": [DAYS[0], DAYS[1], DAYS[3]], "y": [3, 1, 4]}, pd.RangeIndex(10, 13))
    back = pd.read_parquet(fill(frame))
    assert (list(back), back.index.isna().tolist()) == (["date", "y"], [False, False, True, False])
    assert back.loc[[10, 11, 12], "y"].tolist() == [3, 1, 4]


@pytest.mark.parametrize("others", [{}, {"date": DAYS[:3]}])
def test_a_range_is_never_a_series(fill, tmp_path, others):
    fill(pd.DataFrame(others | {"y": [3, 1, 4]}, pd.RangeIndex(30, 0, -10, name="depth")))
    assert read_table(tmp_path / "in.parquet").frame.to_dict("list") == {"y": [3, 1, 4] if others else [4, 1, 3]}


def test_row_numbers_and_stale_ranges_are_no_time(fill, tmp_path):
    fill(pd.DataFrame({"y": [3, 1, 4]})[::-1])
    table = read_table(tmp_path / "in.parquet")
    assert table.frame["y"].tolist() == [4, 1, 3]
    assert any("in reverse" in note for note in table.notes)
    assert pd.read_parquet(tmp_path / "out.parquet").index.tolist() == [2, 1, 0]
    fill(pa.Table.from_pandas(pd.DataFrame({"y": [3, 1, 4, 1]}, pd.RangeIndex(9, 5, -1))).slice(1))
    assert read_table(tmp_path / "in.parquet").frame["y"].to_dict() == {0: 1, 1: 4, 2: 1}


INT96 = {"use_deprecated_int96_timestamps": True}


@pytest.mark.parametrize("year", [1, 1659, 2024, 2263, 9999])
def test_int96_times_of_any_year(fill, year):
    days = [dt.datetime(year, 3, day) for day in (1, 2, 3, 4)]
    exact = pa.array([LONG, -LONG, None], pa.timestamp("ns"))
    kind = pa.struct([("at", pa.list_(pa.timestamp("us"))), ("by", pa.map_(pa.string(), pa.timestamp("us")))])
    nested = pa.array([{"at": [days[0]], "by": [("a", days[1])]}] * 3, kind)
    path = fill({"date": [*days[:2], days[3]], "y": [3, 1, 4], "exact": exact, "nested": nested}, writing=INT96)
    back = pq.read_table(path)
    assert back["date"].to_pylist() == days
    assert back["exact"].cast(pa.int64()).to_pylist() == [LONG, -LONG, None, None]
    assert back["nested"][0].as_py() == nested[0].as_py()
    assert (pq.ParquetFile(path).schema.column(0).physical_type == "INT96") == (year == 2024)


@pytest.mark.parametrize("year", [1000, 1659, 1950])
def test_int96_with_a_negative_time_of_day(tmp_path, year):
    """Older releases of Arrow wrote 18:00 as the next day less six hours."""
    path, days = tmp_path / "in.parquet", [dt.datetime(year, 3, day) for day in (1, 2, 3)]
    pq.write_table(pa.table({"date": days, "y": [3, 1, 4]}), path, compression="none", **INT96)
    content = path.read_bytes()
    for day in days:
        julian = (day.toordinal() + 1_721_425).to_bytes(4, "little")
        content = content.replace(bytes(8) + julian, (-6 * 3600 * 10**9).to_bytes(8, "little", signed=True) + julian)
    path.write_bytes(content)
    assert read_table(path).frame.index.tolist() == [day - dt.timedelta(hours=6) for day in days]


def test_int96_nanoseconds_that_cannot_be_kept_are_named(tmp_path):
    path = tmp_path / "in.parquet"
    table = pa.table({"t": [1, 2, 3], "y": [3, 1, 4], "until": [dt.datetime(9999, 1, 1, 0, 0, 1)] * 3})
    pq.write_table(table, path, compression="none", **INT96)
    second, finer = ((10**9 + k).to_bytes(8, "little") for k in (0, 1))
    path.write_bytes(path.read_bytes().replace(second, finer))
    assert "The times in column 'until' were cut to the microsecond." in read_table(path, time="t").notes


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31", periods=5, freq="h", tz="Europe/Paris", name="when"),
        pd.period_range("2024-01", periods=5, freq="M"),
        pd.Index([1990, 1991, 1992, 1993, 1994], name="year"),
    ],
)
def test_parquet_from_pandas(tmp_path, index):
    frame = pd.DataFrame({"y": pd.array([1, None, 3, 9, 5], "Int64"), "note": pd.Categorical(list("abcab"))}, index)
    frame.drop(index[2]).to_parquet(tmp_path / "in.parquet")
    table = read_table(tmp_path / "in.parquet")
    assert table.frame.index.tolist() == index.tolist()
    write_filled(table, table.frame.fillna(2.5), tmp_path / "out.parquet")
    back = pd.read_parquet(tmp_path / "out.parquet")
    assert back.index.tolist() == index.tolist()
    assert back["y"].tolist() == [1, 2.5, 2.5, 9, 5]
    assert back["note"].isna().tolist() == [False, False, True, False, False]


def test_long_parquet_from_polars_keeps_its_types(tmp_path):
    days = [dt.date(2024, 1, d) for d in (1, 3, 1, 2, 3)]
    y = pl.Series([1, 3, 4, -999.9, 6], dtype=pl.Float32, strict=False)
    frame = pl.DataFrame({"id": [7, 7, 8, 8, 8], "ds": days, "y": y, "big": [2**60 + 1] * 5})
    frame.write_parquet(tmp_path / "in.parquet")
    table = read_table(tmp_path / "in.parquet", columns=["y"], na=["-999.9"])
    assert list(table.frame) == ["7", "8"]
    write_filled(table, table.frame.fillna(0.5), tmp_path / "out.parquet")
    back = pl.read_parquet(tmp_path / "out.parquet")
    assert back.schema == frame.schema
    assert back["y"].to_list() == [1, 0.5, 3, 4, 0.5, 6]
    assert back.rows()[:2] == [(7, days[0], 1, 2**60 + 1), (7, days[3], 0.5, None)]
