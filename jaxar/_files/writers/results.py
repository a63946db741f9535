"""Write a table of results in the format that its file's extension names."""

import json
import math

import numpy as np
import pandas as pd

from jaxar._files.atomic import PathLike, naming, write_bytes
from jaxar._files.cubes import as_cube, names_cube, write_cube
from jaxar._files.formats import compression, npy


def write_frame(frame: pd.DataFrame, destination: PathLike | None) -> None:
    """Write CSV, TSV, xlsx, Parquet, npy, JSON, NetCDF or Zarr atomically, or CSV to standard output.

    The index becomes the first column, unless it is pandas' default or the file is npy.
    """
    if destination is not None and names_cube(destination):
        return write_cube(as_cube(frame), destination)
    suffix = compression.inner_suffix(destination)
    default = frame.index.name is None and frame.index.equals(pd.RangeIndex(len(frame)))
    if not default and suffix != ".npy":
        frame = frame.reset_index(allow_duplicates=True)
    with naming(destination, ValueError):
        content = render(frame, suffix)
    deliver(content, destination)


def deliver(content: bytes, destination: PathLike | None) -> None:
    """Write content, compressed if the destination's name asks for it."""
    write_bytes(compression.pack(content, destination or ""), destination)


def check_suffix(suffix: str) -> None:
    if suffix not in ("", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".parquet", ".pq", ".npy", ".json"):
        raise ValueError(f"Cannot write {suffix} files. Use .csv, .tsv, .xlsx, .parquet, .npy, .json, .nc or .zarr.")


def render(frame: pd.DataFrame, suffix: str) -> bytes:
    """A frame's columns as the content of a file."""
    check_suffix(suffix)
    match suffix:
        case ".xlsx":
            from jaxar._files.formats import workbook

            return workbook.render(frame)
        case ".parquet" | ".pq":
            from jaxar._files.formats import parquet

            return parquet.render(frame)
        case ".npy":
            return npy.render(frame)
        case ".json":
            return _json(frame)
        case _:
            separator = "\t" if suffix == ".tsv" else ","
            return frame.to_csv(index=False, sep=separator, lineterminator="\n").encode()


def _json(frame: pd.DataFrame) -> bytes:
    """A frame as JSON, with one object for each row. pandas' own writer would round the numbers."""
    names = list(map(str, frame.columns))
    if len(set(names)) < len(names):
        raise ValueError("JSON cannot hold two columns of the same name. Use CSV.")
    columns = [c.astype(str).where(c.notna()) if c.dtype.kind == "M" else c for _, c in frame.items()]
    rows = (dict(zip(names, map(_plain, row), strict=True)) for row in zip(*columns, strict=True))
    return ("[\n" + ",\n".join(json.dumps(row, ensure_ascii=False) for row in rows) + "\n]\n").encode()


def _plain(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if pd.isna(value) is True:
        return None
    finite = isinstance(value, float) and math.isfinite(value)
    return value if finite or isinstance(value, int) else str(value)
