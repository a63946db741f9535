"""NetCDF files and Zarr stores, through xarray."""

import contextlib
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.extras import optional
from jaxar._files.atomic import PathLike, atomic_path, check_writable

_LIBRARIES = {".nc": "netCDF4", ".nc4": "netCDF4", ".zarr": "zarr"}
# What the other keys of an encoding say is true of one format only.
_PORTABLE = {"units", "calendar", "dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "coordinates"}


def _is_store(path: PathLike) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup"))


def holds_cube(path: PathLike | None) -> bool:
    """Told by the content."""
    if path is None or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return path is not None and _is_store(path)
    with open(path, "rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def names_cube(destination: PathLike | None) -> bool:
    return Path(destination or "").suffix.lower() in _LIBRARIES


def open_cube(path: PathLike, lazy: bool) -> Any:
    library = "zarr" if _is_store(path) else "netCDF4"
    xarray, *_ = (optional(own, f"Reading {path}") for own in ("xarray", library, "dask"))
    try:
        with _without_advice():
            return xarray.open_dataset(path, engine=library.lower(), chunks={} if lazy else None, cache=False)
    except (OSError, ValueError, KeyError) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error


def check_cube_writable(destination: PathLike) -> None:
    """A store may be replaced, and no other folder."""
    path = Path(destination)
    for library in ("xarray", _LIBRARIES[path.suffix.lower()]):
        optional(library, f"Writing {path}")
    if path.suffix.lower() == ".zarr" and path.is_file():
        raise FileExistsError(f"Cannot write to {path}: it is a file, and a Zarr store is a folder.")
    if not (path.suffix.lower() == ".zarr" and _is_store(path)):
        check_writable(path)


def as_cube(frame: pd.DataFrame) -> Any:
    """A table of results, with a dimension for each level of its index."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    for place, level in enumerate(levels):
        if isinstance(level, pd.PeriodIndex) or level.inferred_type == "date":
            levels[place] = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else pd.DatetimeIndex(level)
        elif isinstance(level, pd.DatetimeIndex) and level.tz:
            levels[place] = level.tz_convert(None)
    data = frame.set_index(levels).rename(columns=str).to_xarray()
    spelled = np.vectorize(str, otypes=[str])
    return data.assign(
        {name: own.copy(data=spelled(own.fillna("").values)) for name, own in data.items() if own.dtype == object}
    )


def write_cube(data: Any, destination: PathLike) -> None:
    """It appears whole or not at all."""
    check_cube_writable(destination)
    data, path = data.copy(), Path(destination)
    for variable in data.variables.values():
        variable.encoding = {key: value for key, value in variable.encoding.items() if key in _PORTABLE}
    if path.suffix.lower() != ".zarr":
        with atomic_path(path) as temporary:
            data.to_netcdf(temporary, engine="netcdf4")
        return
    path = path.resolve()
    new, old = (path.with_name(f".jaxar-{secrets.token_hex(6)}.zarr") for _ in range(2))
    try:
        with _without_advice():
            data.to_zarr(new)
        if path.exists():
            path.rename(old)
        new.rename(path)
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        for folder in (new, old):
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def _without_advice() -> Iterator[None]:
    """Zarr's remarks on its own specification are nothing that a user of the command could act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?is).*(consolidated metadata|Zarr (V3|format 3) specification)")
        yield
