"""What pandas records in a Parquet file beside the columns: its own types, and an index that is a range."""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa


class RangeIndex(NamedTuple):
    name: Any
    values: range

    @property
    def is_row_numbers(self) -> bool:
        """Whether the index is pandas' default, or the reverse left by turning rows round, which sorting would undo."""
        default = range(len(self.values))
        return self.name is None and self.values in (default, default[::-1])


def range_index(table: Any) -> RangeIndex | None:
    """The index that the metadata holds, unless another program has since changed the number of rows."""
    match (table.schema.pandas_metadata or {}).get("index_columns"):
        case [{"kind": "range", "start": start, "stop": stop, "step": step} as record]:
            values = range(start, stop, step)
            return RangeIndex(record.get("name"), values) if len(values) == len(table) else None
    return None


def updated(old: Any, new: Any, index: RangeIndex | None, labels: Any) -> Any:
    """An edited table with the old one's metadata, brought up to date. `labels` is what became of a range of times."""
    metadata = dict(old.schema.metadata or {})
    if record := old.schema.pandas_metadata:
        edited = dict(zip(old.column_names, zip(old.columns, new.columns, strict=False), strict=False))
        for entry in record["columns"]:
            before, after = edited.get(entry.get("field_name"), (None, None))
            if before is None or after is None:
                continue
            if after.type != before.type and pa.types.is_floating(after.type):
                entry.update(_types(after))
            elif after.null_count and pa.types.is_integer(after.type) and re.match("u?int", entry["numpy_type"]):
                entry["numpy_type"] = _types(after)["numpy_type"]
        if index is not None:
            values = range(len(new))[:: index.values.step] if labels is None else _as_range(labels, index.values.step)
            if values is None:
                field = "__index_level_0__" if index.name in (None, *new.column_names) else str(index.name)
                new = new.append_column(field, labels)
                record["index_columns"] = [field]
                record["columns"].append({"name": index.name, "field_name": field, **_types(labels)})
            else:
                record["index_columns"][0].update(start=values.start, stop=values.stop, step=values.step)
        metadata[b"pandas"] = json.dumps(record).encode()
    return new.replace_schema_metadata(metadata or None)


def _types(numbers: Any) -> dict[str, Any]:
    """pandas' record of a column's type: nullable if it has nulls, or integers become floats and long ones round."""
    name = np.dtype(numbers.type.to_pandas_dtype()).name
    nullable = name.replace("int", "Int").replace("u", "U") if numbers.null_count else name
    return {"pandas_type": name, "numpy_type": nullable, "metadata": None}


def _as_range(labels: Any, step: int) -> range | None:
    values = labels.to_numpy()
    if values.dtype.kind != "i":
        return None
    step = int(values[1] - values[0]) if len(values) > 1 else step
    return range(int(values[0]), int(values[-1]) + step, step) if step and (np.diff(values) == step).all() else None
