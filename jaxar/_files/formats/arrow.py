"""Columns of any Arrow type: as cells to read, as plain values, and with new rows and fills."""

import json
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxar._files.cells import Stored
from jaxar._files.sheet import Column, Style


def cells(column: Any) -> Column:
    """A column's cells: numbers and times as an index, and all else as text. Values that differ stay different."""
    column = _decoded(column)
    if pa.types.is_decimal(column.type):
        values = column.to_pylist()
        if fits_floats(column):
            return pd.Index([np.nan if value is None else float(value) for value in values])
        return ["" if value is None else Stored(f"{value:f}") for value in values]
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        values = column.to_numpy()
        return pd.Index(values.astype(np.float32) if values.dtype == np.float16 else values)
    values = plain(column)
    if values.dtype != object:
        return pd.Index(values)
    return ["" if value is None else str(value) for value in values]


def plain(column: Any) -> pd.Series:
    """A column as values that formats without Arrow's types can write in full: numbers, times, booleans and text."""
    column = _decoded(column)
    kind = column.type
    if getattr(kind, "extension_name", None) == "pandas.period":
        return pd.Series(kind.to_pandas_dtype().__from_arrow__(column))
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_duration(kind):
        return column.to_pandas(date_as_object=False).rename(None)
    if pa.types.is_time(kind) and (column.drop_null().cast(pa.time64("ns")).cast(pa.int64()).to_numpy() % 1000).any():
        # Python's times end at the microsecond.
        column = column.cast(pa.string())
    values = column.to_pylist()
    first = next((value for value in values if value is not None), None)
    if isinstance(first, bytes):
        values = _spell_bytes(values)
    elif isinstance(first, list | dict):
        values = [None if value is None else json.dumps(value, ensure_ascii=False, default=_spell) for value in values]
    return pd.Series(values, dtype=object)


def _spell(value: object) -> str:
    return f"0x{value.hex()}" if isinstance(value, bytes) else str(value)


def _spell_bytes(values: list[bytes | None]) -> list[str | None]:
    """Bytes as text, which some writers store so, or else all as hex: mixed spellings could make two values alike."""
    with suppress(UnicodeDecodeError):
        texts = [None if value is None else value.decode() for value in values]
        if "".join(filter(None, texts)).isprintable():
            return texts
    return [None if value is None else _spell(value) for value in values]


def _decoded(column: Any) -> Any:
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def fits_floats(column: Any) -> bool:
    """Whether float64 keeps all the digits of a column that is stored as numbers."""
    if pa.types.is_decimal(column.type):
        return all(Decimal(repr(float(value))) == value for value in column.drop_null().to_pylist())
    if pa.types.is_integer(column.type):
        values = column.drop_null().to_numpy()
        return bool(((values <= 2**53) & (values >= -(2**53))).all())
    return True


def take(column: Any, rows: np.ndarray) -> Any:
    try:
        return column.take(rows)
    except pa.ArrowNotImplementedError:
        # Arrow cannot take from views of strings, but it can slice anything.
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        pieces = [piece for run in runs for piece in column.slice(int(run[0]), len(run)).chunks]
        return pa.chunked_array([pa.concat_arrays(pieces)])


def with_nulls(column: Any, count: int) -> Any:
    # pa.nulls would put nulls in the fields of a struct too, which may forbid them.
    flat = pa.types.is_dictionary(column.type)
    nulls = pa.nulls(count, column.type) if flat else pa.array([None] * count, column.type)
    return pa.chunked_array([*column.chunks, nulls])


def with_labels(column: Any, labels: Sequence[Any] | pd.Index) -> Any:
    """A column followed by new times or ids, given as its `cells`. Its type changes only if it cannot hold them."""
    known = pd.Index(cells(column))
    firsts = np.flatnonzero(~known.duplicated())
    if ((found := known[firsts].get_indexer(pd.Index(labels))) >= 0).all():
        # An id is copied, since its text need not lead back to its value.
        return pa.chunked_array([*column.chunks, *take(column, firsts[found]).chunks])
    old, new = _decoded(column), pa.array(labels)
    if pa.types.is_time(old.type):
        since_midnight = pd.to_timedelta(list(labels)).to_numpy("m8[ns]").astype(np.int64)
        new = pa.array(since_midnight, pa.time64("ns"))
    with suppress(pa.ArrowException):
        # Arrow would drop the time of day without a word.
        if not pa.types.is_date(old.type) or pd.DatetimeIndex(labels).is_normalized:
            new = new.cast(old.type)
    return _encoded_like(pa.chunked_array([*old.cast(new.type).chunks, new]), column)


def _encoded_like(values: Any, column: Any) -> Any:
    """The values as categories if `column` has categories, with the column's coming first and in their order."""
    if not pa.types.is_dictionary(column.type):
        return values
    old = [chunk.dictionary.cast(values.type) for chunk in column.chunks]
    categories = pa.chunked_array([*old, *values.chunks]).drop_null().unique()
    codes = pd.Index(categories.to_pylist()).get_indexer(values.to_pylist())
    roomy = len(categories) < 2 ** (column.type.index_type.bit_width - 1)
    indices = pa.array(codes, column.type.index_type if roomy else pa.int32(), mask=codes < 0)
    return pa.chunked_array([pa.DictionaryArray.from_arrays(indices, categories, ordered=column.type.ordered)])


def with_fills(column: Any, rows: np.ndarray, values: np.ndarray, style: Style) -> Any:
    """A column with its fills. Integers and decimals become float64 if that changes none; else fills are rounded."""
    old = _decoded(column)
    if pa.types.is_integer(old.type) or pa.types.is_decimal(old.type) or pa.types.is_floating(old.type):
        if fits_floats(old):
            numbers = np.array(cells(old), float)
            numbers[rows] = values
            kind = old.type if pa.types.is_floating(old.type) else pa.float64()
            return pa.chunked_array([pa.array(numbers, from_pandas=True).cast(kind)])
        new = [f"{value:.{getattr(old.type, 'scale', 0)}f}" for value in values.tolist()]
    else:
        new = [style.spell(value) for value in values.tolist()]
    try:
        pool = pa.chunked_array([*old.chunks, pa.array(new).cast(old.type)])
    except pa.ArrowException as error:
        raise ValueError(f"A column of type {old.type} cannot hold its fills ({error}).") from error
    sources = np.arange(len(old))
    sources[rows] = len(old) + np.arange(len(rows))
    return _encoded_like(take(pool, sources), column)
