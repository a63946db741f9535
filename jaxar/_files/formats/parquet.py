"""Parquet: read it, and write it back with the types of its other columns intact."""

import io
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxar._files.sheet import Column, Edits, Sheet, Style


def read(content: bytes) -> Sheet:
    # pandas teaches Arrow about periods only when it first converts one.
    pa.array(pd.period_range("2000", periods=1, freq="D"))
    try:
        table = pq.ParquetFile(io.BytesIO(content)).read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The file is not a readable Parquet file ({error}). Write it again.") from error
    columns = [_column(column) for column in table.columns]
    return Sheet(table.column_names, columns, np.arange(1, len(table) + 1), ParquetFile(table))


def _column(column: Any) -> Column:
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _column(column.cast(kind.value_type))
    if pa.types.is_decimal(kind):
        return pd.Index([np.nan if value is None else float(value) for value in column.to_pylist()])
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        values = column.to_numpy()
        return pd.Index(values.astype(np.float32) if values.dtype == np.float16 else values)
    if getattr(kind, "extension_name", None) == "pandas.period" or (
        pa.types.is_temporal(kind) and not pa.types.is_time(kind)
    ):
        return pd.Index(column.to_pandas(date_as_object=False)).rename(None)
    return ["" if value is None else str(value) for value in column.to_pylist()]


@dataclass(frozen=True)
class ParquetFile:
    table: Any

    def suits(self, suffix: str) -> bool:
        return suffix in (".parquet", ".pq")

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        order, count = edits.order(len(sheet)), len(edits.after)
        columns = []
        for j, old in enumerate(self.table.columns):
            new = _as(edits.labels[j], old.type) if count and j in edits.labels else pa.nulls(count, old.type)
            column = pa.chunked_array([*old.cast(new.type).chunks, new])
            if j in edits.fills and len(edits.fills[j][0]):
                column = _fill(column, *edits.fills[j], styles[j])
            columns.append(column.take(order))
        columns += [pa.array(values[order], from_pandas=True) for values in edits.appended.values()]
        table = pa.table(columns, names=[*self.table.column_names, *edits.appended])
        return _save(table.replace_schema_metadata(self._metadata(table)))

    def _metadata(self, table: Any) -> dict[bytes, bytes]:
        """pandas' record of the index stays. Its record of a column's type must follow the column."""
        metadata = dict(self.table.schema.metadata or {})
        if described := self.table.schema.pandas_metadata:
            changed = {
                new.name for new, old in zip(table.schema, self.table.schema, strict=False) if new.type != old.type
            }
            for column in described["columns"]:
                if column.get("field_name") in changed:
                    column.update(pandas_type="float64", numpy_type="float64")
            metadata[b"pandas"] = json.dumps(described).encode()
        return metadata


def _as(labels: Any, kind: Any) -> Any:
    """New labels in a column's type, unless they need a finer one."""
    array = pa.array(labels)
    try:
        return array.cast(kind.value_type if pa.types.is_dictionary(kind) else kind)
    except pa.ArrowException:
        return array


def _fill(column: Any, rows: np.ndarray, values: np.ndarray, style: Style) -> Any:
    old = _column(column)
    if isinstance(old, pd.Index):
        numbers = old.to_numpy(float, copy=True)
        numbers[rows] = values
        kind = column.type if pa.types.is_floating(column.type) else pa.float64()
        return pa.array(numbers, from_pandas=True).cast(kind)
    texts = np.array(column.to_pylist(), dtype=object)
    texts[rows] = [style.spell(value) for value in values.tolist()]
    return pa.array(texts, pa.string())


def render(frame: pd.DataFrame) -> bytes:
    """A file that holds a frame's columns."""
    columns = []
    for _, column in frame.items():
        try:
            columns.append(pa.array(column, from_pandas=True))
        except pa.ArrowException:
            columns.append(pa.array([None if pd.isna(cell) is True else str(cell) for cell in column]))
    return _save(pa.table(columns, names=list(map(str, frame.columns))))


def _save(table: Any) -> bytes:
    buffer = io.BytesIO()
    pq.write_table(table, buffer)
    return buffer.getvalue()
