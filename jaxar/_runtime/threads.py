"""Threads that an interrupt does not wait for.

XLA cannot be stopped while it compiles. So it compiles in a thread of its own, and whoever is interrupted while waiting
leaves that thread to finish alone. A `ThreadPoolExecutor` would wait for it, both on the way out and at exit.
"""

import atexit
import contextvars
import ctypes
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from queue import SimpleQueue
from typing import Any, TypeVar

Item = TypeVar("Item")
Output = TypeVar("Output")

_SECONDS_TO_STOP = 0.5

_running: set[threading.Thread] = set()


def in_background(function: Callable[..., Output], *arguments: Any) -> Future[Output]:
    """Start a call in a new thread, which sees the caller's context variables."""
    future: Future[Output] = Future()

    def call() -> None:
        try:
            future.set_result(function(*arguments))
        except BaseException as error:
            future.set_exception(error)
        finally:
            _running.discard(thread)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(call,), daemon=True)
    _running.add(thread)
    thread.start()
    return future


def awaited(future: Future[Output]) -> Output:
    """Return the future's result. An interrupt that came just before one endless wait began would never end it."""
    while not future.done():
        wait([future], _SECONDS_TO_STOP)
    return future.result()


def side_by_side(
    function: Callable[[Item], Output], items: Iterable[Item], count: int, on_failure: Callable[[], None] = lambda: None
) -> list[Output]:
    """Return the function's result for each item, from `count` threads that take each item as soon as it is made.

    After an error or an interrupt no further item is begun, and `on_failure` can tell those in hand to stop.
    """
    waiting, results, failed = SimpleQueue(), {}, threading.Event()

    def fail() -> None:
        failed.set()
        on_failure()

    def work() -> None:
        try:
            while (entry := waiting.get()) is not None and not failed.is_set():
                results[entry[0]] = function(entry[1])
        except BaseException:
            fail()
            raise

    workers = [in_background(work) for _ in range(count)]
    try:
        try:
            for entry in enumerate(items):
                if failed.is_set():
                    break
                waiting.put(entry)
        finally:
            for _ in workers:
                waiting.put(None)
        while wait(workers, _SECONDS_TO_STOP).not_done:
            continue
    except BaseException:
        fail()
        raise
    for worker in workers:
        worker.result()
    return [results[place] for place in range(len(results))]


@atexit.register
def finish() -> None:
    """Wait for every thread, since XLA may crash if the process unloads it while it works.

    A process that ends on an interrupt kills itself with that signal, and so unloads nothing. It passes the interrupt
    on and waits only briefly, since a thread that is still tracing would abort Python as it shuts down.
    """
    if hasattr(sys, "ps1") or not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        while alive := [thread for thread in _running.copy() if thread.is_alive()]:
            alive[0].join()
    deadline = time.monotonic() + _SECONDS_TO_STOP
    for thread in _running.copy():
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit))
    for thread in _running.copy():
        thread.join(max(deadline - time.monotonic(), 0))
