"""How time and memory grow: python benchmarks/scaling.py [length] [batch] [gap] [order] [shapes] [sparse]

Each row runs in a process of its own, so that it compiles afresh and has its own peak memory.
"""

import os
import resource
import subprocess
import sys
import time

import jax
import numpy as np
import peers
from workloads import WORKLOADS

import jaxar

SIZES = {
    "length": [10**3, 10**4, 10**5, 10**6],
    "batch": [1, 100, 10**4, 10**5],
    "gap": [10, 100, 10**3, 10**4],
    "order": [1, 6, 12, 24],
    "shapes": [50],
    "sparse": [1, 3],
}
A = WORKLOADS["A"]
SPAN = 5_000_000


def calls(axis: str, size: int) -> list[dict]:
    """The arguments of the fits that a row times."""
    rng = np.random.default_rng(0)
    if axis == "length":
        return [{"y": A._replace(length=size).series(1)[0]}]
    if axis == "batch":
        return [{"y": A.series(size)}]
    if axis == "gap":
        y = A._replace(length=size + 1000).complete(1)[0]
        y[500:-500] = np.nan
        return [{"y": y}]
    if axis == "order":
        return [{"y": A._replace(length=2000, missing=0.02).series(1)[0], "order": size}]
    if axis == "shapes":
        return [
            {"y": A._replace(length=rng.integers(100, 2000), missing=rng.uniform(0, 0.4)).series(1)[0]}
            for _ in range(size)
        ]
    times = np.sort(rng.choice(SPAN, 5000, replace=False))
    y = A._replace(phi=(0.9,), nu=None, length=SPAN).complete(1)[0, times]
    return [{"y": y, "order": size, "times": times, "family": "gaussian"}]


def measure(axis: str, size: int) -> None:
    arguments, compilations, times = calls(axis, size), [], []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compilations.append(seconds) if event.endswith("backend_compile_duration") else None
    )
    for _ in range(2):
        start = time.perf_counter()
        fits = [jaxar.fit(**options) for options in arguments]
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    iterations, converged = (np.mean([getattr(fit, name) for fit in fits]) for name in ("iterations", "converged"))
    cells = (
        f"{times[0]:.1f} s",
        f"{times[1]:.3f} s",
        f"{peak:,.0f} MiB",
        len(compilations),
        f"{iterations:.0f}",
        f"{converged:.0%}",
    )
    peers.row(axis, f"{size:,}", *cells)


if __name__ == "__main__":
    if sys.argv[-1].isdigit():
        measure(sys.argv[1], int(sys.argv[2]))
    else:
        print(peers.machine())
        peers.header(
            "varying", "size", "first call", "warm", "peak memory", "programs compiled", "iterations", "converged"
        )
        for axis in sys.argv[1:] or SIZES:
            for size in SIZES[axis]:
                command = [sys.executable, __file__, axis, str(size)]
                subprocess.run(command, check=True, env=os.environ | {"JAXAR_NO_CACHE": "1"})
