"""The memory that the compiler has freed is given back to the system."""

import contextlib
import ctypes


def release() -> None:
    """Make glibc return the freed memory that it would keep for the compiler's threads. Elsewhere do nothing."""
    with contextlib.suppress(Exception):
        ctypes.CDLL(None).malloc_trim(0)
