"""Other packages, used where they are installed."""

import functools
import os
import platform
import shutil
import subprocess
import tempfile
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

_PACKAGES = {"arima": "stats", "censreg": "ARCensReg", "floored": "ARCensReg", "stochvol": "stochvol"}


class Outcome(NamedTuple):
    results: np.ndarray
    seconds: float
    """The time for each series, measured within the peer's process."""
    process_seconds: float


@functools.cache
def installed(peer: str) -> bool:
    if peer == "statsmodels":
        return True
    check = f"quit(status = !requireNamespace('{_PACKAGES.get(peer, 'imputeFin')}', quietly = TRUE))"
    return (
        bool(shutil.which("Rscript")) and subprocess.run(["Rscript", "-e", check], capture_output=True).returncode == 0
    )


def run(peer: str, y: np.ndarray, order: int) -> Outcome:
    """A peer's result for each row of `y`."""
    start = time.perf_counter()
    if peer == "statsmodels":
        statsmodels_fit(y[0], order)
        start = time.perf_counter()
        phi = np.array([statsmodels_fit(series, order).arparams for series in y])
        return Outcome(phi, (time.perf_counter() - start) / len(y), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "series.csv"), Path(folder, "results.csv")
        source.write_text("".join(",".join(map(repr, row.tolist())).replace("nan", "NA") + "\n" for row in y))
        command = ["Rscript", Path(__file__).with_suffix(".R"), peer, str(order), source, target]
        subprocess.run(command, check=True, capture_output=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
        table = np.genfromtxt(target, delimiter=",", ndmin=2)
    return Outcome(table[:, 1:], table[:, 0].mean(), time.perf_counter() - start)


def statsmodels_fit(y: np.ndarray, order: int):  # noqa: ANN201
    from statsmodels.tsa.arima.model import ARIMA

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ARIMA(y, order=(order, 0, 0)).fit()


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = (
        [line.partition(":")[2].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    processor = names[0] if names else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {version('jax')}"


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
