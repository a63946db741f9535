"""jaxar.fill on real series: python benchmarks/filling.py [tuned=FOLDER] [others=FOLDER] [network=FOLDER] [times]

tuned    FOLDER has files of `time`, `value` and `truth`, and peers.csv with the errors of other packages on them.
others   Series that played no part in the design: statsmodels' own, and the files of R_SERIES that FOLDER has.
network  FOLDER has pm25.csv.gz and pm25_truth.csv.gz, the AQI-36 benchmark.
times    A new process on 10,000 values, and a batch of monthly series.
"""

import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import peers
from scipy import signal

import jaxar

MASKS = 5
R_SERIES = {"gold": "value", "presidents": "value", "LakeHuron": "value", "airquality": "Temp", "geyser": "waiting"}


def judged(y: Any, truth: Any) -> tuple[float, float, int, float]:
    """The error, the coverage of the 90% interval, the number of hidden values, and the seconds of the fill."""
    start = time.perf_counter()
    best = jaxar.auto(y)
    filled, seconds = best.impute(), time.perf_counter() - start
    (lower, upper), hidden = best.interval(0.9), np.asarray(y.isna() & truth.notna())
    inside = np.asarray((lower <= truth) & (truth <= upper))
    return np.asarray(abs(filled - truth))[hidden].mean(), inside[hidden].mean(), int(hidden.sum()), seconds


def peak() -> str:
    return (
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == 'darwin' else 2**20):.1f} GiB"
    )


def tuned(folder: str) -> None:
    peers.header("series", "values", "hidden", "error", "best peer", "over it", "over linear", "coverage", "time")
    found = []
    for name, theirs in pd.read_csv(Path(folder, "peers.csv"), index_col=0).iterrows():
        table = pd.read_csv(next(Path(folder).glob(f"{name}.csv*")), index_col="time", parse_dates=True)
        error, covered, count, seconds = judged(table.value, table.truth)
        found.append((error / theirs.min(), error / theirs.linear, covered))
        ratios = f"{found[-1][0]:.2f}", f"{found[-1][1]:.2f}", f"{covered:.0%}", f"{seconds:.1f} s"
        peers.row(name, f"{len(table):,}", f"{count:,}", f"{error:.4g}", theirs.idxmin(), *ratios)
    best, linear, _ = np.exp(np.log(found).mean(0))
    peers.row("mean", "", "", "", "", f"{best:.3f}", f"{linear:.2f}", f"{np.mean(found, 0)[2]:.1%}", f"peak {peak()}")


def _other_series(folder: str) -> Iterator[tuple[str, np.ndarray]]:
    from statsmodels.api import datasets
    from statsmodels.datasets import elec_equip

    columns = {"sunspots": ["SUNACTIVITY"], "nile": ["volume"]}
    columns |= {"macrodata": ["realgdp", "unemp", "infl"], "interest_inflation": ["Dp"], "danish_data": ["lrm"]}
    for name, wanted in columns.items():
        table = getattr(datasets, name).load_pandas().data
        yield from ((name + f" {column}" * (name == "macrodata"), table[column].to_numpy(float)) for column in wanted)
    yield "elec_equip", elec_equip.load().data.iloc[:, 0].to_numpy()
    yield "elnino", datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    yield "co2", datasets.co2.load_pandas().data.co2.to_numpy()
    for name, column in R_SERIES.items():
        if (path := Path(folder, f"{name}.csv")).exists():
            yield name, pd.read_csv(path)[column].to_numpy(float)


def others(folder: str) -> None:
    """Fill bare arrays. Each loses about an eighth of its values in runs of 3 on average, several times over."""
    peers.header("series", "values", "over linear", "over a Kalman smoother", "coverage")
    found, rng = [], np.random.default_rng(0)
    for name, truth in _other_series(folder):
        totals = np.zeros(5)
        for _ in range(MASKS):
            y = pd.Series(truth)
            for start in rng.integers(1, len(y) - 1, len(y) // 22):
                y[start : min(start + rng.geometric(1 / 3), len(y) - 1)] = np.nan
            error, covered, count, _ = judged(y, pd.Series(truth))
            try:
                smoothed = peers.statsmodels_fit(y.to_numpy(), 3).smoother_results.smoothed_forecasts[0]
            except np.linalg.LinAlgError:
                smoothed = np.full(len(y), np.inf)
            theirs = (
                np.nansum(np.abs(filled - truth)[y.isna()])
                for filled in (y.interpolate(limit_direction="both"), smoothed)
            )
            totals += [error * count, *theirs, covered * count, count]
        # The peer's fit of a trend can break down, which must not flatter us.
        totals[2] = totals[2] if totals[2] < 5 * totals[1] else np.nan
        found.append((totals[0] / totals[1], totals[0] / totals[2], totals[3] / totals[4]))
        peers.row(name, f"{len(truth):,}", f"{found[-1][0]:.2f}", f"{found[-1][1]:.2f}", f"{found[-1][2]:.0%}")
    linear, kalman, _ = np.exp(np.nanmean(np.log(found), 0))
    peers.row("mean", "", f"{linear:.2f}", f"{kalman:.2f}", f"{np.mean(found, 0)[2]:.1%}")


def network(folder: str) -> None:
    y, truth = (
        pd.read_csv(Path(folder, f"pm25{suffix}.csv.gz"), index_col=0, parse_dates=True) for suffix in ("", "_truth")
    )
    truth = truth.reindex(y.index)
    error, covered, count, seconds = judged(y, truth)
    linear = np.nanmean(np.asarray(abs(y.interpolate(limit_direction="both") - truth))[y.isna()])
    peers.header("hidden", "error", "linear", "coverage", "time", "peak memory")
    peers.row(f"{count:,}", f"{error:.2f}", f"{linear:.2f}", f"{covered:.1%}", f"{seconds:.0f} s", peak())


def times(_: str) -> None:
    rng = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -0.7], rng.standard_t(5, (1000, 240)))
    y = np.where(rng.random(noise.shape) < 0.1, np.nan, 50 + 5 * np.sin(np.arange(240) * np.pi / 6) + noise)
    table = pd.DataFrame(y.T, pd.date_range("2000", periods=240, freq="MS"))
    script = "import jaxar, numpy as n; t = n.arange(10_000); y = n.sin(t / 3.82) + n.random.rand(10_000); y[t % 97 < 9] = n.nan; jaxar.fill(y)"  # noqa: E501
    peers.header("work", "time")
    for title, work in {
        "a new process, 10,000 values": lambda: subprocess.run([sys.executable, "-c", script], check=True),
        "a table of 1,000 monthly series of 240 values": lambda: jaxar.fill(table),
    }.items():
        start = time.perf_counter()
        work()
        peers.row(title, f"{time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(peers.machine())
    for study, _, folder in (argument.partition("=") for argument in sys.argv[1:]):
        {function.__name__: function for function in (tuned, others, network, times)}[study](folder)
