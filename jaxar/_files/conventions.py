"""What the attributes of a stored variable say of its numbers: their gaps, their packing and their dates."""

import re
from typing import Any

import numpy as np

from jaxar._data.calendar import model_dates
from jaxar._data.cubes import PACKING, STORAGE, VALID, without
from jaxar._data.extras import optional


def decoded(group: Any, netcdf: bool) -> Any:
    """The Dataset as xarray decodes it, with dates for months, and gaps for default fills and invalid values."""
    data = optional("xarray", "A cube").decode_cf(group.assign(_months(group)))
    for name in [name for name, array in data.items() if array.dtype.kind in "fiu" and array.ndim]:
        stored, read = group[name].variable, data[name].variable
        numbers, (low, high) = stored.data.astype(_dtype(stored)), _limits(stored)
        invalid = (numbers < low) | (numbers > high) | np.isin(stored.data, _default(stored, netcdf))
        if read.dtype.kind == "f" or invalid.any():
            data[name] = read.copy(data=np.where(invalid, np.nan, read.data))
        data[name].attrs = without(read.attrs, VALID)
    return data


def as_floats(stored: Any, read: Any, filled: Any) -> Any:
    """The filled variable in plain floats if it was stored packed or as integers, which would round its fills.

    A variable that keeps its type gives None: one with nothing to fill, or with integers too long for a float.
    """
    changes = read.isnull() if filled.chunks else filled.notnull() & (filled != read)
    plain = stored.dtype.kind == "f" and PACKING.isdisjoint(stored.attrs)
    if plain or not changes.any() or (stored.dtype.kind != "f" and (abs(read) > 2**53).any()):
        return None
    data = filled.chunk(stored.chunksizes).data
    return type(stored)(stored.dims, data, without(stored.attrs, STORAGE | VALID), without(stored.encoding, STORAGE))


def encoded(stored: Any, read: Any, filled: Any, netcdf: bool) -> Any:
    """The `stored` variable, in which each cell that was `filled` has the nearest number that does not mean a gap."""
    dtype, (low, high) = _dtype(stored), _limits(stored)
    numbers = _packed(stored, filled.astype(float).fillna(0).data).clip(low, high).astype(dtype)
    named = _numbers(stored, "_FillValue") + _numbers(stored, "missing_value") + _default(stored, netcdf)
    markers = np.array(named).astype(dtype)
    for marker in markers[np.isfinite(markers)]:
        near = marker + np.array(sorted(range(-9, 10), key=abs)) * (np.spacing(marker) if dtype.kind == "f" else 1.0)
        for free in near[(near >= low) & (near <= high) & ~np.isin(near, markers)][:1]:
            numbers = np.where(numbers == marker, dtype.type(free), numbers)
    merged = np.where((filled.isnull() | (filled == read)).data, stored.data, numbers.astype(stored.dtype))
    result = stored.copy(data=merged.rechunk(stored.chunks))
    if read.dtype.kind == "f" and (default := _default(stored, netcdf)):
        # Zarr has no default fill, so a gap that stays needs the attribute there.
        result.attrs["_FillValue"] = default[0]
    return result


def _numbers(stored: Any, key: str) -> list[Any]:
    values = np.ravel(stored.attrs.get(key, ""))
    return values.tolist() if values.dtype.kind in "fiu" else []


def _dtype(stored: Any) -> np.dtype:
    """The type of a variable's numbers. The first NetCDF format has unsigned integers only by an attribute."""
    return np.dtype(stored.dtype.str.replace("i", "u")) if stored.attrs.get("_Unsigned") == "true" else stored.dtype


def _default(stored: Any, netcdf: bool) -> list[Any]:
    """The number that NetCDF puts in the gaps of a variable without a _FillValue. Bytes have none."""
    lacking = netcdf and "_FillValue" not in stored.attrs and stored.dtype.itemsize > 1
    return [optional("netCDF4", "A cube").default_fillvals[stored.dtype.str[1:]]] if lacking else []


def _packed(stored: Any, values: Any) -> Any:
    numbers = (values - stored.attrs.get("add_offset", 0)) / stored.attrs.get("scale_factor", 1)
    return numbers if stored.dtype.kind == "f" else np.round(numbers)


def _limits(stored: Any) -> list[Any]:
    """The least and the greatest valid number as stored. Floats that limit packed integers are in unpacked units."""
    dtype, ends = _dtype(stored), _numbers(stored, "valid_range")
    if len(ends) != 2:
        ends = [[*_numbers(stored, "valid_min"), -np.inf][0], [*_numbers(stored, "valid_max"), np.inf][0]]
    if dtype.kind == "f":
        return list(np.array(ends, dtype))
    if all(isinstance(end, float) for end in ends):
        ends = sorted(_packed(stored, np.array(ends)).tolist())
    elif dtype != stored.dtype:
        ends = [end % 256**dtype.itemsize if isinstance(end, int) else end for end in ends]
    return [int(min(max(end, np.iinfo(dtype).min), np.iinfo(dtype).max)) for end in ends]


def _months(group: Any) -> dict[Any, Any]:
    """Dates for the variables that count months or years since a date, and for their bounds."""
    found, date_in = {}, np.vectorize(model_dates.in_month)
    for name, times in group.variables.items():
        if unit := re.fullmatch(r"(month|year)s? (since .*)", str(times.attrs.get("units")).strip()):
            calendar = re.sub("^360$", "360_day", times.attrs.get("calendar", "standard"))
            origin = optional("netCDF4", "A cube").num2date(0, f"days {unit[2]}", calendar)
            for key in {name, times.attrs.get("bounds")} & group.variables.keys():
                counts = np.round(group[key].to_numpy() * (12.0 if unit[1] == "year" else 1.0), 3)
                months = np.floor(counts).astype(int) + model_dates.months([origin])[0]
                dates = date_in(origin, months, counts % 1, model_dates.into_month(origin))
                found[key] = group[key].dims, dates, without(group[key].attrs, {"units", "calendar"})
    return found
