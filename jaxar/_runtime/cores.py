"""Work that NumPy does on a whole batch, cut into blocks that stay in the cache and shared among the host's cores.

A call of NumPy for each series costs microseconds, which add up while the device waits.
"""

import os
from collections.abc import Callable, Collection, Sequence
from typing import TypeVar

from jaxar._runtime.blas import single_threaded
from jaxar._runtime.threads import side_by_side

Item = TypeVar("Item")
Output = TypeVar("Output")

_VALUES_IN_A_BLOCK = 2**19
# Part of each block's work holds the interpreter's lock, which limits what more threads can add.
_MOST_THREADS = 8
# On smaller arrays, threads spend more time in handing over that lock than they gain.
_LEAST_FOR_THREADS = 1500
# The items in hand have at most this many values together, or there is only one, which bounds the memory.
_MOST_IN_HAND = 2**21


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


def packs(items: Collection[Item], size: Callable[[Item], int], most: int) -> list[list[Item]]:
    """Successive packs of the items, as few as keep each near `most` in size or below, and about equal."""
    sizes = [size(item) for item in items]
    total, before, found = max(sum(sizes), 1), 0, {}
    for item, own in zip(items, sizes, strict=True):
        found.setdefault(before * -(-total // most) // total, []).append(item)
        before += own
    return list(found.values())


def each(function: Callable[[Item], Output], items: Sequence[Item], values: int) -> list[Output]:
    """The function's result for each item, from all cores if the items have enough `values` in all to gain."""
    size = values // max(len(items), 1)
    if (
        size < _LEAST_FOR_THREADS
        or (threads := min(available(), _MOST_THREADS, len(items), _MOST_IN_HAND // size)) <= 1
    ):
        return [function(item) for item in items]

    def in_thread(item: Item) -> Output:
        with single_threaded():
            return function(item)

    return side_by_side(in_thread, items, threads)
