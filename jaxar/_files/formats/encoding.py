"""Bytes to text, in a way that can be undone exactly."""

import codecs
import re
from contextlib import suppress
from typing import NamedTuple

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")


class Decoded(NamedTuple):
    """Text, with the codec and the byte-order mark that turn it back into the file."""

    text: str
    codec: str
    mark: bytes = b""
    notes: tuple[str, ...] = ()


def decode(content: bytes, encoding: str | None) -> Decoded:
    """A byte-order mark decides, then the user, then the look of the bytes."""
    for codec in _MARKED:
        if content.startswith(mark := "\ufeff".encode(codec)):
            return Decoded(_strictly(content[len(mark) :], codec), codec, mark)
    if encoding is not None:
        try:
            codec = codecs.lookup(encoding).name.removesuffix("-sig")
            return Decoded(_strictly(content, codec), codec)
        except LookupError:
            raise ValueError(f"--encoding {encoding} is unknown. Try utf-8, cp1252 or shift_jis.") from None
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        codec = "utf-16-le" if odd > even else "utf-16-be"
        return Decoded(_strictly(content, codec), codec)
    if head.rstrip(b"\0").count(0) > 2 and re.search(b"[\x01-\x08]", head):
        raise ValueError("The file is not text, xlsx, Parquet or npy. Save it as one of those.")
    with suppress(UnicodeDecodeError):
        return Decoded(content.decode(), "utf-8")
    # Code pages agree on digits, so a wrong guess garbles only names, and writing back undoes even that.
    note = "The file is not UTF-8, so it was read as Western European. If names look wrong, pass --encoding."
    try:
        return Decoded(content.decode("cp1252"), "cp1252", notes=(note,))
    except UnicodeDecodeError:
        return Decoded(content.decode("latin-1"), "latin-1", notes=(note,))


def _strictly(content: bytes, codec: str) -> str:
    try:
        return content.decode(codec)
    except UnicodeDecodeError as error:
        row = content[: error.start].decode(codec, "replace").count("\n") + 1
        raise ValueError(
            f"Row {row} is not valid {codec}. Name the right one with --encoding, or save the file again."
        ) from None
