"""Residuals and outliers, from each value's prediction given those before it."""

import contextlib
from collections.abc import Callable, Collection, Generator, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from jaxar._data.data import Data
from jaxar._engines.common.layout import near_order
from jaxar._engines.packed.particles import Prediction
from jaxar._models.checks import tails
from jaxar._results.filling import observed_spans
from jaxar._results.gap_laws import GapLaws
from jaxar._results.report import forgetful

# The log of the likelihood ratio that it takes to call an outlier a spike or a shock.
_EVIDENCE = 2.0
# A longer run of bad readings cannot be told from a shock and its reversal.
_LONGEST_RUN = 5

Outcome = TypeVar("Outcome")
Asking = Generator[np.ndarray, Prediction, Outcome]


def residuals(laws: GapLaws, standardized: bool) -> list[np.ndarray]:
    from scipy.special import ndtri  # Slow to import, and a fit does not need it.

    series, rooms, restore = observed_spans(laws)

    def of(member: int, prediction: Prediction) -> np.ndarray:
        below, above, room = prediction.below, prediction.above, rooms.get(member, np.zeros((1, 2)))
        if not standardized:
            return np.where(np.isinf(room).any(1), np.nan, series[member] - prediction.mean)
        if member in rooms:
            # A random place within the bounds keeps the scores normal (Dunn and Smyth, 1996).
            share = np.random.default_rng(laws.assessment.record.options.seed).random(len(room))
            within = room.any(1) * np.maximum(below + above - 1, 0)
            below, above = below - share * within, above - (1 - share) * within
        smaller = np.maximum(np.minimum(below, above), np.finfo(float).tiny)
        return np.where(below < above, ndtri(smaller), -ndtri(smaller))

    found = {member: of(member, own) for member, own in laws.one_step(series, rooms).items()}
    for member, order in laws.orders().items():
        found[member][:order] = np.nan
    return restore(found)


class Findings(NamedTuple):
    """For each series, and for each of its values."""

    probabilities: list[np.ndarray]
    expected: list[np.ndarray]
    spikes: list[np.ndarray]
    shocks: list[np.ndarray]


class Outliers:
    """Tail probabilities, and a verdict on the observations that are improbable. Made by `Fit.outliers`.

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
        spikes, shocks = (sum(int(own.sum()) for own in flags) for flags in (self._found.spikes, self._found.shocks))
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


def judged(
    series: Mapping[int, np.ndarray],
    lags: Mapping[int, tuple[int, ...]],
    level: float,
    one_step: Callable[[Mapping[int, np.ndarray], Mapping[int, np.ndarray]], Mapping[int, Prediction]],
    flat: Collection[int] | None = None,
    censored: Collection[int] = (),
) -> dict[int, _Search]:
    """`one_step` predicts the series that it is asked for, and is also told how all of them stand.

    `flat` has the forgetful series. Without it the first values are not judged, which takes a model of one series.
    Nor are those of a `censored` one.
    """
    tails(level)
    searches = {member: _Search(own, lags[member], level, member in (flat or ())) for member, own in series.items()}
    running = {member: search.run(flat is not None and member not in censored) for member, search in searches.items()}
    asked = {member: next(own) for member, own in running.items()}
    while asked:
        answers, asked = one_step(asked, {member: own.levels for member, own in searches.items()}), {}
        for member, prediction in answers.items():
            with contextlib.suppress(StopIteration):
                asked[member] = running[member].send(prediction)
    return searches


def find_outliers(laws: GapLaws, level: float) -> Findings:
    (series, rooms, restore), lags = observed_spans(laws), laws.lags()
    flat = set() if laws.transform.differenced else set(forgetful(laws.assessment.record.usable))
    searches = judged(series, lags, level, lambda asked, _: laws.one_step(asked, rooms), flat, rooms)
    probabilities, expected, *verdicts = (
        restore({member: getattr(search, name) for member, search in searches.items()}, blank=blank)
        for name, blank in {"probability": np.nan, "expected": np.nan, "spikes": False, "shocks": False}.items()
    )
    expected = [
        laws.transform.undo(own + laws.offset(member)) if member in lags else own for member, own in enumerate(expected)
    ]
    return Findings(probabilities, expected, *verdicts)
