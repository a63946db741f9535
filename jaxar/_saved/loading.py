"""Save a result of any kind, and open a saved file of any kind and format."""

import zipfile
import zlib
from typing import Any

from jaxar._auto.record import AutoRecord
from jaxar._data.calendar.model_dates import calendar_of
from jaxar._files.atomic import PathLike
from jaxar._results.scalar.record import FitRecord
from jaxar._results.vector.record import VarRecord
from jaxar._saved import archive, auto, storage, vector
from jaxar._version import __version__

# What zipfile, json, NumPy and pandas raise on content that is not what it should be.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError
_DAMAGE += ValueError, TypeError, LookupError, AttributeError, ArithmeticError


def save(record: FitRecord | AutoRecord | VarRecord, path: PathLike) -> None:
    writer: Any = {FitRecord: storage, AutoRecord: auto, VarRecord: vector}[type(record)]
    (content, format_), container = writer.content_of(record), record.data.container
    if record.data.settled or any(
        calendar_of(form.index) for form in (container, *container.items) if form.index is not None
    ):
        format_ = 3
    archive.write({"format": format_, "written_by": __version__} | storage.with_data(record.data, content), path)


def load(path: PathLike) -> FitRecord | AutoRecord | VarRecord:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as members:
                header = archive.header(members)
                if header["format"] <= storage.FORMAT:
                    kind = auto if "auto" in header else vector if "vector" in header else storage
                    return kind.read(archive.read(members))
        except _DAMAGE as error:
            if not archive.is_archive(path):
                raise ValueError(f"{path} is not a fit that jaxar saved.") from error
            raise ValueError(f"{path} is a saved fit, but is damaged or incomplete ({error!r}).") from error
    raise ValueError(
        f"{path} was saved in format {header['format']} by jaxar {header.get('written_by')}, and jaxar "
        f"{__version__} reads up to format {storage.FORMAT}. Upgrade jaxar."
    )
