"""The cube or the long table that a saved fit's series came in. docs/saved-format.md describes the records."""

import io
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.cubes import Cube, blank
from jaxar._data.extras import library_of, optional
from jaxar._data.long import Long
from jaxar._saved.archive import split
from jaxar._saved.labels import Document, read_cell, read_index, write_cell, write_index


def write(outer: Cube | Long) -> Document:
    return {"cube": _write_cube(outer)} if isinstance(outer, Cube) else {"long": _write_long(outer)}


def read(record: Document) -> Cube | Long:
    return _read_cube(record["cube"]) if "cube" in record else _read_long(record["long"])


def _write_attrs(attrs: dict) -> list:
    def value(attr: Any) -> Any:
        if isinstance(attr, np.ndarray) and attr.dtype != object:
            return {"array": attr}
        if isinstance(attr, dict):
            return {"attrs": _write_attrs(attr)}
        return {"list": list(map(value, attr))} if isinstance(attr, list) else {"cell": write_cell(attr)}

    return [[write_cell(name), value(attr)] for name, attr in attrs.items()]


def _read_attrs(records: list) -> dict:
    def value(record: Document) -> Any:
        ((kind, held),) = record.items()
        readers = {"array": np.asarray, "attrs": _read_attrs, "cell": read_cell}
        return list(map(value, held)) if kind == "list" else readers[kind](held)

    return {read_cell(name): value(record) for name, record in records}


def _write_cube(cube: Cube) -> Document:
    data = cube.template
    indexes = ((dim, data.indexes.get(dim)) for dim in data.dims)
    stacked = {dim: list(index.names) for dim, index in indexes if isinstance(index, pd.MultiIndex)}

    def variable(name: Any, array: Any) -> Document:
        values = array.to_numpy()
        if name in cube.variables and array.dtype.kind == "f":
            content = {"dtype": array.dtype.str}
        elif values.dtype != object:
            content = {"array": values}
        else:
            content = {"labels": write_index(array.to_index() if array.ndim == 1 else pd.Index(values.ravel()))}
        described = {"name": write_cell(name), "dims": write_cell(array.dims), "shape": array.shape}
        return described | {"coordinate": name in data.coords, "attrs": _write_attrs(array.attrs)} | content

    return {
        "variables": [variable(name, array) for name, array in data.variables.items() if name not in stacked],
        "stacked": _write_attrs(stacked),
        "attrs": _write_attrs(data.attrs),
        **{name: write_cell(getattr(cube, name)) for name in ("dim", "name")},
        "series": write_cell(cube.variables),
        "rows": cube.rows,
    }


def _read_cube(record: Document) -> Cube:
    xarray, parts = optional("xarray", "A saved cube"), ({}, {})
    for var in record["variables"]:
        if "dtype" in var:
            values = blank(var["dtype"], tuple(var["shape"]))
        elif "labels" in var or "calendar" in var:
            values = read_index(var.get("labels") or var | {"kind": "model"})
            values = values if len(var["shape"]) == 1 else values.to_numpy().reshape(var["shape"])
        else:
            values = var["array"]
        parts[var["coordinate"]][read_cell(var["name"])] = read_cell(var["dims"]), values, _read_attrs(var["attrs"])
    data, stacked = xarray.Dataset(*parts, _read_attrs(record["attrs"])), _read_attrs(record["stacked"])
    dim, series, name = (read_cell(record[key]) for key in ("dim", "series", "name"))
    return Cube(data.set_index(stacked) if stacked else data, dim, series, name, record["rows"])


def _write_long(long: Long) -> Document:
    if library_of(table := long.table) == "polars":
        table.write_parquet(content := io.BytesIO())
        held = {"parquet": np.frombuffer(content.getvalue(), np.uint8)}
    else:
        columns = [table] if isinstance(table, pd.Series) else [column for _, column in table.items()]
        names = None if isinstance(table, pd.Series) else write_index(table.columns)
        cells = [write_index(pd.Index(column, dtype=column.dtype)) for column in columns]
        held = {"index": write_index(table.index), "names": names, "columns": cells}
    keys = {name: write_cell(getattr(long, name)) for name in ("ids", "time", "values")}
    lengths, rows, places = np.array(list(map(len, long.rows))), np.concatenate(long.rows), np.concatenate(long.places)
    return held | keys | {"lengths": lengths, "rows": rows, "places": places}


def _read_long(record: Document) -> Long:
    if "parquet" in record:
        import polars

        table: Any = polars.read_parquet(record["parquet"].tobytes())
    else:
        columns = [pd.Series(cells, name=cells.name, dtype=cells.dtype) for cells in map(read_index, record["columns"])]
        names = record["names"]
        table = columns[0] if names is None else pd.concat(columns, axis=1).set_axis(read_index(names), axis=1)
        table = table.set_axis(read_index(record["index"]))
    rows, places = (split(record[key], record["lengths"]) for key in ("rows", "places"))
    return Long(table, read_cell(record["ids"]), read_cell(record["time"]), read_cell(record["values"]), rows, places)
