"""Check and time whatever device JAX has, within eight minutes.

python benchmarks/device.py [A] [B] [C] [D] [interval] [gradient] [vector] [volatility] [sweep]
                            [--series N ...] [--processes N]

Compiling takes most of the time, so each row has a process of its own, and several make their first calls at once. They
then make their warm calls in turn, with nothing else running. Times are those of whole calls, from host to host.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.pool import Pool

import jax
import numpy as np
import peers
from scipy import stats
from workloads import WORKLOADS, returns

import jaxar
from jaxar._models.ar import flatten
from jaxar._runtime import cores

Call = Callable[[], np.ndarray]
"""A call that does the timed work, and returns a row of numbers for each series."""

SECONDS = 450
WARM_SECONDS = 2
COMPARED = 32
ALLOWED = 0.15
# A process takes about this much of the device's memory for each thousand series, and at most half of it all.
BYTES_FOR_A_THOUSAND = 5 * 2**30
# A thousand gradients of estimates take 20 to 27 GB. A CPU, or a device with less than this, takes a hundred at once.
BYTES_FOR_GRADIENTS = 50 * 2**30


def fits(name: str, count: int, dtype: str) -> Call:
    y = WORKLOADS[name].series(count)
    return lambda: flatten(jaxar.fit(y, **WORKLOADS[name].options, dtype=dtype).model)


def intervals(count: int, dtype: str) -> Call:
    """Workload A, fitted, and then a 95% interval for each gap. The result is each gap's upper limit."""
    y = WORKLOADS["A"].series(count)
    return lambda: jaxar.fit(y, dtype=dtype).interval()[1][np.isnan(y)].reshape(count, -1)


def gradients(count: int, dtype: str) -> Call:
    """The derivative of the estimate of phi in every value of a series of workload A."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    roomy = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) >= BYTES_FOR_GRADIENTS
    y, size = WORKLOADS["A"].series(count).astype(dtype), 1000 if roomy else 100
    keys, layout = jax.random.split(jax.random.key(0), count), jaxar.layout_of(y)
    slopes = jax.jit(jax.vmap(jax.grad(lambda y, key: jaxar.saem.run(key, y, layout=layout).model.phi[0])))
    return lambda: np.vstack(
        [slopes(y[start : start + size], keys[start : start + size]) for start in range(0, count, size)]
    )


def systems(count: int, dtype: str) -> Call:
    """A t VAR(1) of three series of 300 values, with 10% missing. Each system counts as one series."""
    shocks = np.random.default_rng(0).standard_normal((count, 3, 300))
    y = shocks / np.sqrt(np.random.default_rng(1).chisquare(4, (count, 1, 300)) / 4)
    for step in range(1, y.shape[2]):
        y[..., step] += y[..., step - 1] @ (0.4 * np.eye(3) + 0.1)
    y[np.random.default_rng(2).random(y.shape) < 0.1] = np.nan
    return lambda: flatten(jaxar.fit_var(y, dtype=dtype).model)


def volatilities(count: int, dtype: str) -> Call:
    """A t AR(1) with volatility, of 500 daily returns."""
    y = returns(count, 500)
    return lambda: flatten(jaxar.fit(y, volatility=True, dtype=dtype).model)


def sweep(count: int, dtype: str) -> Call:
    """Workload A, simulated on the device, then fitted and summarised."""
    phi, nu, length, missing = WORKLOADS["A"]
    config = {
        "replications": count,
        "lengths": length,
        "models": {"family": "t", "intercept": 1, "phi": list(phi), "sigma2": 0.01, "nu": nu},
        "gaps": {"kind": "random", "fraction": missing},
        "estimators": {"order": len(phi), "dtype": dtype},
    }
    return lambda: jaxar.sweep(config).table[["intercept", "phi[0]", "sigma2", "nu"]].to_numpy()


CASES = {name: partial(fits, name) for name in WORKLOADS}
CASES |= {"interval": intervals, "gradient": gradients, "vector": systems, "volatility": volatilities, "sweep": sweep}
_prepared: list[Call] = []


def first_call(name: str, count: int, dtype: str) -> tuple[float, np.ndarray, float]:
    """The first call's seconds, the compared series' results, and the share of series with finite results."""
    warnings.simplefilter("ignore", jaxar.FitWarning)
    _prepared.append(CASES[name](count, dtype))
    start, results = time.perf_counter(), _prepared[-1]()
    return time.perf_counter() - start, results[:COMPARED], np.isfinite(results).all(1).mean()


def warm_call() -> float:
    """The median seconds of the call that this process has made once already."""
    times: list[float] = []
    while sum(times) < WARM_SECONDS:
        start = time.perf_counter()
        _prepared[-1]()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def distance(found: np.ndarray, wanted: np.ndarray) -> float:
    """The median over series of the root mean square difference, in units of each number's spread among series."""
    spread = stats.median_abs_deviation(wanted, scale="normal")
    return float(np.median(np.sqrt(np.mean(np.square((found - wanted)[:, spread > 0] / spread[spread > 0]), 1))))


def describe(counts: list[int]) -> tuple[str, dict[int, int]]:
    """The devices' names, and for each count of series how many processes have room on them at once."""
    device = jax.local_devices()[0]
    thousands = (device.memory_stats() or {}).get("bytes_limit", np.inf) / BYTES_FOR_A_THOUSAND
    # A TPU serves one process at a time.
    most = 1 if device.platform == "tpu" else cores.available()
    room = {count: int(min(most, max(thousands / max(count / 1000, 1), min(thousands, 2), 1))) for count in counts}
    return f"{jax.local_device_count()} of {device.device_kind}", room


@contextlib.contextmanager
def processes(count: int, platform: str | None = None) -> Iterator[list[Pool]]:
    """Processes that keep their compiled programs from one call to the next, and are ended on leaving."""
    context = multiprocessing.get_context("spawn")
    setting = (jax_on, (platform,)) if platform else ()
    with contextlib.ExitStack() as stack:
        pools = [stack.enter_context(context.Pool(1, *setting)) for _ in range(count)]
        yield pools
        for ending in (Pool.close, Pool.join):
            for pool in pools:
                ending(pool)


def jax_on(platform: str) -> None:
    jax.config.update("jax_platforms", platform)


def main(names: list[str], counts: list[int], at_once: int | None) -> bool:
    """Write the table row by row, and return whether it has results that all agree with the CPU's."""
    deadline, agreed = time.monotonic() + SECONDS, True

    def result(pending: multiprocessing.pool.AsyncResult):  # noqa: ANN202
        return pending.get(max(deadline - time.monotonic(), 0))

    with processes(1) as (process,):
        devices, room = process.apply(describe, (counts,))
    print(devices, "beside", peers.machine())
    peers.header("work", "series", "precision", "first call", "warm", "warm, per series", "finite", "distance")
    rows = [(name, count, dtype) for count, name, dtype in itertools.product(counts, names, ("float64", "float32"))]
    with (
        contextlib.suppress(multiprocessing.TimeoutError),
        processes(min(len(names), cores.available()), "cpu") as hosts,
    ):
        # A sweep's series depend on their padding, and so on how many there are.
        references = {(name, count): (name, count if name == "sweep" else COMPARED) for name, count, _ in rows}
        on_cpu = {
            work: host.apply_async(first_call, (*work, "float64"))
            for work, host in zip(dict.fromkeys(references.values()), itertools.cycle(hosts))
        }
        while rows:
            count = rows[0][1]
            wave = [row for row in rows if row[1] == count][: at_once or room[count]]
            with processes(len(wave)) as workers:
                begun = [worker.apply_async(first_call, row) for worker, row in zip(workers, wave, strict=True)]
                firsts, wanted = [*map(result, begun)], {work: result(pending)[1] for work, pending in on_cpu.items()}
                for worker, (name, count, dtype), (first, found, finite) in zip(workers, wave, firsts, strict=True):
                    warm = result(worker.apply_async(warm_call))
                    apart = distance(found, wanted[references[name, count]])
                    times = f"{first:.0f} s", f"{warm:.3g} s", f"{warm / count * 1e6:,.1f} µs"
                    peers.row(name, f"{count:,}", dtype, *times, f"{finite:.2%}", f"{apart:.3f}")
                    agreed &= apart < ALLOWED and finite > 0.99
                    rows.pop(0)
    for name, count, dtype in rows:
        peers.row(name, f"{count:,}", dtype, "out of time", *[""] * 4)
    return agreed and len(rows) < 2 * len(names) * len(counts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="WORK", default=[*CASES])
    parser.add_argument("--series", nargs="+", type=int, default=[1000, 100_000])
    parser.add_argument("--processes", type=int, help="how many rows share the device; by default as memory allows")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"there is no work called {min(unknown)!r}")
    os.environ |= {"JAXAR_NO_CACHE": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    if not main(arguments.names, arguments.series, arguments.processes):
        sys.exit(f"No row was reached, or some results are not finite or lie over {ALLOWED} spreads from a CPU's.")
