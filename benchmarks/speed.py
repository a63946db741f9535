"""Time jaxar's defaults beside each installed peer.

python benchmarks/speed.py [A] [B] [C] [D] [command] [floor] [profile]
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import peers
from workloads import WORKLOADS

import jaxar
from jaxar._estimators.saem import step_at
from jaxar._estimators.solver import ROUND
from jaxar._models.noise import Noise
from jaxar._runtime.buckets import buckets
from jaxar._runtime.programs import Program
from jaxar._runtime.solving import round_size
from jaxar._runtime.workers import Workers

BATCH = 1000
CHAINS = 8
TURNS = 5
# For each workload: the peer, its name, and how many of the series it has time for.
PEERS = {
    "A": [("saem", "imputeFin SAEM", 10), ("shortcut", "imputeFin shortcut", BATCH)],
    "B": [("saem", "imputeFin SAEM", 5)],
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
    """The machine's speed drifts, so jaxar's whole batch and a share of the peer's series take turns."""
    workload = WORKLOADS[name]
    y = workload.series(BATCH)
    fit = partial(jaxar.fit, y, **workload.options)
    first, phi = f"{seconds(fit):.1f} s", fit().model.phi
    for peer, title, count in PEERS[name]:
        if not peers.installed(peer):
            warm, error = f"{seconds(fit, 3) / BATCH * 1e3:.2f} ms", f"{workload.error(phi):.3g}"
            peers.row(name, first, warm, f"{title} (not installed)", "", "", BATCH, error, "")
            continue
        shares = np.split(y[:count], min(count, TURNS))
        ours, theirs = zip(*[(seconds(fit), peers.run(peer, own, len(workload.phi))) for own in shares], strict=True)
        warm, each = np.mean(ours) / BATCH, np.mean([outcome.seconds for outcome in theirs])
        estimates = phi[:count], np.concatenate([outcome.results for outcome in theirs])
        times = f"{warm * 1e3:.2f} ms", title, f"{each * 1e3:,.1f} ms", f"{each / warm:,.0f}"
        peers.row(name, first, *times, count, *(f"{workload.error(own):.3g}" for own in estimates))


def command() -> None:
    """One series of A, from the start of the process to its end. The three take turns, and each shows its median."""
    workload, runs = WORKLOADS["A"], defaultdict(list)
    y = workload.series(1)
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            path, environment = peers.command_files(y[0], Path(folder))
            for title in ("`jaxar fit`, first run", "`jaxar fit`, second run"):
                start = time.perf_counter()
                summary = subprocess.check_output(
                    [sys.executable, "-m", "jaxar", "fit", path], env=environment, text=True
                )
                phi = next(line.split()[1] for line in summary.splitlines() if line.startswith("phi"))
                runs[title].append((time.perf_counter() - start, float(phi)))
        if peers.installed("saem"):
            theirs = peers.run("saem", y, 1)
            runs["imputeFin SAEM"].append((theirs.process_seconds, theirs.results[0, 0]))
    peers.header("one series of A, whole process", "time", "range", "error of phi")
    for title, own in runs.items():
        times, phi = np.transpose(own)
        spread = f"{times.min():.1f} to {times.max():.1f} s"
        peers.row(title, f"{np.median(times):.1f} s", spread, f"{phi[0] - workload.phi[0]:+.3f}")


def profile() -> None:
    """Where a fit's time goes: how many iterations its series take, and what one costs with and without the refresh."""
    peers.header(
        "workload", "rows", "iterations: median", "mean", "most", "plain, ns a row", "refresh, ns a row", "ms a series"
    )
    for name in "ABC":
        workload = WORKLOADS[name]
        y, order = workload.series(BATCH), len(workload.phi)
        counts, layout = jaxar.fit(y, order).iterations, next(buckets(list(y), order, enough=0)).layout
        workers = Workers.of()
        chunk = round_size(workers, BATCH, layout, workload.length, order, CHAINS)
        with workers.settings():
            keys = jax.random.split(jax.random.key(0), chunk)
            states = jax.vmap(partial(jaxar.saem.init, order=order, layout=layout))(keys, y[:chunk])
            program = Program(jax.vmap(step_at, (0, 0, None)), name, workers.devices, whole_passes=True)
            step = partial(program, keys, states)
            plain, full = (
                seconds(lambda step=step, phase=phase: jax.block_until_ready(step(np.int32(phase))), 25) / chunk
                for phase in (1, 0)
            )
        per_row = (f"{cost / CHAINS / layout.rows * 1e9:.0f}" for cost in (plain, full - plain))
        each = counts.mean() * (plain + (full - plain) / ROUND) * 1e3
        peers.row(
            name, layout.rows, f"{np.median(counts):.0f}", f"{counts.mean():.0f}", counts.max(), *per_row, f"{each:.1f}"
        )


def floor() -> None:
    """The time to draw as many random numbers as a fit of A does, and to pass over its data as often."""
    y = WORKLOADS["A"].series(BATCH)
    iterations = round(float(jaxar.fit(y).iterations.mean()))
    rows = next(buckets(list(y), 1)).layout.rows

    @jax.jit
    def least(y: jax.Array) -> jax.Array:
        noise = Noise.of(jax.random.key(0), jnp.arange(len(y) * rows * CHAINS))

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
    warnings.simplefilter("ignore", jaxar.FitWarning)
    others = {study.__name__: study for study in (command, floor, profile)}
    wanted = sys.argv[1:] or [*WORKLOADS, *others]
    print(peers.machine())
    if batches := [name for name in wanted if name not in others]:
        ours, errors = ("workload", "first call", "warm, per series"), ("series compared", "MSE of phi", "peer's MSE")
        peers.header(*ours, "peer", "peer, per series", "speed-up", *errors)
    for name in batches:
        batch(name)
    for name in filter(others.__contains__, wanted):
        others[name]()
