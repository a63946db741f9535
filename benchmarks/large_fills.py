"""Large fills: python benchmarks/large_fills.py [beside=PYTHON] [tables=FOLDER] [scaling]

beside   1,000 monthly series of 240 values, here and in the release that the interpreter PYTHON has.
tables   With beside, the same for the tables that FOLDER/index.csv lists with their `kind` and usual `outage`.
scaling  Ten times the series, and ten times the columns that lean on each other.

Each figure is from a new process, after its imports.
"""

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from scipy import signal

Case = tuple[pd.DataFrame, np.ndarray]
"""The true values, and which of them to hide."""


def monthly(count: str, shared: float = 0) -> Iterator[Case]:
    """Seasonal series, whose innovations have this share of their variance in common."""
    rng = np.random.default_rng(0)
    shocks = rng.standard_t(5, (int(count), 240)) * np.sqrt(1 - shared) + rng.standard_t(5, 240) * np.sqrt(shared)
    truth = 50 + 5 * np.sin(np.arange(240) * np.pi / 6) + signal.lfilter([1], [1, -0.7], shocks)
    yield pd.DataFrame(truth.T, pd.date_range("2000", periods=240, freq="MS")), rng.random(truth.T.shape) < 0.1


def neighbours(count: str) -> Iterator[Case]:
    return monthly(count, 0.7)


def tables(folder: str) -> Iterator[Case]:
    """Each table with 30% of its values hidden one by one, and again with 15% hidden in outages."""
    rng = np.random.default_rng(0)
    for name, entry in pd.read_csv(Path(folder, "index.csv"), index_col=0).query("kind == 'table'").iterrows():
        truth = pd.read_csv(Path(folder, f"{name}.csv.gz"), index_col=0).astype(float)
        truth.index = pd.to_datetime(truth.index) if truth.index.name == "time" else truth.index
        yield truth, rng.random(truth.shape) < 0.3
        starts = rng.random(truth.shape) < 0.16 / entry.outage
        yield truth, pd.DataFrame(starts).rolling(entry.outage, 1).max().to_numpy(bool)


def work(cases: str, argument: str, with_margins: str = "") -> None:
    """Print the seconds, the geometric mean error in standard deviations, and the MiB by which the peak memory grew."""
    from jaxar import auto, fill

    warnings.simplefilter("ignore")
    seconds, errors, before = 0.0, [], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for truth, hidden in {function.__name__: function for function in (monthly, neighbours, tables)}[cases](argument):
        start = time.perf_counter()
        filled = auto(truth.mask(hidden)).impute() if with_margins else fill(truth.mask(hidden))
        seconds += time.perf_counter() - start
        errors.append(np.nanmean(np.abs((filled.reindex(truth.index) - truth) / truth.std()).to_numpy()[hidden]))
    grown = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    print(seconds, np.exp(np.log(errors).mean()), grown)


def measured(python: str, *arguments: str) -> list[float]:
    output = subprocess.run([python, __file__, "work", *arguments], check=True, stdout=subprocess.PIPE).stdout
    return [float(word) for word in output.split()]


def main(options: dict[str, str]) -> None:
    print(peers.machine())
    if "beside" in options:
        peers.header("work", "time", "the other release", "ratio", "error", "its error")
        jobs = {"`fill` of 1,000 monthly series": ("monthly", "1000")}
        if folder := options.get("tables"):
            jobs["`auto` and `impute` of the tables"] = "tables", folder, "margins"
        for title, job in jobs.items():
            (ours, error, _), (theirs, other, _) = (measured(one, *job) for one in (sys.executable, options["beside"]))
            peers.row(title, f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}", f"{error:.4f}", f"{other:.4f}")
    if "scaling" in options:
        peers.header("columns of 240 values", "count", "time", "added memory")
        for title, cases, count in ("unrelated", "monthly", 500), ("correlated", "neighbours", 100):
            for size in count, 10 * count:
                seconds, _, grown = measured(sys.executable, cases, str(size))
                peers.row(title, f"{size:,}", f"{seconds:.1f} s", f"{grown:.0f} MiB")


if __name__ == "__main__":
    if sys.argv[1:2] == ["work"]:
        work(*sys.argv[2:])
    else:
        main(dict(argument.partition("=")[::2] for argument in sys.argv[1:]))
