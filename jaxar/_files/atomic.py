"""Writes that either finish or leave the disk as it was."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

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
def naming(destination: PathLike | None, *kinds: type[Exception]) -> Iterator[None]:
    """Put the destination's name on errors of the system, and on those of these `kinds`, which become ValueError."""
    try:
        yield
    except kinds as error:
        raise ValueError(f"Cannot write to {destination or 'standard output'}: {error}") from error
    except OSError as error:
        if error.strerror is None:
            raise
        raise type(error)(f"Cannot write to {destination}: {error.strerror}.") from error


@contextmanager
def atomic_path(destination: PathLike, folder: bool = False) -> Iterator[Path]:
    """A temporary path for a file or a `folder`, which replaces `destination` if the block succeeds."""
    given, target = Path(destination), Path(os.path.realpath(destination))
    if not folder:
        check_writable(given)
    if given.exists() and not (folder or given.is_file()):
        # A pipe or a device must be written to, not replaced.
        yield given
        return
    with naming(given), _scratch(target.parent) as scratch:
        temporary, old = scratch / f"part{given.suffix}", target.with_name(f"{scratch.name}.old")
        temporary.mkdir() if folder else temporary.touch()
        if target.exists():
            shutil.copymode(target, temporary)
        yield temporary
        if not folder:
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        try:
            if target.is_dir():
                target.rename(old)
            temporary.replace(target)
        finally:
            if old.exists():
                old.rename(scratch / "part-old" if target.exists() else target)


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    """A hidden folder, locked while it is in use. Any such folder that a killed process left unlocked is removed."""
    for left in parent.glob(".jaxar-*/part*"):
        with suppress(OSError):
            with left.with_name("lock").open("ab") as file:
                _lock(file)
            os.unlink(file.name)
            shutil.rmtree(left.parent)
    scratch = TemporaryDirectory(prefix=".jaxar-", dir=parent, ignore_cleanup_errors=True)
    with scratch as folder, Path(folder, "lock").open("ab") as file:
        with suppress(OSError):
            _lock(file)
        yield Path(folder)


def _lock(file: BinaryIO) -> None:
    """Lock a file without waiting. Windows needs no lock, since it removes no file that is open."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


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
