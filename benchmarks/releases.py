"""Warm batches beside other releases: python benchmarks/releases.py PYTHON...

Each PYTHON is the interpreter of an environment with a release. They fit 1,000 series of each workload in turn.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import peers
from workloads import WORKLOADS

TURNS = 5
WORKER = """
import sys, time, warnings, jaxar
from workloads import WORKLOADS
warnings.simplefilter("ignore")
workload = WORKLOADS[sys.argv[1]]
y = workload.series(1000)
for _ in sys.stdin:
    start = time.perf_counter()
    phi = jaxar.fit(y, **workload.options).model.phi
    print(time.perf_counter() - start, workload.error(phi), flush=True)
"""


def turn(worker: subprocess.Popen) -> list[float]:
    print(file=worker.stdin, flush=True)
    return [float(word) for word in worker.stdout.readline().split()]


if __name__ == "__main__":
    pythons, pipes = [sys.executable, *sys.argv[1:]], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    print(peers.machine())
    peers.header("workload", "release", "warm, per series", "over ours", "MSE of phi")
    for name in WORKLOADS:
        workers = [
            subprocess.Popen([python, "-c", WORKER, name], cwd=Path(__file__).parent, text=True, **pipes)
            for python in pythons
        ]
        medians = np.median([[turn(worker) for worker in workers] for _ in range(1 + TURNS)][1:], axis=0)
        for number, (seconds, error) in enumerate(medians):
            peers.row(name, number or "ours", f"{seconds:.3f} ms", f"{seconds / medians[0, 0]:.2f}", f"{error:.3g}")
            workers[number].communicate()
