"""Work that NumPy does on a whole batch, cut into blocks that stay in the cache and shared among the host's cores.

A call of NumPy for each series costs microseconds, which add up while the device waits.
"""

import os
from collections.abc import Callable
from typing import TypeVar

from jaxar._runtime.threads import side_by_side

Output = TypeVar("Output")

_VALUES_IN_A_BLOCK = 2**19
# Part of each block's work holds the interpreter's lock, which limits what more threads can add.
_MOST_THREADS = 8


def available() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def blocks(count: int, length: int) -> list[slice]:
    """Successive blocks of `count` series, each of which has up to `length` values."""
    size = max(_VALUES_IN_A_BLOCK // max(length, 1), 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def over_blocks(function: Callable[[slice], Output], count: int, length: int) -> list[Output]:
    """The function's result for each of the `blocks`, in their order."""
    if len(parts := blocks(count, length)) <= 1:
        return [function(part) for part in parts]
    return side_by_side(function, parts, min(available(), _MOST_THREADS, len(parts)))
