"""Outliers, from each value's prediction given those before it."""

import contextlib
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxar._data.data import Data
from jaxar._engines.common.layout import near_order
from jaxar._engines.packed.particles import Prediction
from jaxar._models.checks import tails
from jaxar._results.steps import Steps

# The log of the likelihood ratio that it takes to call an outlier a spike or a shock.
_EVIDENCE = 2.0
# A longer run of bad readings cannot be told from a shock and its reversal.
_LONGEST_RUN = 5

Outcome = TypeVar("Outcome")
Asking = Generator[np.ndarray, Prediction, Outcome]


class Findings(NamedTuple):
    """Each value's tail probability, its prediction, and whether it is a spike or a shock, in one array per series."""

    probabilities: list[np.ndarray]
    expected: list[np.ndarray]
    spikes: list[np.ndarray]
    shocks: list[np.ndarray]


class Outliers:
    """Tail probabilities, and a verdict on the observations that are improbable. Made by `outliers`.

    A *spike* is a one-off, or one of a short run: what follows is better predicted without it. A *shock* lasts: what
    follows carries on from it. Where what follows cannot tell, as at the last observation, an outlier is neither.
    """

    def __init__(self, data: Data, level: float, found: Findings) -> None:
        self.level, self._data, self._found = level, data, found

    @property
    def probability(self) -> Any:
        """The two-sided chance of a value as far out, given those before it but for the spikes."""
        return self._data.container.wrap(self._found.probabilities)

    @property
    def spike(self) -> Any:
        return self._data.container.wrap(self._found.spikes)

    @property
    def shock(self) -> Any:
        return self._data.container.wrap(self._found.shocks)

    def to_frame(self) -> Any:
        """The observations under `level`, the least probable of each series first."""
        data, frames = self._data, []
        for series, (probabilities, expected, spikes, shocks) in enumerate(zip(*self._found, strict=True)):
            found, values = np.flatnonzero(probabilities < self.level), data.dense(series)
            found = found[np.lexsort((-np.abs(values - expected)[found], probabilities[found]))]
            kinds = np.select([spikes[found], shocks[found]], ["spike", "shock"], "unclear")
            columns = {"value": values[found], "expected": expected[found], "probability": probabilities[found]}
            index = data.container.labels(series, len(values))[found]
            frames.append(pd.DataFrame(columns | {"kind": kinds}, index.rename(index.name or "time")))
        return data.container.table(data.container.stacked(frames))

    def __repr__(self) -> str:
        spikes, shocks = (sum(map(np.count_nonzero, flags)) for flags in (self._found.spikes, self._found.shocks))
        return f"<jaxar.Outliers: {spikes:,} spikes and {shocks:,} shocks under {self.level:g}>"

    def __str__(self) -> str:
        return str(self.to_frame())


class _Search:
    """One series, with its spikes taken out as they are found.

    Its methods yield each series whose predictions they need, so that many searches can share a batch.
    """

    def __init__(self, levels: np.ndarray, lags: tuple[int, ...], level: float, forgetful: bool) -> None:
        self.levels, self.lags, self.level = levels.copy(), np.array(lags, int), level
        # How many of the next values judge one: those of the short lags, or failing them up to the first long one.
        self.order = near_order(lags) or min(lags, default=0)
        # A wild value can drag phi to zero, and then what follows is no evidence. Under this chance none is needed.
        self.wild = level**2 * forgetful
        self.probability, self.expected, self.evidence = np.full((3, len(levels)), np.nan)

    @property
    def spikes(self) -> np.ndarray:
        return self.evidence > _EVIDENCE

    @property
    def shocks(self) -> np.ndarray:
        return self.evidence < -_EVIDENCE

    def run(self, opening: bool) -> Asking[None]:
        seen = yield self.levels
        if opening and (yield from self._opening(seen)):
            seen = yield self.levels
        while True:
            times = np.flatnonzero(~np.isnan(self.levels))
            pending = times[np.isnan(self.evidence[times])]
            self._note(pending, seen)
            ranks = np.flatnonzero(np.isin(times, pending) & (self.probability[times] < self.level))
            # A spike makes the values after it look improbable too, so only the first of a cluster is tried.
            suspects = ranks[np.diff(ranks, prepend=-np.inf) > self.order + _LONGEST_RUN]
            suspects = suspects[~np.isin(times[suspects, None] - self.lags, times[ranks]).any(1)]
            if not len(suspects):
                return
            if (yield from self._judge(times, suspects, seen)):
                seen = yield self.levels

    def revise(self, clean: Prediction) -> None:
        """Judge all but the spikes again, by predictions that no series' spikes have misled."""
        self.probability, self.expected = np.where(self.spikes, self.probability, two_sided(clean)), clean.mean
        self.evidence[self.shocks & ~(self.probability < self.level)] = 0

    def _note(self, times: np.ndarray, seen: Prediction) -> None:
        self.probability[times], self.expected[times] = two_sided(seen)[times], seen.mean[times]

    def _without(self, times: Any) -> np.ndarray:
        levels = self.levels.copy()
        levels[times] = np.nan
        return levels

    def _judge(self, times: np.ndarray, suspects: np.ndarray, seen: Prediction) -> Asking[bool]:
        """Try each suspect as a spike, then as the first of a longer run of them. True if any is."""
        surprising, earlier, found = two_sided(seen)[times] < self.level, [seen], False
        for length in range(1, _LONGEST_RUN + 1):
            without = yield self._without(times[suspects[:, None] + np.arange(length)])
            gains, chances = np.nan_to_num(without.log_density - seen.log_density), two_sided(without)
            longer = []
            for rank in suspects:
                run, after = times[rank : rank + length], times[rank + length :][: self.order]
                # With no lags, nothing can last.
                gain = gains[after].sum() if self.order and self.probability[run[0]] >= self.wild else np.inf
                away = (chances[after[:1]] < self.level).any()
                if length == 1:
                    self.evidence[run] = gain
                if gain > _EVIDENCE and (length == 1 or not away):
                    for time, before in zip(run, earlier, strict=True):
                        self._note(time, before)
                    self.evidence[run], self.levels[run], found = gain, np.nan, True
                elif away and surprising[rank + length + 1 : rank + _LONGEST_RUN + 1].any():
                    # The series is still away from where it was heading, and a jump that could end the run is to come.
                    longer.append(rank)
            suspects, earlier = np.array(longer, int), [*earlier, without]
            if not longer:
                break
        return found

    def _opening(self, seen: Prediction) -> Asking[bool]:
        """Nothing before the first values can judge them, so those after them do. True if any is a spike."""
        times = np.flatnonzero(~np.isnan(self.levels))[: 2 * self.order + 4 * _LONGEST_RUN]
        first = times[: min(self.order + _LONGEST_RUN - 1, len(times) // 2)]
        if not self.order or not (self.wild or (two_sided(seen)[times[: len(first) + 1]] < self.level).any()):
            return False
        # Backwards in time a drift changes sign, which a reflection undoes.
        mirror, notes = 2 * np.median(self.levels[times]), {}
        while True:
            back = yield mirror - self._without(list(notes))[times[-1] :: -1]
            chances = two_sided(back)[::-1]
            wild = first[(chances[first] < self.level) & (first < min(notes, default=np.inf))]
            if not len(wild):
                break
            notes[wild[-1]] = chances[wild[-1]], mirror - back.mean[::-1][wild[-1]]
        if min(notes, default=np.inf) >= self.order:
            return False
        without = yield self._without(list(notes))
        gain = np.nansum((without.log_density - seen.log_density)[times[times > min(notes)][: len(notes) + self.order]])
        gain = np.inf if notes[min(notes)][0] < self.wild else gain
        if gain > _EVIDENCE:
            for time, note in notes.items():
                self.probability[time], self.expected[time] = note
                self.evidence[time], self.levels[time] = gain, np.nan
        return gain > _EVIDENCE


def two_sided(prediction: Prediction) -> np.ndarray:
    return np.minimum(2 * np.minimum(prediction.below, prediction.above), 1)


def _searched(steps: Steps, lags: Mapping[int, tuple[int, ...]], level: float) -> dict[int, _Search]:
    """The finished search of each series. They run side by side, and share each call for predictions."""
    searches, running = {}, {}
    for series, levels in steps.levels.items():
        searches[series] = _Search(levels, lags[series], level, series in (steps.forgetful or ()))
        running[series] = searches[series].run(steps.forgetful is not None and series not in steps.all_limits)
    asked = {series: next(questions) for series, questions in running.items()}
    while asked:
        answers, asked = steps.predict(asked, {series: search.levels for series, search in searches.items()}), {}
        for series, prediction in answers.items():
            with contextlib.suppress(StopIteration):
                asked[series] = running[series].send(prediction)
    return searches


def find_outliers(steps: Steps, lags: Mapping[int, tuple[int, ...]], level: float) -> Findings:
    tails(level)
    searches = _searched(steps, lags, level)
    if steps.coupled:
        # A spike in one series makes the next values of the others look improbable too.
        clean = {series: search.levels for series, search in searches.items()}
        for series, prediction in steps.predict(clean, clean).items():
            searches[series].revise(prediction)
    probabilities, expected, *verdicts = (
        steps.placed({series: getattr(search, name) for series, search in searches.items()}, blank=blank)
        for name, blank in {"probability": np.nan, "expected": np.nan, "spikes": False, "shocks": False}.items()
    )
    return Findings(probabilities, steps.restored(expected), *verdicts)
