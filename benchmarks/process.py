"""Where `jaxar fit` spends its time on one series of A, in a first and a second run: python benchmarks/process.py

Nothing slow is imported at the top, since importing is one of the things measured.
"""

import contextlib
import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter
from typing import Any


def phases(path: str) -> list[float]:
    """Run the command in this process."""
    start = perf_counter()
    # The command puts off collecting garbage too.
    gc.disable()
    import jax

    import jaxar._cli.commands.fit  # noqa: F401
    from jaxar._cli.main import run
    from jaxar._runtime.programs import Program

    gc.enable()
    imported, tracing, compiling, begin = perf_counter(), [], [], Program._begin

    def timed(*arguments: Any) -> Any:
        before = perf_counter()
        prepared = begin(*arguments)
        tracing.append(perf_counter() - before)
        return prepared

    Program._begin = timed
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if event.endswith("backend_compile_duration") else None
    )
    sys.argv = ["jaxar", "fit", path]
    with open(os.devnull, "w") as nowhere, contextlib.redirect_stdout(nowhere):
        if run():
            raise SystemExit("the command failed")
    return [imported - start, sum(tracing), perf_counter() - imported - sum(tracing), sum(compiling)]


def report() -> None:
    import numpy as np
    import peers
    from workloads import WORKLOADS

    def twice() -> list[list[float]]:
        with tempfile.TemporaryDirectory() as folder:
            path, environment = peers.command_files(WORKLOADS["A"].series(1)[0], Path(folder))
            outputs = [subprocess.check_output([sys.executable, __file__, path], env=environment) for _ in range(2)]
        return [[float(word) for word in output.split()] for output in outputs]

    print(peers.machine())
    peers.header("run", "importing", "tracing", "the rest", "compiling, beside those two")
    for title, medians in zip(("first", "second"), np.median([twice() for _ in range(3)], axis=0), strict=True):
        peers.row(title, *(f"{seconds:.1f} s" for seconds in medians))


if __name__ == "__main__":
    if sys.argv[1:]:
        print(*phases(sys.argv[1]))
    else:
        report()
