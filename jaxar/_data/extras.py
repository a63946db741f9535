"""The libraries that only some features need."""

import importlib
from typing import Any

_EXTRAS = {"sklearn": "sklearn", "xarray": "xarray", "netCDF4": "xarray", "zarr": "xarray", "dask": "xarray"}
_EXTRAS["holidays"] = "holidays"


class MissingExtraError(ImportError):
    """An optional library is absent. The message says what to install."""


def optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = _EXTRAS[module.partition(".")[0]]
        raise MissingExtraError(f"{purpose} needs {module}. Install it with: pip install 'jaxar[{extra}]'") from error


def library_of(value: Any) -> str:
    """The name of the library that a value's type comes from, found without importing any."""
    return type(value).__module__.partition(".")[0]


def to_pandas(table: Any) -> Any:
    """A table of polars or Arrow as pandas, with its dates kept apart from timestamps. Anything else stays as it is."""
    if library_of(table) == "polars" or (library_of(table) == "pyarrow" and hasattr(table, "column_names")):
        return (table.collect() if hasattr(table, "collect") else table).to_pandas(date_as_object=True)
    return table


def from_pandas(result: Any, library: str) -> Any:
    """A pandas Series or table in the library that the user's data came from."""
    module = importlib.import_module(library)
    if library == "pyarrow":
        return (module.array if result.ndim == 1 else module.Table.from_pandas)(result)
    return module.from_pandas(result) if library == "polars" else result
