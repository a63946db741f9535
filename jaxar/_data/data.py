"""A user's data, read as float64 series on regular grids."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from jaxar._data.containers import Container
from jaxar._data.limits import Pairs, is_bounded, lacks_limit, paired
from jaxar._data.terms import Design, Terms
from jaxar._engines.common.observations import stand_ins
from jaxar._models.status import Status

MAX_LENGTH = 10_000_000
MAX_SERIES = 10_000_000
MAX_VALUES = 1_000_000_000
MAX_SPAN = 2**31 - 1

Fault = tuple[Status, str]


@dataclass(frozen=True)
class Data:
    """The series of a batch, in one flat list."""

    values: list[np.ndarray]
    container: Container
    faults: dict[int, Fault] = field(default_factory=dict)
    """The series that could not be read, with the particulars."""
    notes: tuple[str, ...] = ()
    times: list[np.ndarray] | None = None
    """For sparse data, the position of each value."""
    inserted: bool = False
    """Whether the grid has rows that the user's data had not."""
    terms: Terms | None = None
    placed: Sequence[np.ndarray | None] | None = None
    """For labelled series as they are read, the position of each of the user's rows."""
    bounds: dict[int, Pairs] = field(default_factory=dict)
    """The bounds of each censored series. In `values` its censored values have stand-ins, which are no readings."""
    settled: dict[int, np.ndarray] = field(default_factory=dict)
    """The mean and the median fills (2, first rows) that appended rows are not to change, and otherwise NaN."""

    def __len__(self) -> int:
        return len(self.values)

    def dense(self, series: int) -> np.ndarray:
        """A series with NaN in its gaps."""
        if self.times is None:
            return self.values[series]
        length = len(self.container.labels(series, 0))
        if length > MAX_LENGTH:
            exact = "the exact Gaussian fit, its likelihood and its standard errors"
            raise ValueError(f"these times span {length:,} positions. Only {exact} work past {MAX_LENGTH:,}")
        values = np.full(length, np.nan)
        values[self.times[series]] = self.values[series]
        return values

    def observed(self, series: int) -> tuple[np.ndarray, np.ndarray]:
        """A series' observed values and their positions."""
        values = self.values[series]
        kept = np.flatnonzero(~np.isnan(values))
        return values[kept], kept if self.times is None else self.times[series][kept]

    def pairs(self, series: int) -> Pairs:
        return self.bounds[series] if series in self.bounds else paired(self.dense(series))

    def limits(self, series: int) -> np.ndarray:
        """The limits (time, 2): how far below and above its stand-in each value may lie, 0 if exact or missing."""
        return stand_ins(*self.pairs(series).T)[1] if series in self.bounds else np.zeros((len(self.dense(series)), 2))

    def exact(self, series: int) -> np.ndarray:
        """A series of shape (time,), with NaN in its gaps and for its censored values."""
        values = self.dense(series)
        return np.where(is_bounded(self.bounds[series]), np.nan, values) if series in self.bounds else values

    def with_bounds(self, bounds: dict[int, Pairs]) -> "Data":
        """The data with `bounds` in place of the values of the series that it names."""
        values = list(self.values)
        kept = {series: pairs for series, pairs in self.bounds.items() if series not in bounds}
        for series, pairs in bounds.items():
            with np.errstate(invalid="ignore"):
                values[series] = stand_ins(*pairs.T)[0]
            if is_bounded(pairs).any() or lacks_limit(pairs).any():
                kept[series] = np.where(np.isnan(values[series]) & ~lacks_limit(pairs), np.nan, pairs.T).T
        return replace(self, values=values, bounds=kept)

    def refuse_bounds(self, user: str) -> "Data":
        for series in self.bounds:
            raise ValueError(f"{self.container.describe(series)} has censored values, which {user} cannot take")
        return self

    def one(self, series: int) -> "Data":
        faults = {0: self.faults[series]} if series in self.faults else {}
        times = None if self.times is None else [self.times[series]]
        terms, bounds = self.terms and self.terms.one(series), {0: self.bounds[series]} if series in self.bounds else {}
        container, settled = self.container.one(series), {0: self.settled[series]} if series in self.settled else {}
        return Data(
            [self.values[series]], container, faults, self.notes, times, terms=terms, bounds=bounds, settled=settled
        )

    def indexes(self) -> list[pd.Index | None]:
        """The labels of each series' rows."""
        return [item.index for item in self.container.items] or [self.container.index] * len(self)

    def without_covariates(self) -> list[Design]:
        """For each series, a table of no columns. Series of one length share it."""
        tables = {length: np.empty((length, 0)) for length in set(map(len, self.values))}
        return [tables[len(values)] for values in self.values]

    def design(self, series: int) -> Design:
        """The covariates, trend and seasons at each of a series' values."""
        assert self.terms is not None
        index = self.container.items[series].index if self.container.kind == "list" else self.container.index
        positions = np.arange(len(self.values[series])) if self.times is None else self.times[series]
        return self.terms.design(series, self.terms.exog[series], positions, index, index)

    def on_grid(self) -> "Data":
        """The data with a value at every position, so that sparse series have NaN in their gaps."""
        if self.times is None:
            return self
        values, terms = [self.dense(series) for series in range(len(self))], self.terms
        if terms is not None:
            exog = [np.full((len(dense), len(terms.covariates)), np.nan) for dense in values]
            for rows, times, given in zip(exog, self.times, terms.exog, strict=True):
                rows[times] = given
            terms = replace(terms, exog=exog)
        return replace(self, values=values, times=None, terms=terms)

    def dense_design(self, series: int) -> Design:
        return self.design(series) if self.times is None else self.one(series).on_grid().design(0)
