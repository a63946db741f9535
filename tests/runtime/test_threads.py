"""An interrupt returns to the user while XLA is still compiling."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from jaxar._runtime import threads

# A compile that never ends, and that says when it has begun. A process that waited for it would never end either.
STUCK = """
import os, signal, sys, threading, jax, numpy as np, jaxar
from jaxar._runtime import programs
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck(*_):
    os.write(1, b"compiling\\n")
    threading.Event().wait()
def stick():
    programs._compile = stuck
def trace(_):
    try:
        os.write(1, b"compiling\\n")
        while True:
            jax.jit(lambda x: x + 1).lower(1.0)
    finally:
        os.write(1, b"stopped\\n")
y = np.sin(np.arange(2000.0) ** 2).reshape(40, 50)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows sends no SIGINT to a child")
@pytest.mark.parametrize(
    ("script", "status"),
    [
        ("stick(); jaxar.fit(y, family='gaussian', method='ratio')", -signal.SIGINT),
        ("fit = jaxar.fit(y[0], family='gaussian'); stick(); print(fit)", -signal.SIGINT),
        ("from jaxar._runtime.threads import side_by_side; side_by_side(trace, [0], 1)", -signal.SIGINT),
        ("stick(); sys.argv[1:] = 'fit', 'y.csv', '--family', 'gaussian'; import jaxar.__main__", 130),
    ],
    ids=["in a batch's threads", "in a summary's threads", "while threads trace", "in the command"],
)
def test_an_interrupt_does_not_wait_for_the_compiler(tmp_path, script, status):
    np.savetxt(tmp_path / "y.csv", np.c_[range(50), np.sin(np.arange(50.0) ** 2)], "%g", ",", header="t,y", comments="")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": os.environ | {"JAXAR_NO_CACHE": "1"}}
    with subprocess.Popen([sys.executable, "-c", STUCK + script], cwd=tmp_path, text=True, **options) as process:
        try:
            assert process.stdout.readline() == "compiling\n", process.stderr.read()
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == status
            assert ("stopped" in process.stdout.read()) == ("trace" in script)
        finally:
            process.kill()


def test_items_are_taken_while_later_ones_are_made_and_keep_their_order():
    taken = threading.Event()

    def items():
        yield 0
        assert taken.wait(120)
        yield from range(1, 50)

    assert threads.side_by_side(lambda item: taken.set() or item**2, items(), 3) == [item**2 for item in range(50)]


def test_an_error_stops_the_rest():
    begun, told = [], threading.Event()

    def divide(item):
        begun.append(item)
        return 1 / item if item == 0 else told.wait(120)

    with pytest.raises(ZeroDivisionError):
        threads.side_by_side(divide, range(50), 2, told.set)
    assert {*begun} <= {0, 1}
