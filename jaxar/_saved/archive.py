"""The container of a saved fit: a zip of one JSON document, and of an npy member for each array in it."""

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from jaxar._files.atomic import PathLike, atomic_path

DOCUMENT = "jaxar.json"
# Where a zip has the name of its first member.
_NAME_AT = 30


def is_archive(path: PathLike) -> bool:
    """Whether a file is a saved fit, told from its first bytes so that one cut short is still known for what it was."""
    # Looking into a pipe would take its content away.
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        start = file.read(_NAME_AT + len(DOCUMENT))
    return start.startswith(b"PK") and start[_NAME_AT:] == DOCUMENT.encode()


def write(document: dict[str, Any], path: PathLike) -> None:
    arrays: dict[str, np.ndarray] = {}

    def refer(value: np.ndarray | np.generic) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := f"{len(arrays)}.npy"] = value
        return {"npy": name}

    text = json.dumps(document, default=refer, allow_nan=False, indent=1)
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_entry(DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(_entry(name), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _entry(name: str) -> zipfile.ZipInfo:
    """A compressed zip member with no date, so that the same fit gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.compress_type = zipfile.ZIP_DEFLATED
    return entry


def header(archive: zipfile.ZipFile) -> dict[str, Any]:
    """The document without its arrays, which a later format may keep in another way."""
    return json.loads(archive.read(DOCUMENT))


def read(archive: zipfile.ZipFile) -> dict[str, Any]:
    def resolve(record: dict[str, Any]) -> Any:
        if record.keys() != {"npy"}:
            return record
        # Reading a member to its end is what checks its CRC.
        return np.load(io.BytesIO(archive.read(record["npy"])), allow_pickle=False)

    return json.loads(archive.read(DOCUMENT), object_hook=resolve)


def require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} do not match")


def split(joined: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    """The arrays that were saved end to end."""
    require(len(joined) == lengths.sum(), "the values and their lengths")
    return np.split(joined, np.cumsum(lengths)[:-1])
