"""What each use of internals gains: python benchmarks/internals.py [CASE...]

Each variant does without one of them, in a process of its own with no cache. The processes make their first calls one
after another, and then take turns in a random order. A warm ratio is the median over the turns, against the usual way.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import peers
from workloads import WORKLOADS

import jaxar
from jaxar._engines.common import passes
from jaxar._runtime.internals import deferred, executables, marked, memory, options

USUAL = "usual"
DISABLED = "xla_disable_hlo_passes"


class Case(NamedTuple):
    prepare: Callable[[], Callable[[], Any]]
    """Makes the data, and returns the call to be timed."""
    variants: list[str]
    seconds: float
    """The warm turns last this long together."""
    cached: bool = False
    """Whether an earlier process has filled the cache."""


def fitting(name: str, count: int) -> Callable[[], Callable[[], Any]]:
    def prepare() -> Callable[[], Any]:
        y = WORKLOADS[name].series(count)
        return lambda: jaxar.fit(y if count > 1 else y[0], **WORKLOADS[name].options).model.phi

    return prepare


def differentiating() -> Callable[[], Any]:
    y, model = WORKLOADS["A"].series(1)[0], jaxar.AR(0.0, [0.5], jaxar.StudentT(1.0, 2.5))
    slopes = jax.jit(jax.grad(jaxar.log_likelihood))
    return lambda: slopes(model, y).phi


def without(name: str) -> None:
    """Leave out an option, or let a disabled pass run."""
    usual = options.chosen

    def chosen(*arguments: Any) -> dict[str, Any]:
        found = usual(*arguments)
        found[DISABLED] = ",".join(other for other in found.get(DISABLED, "").split(",") if other != name)
        return {option: value for option, value in found.items() if option != name}

    options.chosen = chosen


def serve(case: Case) -> None:
    """Make the call for each line of input, and print its wall time, CPU time, resident MiB and results."""
    warnings.simplefilter("ignore")
    call, pages = case.prepare(), Path("/proc/self/statm")
    print(flush=True)
    for _ in sys.stdin:
        wall, cpu = time.perf_counter(), time.process_time()
        results = np.ravel(call())
        costs = [time.perf_counter() - wall, time.process_time() - cpu]
        resident = int(pages.read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20 if pages.exists() else np.nan
        print(json.dumps([*costs, resident, *results.tolist()]), flush=True)


def turn(worker: subprocess.Popen) -> list[float]:
    print(file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def compare(name: str, case: Case, folder: str) -> None:
    environment = os.environ | {"JAXAR_NO_CACHE": str(int(not case.cached)), "XDG_CACHE_HOME": folder}
    # A lone series would earn a higher effort in the warm turns.
    environment["JAXAR_EFFORT"] = "least" if name in ("short", "cached") else ""
    start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment)
    command, variants = [sys.executable, sys.argv[0], "--serve", name], [USUAL, *case.variants]
    if case.cached:
        start([*command, USUAL]).communicate("\n")
    workers = [start([*command, variant]) for variant in variants]
    for worker in workers:
        worker.stdout.readline()
    first, turns, rng = np.array([turn(worker) for worker in workers]), [], np.random.default_rng(0)
    end = time.perf_counter() + case.seconds
    while time.perf_counter() < end or len(turns) < 3:
        order = rng.permutation(len(workers))
        turns.append(np.array([turn(workers[index])[:3] for index in order])[np.argsort(order)])
    warm = np.array(turns)
    ratios, apart = np.median(warm / warm[:, :1], 0), np.abs(first - first[0])[:, 3:].max(1)
    print(f"\n{name}: {len(warm)} turns, and the usual way takes {np.median(warm[:, 0, 0]) * 1e3:.1f} ms warm")
    peers.header("variant", "first call", "its CPU time", "warm ratio", "in CPU time", "memory", "largest difference")
    for index, variant in enumerate(variants):
        times = *(f"{cost:.2f} s" for cost in first[index, :2]), *(f"{ratio:.2f}" for ratio in ratios[index, :2])
        peers.row(variant, *times, f"{warm[-1, index, 2]:.0f} MiB", f"{apart[index]:.0e}")
        workers[index].communicate()


def main(cases: dict[str, Case], variants: dict[str, Callable[[], None]]) -> None:
    if sys.argv[1:2] == ["--serve"]:
        if sys.argv[3] != USUAL:
            variants[sys.argv[3]]()
        return serve(cases[sys.argv[2]])
    print(peers.machine())
    for name in sys.argv[1:] or cases:
        with tempfile.TemporaryDirectory() as folder:
            compare(name, cases[name], folder)


def plain_gradient() -> None:
    marked._with_gradient = passes.taking("serial")(passes.with_gradient)


SHORT = ["xla_backend_optimization_level", "xla_cpu_use_fusion_emitters"]
BATCH = ["cse_barrier_expander", "tree_reduction_rewriter"]
VARIANTS = {name: partial(without, name) for name in SHORT + BATCH} | {
    "marked loops": lambda: setattr(marked, "loops", lambda: None),
    "marked gradient": plain_gradient,
    "series last": lambda: setattr(marked, "_side_by_side", lambda function: function),
    "deferred passes": lambda: setattr(deferred, "primitive", lambda: None),
    "malloc_trim": lambda: setattr(memory, "release", lambda: None),
    "executables": lambda: setattr(executables, "from_bytes", lambda *_: None),
}
CASES = {
    "A": Case(fitting("A", 1000), [*BATCH, "marked loops", "malloc_trim"], 30),
    "B": Case(fitting("B", 250), [*BATCH, "marked loops"], 35),
    "C": Case(fitting("C", 100), [*BATCH, "marked loops"], 45),
    "D": Case(fitting("D", 1000), [*BATCH, "marked gradient", "series last"], 30),
    "short": Case(fitting("A", 1), [*SHORT, "malloc_trim"], 3),
    "gradient": Case(differentiating, ["deferred passes"], 3),
    "cached": Case(fitting("A", 1), ["executables"], 1, cached=True),
}

if __name__ == "__main__":
    main(CASES, VARIANTS)
