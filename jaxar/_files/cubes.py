"""NetCDF files and Zarr stores, through xarray."""

import contextlib
import os
import shutil
import stat
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.axes import time_dims
from jaxar._data.cubes import without
from jaxar._data.extras import optional
from jaxar._files import conventions, netcdf
from jaxar._files.atomic import PathLike, atomic_path, check_writable, naming

_LIBRARIES = {".nc": "netCDF4", ".nc4": "netCDF4", ".zarr": "zarr"}
# What the other keys of an encoding say is true of one format only.
_PORTABLE = {"units", "calendar", "dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "coordinates"}
_AS_STORED = dict.fromkeys(["mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"], False)


def _is_store(path: PathLike) -> bool:
    return any(os.path.isfile(os.path.join(path, name)) for name in ("zarr.json", ".zgroup"))


def holds_cube(path: PathLike | None) -> bool:
    """Whether a path is a NetCDF file or a Zarr store, as told by its content."""
    if path is None or not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return path is not None and _is_store(path)
    with open(path, "rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def names_cube(destination: PathLike | None) -> bool:
    return Path(destination or "").suffix.lower() in _LIBRARIES


@dataclass(frozen=True)
class CubeFile:
    """A cube on disk, whose values are read when they are needed."""

    path: PathLike
    groups: dict[str, Any]
    """The Dataset of each group, as it is stored."""
    data: Any
    """The Dataset of the root group, with its dates decoded, its values unpacked and NaN in its gaps."""

    @classmethod
    def open(cls, path: PathLike) -> "CubeFile":
        library = "zarr" if _is_store(path) else "netCDF4"
        xarray, *_ = (optional(name, f"Reading {path}") for name in ("xarray", library, "dask"))
        try:
            with _without_advice():
                groups = xarray.open_groups(path, engine=library.lower(), **_AS_STORED)
                for group in groups.values():
                    group.update(_chunked(group))
                return cls(path, groups, conventions.decoded(groups["/"], netcdf=library != "zarr"))
        except (OSError, ValueError, KeyError) as error:
            raise ValueError(f"Cannot read {path}: {error}") from error

    def close(self) -> None:
        for group in self.groups.values():
            group.close()

    def write_copy(self, filled: Mapping[Any, Any], destination: PathLike) -> None:
        """Write the file with these variables in place of its own or beside them, and all else as it is."""
        xarray, root, store = optional("xarray", "A cube"), self.groups["/"], _is_store(self.path)
        arrays = {name: array.variable for name, array in filled.items()}
        forms = {name: (root[name].variable, self.data[name].variable, arrays[name]) for name in arrays if name in root}
        floats = {name: new for name in forms if (new := conventions.as_floats(*forms[name])) is not None}
        changed = {name: conventions.encoded(*forms[name], not store) for name in forms if name not in floats}
        added = without(arrays, root)
        with _writing(destination) as path, contextlib.closing(self):
            if store != path.is_dir():
                for name, group in (self.groups | {"/": root.assign(changed | floats | added)}).items():
                    _put(group, path, mode="w" if name == "/" else "a", group=name)
            elif store:
                scratch = shutil.ignore_patterns(".jaxar-*")
                shutil.copytree(self.path, path, ignore=scratch, copy_function=shutil.copyfile, dirs_exist_ok=True)
                for folder, _, _ in os.walk(path):
                    os.chmod(folder, os.stat(folder).st_mode | stat.S_IWUSR)
                target = optional("zarr", "A store").open_group(path, mode="r+")
                for name, variable in changed.items():
                    variable.data.store(target[name])
                for name in floats:
                    del target[name]
                if added or floats:
                    _put(xarray.Dataset(floats | added, attrs=root.attrs), path, mode="a")
            else:
                netcdf.copy(self.path, path, floats) if floats else shutil.copyfile(self.path, path)
                values = {name: (variable.dims, variable.data) for name, variable in (changed | floats).items()}
                _put(xarray.Dataset(values | added), path, mode="a")


def _chunked(group: Any) -> dict[Any, Any]:
    """A group's numeric variables in Dask's chunks: those on disk, or some whole series each if it is contiguous."""
    series = dict.fromkeys(group.dims, "auto") | dict.fromkeys(time_dims(group), -1)
    with optional("dask", "A cube").config.set({"array.chunk-size": "8MiB"}):
        numbers = ((name, array.variable) for name, array in group.items() if array.dtype.kind in "fiu")
        return {name: stored.chunk(stored.encoding.get("preferred_chunks") or series) for name, stored in numbers}


def check_cube_writable(destination: PathLike) -> None:
    """Refuse a destination that cannot take a cube. A Zarr store may be replaced, and no other folder."""
    path = Path(destination)
    for library in ("xarray", _LIBRARIES[path.suffix.lower()]):
        optional(library, f"Writing {path}")
    if path.suffix.lower() == ".zarr" and path.is_file():
        raise FileExistsError(f"Cannot write to {path}: it is a file, and a Zarr store is a folder.")
    if not (path.suffix.lower() == ".zarr" and _is_store(path)):
        check_writable(path)


def as_cube(frame: pd.DataFrame) -> Any:
    """A table of results as a Dataset, with a dimension for each level of its index."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    for place, level in enumerate(levels):
        if isinstance(level, pd.PeriodIndex) or level.inferred_type == "date":
            levels[place] = level.to_timestamp() if isinstance(level, pd.PeriodIndex) else pd.DatetimeIndex(level)
        elif isinstance(level, pd.DatetimeIndex) and level.tz:
            levels[place] = level.tz_convert(None)
    data = frame.set_index(levels).rename(columns=str).to_xarray()
    spelled = np.vectorize(str, otypes=[str])
    texts = {name: array.fillna("") for name, array in data.items() if array.dtype == object}
    return data.assign({name: array.copy(data=spelled(array.values)) for name, array in texts.items()})


def write_cube(data: Any, destination: PathLike) -> None:
    """Write a Dataset as NetCDF or Zarr, so that it appears whole or not at all."""
    with _writing(destination) as path:
        _put(data, path, mode="w")


def _put(data: Any, path: Path, **options: Any) -> None:
    data = data.copy()
    for variable in data.variables.values():
        old, text = variable.encoding, variable.dtype.kind in "OSTU"
        variable.encoding = {key: old[key] for key in _PORTABLE & old.keys() if not (text and key == "dtype")}
        variable.encoding["zlib"] = not text and bool(old.get("zlib") or old.get("compressors"))
    data.to_zarr(path, **options) if path.is_dir() else data.to_netcdf(path, engine="netcdf4", **options)


@contextlib.contextmanager
def _writing(destination: PathLike) -> Iterator[Path]:
    """An atomic path for a cube. NetCDF raises RuntimeError for a full disk, TypeError for an unstorable attribute."""
    check_cube_writable(destination)
    store = Path(destination).suffix.lower() == ".zarr"
    with atomic_path(destination, store) as path, naming(destination, RuntimeError, TypeError), _without_advice():
        yield path


@contextlib.contextmanager
def _without_advice() -> Iterator[None]:
    """Silence the libraries' remarks on their own conventions, which a user of the command could not act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?is).*(multiple fill|consolidated metadata|Zarr (V3|format 3) spec)")
        yield
