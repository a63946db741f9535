"""One thread for each call of BLAS or LAPACK.

Our matrices are small and many. NumPy and SciPy each bring a pool of threads that spin between calls, and those pools
take the cores from each other and from our own threads.
"""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_lock, _restoring, _callers = threading.Lock(), contextlib.ExitStack(), 0


@functools.lru_cache(1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import adds one."""
    return ThreadpoolController()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The limit is the whole process's, so the first caller sets it and the last one lifts it."""
    global _callers
    with _lock:
        if not _callers:
            _restoring.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _restoring.close()
