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


def single_threaded() -> contextlib.AbstractContextManager:
    """Limit BLAS to one thread, if this is the main thread.

    The limit is the whole process's, so callers in other threads would overlap, and leave it in place for good.
    """
    if threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@contextlib.contextmanager
def small_algebra() -> Iterator[None]:
    """Use one BLAS thread and no floating-point warnings, for work in NumPy whose failures show as NaN."""
    with np.errstate(all="ignore"), single_threaded():
        yield
