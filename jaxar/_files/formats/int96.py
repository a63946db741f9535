"""Parquet's old timestamps, which hold a day and the nanoseconds within it, and so more than 64 bits."""

import io
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jaxar._data.calendar.text.shapes import quote

# 2**64 nanoseconds, as microseconds and a rest.
_WRAP, _WRAP_REST = divmod(2**64, 1000)


def mend(table: Any, content: bytes) -> tuple[Any, list[str]]:
    """The table with its true times, and notes. Arrow's nanoseconds wrap round outside the years 1677 to 2262."""
    coarse, notes = pq.ParquetFile(io.BytesIO(content), coerce_int96_timestamp_unit="us").read(), []
    for j, field in enumerate(coarse.schema):
        if field.type == table.field(j).type:
            continue
        column = coarse.column(j)
        nano, micro = np.concatenate(_ticks(table.column(j))), np.concatenate(_ticks(column))
        rest = nano - micro * 1000
        # Before 1970 older releases of Arrow wrote a negative time of day, which comes out one wrap late in `micro`.
        late = rest == _WRAP_REST
        if not np.isin(rest, (0, _WRAP_REST)).all():
            late = (rest != 0) & (nano < 0) & (np.abs(micro - _WRAP - nano // 1000) <= 1)
        micro = micro - late * _WRAP
        if (np.abs(nano // 1000 - micro) <= 1).all():
            continue
        if late.any():
            if pa.types.is_nested(field.type):
                raise ValueError(f"The INT96 times in {quote(field.name)} are garbled. Write them as timestamps.")
            arguments = [column.combine_chunks(), column.is_valid().combine_chunks(), pa.array(micro, field.type)]
            column = pc.call_function("replace_with_mask", arguments)
        if rest[~late].any():
            notes.append(f"The times in column {quote(field.name)} were cut to the microsecond.")
        table = table.set_column(j, field, column)
    return table, notes


def _ticks(column: Any) -> list[np.ndarray]:
    """The timestamps in a column as whole numbers, however deep they lie."""
    if pa.types.is_map(column.type):
        column = column.cast(pa.list_(pa.struct([column.type.key_field, column.type.item_field])))
    if pa.types.is_struct(column.type):
        return [ticks for inner in column.flatten() for ticks in _ticks(inner)]
    if pa.types.is_nested(column.type):
        return _ticks(pa.chunked_array([chunk.flatten() for chunk in column.chunks], column.type.value_type))
    return [column.drop_null().cast(pa.int64()).to_numpy()] if pa.types.is_timestamp(column.type) else []
