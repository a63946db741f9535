"""Compiled programs are kept on disk. Whatever goes wrong here costs time, and nothing else.

Whoever can write an entry can run code as its reader, so a folder that others can write to is not used.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import tempfile
from pathlib import Path

import jax
import jaxlib.version

from jaxar._version import __version__

MOST_BYTES = 2**29
_SUFFIX = ".program"
_DIGEST = hashlib.sha256().digest_size


def _folder() -> Path | None:
    if os.environ.get("JAXAR_NO_CACHE", "0") not in ("", "0"):
        return None
    with contextlib.suppress(OSError, RuntimeError):
        # JAX's own folder may be a bucket's address.
        shared = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
        usual = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        base = (shared if "://" not in shared else "") or usual
        folder = Path(base or Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache"), "jaxar")
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            return folder
    return None


@functools.cache
def _build() -> str:
    """Describe all that decides a program's code, apart from the call itself."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stamps = [(str(path), path.stat().st_mtime_ns) for path in sources]
    processor = platform.node()
    # Machines that share a home may differ in their instructions.
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    # Some installers give every file the same time, so the stamps alone cannot tell releases apart.
    versions = __version__, jax.__version__, jaxlib.version.__version__, sys.version
    return repr([*versions, processor, os.environ.get("XLA_FLAGS"), stamps])


def entry(call: str) -> Path | None:
    """Return the path at which the program for this call is kept, or None if there is no cache."""
    folder = _folder()
    return folder and folder / (hashlib.sha256((_build() + call).encode(errors="replace")).hexdigest() + _SUFFIX)


def read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return stored[_DIGEST:] if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST] else None


def write(path: Path, content: bytes) -> None:
    """Write an entry. It appears whole or not at all, and those unused for longest make room for it."""
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, suffix=_SUFFIX, delete=False) as file:
            file.write(hashlib.sha256(content).digest() + content)
        os.replace(file.name, path)
    with contextlib.suppress(OSError):
        entries, total = [(other.stat(), other) for other in path.parent.glob("*" + _SUFFIX)], 0
        for status, other in sorted(entries, key=lambda entry: -entry[0].st_mtime_ns):
            if (total := total + status.st_size) > MOST_BYTES:
                other.unlink(missing_ok=True)
