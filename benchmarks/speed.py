"""Time jaxar's defaults beside each installed peer: python benchmarks/speed.py [A] [B] [C] [D] [command] [floor]"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers
from workloads import WORKLOADS

import jaxar
from jaxar._models.noise import Noise

BATCH = 1000
# For each workload: the peer, its name, and how many of the series it has time for.
PEERS = {
    "A": [("saem", "imputeFin SAEM", 10), ("shortcut", "imputeFin shortcut", BATCH)],
    "B": [("saem", "imputeFin SAEM", 4)],
    "C": [("censreg", "ARCensReg", 2)],
    "D": [("arima", "R arima", 300), ("statsmodels", "statsmodels ARIMA", 40)],
}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return float(np.median([once() for _ in range(repeats)]))


def batch(name: str) -> None:
    workload = WORKLOADS[name]
    y = workload.series(BATCH)
    first = seconds(lambda: jaxar.fit(y, **workload.options))
    warm = seconds(lambda: jaxar.fit(y, **workload.options), 3) / BATCH
    phi = jaxar.fit(y, **workload.options).model.phi
    ours = name, f"{first:.1f} s", f"{warm * 1e3:.2f} ms"
    for peer, title, count in PEERS[name]:
        if not peers.installed(peer):
            peers.row(*ours, f"{title} (not installed)", "", "", BATCH, f"{workload.error(phi):.3g}", "")
            continue
        theirs = peers.run(peer, y[:count], len(workload.phi))
        errors = (f"{workload.error(estimates):.3g}" for estimates in (phi[:count], theirs.results))
        peers.row(*ours, title, f"{theirs.seconds * 1e3:,.1f} ms", f"{theirs.seconds / warm:,.0f}", count, *errors)


def command() -> None:
    """One series of A, from the start of the process to its end."""
    workload = WORKLOADS["A"]
    y = workload.series(1)

    def estimate(phi: float) -> tuple[str, str]:
        return f"{phi:.3f}", f"{phi - workload.phi[0]:+.3f}"

    peers.header("one series of A, whole process", "time", "phi", "its error")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "a.csv")
        np.savetxt(path, np.c_[np.arange(y.size), y[0]], delimiter=",", header="t,y", comments="")
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}
        for title in ("`jaxar fit`, first run", "`jaxar fit`, second run"):
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-m", "jaxar", "fit", path],
                env=environment,
                check=True,
                capture_output=True,
                text=True,
            )
            phi = next(line.split()[1] for line in done.stdout.splitlines() if line.startswith("phi"))
            peers.row(title, f"{time.perf_counter() - start:.1f} s", *estimate(float(phi)))
    if peers.installed("saem"):
        theirs = peers.run("saem", y, 1)
        peers.row("imputeFin SAEM", f"{theirs.process_seconds:.1f} s", *estimate(theirs.results[0, 0]))


def floor() -> None:
    """The time to draw as many random numbers as a fit of A does, and to pass over its data as often."""
    y = WORKLOADS["A"].series(BATCH)
    iterations = round(float(jaxar.fit(y).iterations.mean()))
    rows, chains = jaxar.layout_of(y, 1).rows, 8

    @jax.jit
    def least(y: jax.Array) -> jax.Array:
        noise = Noise.of(jax.random.key(0), jnp.arange(len(y) * rows * chains))

        def iteration(number: int, total: jax.Array) -> jax.Array:
            a, b, c = noise.fold(number).split(3)
            return total + (a.normal() + b.normal() + c.uniform()).sum() + jnp.nansum(jnp.square(y - total * 1e-30))

        return jax.lax.fori_loop(0, iterations, iteration, jnp.zeros((), y.dtype))

    with jax.enable_x64(True):
        least(y).block_until_ready()
        bound = seconds(lambda: least(y).block_until_ready(), 3)
    actual = seconds(lambda: jaxar.fit(y), 3)
    peers.header("workload A", "iterations", "fit", "floor", "ratio")
    peers.row(
        "per series",
        iterations,
        f"{actual / BATCH * 1e3:.2f} ms",
        f"{bound / BATCH * 1e3:.3f} ms",
        f"{actual / bound:.0f}",
    )


if __name__ == "__main__":
    wanted = sys.argv[1:] or [*WORKLOADS, "command", "floor"]
    print(peers.machine())
    peers.header(
        "workload",
        "first call",
        "warm, per series",
        "peer",
        "peer, per series",
        "speed-up",
        "series compared",
        "MSE of phi",
        "peer's MSE",
    )
    for name in wanted:
        batch(name) if name in WORKLOADS else {"command": command, "floor": floor}[name]()
