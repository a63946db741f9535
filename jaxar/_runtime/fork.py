"""A forked process inherits JAX without its threads, and would wait on them for ever."""

import contextlib
import os
from pathlib import Path

_started = _inherited = False


def check() -> None:
    """Refuse to go on in a process that inherited JAX by a fork. Call this before any work with JAX."""
    global _started
    if _inherited:
        raise RuntimeError(
            "this process was forked from one that had used JAX, which cannot work after a fork. Start workers with "
            '"spawn", as in multiprocessing.get_context("spawn"), or pass all the series to one call, which uses '
            "every core"
        )
    _started = True


def _before() -> None:
    """Note before a fork whether others have started JAX, which shows only in the names of its threads."""
    global _started
    with contextlib.suppress(OSError):
        _started = _started or any(b"XLA" in name.read_bytes() for name in Path("/proc/self/task").glob("*/comm"))


def _in_child() -> None:
    global _inherited
    _inherited = _started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_child=_in_child)
