"""Pooled fits, a user's estimator in a sweep, and the size of the tests: python benchmarks/studies.py [PART...]

pooled     2,000 series of 30 values, a fifth missing: the estimates, and the time beside that of separate fits.
function   A sweep with an estimator of the user's, beside a plain `vmap` of it on the same series.
sizes      How often each test of `diagnose` rejects 2,000 true models at the 5% level, with a fifth missing.
"""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import peers
from scipy import signal

import jaxar


def timed(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, and the seconds of the first call and of a warm one."""
    start, _, between = time.perf_counter(), work(), time.perf_counter()
    return work(), between - start, time.perf_counter() - between


def simulated(family: str, phi: float, length: int) -> np.ndarray:
    rng, shape = np.random.default_rng(0), (2000, 200 + length)
    y = signal.lfilter([1], [1, -phi], rng.standard_t(4, shape) if family == "t" else rng.normal(size=shape))[:, 200:]
    y = y * np.exp(rng.normal(size=(len(y), 1)) / 2) + 5 * rng.normal(size=(len(y), 1))
    return np.where(rng.random(y.shape) < 0.2, np.nan, y)


def pooled() -> None:
    peers.header("family", "true phi", "pooled phi", "nu (4)", "first call", "warm", "mean of separate fits", "warm")
    for family, phi in ("t", 0.5), ("t", 0.9), ("gaussian", 0.5), ("gaussian", 0.9):
        separate = partial(jaxar.fit, simulated(family, phi, 30), family=family)
        fit, first, warm = timed(partial(separate, pool=("phi", "nu") if family == "t" else "phi"))
        (alone, _, each), nu = timed(separate), f"{fit.model.innovations.nu[0]:.2f}" if family == "t" else ""
        estimate = f"{fit.model.phi[0, 0]:.3f} ({fit.standard_errors().phi[0, 0]:.3f})"
        peers.row(
            family,
            str(phi),
            estimate,
            nu,
            f"{first:.1f} s",
            f"{warm:.1f} s",
            f"{np.nanmean(alone.model.phi):.3f}",
            f"{each:.1f} s",
        )


def own(key: jax.Array, y: jax.Array) -> jaxar.AR:
    return jaxar.saem.run(key, y, 1).model


def function() -> None:
    config = {"replications": 2048, "lengths": [200], "estimators": own, "gaps": {"kind": "random", "fraction": 0.2}}
    config["models"] = {"family": "t", "phi": [0.6], "sigma2": 1, "nu": 4}
    _, *ours = timed(lambda: jaxar.sweep(config))
    with jax.enable_x64(True):
        y, keys, plain = (
            np.resize(simulated("t", 0.6, 200), (2048, 200)),
            jax.random.split(jax.random.key(0), 2048),
            jax.jit(jax.vmap(own)),
        )
        _, *theirs = timed(lambda: jax.block_until_ready(plain(keys, y)))
    peers.header("2,048 fits", "first call", "warm")
    for name, times in ("sweep", ours), ("vmap", theirs):
        peers.row(name, *(f"{seconds:.1f} s" for seconds in times))


def sizes() -> None:
    peers.header("family", "autocorrelation", "variance", "law")
    for family in ("gaussian", "t"):
        rejected = jaxar.fit(simulated(family, 0.6, 300), family=family).diagnose().p_value < 0.05
        peers.row(family, *(f"{share:.1%}" for share in rejected.groupby("test", sort=False).mean()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(peers.machine())
    for part in (pooled, function, sizes):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
