"""Bias, mean squared error and their Monte Carlo errors, gathered one chunk at a time."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._sweep.config import Cell
from jaxar._sweep.estimator import Estimator


@dataclass
class _Moments:
    count: int = 0
    centre: float = 0.0
    squares: float = 0.0

    def add(self, values: np.ndarray) -> None:
        """Add the values that are not NaN, by Chan's update, in which nothing cancels."""
        if len(values := values[~np.isnan(values)]):
            shift, share = values.mean() - self.centre, len(values) / (self.count + len(values))
            self.squares += len(values) * values.var() + shift**2 * self.count * share
            self.centre += shift * share
            self.count += len(values)

    @property
    def mean(self) -> float:
        return self.centre if self.count else np.nan

    @property
    def sd(self) -> float:
        return np.sqrt(self.squares / (self.count - 1)) if self.count > 1 else np.nan

    @property
    def se(self) -> float:
        return self.sd / np.sqrt(max(self.count, 1))


class _Tally:
    """The running moments and the counts of statuses of one estimator in one cell."""

    def __init__(self, cell: Cell, estimator: Estimator) -> None:
        truth, chooses = cell.truth(estimator), len(estimator.orders or ()) > 1
        names = [*["order"] * chooses, *estimator.names, *cell.quantities(estimator)]
        self.labels = cell.labels() | {"estimator": estimator.name}
        self.quantities = {name: (float(truth.get(name, np.nan)), _Moments(), _Moments()) for name in names}
        self.statuses: Counter[Status] = Counter()

    def add(self, rows: pa.Table) -> None:
        codes = [Status[word.upper()] for word in rows["status"].to_pylist()]
        self.statuses.update(codes)
        usable = np.array(codes) < FIRST_FAILURE
        for name, (truth, plain, squared) in self.quantities.items():
            values = rows[name].to_numpy()[usable].astype(float)
            plain.add(values)
            squared.add((values - truth) ** 2)

    def rows(self) -> Iterator[dict[str, Any]]:
        for name, (truth, plain, squared) in self.quantities.items():
            yield self.labels | {
                "quantity": name,
                "truth": truth,
                "mean": plain.mean,
                "sd": plain.sd,
                "bias": plain.mean - truth,
                "se": plain.se,
                "mse": squared.mean,
                "mse_se": squared.se,
                "fits": self.statuses.total(),
                "failed": sum(times for code, times in self.statuses.items() if code >= FIRST_FAILURE),
                "unconverged": self.statuses[Status.NOT_CONVERGED],
                "used": plain.count,
            }


def summarize(cell: Cell, chunks: Iterable[pa.Table]) -> list[dict[str, Any]]:
    """The summary of a cell, with a row for each estimator and quantity."""
    tallies = [_Tally(cell, estimator) for estimator in cell.estimators]
    for rows in chunks:
        for place, tally in enumerate(tallies):
            tally.add(rows.take(np.arange(place, len(rows), len(tallies))))
    return [row for tally in tallies for row in tally.rows()]
