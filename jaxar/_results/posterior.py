"""What every result rests on: the law that its models give to all that was not observed."""

import abc
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxar._data import alignment
from jaxar._data.calendar.grid import Freq
from jaxar._data.data import Data
from jaxar._data.gaps import longest_gaps
from jaxar._data.reading import Keys, read_sequel
from jaxar._models.family import Family
from jaxar._results.ahead import Ahead, later_exog
from jaxar._results.ask import Ask, check_draws, check_statistic
from jaxar._results.outliers import Findings, find_outliers
from jaxar._results.steps import Steps


class Marginal(NamedTuple):
    """One series beside what its model says of it, on the fitted scale and without its regression."""

    values: np.ndarray
    innovations: np.ndarray
    family: Family
    correlations: Callable[[int], tuple[np.ndarray, np.ndarray]] | None
    """The model's autocorrelations and partial ones at lags 1 to the given one, if it is stationary."""
    spectrum: Callable[[np.ndarray], np.ndarray] | None
    """The model's spectrum at these frequencies, for a unit variance, if it is stationary."""


class Spent(NamedTuple):
    """What a series' model took from the very values that test it."""

    lags: tuple[int, ...] = ()
    """The lags whose coefficients were estimated."""
    nu: float | None = None
    """The degrees of freedom, if they were estimated and lie within their bounds."""
    steady: bool = False
    """Whether the scale is constant, in a model that could have had a volatility."""


class Posterior(abc.ABC):
    """A law made from a *record*, which is plain data. Its lists have an array for each series, on the user's scale."""

    announce: Callable[[Any], Any]
    """Returns a record, after an error if nothing in it can be used, or else one warning for everything amiss."""

    def __init__(self, record: Any) -> None:
        self.record, self.data = record, record.data
        self.transform: str | None = record.options.transform if hasattr(record, "options") else None

    @abc.abstractmethod
    def lags(self) -> dict[int, tuple[int, ...]]:
        """The lags of each series that has a model."""

    @abc.abstractmethod
    def spent(self) -> dict[int, Spent]:
        """What was estimated on each series that has a model."""

    @abc.abstractmethod
    def only(self, positions: Collection[int]) -> "Posterior":
        """The same law for these series, which need not spend any work on the others."""

    @abc.abstractmethod
    def fill(self, ask: Ask, edges: bool, max_gap: Any) -> list[np.ndarray]:
        """For each series, a copy for each row that is asked for, with that row in the gaps that are to be filled."""

    @abc.abstractmethod
    def causal(self, median: bool) -> list[np.ndarray]:
        """Each series with its mean or its median in each gap, given only the rows up to that gap's own."""

    @abc.abstractmethod
    def ahead(self, horizon: int, uncertain: bool, exog: Any) -> Ahead:
        """The law of the next values."""

    @abc.abstractmethod
    def one_step(self) -> Steps:
        """The law of each value given those before it."""

    @abc.abstractmethod
    def step_quantiles(self, levels: Sequence[float], rows: list[int]) -> list[np.ndarray]:
        """For so many last rows of each series, each value's quantiles (levels, rows) given all earlier rows."""

    @abc.abstractmethod
    def carried(self, data: Data, picked: np.ndarray, starts: np.ndarray, refit: bool) -> Any:
        """The record of these models on other data, whose series take those of the `picked` ones.

        `starts` has the position that each series' first row has on the trend and the seasons.
        """

    @property
    def notes(self) -> tuple[str, ...]:
        return self.record.remarks

    def summands(self, series: int, rows: np.ndarray) -> np.ndarray | None:
        """What adds up to a series' totals, given rows of its values, or None if it has no totals."""
        return rows

    def limits(self, series: int) -> np.ndarray:
        """The least and the greatest fill (2, time) that each row of a series may have."""
        return np.where(np.isnan(pairs := self.data.pairs(series)), [-np.inf, np.inf], pairs).T

    def summary(self, levels: Sequence[float], edges: bool, max_gap: Any, uncertain: bool = False) -> list[np.ndarray]:
        """The series with the centres of their gaps in the first row, and the quantiles in the others."""
        longest_gaps(self.data, max_gap)
        return self.fill(Ask(levels, uncertain), edges, max_gap)

    def draws(self, draws: int, edges: bool, max_gap: Any, uncertain: bool, seed: int | None) -> list[np.ndarray]:
        """The series with an independent draw of their gaps in each row."""
        longest_gaps(self.data, max_gap)
        return self.fill(Ask((), uncertain, *check_draws(draws, seed, sum(map(len, self.data.values)))), edges, max_gap)

    def point(self, statistic: str, edges: bool, max_gap: Any) -> list[np.ndarray]:
        """The series with the mean or the median in their gaps."""
        return [rows[-1] for rows in self.summary(check_statistic(statistic), edges, max_gap)]

    def residuals(self, standardized: bool) -> list[np.ndarray]:
        return self.one_step().residuals(standardized)

    def outliers(self, level: float) -> Findings:
        return find_outliers(self.one_step(), self.lags(), level)

    def predict(self, values: Any, freq: Freq, exog: Any, levels: Sequence[float]) -> tuple[Data, list[np.ndarray]]:
        """Data that follows on, and each value's prediction from all before it, or else a row for each quantile."""
        new, between = read_sequel(self.data, values, freq)
        for series in self.lags():
            if series in new.faults or np.isinf(new.values[series]).any():
                name = new.container.describe(series)
                raise ValueError(f"cannot predict {name}: not all its values are finite numbers")
        longer = self.of_carried(self.appended(new, between, exog, False))
        if levels:
            return new, longer.step_quantiles(levels, list(map(len, new.values)))
        steps = longer.one_step()
        predictions = steps.predict(steps.levels, steps.levels)
        means = steps.placed({series: np.asarray(prediction.mean) for series, prediction in predictions.items()})
        pairs = zip(steps.restored(means), new.values, strict=True)
        return new, [whole[None, len(whole) - len(rows) :] for whole, rows in pairs]

    def of_carried(self, record: Any) -> "Posterior":
        """The posterior of a record that `carried` gave, which must be usable."""
        return type(self)(record)

    def clock(self) -> tuple[bool, np.ndarray | None]:
        """Whether the models depend on the time, and if they count steps, the position of each series' first row."""
        if (terms := self.data.terms) is None:
            return False, None
        counted = terms.trend or any(not isinstance(wave.period, str) for wave in terms.waves)
        starts = np.zeros(len(self.data), int) if terms.starts is None else terms.starts
        return bool(terms.trend or terms.waves), starts if counted else None

    def covariates(self, new: Data, exog: Any) -> list[np.ndarray]:
        """Each series' covariates at the rows of other data."""
        return later_exog(self.data.terms, new, exog)

    def applied(self, y: Any, keys: Keys, freq: Freq, exog: Any, refit: bool) -> Any:
        """The record of these models on `y`."""
        known, (timed, origins) = self.data, self.clock()
        keys = Keys.like(known.container, y) if keys == Keys() else keys
        data = alignment.read_like(known, y, freq, keys, refit, timed)
        picked = alignment.matched(known.container, data.container)
        starts = np.zeros_like(picked)
        if origins is not None:
            starts = origins[picked] + alignment.shifts(known.container, data.container, picked)
        rows, terms = self.covariates(data, exog), known.terms
        terms = terms and replace(terms, exog=rows, free=terms.free[picked], starts=starts if starts.any() else None)
        return self.carried(replace(data, terms=terms), picked, starts, refit)

    def appended(self, new: Data, between: list[int], exog: Any, refit: bool, revise: bool = True) -> Any:
        """The record of these models on their data, then `between` empty rows, and then the new rows."""
        data, picked = alignment.end_to_end(self.data, between, new, self.covariates(new, exog)), np.arange(len(new))
        if (terms := data.terms) and terms.holidays is not None and any(between):
            given = [rows[:, : len(terms.given)] for rows in terms.exog]
            data = replace(data, terms=replace(terms, exog=terms.with_holidays(given, data.indexes())))
        if not (refit or revise) and (record := self.extended(data)):
            return record
        return self.carried(data, picked, 0 * picked if (starts := self.clock()[1]) is None else starts, refit)

    def extended(self, data: Data) -> Any:
        """The record of these models on their data with later rows, if it can be had without going over the old."""
        return None

    def pick(self, series: Any) -> Any:
        """The record of one series, by its name or its position."""
        if (position := self.data.container.locate(series)) not in self.lags():
            raise ValueError(f"there is no model of {self.data.container.describe(position)}")
        return replace(self.record, chosen=position)

    def hidden(self, layer: str, levels: Sequence[float]) -> list[np.ndarray]:
        """For each series, the centre and these quantiles of its "signal" or its "volatility" at every time."""
        raise ValueError(f"only jaxar.fit gives a {layer}, with its options volatility and noise")

    def parts(self, series: int) -> pd.DataFrame:
        """A series as the sum of its trend, seasons, covariates and the rest."""
        raise ValueError(_BLENDED.format("decomposition"))

    def marginal(self, series: int) -> Marginal:
        """A series beside its model's innovations, correlations and spectrum."""
        raise ValueError(_BLENDED.format("density, correlations or spectrum"))

    def traces(self, series: int) -> dict[str, np.ndarray]:
        """For each kind of parameter, its iterates down the rows."""
        raise ValueError(_BLENDED.format("trace"))


_BLENDED = "a fill blends several models, and so has no one {}; use jaxar.fit"
