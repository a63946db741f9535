"""Copy a NetCDF file in which some variables get another type, which the format cannot change in place."""

from typing import Any

from jaxar._data.cubes import without
from jaxar._data.extras import optional


def copy(source: Any, target: Any, floats: dict) -> None:
    """Copy a NetCDF file, with the xarray variables in `floats`, still empty, in place of their root namesakes."""
    dataset = optional("netCDF4", "A cube").Dataset
    with dataset(source) as old, dataset(target, "w", format=old.data_model) as new:
        _copy_group(old, new, floats, {})


def _copy_group(source: Any, target: Any, floats: dict, types: dict) -> None:
    target.setncatts(vars(source))
    for name, dim in source.dimensions.items():
        target.createDimension(name, None if dim.isunlimited() else len(dim))
    types = types | {name: target.createCompoundType(kind.dtype, name) for name, kind in source.cmptypes.items()}
    types |= {name: target.createVLType(kind.dtype, name) for name, kind in source.vltypes.items()}
    types |= {name: target.createEnumType(kind.dtype, name, kind.enum_dict) for name, kind in source.enumtypes.items()}
    for name, old in source.variables.items():
        kind, attrs, filters = types.get(old.datatype.name, old.datatype), vars(old), old.filters() or {}
        if name in floats:
            kind, attrs = floats[name].dtype, floats[name].attrs | {"_FillValue": float("nan")}
        chunks = old.chunking() if isinstance(old.chunking(), list) else None
        codec, marker = next(filter(filters.get, ("zstd", "bzip2")), None), attrs.get("_FillValue")
        options = without(filters, {"zstd", "bzip2", "szip", "blosc"}) | {"compression": codec, "endian": old.endian()}
        new = target.createVariable(name, kind, old.dimensions, chunksizes=chunks, fill_value=marker, **options)
        new.setncatts(without(attrs, {"_FillValue"}))
        for variable in (old, new):
            variable.set_auto_maskandscale(False)
            variable.set_auto_chartostring(False)
        for rows in () if name in floats else _slabs(old, chunks) if old.ndim else [...]:
            new[rows] = old[rows]
    for name, group in source.groups.items():
        _copy_group(group, target.createGroup(name), {}, types)


def _slabs(variable: Any, chunks: list[int] | None) -> list[slice]:
    """Runs of whole chunks along the first axis, each of some millions of values."""
    length, unit = len(variable), chunks[0] if chunks else 1
    step = unit * (1 + 2**22 * length // (1 + int(variable.size) * unit))
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
