"""Parquet: read it, and write it back with the types of its other columns intact."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from jaxar._files.formats import arrow, int96, pandas_metadata
from jaxar._files.sheet import Edits, Sheet, Style


def read(content: bytes) -> Sheet:
    # pandas teaches Arrow about periods only when it first converts one.
    pa.array(pd.period_range("2000", periods=1, freq="D"))
    try:
        file = pq.ParquetFile(io.BytesIO(content))
        table, notes = file.read(), []
        if any(leaf.physical_type == "INT96" for leaf in file.schema):
            table, notes = int96.mend(table, content)
        original = ParquetFile(table, pandas_metadata.range_index(table), _options(file, table))
        header, columns = table.column_names, [arrow.cells(column) for column in original.columns]
    except (pa.ArrowException, OSError, OverflowError) as error:
        raise ValueError(f"The file is not a readable Parquet file ({error}). Write it again.") from error
    if (index := original.index) is not None and not index.is_row_numbers:
        header = ["index" if index.name in (None, *header) else str(index.name), *header]
    elif index is not None and index.values[:1] != range(len(table))[:1]:
        notes.append("The index holds row numbers in reverse, so it does not count as the time.")
    first = 0 if len(header) > table.num_columns else None
    return Sheet(header, columns, np.arange(1, len(table) + 1), original, tuple(notes), index_column=first)


def _options(file: Any, table: Any) -> dict[str, Any]:
    """The options for writing a Parquet file like `file`. INT96 stays only where every reader gets it right."""
    stamps = [leaf for leaf in file.schema if leaf.physical_type == "INT96" or leaf.logical_type.type == "TIMESTAMP"]
    keep_int96 = {leaf.physical_type for leaf in stamps} == {"INT96"} and table.schema == file.schema_arrow
    options: dict[str, Any] = {"use_deprecated_int96_timestamps": keep_int96}
    if file.num_row_groups and len(file.schema):
        codec = file.metadata.row_group(0).column(0).compression
        options["compression"] = {"UNCOMPRESSED": "NONE", "UNKNOWN": "SNAPPY"}.get(codec, codec)
    return options


@dataclass(frozen=True)
class ParquetFile:
    table: Any
    index: pandas_metadata.RangeIndex | None
    options: dict[str, Any]

    @property
    def columns(self) -> list[Any]:
        """The sheet's columns. An index that is more than row numbers comes first."""
        if self.index is None or self.index.is_row_numbers:
            return self.table.columns
        return [pa.chunked_array([self.index.values], pa.int64()), *self.table.columns]

    def suits(self, suffix: str) -> bool:
        return suffix in (".parquet", ".pq")

    def rewrite(self, sheet: Sheet, edits: Edits, styles: dict[int, Style]) -> bytes:
        rows = self._rows(sheet, edits)
        order = np.argsort(np.r_[np.arange(len(self.table)), rows[edits.after]], kind="stable")
        columns = [self._edited(j, column, rows, edits, styles) for j, column in enumerate(self.columns)]
        columns = [arrow.take(column, order) for column in columns] if len(edits.after) else columns
        labels = columns.pop(0) if len(columns) > self.table.num_columns else None
        pairs = zip(self.table.schema, columns, strict=True)
        fields = [old.with_type(new.type).with_nullable(old.nullable or new.null_count > 0) for old, new in pairs]
        table = pa.table(columns, schema=pa.schema(fields))
        for name, values in edits.appended.items():
            whole = np.full(len(table), np.nan)
            whole[rows] = values
            table = table.append_column(
                name, pa.array(whole[order], pa.int8() if name in edits.marks else None, from_pandas=True)
            )
        return _save(pandas_metadata.updated(self.table, table, self.index, labels), **self.options)

    def values(self, sheet: Sheet, edits: Edits, j: int) -> pd.Series | None:
        """Column `j` for another format, with the new rows last, or None for a series that float64 can hold."""
        if j in edits.fills and arrow.fits_floats(self.columns[j]):
            return None
        rows = self._rows(sheet, edits)
        return arrow.plain(arrow.take(self._edited(j, self.columns[j], rows, edits, {j: Style()}), rows))

    def _rows(self, sheet: Sheet, edits: Edits) -> np.ndarray:
        """Where the sheet's rows, which leave out empty ones, and the new rows lie in an edited column."""
        return np.r_[sheet.row_numbers - 1, len(self.table) + np.arange(len(edits.after))]

    def _edited(self, j: int, column: Any, rows: np.ndarray, edits: Edits, styles: dict[int, Style]) -> Any:
        """A column with its fills, followed by the new rows."""
        if j in edits.labels:
            return arrow.with_labels(column, edits.labels[j])
        column = arrow.with_nulls(column, len(edits.after))
        filled, values = edits.fills.get(j, (rows[:0], rows[:0]))
        return arrow.with_fills(column, rows[filled], values, styles[j]) if len(filled) else column


def render(frame: pd.DataFrame) -> bytes:
    """A file that holds a frame's columns."""
    columns = []
    for _, column in frame.items():
        try:
            columns.append(pa.array(column, from_pandas=True))
        except pa.ArrowException:
            columns.append(pa.array([None if pd.isna(cell) is True else str(cell) for cell in column]))
    return _save(pa.table(columns, names=list(map(str, frame.columns))))


def _save(table: Any, **options: Any) -> bytes:
    buffer = io.BytesIO()
    try:
        pq.write_table(table, buffer, **options)
    except pa.ArrowException as error:
        raise ValueError(f"This pyarrow cannot write the table ({error}). Upgrade it, or use CSV.") from error
    return buffer.getvalue()
