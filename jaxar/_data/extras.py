"""The libraries that only some features need."""

import importlib
from typing import Any

_EXTRAS = {"sklearn": "sklearn", "xarray": "xarray", "netCDF4": "xarray", "zarr": "xarray", "dask": "xarray"}


class MissingExtraError(ImportError):
    """It says what to install."""


def optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        extra = _EXTRAS[module.partition(".")[0]]
        raise MissingExtraError(f"{purpose} needs {module}. Install it with: pip install 'jaxar[{extra}]'") from error


def library_of(value: Any) -> str:
    """Found without importing any."""
    return type(value).__module__.partition(".")[0]
