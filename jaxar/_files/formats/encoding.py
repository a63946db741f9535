"""Bytes to text, in a way that can be undone exactly."""

import codecs
from typing import NamedTuple

from charset_normalizer import from_bytes

# A table has too few words to tell code pages apart, so the candidates are ranked. These all agree on digits and
# have one byte for each character: the wrong one garbles only names, and writing back undoes even that.
_RANKS = {"utf_8": 0, "cp1252": 1, "latin_1": 2, "cp1251": 3, "cp866": 3}
_RANKS |= dict.fromkeys(["utf_16", "utf_16_le", "utf_16_be", "utf_32"], 4)
_MARK = "\ufeff"


class Decoded(NamedTuple):
    """Text, with the codec and the byte-order mark that turn it back into the file."""

    text: str
    codec: str
    mark: bytes = b""
    notes: tuple[str, ...] = ()


def decode(content: bytes, encoding: str | None) -> Decoded:
    """Read bytes as text. The user's `encoding` overrules the guess, though not a byte-order mark."""
    # The default threshold is for prose, beside which digits and separators are a mess.
    matches = from_bytes(content, steps=1, threshold=3, cp_isolation=list(_RANKS), preemptive_behaviour=False)
    guess = min((name for match in matches for name in match.could_be_from_charset), key=_RANKS.__getitem__, default="")
    if not (name := guess if encoding is None or any(match.bom for match in matches) else encoding):
        raise ValueError("The file is not text, xlsx, Parquet or npy. Save it as one of those, or pass --encoding.")
    try:
        codec = codecs.lookup(name).name.removesuffix("-sig")
        if codec in ("utf-16", "utf-32"):
            # Python would write these in the machine's byte order, and not in the file's.
            codec += "-be" if content.startswith(_MARK.encode(f"{codec}-be")) else "-le"
        text = content.decode(codec)
    except LookupError:
        raise ValueError(f"--encoding {encoding} is unknown. Try utf-8, cp1252 or shift_jis.") from None
    except UnicodeDecodeError as error:
        row = content[: error.start].decode(name, "replace").count("\n") + 1
        raise ValueError(f"Row {row} is not valid {name}. Name the right one with --encoding.") from None
    note = f"The file is not UTF-8, so it was read as {codec}. If names look wrong, pass --encoding."
    notes = () if encoding or codec.startswith("utf") else (note,)
    return Decoded(text.removeprefix(_MARK), codec, _MARK.encode(codec) if text.startswith(_MARK) else b"", notes)
