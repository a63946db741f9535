"""How long a new process takes to answer: python benchmarks/first_answer.py [--beside PYTHON] [STUDY]...

The studies are examples, command and effort. PYTHON is the interpreter of an environment with another release.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import peers
from workloads import WORKLOADS

EXAMPLE = """
import numpy as np
import jaxar
y = np.random.default_rng(0).standard_t(3, 300).cumsum()
y[100:110] = np.nan
fit = jaxar.{}
print(fit)
filled, (lower, upper) = fit.impute(), fit.interval(0.95)
forecast = fit.forecast(10).to_frame()
"""
CALLS = ["fit(y)", "fit(y, family='gaussian')", "fit(y, family='t-mixture')", "fit(y, 5)", "select(y).fit"]
AT_EFFORT = """
import os, sys, time, jaxar
sys.path.append({folder!r})
from workloads import WORKLOADS
os.environ["JAXAR_EFFORT"] = {effort!r}
y, fit, times = WORKLOADS["A"].series({count}), jaxar.fit, []
for _ in range(6):
    start = time.perf_counter()
    fit(y)
    times.append(time.perf_counter() - start)
print(f"{{times[0]:.1f}} s, then {{min(times) * 1e3:,.0f}} ms")
"""


def process(folder: str, *command: str) -> tuple[float, str]:
    """The seconds and output of a process whose cache is in `folder`."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "XLA"))}
    start = time.perf_counter()
    output = subprocess.check_output(command, env=environment | {"XDG_CACHE_HOME": folder}, cwd=folder, text=True)
    return time.perf_counter() - start, output.strip()


def examples(beside: str | None) -> None:
    """The README's example, with each way to fit."""
    peers.header("call", "empty cache", "warm cache", "importing alone", "warm over that", "the other", "over empty")
    for call in CALLS:
        with tempfile.TemporaryDirectory() as folder:
            imports = ["import jax, pandas, jaxar; jaxar.fit"] * 3
            scripts = [EXAMPLE.format(call)] * 4
            cold, *times = (process(folder, sys.executable, "-c", script)[0] for script in scripts + imports)
            warm, least = np.median(times[:3]), np.median(times[3:])
            other = process(folder, beside, "-c", scripts[0])[0] if beside else np.nan
        ours = (f"{seconds:.1f} s" for seconds in (cold, warm, least))
        peers.row(f"`{call}`", *ours, f"{warm / least:.1f}", f"{other:.1f} s", f"{other / cold:.1f}")


def command(beside: str | None) -> None:
    """`jaxar fit` on one series of A. The processes take five turns."""
    y, runs = WORKLOADS["A"].series(1), {}
    for _ in range(5):
        for title, python in {"jaxar": sys.executable, **({"the other": beside} if beside else {})}.items():
            with tempfile.TemporaryDirectory() as folder:
                np.savetxt(Path(folder, "y.csv"), np.c_[range(y.size), y[0]], delimiter=",", header="t,y", comments="")
                for cache in ("empty", "warm"):
                    seconds, _ = process(folder, python, "-m", "jaxar", "fit", "y.csv")
                    runs.setdefault(f"{title}, {cache} cache", []).append(seconds)
        if peers.installed("saem"):
            runs.setdefault("imputeFin's SAEM", []).append(peers.run("saem", y, 1).process_seconds)
    peers.header("whole process", "median", "range")
    for title, times in runs.items():
        peers.row(title, f"{np.median(times):.1f} s", f"{min(times):.1f} to {max(times):.1f} s")


def effort(_: str | None) -> None:
    """The first call and a warm one, with the compiler's effort forced."""
    peers.header("series of A", "least", "some", "full")
    for count in (1, 16, 1000):
        cells = []
        for level in ("least", "some", "full"):
            script = AT_EFFORT.format(folder=str(Path(__file__).resolve().parent), effort=level, count=count)
            with tempfile.TemporaryDirectory() as folder:
                cells.append(process(folder, sys.executable, "-c", script)[1])
        peers.row(f"{count:,}", *cells)


if __name__ == "__main__":
    studies, parser = {study.__name__: study for study in (examples, command, effort)}, argparse.ArgumentParser()
    parser.add_argument("--beside")
    parser.add_argument("studies", nargs="*")
    arguments = parser.parse_args()
    print(peers.machine())
    for name in arguments.studies or studies:
        studies[name](arguments.beside)
