"""Work on a Dask-backed cube, a chunk of whole series at a time."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from jaxar._data import axes
from jaxar._data.cubes import as_dataset, named_dataset, numbers_in, series_in, unpacked
from jaxar._data.extras import library_of, optional

# The most values that one task fills, unless a single series has more.
_TASK = 2**22


def is_lazy(y: Any) -> bool:
    return library_of(y) == "xarray" and any(array.chunks for array in as_dataset(y).data_vars.values())


def by_chunks(function: Callable[[Any, Any], Any], y: Any, dim: Hashable, exog: Any) -> Any:
    """Map `function`, which takes a DataArray and its covariates and gives one like it, lazily over the cube."""
    xarray, data, covariates = optional("xarray", "A cube"), as_dataset(y), {}
    names, times = series_in(y, dim), axes.coordinate(data, dim)
    if library_of(exog) == "xarray":
        given = named_dataset(exog, "x0")
        given = given.reindex({dim: times}) if dim in given.indexes else given
        covariates, exog = {name: given[name] for name in numbers_in(given, dim)}, None
    task = partial(_of_block, function, dim, times, tuple(covariates), exog)
    # A wrong option or a broken time axis should not wait for the computation.
    task(*[np.full((1, len(times)), np.nan)] * (1 + len(covariates)))

    def of(array: Any) -> Any:
        for other in {name for part in covariates.values() for name in part.dims} - set(array.dims):
            raise ValueError(f"exog varies along {other!r}, and the data does not")
        parts = [_whole_series(part, dim) for part in (array, *covariates.values())]
        found = xarray.apply_ufunc(
            task,
            *parts,
            input_core_dims=[[dim]] * len(parts),
            output_core_dims=[[dim]],
            dask="parallelized",
            output_dtypes=[array.dtype],
        )
        return unpacked(array, found.transpose(*array.dims).data)

    # Only floats can have gaps.
    filled = data.assign({name: of(data[name]) for name in names if data[name].dtype.kind == "f"})
    return filled[names[0]].rename(y.name) if hasattr(y, "dtype") else filled


def _whole_series(array: Any, dim: Hashable) -> Any:
    """The array in chunks of whole series, which are of a size that one task can hold."""
    if array.chunks is None or (len(array.variable.chunksizes[dim]) == 1 and math.prod(array.data.chunksize) <= _TASK):
        return array
    chunks = tuple(-1 if name == dim else "auto" for name in array.dims)
    return array.copy(data=array.data.rechunk(chunks, block_size_limit=_TASK * array.dtype.itemsize))


def _of_block(
    function: Callable[[Any, Any], Any], dim: Hashable, times: Any, names: tuple, exog: Any, *blocks: np.ndarray
) -> np.ndarray:
    xarray, (values, *others) = optional("xarray", "A cube"), np.broadcast_arrays(*blocks)
    # Pixels without a number are the rule in a cube, and call for no warning.
    filled, known = values.copy(), np.array(np.isfinite(values).any(-1))
    known.flat[0] |= not known.any()

    def labelled(block: np.ndarray) -> Any:
        # Warnings name a series by these.
        places = [f"{place} of its chunk" for place in np.flatnonzero(known)]
        return xarray.DataArray(block[known], {"series": places, dim: times}, ("series", dim))

    covariates = xarray.Dataset(dict(zip(names, map(labelled, others), strict=True))) if names else exog
    filled[known] = function(labelled(values), covariates).to_numpy()
    return filled
