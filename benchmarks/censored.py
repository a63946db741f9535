"""Censored series: speed beside ARCensReg, how well the kernel mixes, and the coverage of intervals for phi.

python benchmarks/censored.py [speed] [mixing] [coverage]
"""

import os
import sys
import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np
import peers
from speed import seconds
from workloads import Workload

import jaxar
from jaxar._engines.wide import censored

BATCH, COMPARED, SHARE = 400, 2, 0.4
WORKLOAD = Workload((0.7,), 3.0, 300, 0.0)


def floored(workload: Workload, count: int, share: float = SHARE) -> jaxar.Censored:
    """A workload's series, censored under one floor for all. The first value stays exact, as ARCensReg needs."""
    y = workload.complete(count)
    return jaxar.Censored.floor(y, np.where(np.arange(workload.length) > 0, np.quantile(y, share), np.nan))


def speed() -> None:
    """Time jaxar beside ARCensReg. Our whole batch and one series of the peer take turns."""
    peers.header("first call", "warm, per series", "iterations", "ARCensReg", "speed-up", "phi", "ARCensReg's phi")
    y = floored(WORKLOAD, BATCH)
    fit = partial(jaxar.fit, y)
    first, found, ours, theirs = seconds(fit), fit(), [], []
    for lower, upper in zip(y.lower[:COMPARED], y.upper, strict=False):
        ours.append(seconds(fit) / BATCH)
        theirs += [peers.run("floored", np.r_[upper, lower < upper][None], 1)] if peers.installed("floored") else []
    each, phi = (
        np.mean([outcome.seconds for outcome in theirs] or [np.nan]),
        [outcome.results.item() for outcome in theirs],
    )
    times = f"{first:.0f} s", f"{np.mean(ours) * 1e3:.1f} ms", f"{found.iterations.mean():.0f}", f"{each:.0f} s"
    peers.row(*times, f"{each / np.mean(ours):,.0f}", found.model.phi[:COMPARED, 0].round(3), np.round(phi, 3))


def _memory(model: jaxar.AR, y: jaxar.Censored, sweeps: int = 4000) -> float:
    """Sweeps for one independent draw of the censored values' sum, by batch means over independent chains."""

    def chain(key: jax.Array) -> jax.Array:
        def sweep(state: jaxar.gibbs.State, key: jax.Array) -> tuple:
            state, _ = jaxar.gibbs.step(key, state, model)
            return state, state.series.sum()

        return jax.lax.scan(sweep, jaxar.gibbs.init(key, model, y), jax.random.split(key, 2 * sweeps))[1][sweeps:]

    with jax.enable_x64(True):
        sums = np.asarray(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 64)))
    return sweeps * sums.mean(1).var(ddof=1) / sums.var()


def mixing() -> None:
    peers.header("phi", "censored run", "sweeps a draw, single values", "with tents")
    for phi, run in ((0.7, 10), (0.9, 30), (0.99, 100)):
        model, y = jaxar.AR(0.0, [phi], jaxar.Gaussian(1.0)), jaxar.Censored.ceiling(np.r_[-1, np.zeros(run), -1], 0)
        with mock.patch.object(censored, "_tents", lambda *arguments: arguments[-1]):
            alone = _memory(model, y)
        peers.row(phi, run, f"{alone:.0f}", f"{_memory(model, y):.0f}")


def coverage(count: int = 400) -> None:
    peers.header("innovations", "95% intervals for phi that hold it", "bias", "bias at the limit", "bias as gaps")
    for workload in (WORKLOAD, WORKLOAD._replace(nu=None)):
        y, (phi,) = floored(workload, count), workload.phi
        fit = jaxar.fit(y, **workload.options)
        lower, upper = (side.phi[:, 0] for side in fit.confidence_intervals())
        held, gaps = np.mean((lower < phi) & (phi < upper)), np.where(y.lower < y.upper, np.nan, y.upper)
        fits = fit, *(jaxar.fit(values, **workload.options) for values in (y.upper, gaps))
        biases = (f"{np.nanmean(result.model.phi) - phi:.3f}" for result in fits)
        peers.row(workload.options["family"], f"{held:.1%} ± {np.sqrt(held * (1 - held) / count):.1%}", *biases)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxar.FitWarning)
    os.environ["JAXAR_NO_CACHE"] = "1"
    print(peers.machine())
    for study in (speed, mixing, coverage):
        if study.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            study()
