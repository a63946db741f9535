"""Fits with covariates, seasons and long lags: python benchmarks/terms.py [sarimax] [lags] [real=FILE]

FILE is a CSV of half-hourly `time` and `value`, with gaps. Each row of times has a process of its own, with no cache.
"""

import os
import resource
import subprocess
import sys
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import peers
from scipy import optimize, signal
from workloads import WORKLOADS

import jaxar


def timed(*arguments: Any, **options: Any) -> tuple[jaxar.Fit, float]:
    start = time.perf_counter()
    return jaxar.fit(*arguments, **options), time.perf_counter() - start


def peak(model: Any, start: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Where a statsmodels likelihood peaks, in standard errors from `start`."""
    return optimize.minimize(lambda step: -model.loglike(start + step * errors), 0 * start, jac="3-point").x


def sarimax() -> None:
    """Workload D with two covariates, beside statsmodels on the first 20 series."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    x = np.random.default_rng(1).normal(size=(1000, 500, 2))
    y = WORKLOADS["D"].series(1000) + x @ [0.5, -0.2]
    (_, first), (fit, warm) = (timed(y, 3, family="gaussian", exog=x) for _ in range(2))
    ours, seconds, misses = np.c_[fit.model.mean(), fit.model.beta, fit.model.phi, fit.model.innovations.sigma2], [], []
    for series in range(20):
        start, model = time.perf_counter(), SARIMAX(y[series], np.c_[np.ones(500), x[series]], (3, 0, 0))
        rough = model.fit(disp=0, cov_type="none")
        seconds.append(time.perf_counter() - start)
        # Its default stops short of the peak.
        errors = model.smooth(rough.params).bse
        misses.append(np.abs((ours[series] - rough.params) / errors - peak(model, rough.params, errors)).max())
    peers.header("first call", "warm, per series", "SARIMAX", "speed-up", "largest difference, in standard errors")
    each = np.mean(seconds)
    peers.row(
        f"{first:.1f} s", f"{warm:.2f} ms", f"{each * 1e3:.0f} ms", f"{each * 1e3 / warm:.0f}", f"{max(misses):.4f}"
    )


def measure(kind: str, size: int) -> None:
    if kind == "lags":
        rng, lags = np.random.default_rng(0), [1, size, size + 1]
        y = signal.lfilter([1], np.convolve([1, -0.8], np.r_[1, np.zeros(size - 1), -0.6]), rng.standard_t(4, 20_000))
        y, options = np.where(rng.random(len(y)) < 0.1, np.nan, y), {"lags": lags}
    else:
        table = pd.read_csv(kind, parse_dates=["time"])
        y = pd.Series(np.tile(table.value, size), pd.date_range(table.time[0], periods=size * len(table), freq="30min"))
        options = {"lags": [1, 2, 48, 49, 336, 337], "seasons": ["1D", "1W"]}
    (_, first), (fit, warm) = (timed(y, **options) for _ in range(2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    counts = f"{len(y):,}", fit.model.lags[-1], len(fit.parameter_names), fit.iterations
    peers.row(*counts, f"{first:.1f} s", f"{warm:.2f} s", f"{peak:,.0f} MiB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ["JAXAR_NO_CACHE"] = "1"
    if sys.argv[-1].isdigit():
        sys.exit(measure(sys.argv[1], int(sys.argv[2])))
    print(peers.machine())
    for name in sys.argv[1:] or ["sarimax", "lags"]:
        if name == "sarimax":
            sarimax()
            continue
        peers.header("values", "longest lag", "parameters", "iterations", "first call", "warm", "peak memory")
        for size in (20, 200, 2000) if name == "lags" else (1, 10):
            subprocess.run([sys.executable, __file__, name.removeprefix("real="), str(size)], check=True)
