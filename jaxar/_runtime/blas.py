"""One thread for each call of BLAS or LAPACK.

Our matrices are small and many. NumPy and SciPy each bring a pool of threads that spin between calls, and those pools
take the cores from each other and from our own threads.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

import numpy as np
from threadpoolctl import ThreadpoolController


@functools.lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """The loaded BLAS libraries, kept since finding them takes milliseconds and only an import adds one."""
    return ThreadpoolController()


def _limit() -> contextlib.AbstractContextManager:
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


def _keep(begun: threading.Event, ended: threading.Event) -> None:
    try:
        with _limit():
            begun.set()
            ended.wait()
    finally:
        begun.set()


class _SharedLimit:
    """A limit that lasts from the first caller's arrival to the last one's leaving.

    Most builds of BLAS have one limit for the process, which only the thread that set it may lift. So a thread is kept
    for that alone.
    """

    def __init__(self) -> None:
        self.lock, self.callers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.callers:
                begun, self.ended = threading.Event(), threading.Event()
                self.keeper = threading.Thread(target=_keep, args=(begun, self.ended), daemon=True)
                try:
                    self.keeper.start()
                    begun.wait()
                except BaseException:
                    self.ended.set()
                    raise
            self.callers += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.ended.set()
                self.keeper.join()


_shared = _SharedLimit()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Limit BLAS to one thread, from any thread, whether its limit is the process's or each thread's own."""
    with _shared, _limit():
        yield


@contextlib.contextmanager
def small_algebra() -> Iterator[None]:
    """Use one BLAS thread and no floating-point warnings, for work in NumPy whose failures show as NaN."""
    with np.errstate(all="ignore"), single_threaded():
        yield
