"""Time jaxar's defaults beside each installed peer.

python benchmarks/speed.py [A] [B] [C] [D] [profile] [after]
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import peers
from workloads import WORKLOADS

import jaxar
from jaxar._models.noise import Noise

BATCH = 1000
CHAINS = 8
TURNS = 5
TURN_SECONDS = 3
# For each workload: the peer, its name, and how many of the series it has time for.
PEERS = {
    "A": [("saem", "imputeFin SAEM", 10), ("shortcut", "imputeFin shortcut", BATCH)],
    "B": [("saem", "imputeFin SAEM", 5), ("shortcut", "imputeFin shortcut", 200)],
    "C": [("censreg", "ARCensReg", 3)],
    "D": [("arima", "R arima", 300), ("statsmodels", "statsmodels ARIMA", 40)],
}
USES = {
    "standard errors": lambda fit: fit.standard_errors(),
    "likelihood": lambda fit: fit.log_likelihood(),
    "forecast of 10 steps, with intervals": lambda fit: (ahead := fit.forecast(10), ahead.point, ahead.interval()),
}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return float(np.median([once() for _ in range(repeats)]))


def turn(work: Callable[[], object]) -> float:
    """The mean time of a call. One short call would sample far less of the machine's drift than a peer's turn does."""
    times = [seconds(work)]
    while sum(times) < TURN_SECONDS:
        times.append(seconds(work))
    return float(np.mean(times))


def batch(name: str) -> None:
    """Time a workload. The machine's speed drifts, so our whole batch and a share of the peer's series take turns."""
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
        ours, theirs = zip(*[(turn(fit), peers.run(peer, share, len(workload.phi))) for share in shares], strict=True)
        warm, each = np.mean(ours) / BATCH, np.mean([outcome.seconds for outcome in theirs])
        estimates = phi[:count], np.concatenate([outcome.results for outcome in theirs])
        times = f"{warm * 1e3:.2f} ms", title, f"{each * 1e3:,.1f} ms", f"{each / warm:,.0f}"
        peers.row(name, first, *times, count, *(f"{workload.error(estimate):.3g}" for estimate in estimates))


def profile() -> None:
    """What sets a fit's time, which is its rows and iterations, and how far that is above the floor."""
    peers.header("workload", "rows", "iterations: median", "mean", "most", "fit", "floor", "ratio")
    for name, workload in WORKLOADS.items():
        y, rows = workload.series(BATCH), jaxar.layout_of(workload.series(BATCH), len(workload.phi)).rows
        counts = jaxar.fit(y, **workload.options).iterations
        actual = seconds(partial(jaxar.fit, y, **workload.options)) / BATCH
        least = floor(y, rows * CHAINS * (workload.nu is not None), round(counts.mean())) / BATCH
        spread = f"{np.median(counts):.0f}", f"{counts.mean():.1f}", counts.max()
        peers.row(name, rows, *spread, f"{actual * 1e3:.2f} ms", f"{least * 1e3:.3f} ms", f"{actual / least:.0f}")


def over_fit(fit: Callable[[], object], turns: int = TURNS) -> list[str]:
    """The warm time of each use of a fresh fit, over that of the fit just before it."""

    def ratio(use: Callable) -> float:
        fits = []
        before = seconds(lambda: fits.append(fit()))
        return seconds(partial(use, *fits)) / before

    return [f"{np.median([ratio(use) for _ in range(1 + turns)][1:]):.2f}" for use in USES.values()]


def after() -> None:
    """Time each use of a fit, relative to the fit. Workload C draws so much that it takes fewer series."""
    peers.header("workload, over the time of its fit", *USES)
    for name, workload in WORKLOADS.items():
        count, turns = (100, 1) if name == "C" else (BATCH, TURNS)
        peers.row(name, *over_fit(partial(jaxar.fit, workload.series(count), **workload.options), turns))


def floor(y: np.ndarray, draws: int, iterations: int) -> float:
    """The time to draw as many random numbers as a fit does, and to pass over its data as often."""

    @jax.jit
    def least(y: jax.Array) -> jax.Array:
        noise = Noise.of(jax.random.key(0), jnp.arange(len(y) * draws))

        def iteration(number: int, total: jax.Array) -> jax.Array:
            a, b, c = noise.fold(number).split(3)
            return total + (a.normal() + b.normal() + c.uniform()).sum() + jnp.nansum(jnp.square(y - total * 1e-30))

        return jax.lax.fori_loop(0, iterations, iteration, jnp.zeros((), y.dtype))

    with jax.enable_x64(True):
        least(y).block_until_ready()
        return seconds(lambda: least(y).block_until_ready(), 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxar.FitWarning)
    os.environ["JAXAR_NO_CACHE"] = "1"
    others = {study.__name__: study for study in (profile, after)}
    wanted = sys.argv[1:] or [*WORKLOADS, *others]
    print(peers.machine())
    if batches := [name for name in wanted if name not in others]:
        ours, errors = ("workload", "first call", "warm, per series"), ("series compared", "MSE of phi", "peer's MSE")
        peers.header(*ours, "peer", "peer, per series", "speed-up", *errors)
    for name in batches:
        batch(name)
    for name in filter(others.__contains__, wanted):
        others[name]()
