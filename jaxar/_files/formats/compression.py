"""gzip, bzip2, xz and zip: the wrappers round the other formats."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import PurePath
from typing import IO, NamedTuple

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.atomic import PathLike
from jaxar._files.cells import listing

_PACKERS = {".gz": lambda content: gzip.compress(content, 6, mtime=0), ".bz2": bz2.compress, ".xz": lzma.compress}
SUFFIXES = (*_PACKERS, ".zip")
# A few kilobytes can unpack to more than any memory holds.
MAX_UNPACKED = 2**30

_STREAMS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_CLUTTER = re.compile(r"(.*/)?(__MACOSX/.*|\.[^/]*|Thumbs\.db)?")
_PROSE = re.compile(r"(.*/)?(read_?me|licen[cs]e|copying)[^/]*|.*\.(md|pdf|html?|docx?)", re.IGNORECASE)
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


class Unpacked(NamedTuple):
    """A file without its wrapper. `has_siblings` says that it came from a zip that holds other files too."""

    content: bytes
    suffix: str
    notes: tuple[str, ...] = ()
    has_siblings: bool = False


def inner_suffix(name: PathLike | None) -> str:
    """The extension that names the format, which is .csv for both a.csv and a.csv.gz."""
    path = PurePath(name or "")
    return (PurePath(path.stem) if path.suffix.lower() in SUFFIXES else path).suffix.lower()


def unpack(content: bytes, name: PathLike, member: str | None) -> Unpacked:
    """The file in a wrapper, or the file itself if it has none."""
    try:
        if archive := _open_zip(content):
            return _from_zip(archive, member)
        if member is not None:
            raise ValueError("--member is for zip archives, and this file is none.")
        return Unpacked(_from_stream(content), inner_suffix(name))
    except _DAMAGE as error:
        raise ValueError(f"The compressed file cannot be unpacked ({error}). Get or pack it again.") from error


def pack(content: bytes, name: PathLike) -> bytes:
    """Compress content if the name asks for it. The same content gives the same bytes."""
    path = PurePath(name)
    if (suffix := path.suffix.lower()) != ".zip":
        return _PACKERS.get(suffix, bytes)(content)
    member = zipfile.ZipInfo(path.stem if inner_suffix(path) else f"{path.stem}.csv")
    member.external_attr = 0o644 << 16
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(member, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _open_zip(content: bytes) -> zipfile.ZipFile | None:
    """The content as a zip, or None if it is no zip or a workbook. A damaged one is left to the workbooks' reader."""
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")) or not zipfile.is_zipfile(io.BytesIO(content)):
        return None
    archive = zipfile.ZipFile(io.BytesIO(content))
    return None if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else archive


def _from_zip(archive: zipfile.ZipFile, member: str | None) -> Unpacked:
    names = [name for name in archive.namelist() if not _CLUTTER.fullmatch(name)]
    if not names:
        raise ValueError("The zip is empty.")
    if member is None:
        tables = [name for name in names if not _PROSE.fullmatch(name)] or names
        if len(tables) > 1:
            raise ValueError(f"The zip holds several files: {listing(tables, width=200)}. Choose one with --member.")
    elif len(tables := [name for name in names if member in (name, PurePath(name).name)]) != 1:
        raise ValueError(f"--member {quote(member)} is not one of the zip's files: {listing(names, width=200)}.")
    with archive.open(tables[0]) as file:
        content = _from_stream(_bounded(file))
    notes = (f"Read {quote(tables[0])} from the zip.",) if member is None else ()
    return Unpacked(content, inner_suffix(tables[0]), notes, len(names) > 1)


def _from_stream(content: bytes) -> bytes:
    for magic, opener in _STREAMS.items():
        if re.match(magic, content):
            with opener(io.BytesIO(content)) as file:
                return _bounded(file)
    return content


def _bounded(file: IO[bytes] | io.BufferedIOBase) -> bytes:
    buffer = io.BytesIO()
    while chunk := file.read(2**20):
        buffer.write(chunk)
        if buffer.tell() > MAX_UNPACKED:
            raise ValueError(f"The file unpacks to more than {MAX_UNPACKED:,} bytes. Unpack it first, or split it.")
    return buffer.getvalue()
