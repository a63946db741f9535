"""Run a sweep."""

import functools
import importlib.metadata
import json
import os
import platform
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
from tqdm import tqdm

from jaxar._runtime import hosts
from jaxar._runtime.compiler import one_job
from jaxar._runtime.workers import progress_bar
from jaxar._sweep import display
from jaxar._sweep.chunk import Chunk
from jaxar._sweep.config import Cell, Config
from jaxar._sweep.display import Names
from jaxar._sweep.entries import listed
from jaxar._sweep.shapes import capacity_for
from jaxar._sweep.store import FORMAT, Folder, Memory, RunLog
from jaxar._sweep.summary import summarize
from jaxar._sweep.table import from_bytes, rows_of, schema_of, to_bytes
from jaxar._version import __version__

# What one device takes of a chunk, in series and in padded values.
_ON_CPU = 2**12, 2**22
_ON_ACCELERATOR = 2**15, 2**25
# Under a time limit, a chunk may be this many times smaller.
_SMALLEST = 32


@dataclass(frozen=True, eq=False)
class Sweep:
    """The outcome of `jaxar.sweep`."""

    summary: pd.DataFrame
    """A row for each cell, estimator and quantity: bias, MSE, their Monte Carlo errors, and failures."""
    record: dict[str, Any] = field(repr=False)
    """The config, the seed, whether the sweep is complete, and each run's versions and devices."""
    _store: Memory | Folder = field(repr=False)

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each fit. It is read from the output folder on first use."""
        return self._store.table().to_pandas()

    def pivot(
        self,
        quantities: Names = None,
        statistic: str = "auto",
        *,
        columns: Names = "estimator",
        digits: int | None = None,
    ) -> pd.DataFrame:
        """The table that a paper prints: text such as "0.012 (0.003)", with the Monte Carlo error in brackets.

        Args:
            quantities: Those of the summary to show, by default all.
            statistic: "mean", "bias", "mse" or "rmse". By default the bias of what has a true value, and else the mean.
            columns: The labels that go across. The quantity and the other labels that vary go down.
            digits: The decimals, by default up to the error's second digit.
        """
        return display.pivot(self.summary, quantities, statistic, columns, digits)

    def plot(self, quantities: Names = None, statistic: str = "auto", *, x: str | None = None) -> Any:
        """A matplotlib Figure of small multiples, with bars of two Monte Carlo errors. The arguments are `pivot`'s.

        Each estimator is a line along the label `x`, by default the size if that varies. Other labels make panels.
        """
        config = self.record["config"]
        levels = {
            grid["name"]: (config | grid).get("level", 0.95)
            for grid in listed("grids", config.get("grids", {"name": "main"}))
        }
        return display.plot(self.summary, quantities, statistic, x, levels)

    def __str__(self) -> str:
        return str(self.summary)


def sweep(
    config: str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str] | None = None,
    *,
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Simulate and fit every cell of a config, on all devices of all hosts joined by `jax.distributed`.

    Args:
        config: The path of a TOML file, or a mapping with the same keys.
        output: A folder that takes the results chunk by chunk, and from which the same config resumes.
            Without one they stay in memory.
        time_limit: Seconds to keep to, as far as compiling allows. The result holds what is done.
        progress: Whether to show a bar. By default long work shows one on a terminal.

    Raises:
        ValueError: If the config is wrong, or `output` holds anything but a sweep of this config.
    """
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be 0 or more seconds, not {time_limit}")
    began, checked = time.monotonic(), Config.of(config)
    cells, schema = checked.cells, schema_of(checked.cells)
    hosts.check_agreement("config", [repr((checked.settings, checked.chunk, output is None)).encode()])
    store = Memory(schema) if output is None else Folder(output)
    record, done = json.loads(hosts.from_first(lambda: json.dumps(_open(store, checked)).encode()))

    def fits(counts: list[int]) -> int:
        return sum(count * len(cell.estimators) for count, cell in zip(counts, cells, strict=True))

    total, before = fits([cell.replications for cell in cells]), fits(done)
    shown = progress if jax.process_index() == 0 else False
    with one_job(total), progress_bar(total, shown, "sweeping", " fits") as bar:
        bar.n = bar.initial = bar.last_print_n = before
        for place, start, stop in _turns(checked, list(done), None if time_limit is None else began + time_limit):
            rows = _rows(schema, cells[place], checked.seed, np.arange(start, stop), bar)
            if isinstance(store, Memory) or jax.process_index() == 0:
                store.add(place, start, stop, rows)
            done[place] = stop
            bar.update(fits(done) - bar.n)
    record["complete"] = fits(done) == total
    record["runs"][-1] |= {"fits": fits(done) - before, "seconds": round(time.monotonic() - began, 1)}

    def finish() -> bytes:
        parts = (summarize(cell, store.chunks(place)) for place, cell in enumerate(cells))
        summary = pa.Table.from_pylist([row for part in parts for row in part])
        if isinstance(store, Folder):
            store.finish(record, schema, len(cells), summary)
        return to_bytes(summary)

    return Sweep(from_bytes(hosts.from_first(finish)).to_pandas(), record, store)


def _open(store: Memory | Folder, config: Config) -> tuple[RunLog, list[int]]:
    """The record, and how many replications each cell already has."""
    versions = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    run = {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"jaxar": __version__, **versions, "python": platform.python_version()},
        "devices": dict(Counter(device.device_kind for device in jax.devices())),
        "processes": jax.process_count(),
    }
    record = {
        "format": FORMAT,
        "config": config.settings,
        "seed": config.seed,
        "complete": False,
        "runs": [run],
    }
    if isinstance(store, Memory):
        return record, [0] * len(config.cells)
    return store.open(record), [store.done(place) for place in range(len(config.cells))]


def _turns(config: Config, done: list[int], deadline: float | None) -> Iterator[tuple[int, int, int]]:
    """Each chunk's (cell, start, stop). The cell furthest behind goes next, so that a sweep cut short is even.

    Before a deadline, each cell starts with a small chunk, and then takes its share of the time that is left.
    """
    paces: dict[int, float] = {}
    while waiting := [place for place, cell in enumerate(config.cells) if done[place] < cell.replications]:
        place = min(waiting, key=done.__getitem__)
        cell, start = config.cells[place], done[place]
        series, values = _ON_CPU if jax.default_backend() == "cpu" else _ON_ACCELERATOR
        capacity, _ = capacity_for(cell.scenario.size + cell.scenario.horizon, cell.replications)
        most = 2 ** max(values // capacity, 1).bit_length() // 2 * jax.device_count()
        size, now = min(config.chunk or series * jax.device_count(), most), time.monotonic()
        if deadline is not None:
            least = max(
                min(most, series * jax.device_count()) // _SMALLEST // max(one.panel for one in cell.estimators), 1
            )
            affordable = (deadline - now) / len(waiting) / paces.get(place, np.inf)
            wanted = min(size, least * 2 ** int(np.log2(max(affordable / least, 1)))) * (now < deadline)
            if not (size := min(map(int, hosts.gather(str(wanted).encode())))):
                return
        done[place] = min(start + size, cell.replications)
        yield place, start, done[place]
        paces[place] = (time.monotonic() - now) / (done[place] - start)


def _rows(schema: pa.Schema, cell: Cell, seed: int, replications: np.ndarray, bar: tqdm) -> pa.Table:
    """The table of fits of these replications. Each process fits its share, and all get the whole."""
    share = replications[hosts.own_share(len(replications))]
    rows = rows_of(schema, cell, Chunk(cell, seed, share, bar).run()) if len(share) else schema.empty_table()
    return pa.concat_tables(map(from_bytes, hosts.gather(to_bytes(rows))))
