"""Writes that either finish or leave the disk as it was."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(destination: PathLike) -> None:
    given = Path(destination)
    if given.is_dir():
        raise IsADirectoryError(f"Cannot write to {given}: it is a folder. Name a file.")
    if given.exists() and not os.access(given, os.W_OK):
        raise PermissionError(f"Cannot write to {given}: it is read-only.")
    if not given.exists() and not Path(os.path.realpath(given)).parent.is_dir():
        raise FileNotFoundError(f"Cannot write to {given}: there is no folder {given.parent}.")


@contextmanager
def atomic_path(destination: PathLike) -> Iterator[Path]:
    """A temporary path with the same extension, which replaces `destination` if the block succeeds."""
    given = Path(destination)
    check_writable(given)
    if given.exists() and not given.is_file():
        # A pipe or a device must be written to, not replaced.
        yield given
        return
    target = Path(os.path.realpath(given))
    temporary = target.with_name(f".jaxar-{secrets.token_hex(6)}{given.suffix}")
    try:
        temporary.touch(exist_ok=False)
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.strerror is None:
            raise
        raise type(error)(f"Cannot write to {given}: {error.strerror}.") from error
    finally:
        temporary.unlink(missing_ok=True)


def protect_input(source: PathLike, destination: PathLike | None) -> None:
    """Refuse a destination that is the input under any name. The source "-" is standard input."""
    if destination is None or not (os.path.isfile(destination) or os.path.isdir(destination)):
        return
    try:
        read = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
    except (OSError, ValueError):
        return
    if os.path.samestat(read, os.stat(destination)):
        raise ValueError(f"{destination} is the input file. Name another, or pass --overwrite to replace it.")


def write_bytes(content: bytes, destination: PathLike | None) -> None:
    """Write to a file atomically, or to standard output."""
    if destination is None or destination == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        sys.stdout.buffer.flush()
    else:
        with atomic_path(destination) as path:
            path.write_bytes(content)
