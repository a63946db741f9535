"""How long a new process takes to answer: python benchmarks/first_answer.py [--beside PYTHON] [STUDY]...

The studies are kinds, command, effort and loop. PYTHON is the interpreter of an environment with another release.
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

IMPORTS = "import jax, numpy as np, pandas, scipy.stats\n"
SETTING = """
import jaxar
generator = np.random.default_rng(0)
first, second = np.exp(generator.standard_t(4, (2, 200)).cumsum(1) / 10)
first[generator.random(200) < 0.1] = second[50:60] = np.nan
floored, key = jaxar.Censored.floor(first, np.nanquantile(first, 0.2)), jax.random.key(0)
def report(fit):
    print(fit, fit.impute(), fit.interval(0.95), fit.forecast(10).to_frame())
def slopes(function, at):
    print(jax.jit(jax.grad(function))(at))
"""
KINDS = {
    "a t AR(1)": "report(jaxar.fit(first))",
    "lags 1 and 7, a trend and a season": "report(jaxar.fit(first, lags=[1, 7], trend=1, seasons={7: 1}))",
    "a fifth censored": "report(jaxar.fit(floored))",
    "`fill` of that series": "jaxar.fill(floored)",
    "a t AR(1) with volatility": "report(jaxar.fit(first, volatility=True))",
    "a t AR(1) with t noise": "report(jaxar.fit(first, noise='t'))",
    "with both": "report(jaxar.fit(first, volatility=True, noise='t'))",
    "a t VAR(1) of two series": "report(jaxar.fit_var(np.stack([first, second])))",
    "`select` up to order 10": "report(jaxar.select(first).fit)",
    "a sweep of 200 fits": "jaxar.sweep({'replications': 200, 'lengths': [200], 'estimators': {'order': 2}, "
    "'models': {'family': 't', 'phi': [0.5, 0.2], 'sigma2': 1, 'nu': 3}, 'gaps': {'kind': 'random', 'fraction': 0.2}})",
    "the gradient of a likelihood": "slopes(lambda model: jaxar.log_likelihood(model, first, key=key), "
    "jaxar.AR(0.0, [0.9], jaxar.StudentT(0.01, 4.0)))",
    "the gradient of an estimate": "slopes(lambda y: jaxar.saem.run(key, y).model.phi[0], first)",
}
LOOP = """
import sys, time, numpy as np, jaxar
sys.path.append({folder!r})
from workloads import WORKLOADS
y, times = WORKLOADS["A"].series({count}), []
while sum(times[1:]) < 30:
    start = time.perf_counter()
    jaxar.fit(y)
    times.append(time.perf_counter() - start)
print(*(f"{{np.median(part) * 1e3:,.0f}} ms" for part in (times[1:6], times[-20:])), sep=", then ")
"""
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


def kinds(beside: str | None) -> None:
    """Each kind of call. The machine's speed drifts, so the imports alone are timed before and after each."""
    peers.header("call", "empty cache", "in imports", "warm cache", "in imports", "the other, over empty")
    for title, call in KINDS.items():
        with tempfile.TemporaryDirectory() as folder:
            scripts = [IMPORTS, *[IMPORTS + SETTING + call] * 2, IMPORTS]
            before, cold, warm, after = (process(folder, sys.executable, "-c", script)[0] for script in scripts)
            other = process(folder, beside, "-c", scripts[1])[0] if beside else np.nan
        cells = (cell for wait in (cold, warm) for cell in (f"{wait:.0f} s", f"{2 * wait / (before + after):.1f}"))
        peers.row(title, *cells, f"{other / cold:.1f}")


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


def loop(_: str | None) -> None:
    """The same small fit again and again: its first warm calls, and its last ones after half a minute."""
    peers.header("series of A", "a call")
    for count in (1, 16):
        with tempfile.TemporaryDirectory() as folder:
            script = LOOP.format(folder=str(Path(__file__).resolve().parent), count=count)
            peers.row(str(count), process(folder, sys.executable, "-c", script)[1])


if __name__ == "__main__":
    studies, parser = {study.__name__: study for study in (kinds, command, effort, loop)}, argparse.ArgumentParser()
    parser.add_argument("--beside")
    parser.add_argument("studies", nargs="*")
    arguments = parser.parse_args()
    print(peers.machine())
    for name in arguments.studies or studies:
        studies[name](arguments.beside)
