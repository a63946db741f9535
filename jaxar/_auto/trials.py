"""Hide values in the shape of a series' own gaps, and have each candidate fill them."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxar._auto import tasks
from jaxar._auto.classes import LONGEST_SHORT
from jaxar._auto.equations import PerTime
from jaxar._auto.errors import Hidden, distinct, error_of
from jaxar._auto.setting import Setting
from jaxar._auto.smoother import Coefficients, Stack, straight
from jaxar._auto.tasks import Fitted, Task
from jaxar._data.gaps import runs_of

Lags = tuple[int, ...]

FIRST_LAGS: Lags = (1, 2)
_SHARES = 8
# All the folds together have about this many rows. A longer series is judged on stretches of it.
_ROWS, _LONGEST = 16_000, 20_000
# Missing values times the square of the band: the work of one factorisation.
_AFFORDABLE = 3e10
# A logarithm that moves the standardised values by less than this share of a usual step changes no fill.
_LEAST_BEND = 0.15
# A season's multiples are tried if its own lags help, or the sizes of their coefficients add up to this.
_LEAST_WEIGHT = 0.15


class Candidate(NamedTuple):
    transform: str | None
    lags: Lags
    heavy: bool


LINE = Candidate(None, (1,), False)
"""A random walk, whose fill is a straight line."""


class Trial(NamedTuple):
    guesses: Hidden
    model: Coefficients
    fill: PerTime


def lag_sets(setting: Setting) -> tuple[list[Lags], list[Lags]]:
    """The first sets of lags to try, short ones and runs about the seasons, and further sets with their multiples."""
    missing = np.isnan(setting.values)
    count, totals = int((~missing).sum()), np.cumsum(missing)
    short = tuple(range(1, 1 + (3 if count < 1000 else 6)))
    sets = [FIRST_LAGS, tuple(range(1, 1 + int(np.clip(count // 20, 2, 6 if count < 1000 else 12))))]
    sets += [tuple(range(1, 25))] * (count > _LONGEST)
    rows = [round(season.rows) for season in setting.seasons]

    def about(*heads: int) -> Lags:
        kept = [head for head in heads if 3 * head < min(count, _LONGEST)]
        return (
            tuple(sorted({*short, *(head + step for head in kept for step in (-1, 0, 1, 2))})) if kept else FIRST_LAGS
        )

    sets += [about(rows[0], season) for season in rows]
    multiples = [about(first, 2 * first, 3 * first) for first in rows[:1]]
    multiples += [about(rows[0], 2 * rows[0], second, 2 * second) for second in rows[1:2]]

    def affordable(span: int) -> bool:
        return totals[-1] * float((totals[span:] - totals[:-span]).max()) ** 2 < _AFFORDABLE

    every = dict.fromkeys(sets + multiples)
    kept = [lags for lags in every if lags == FIRST_LAGS or (4 * len(lags) < count and affordable(lags[-1]))]
    return [lags for lags in kept if lags in sets], [lags for lags in kept if lags not in sets]


class Folds:
    """Copies of a series, every second one backwards, each with another eighth of its values hidden."""

    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        self.setting, self.rng, (self.sets, self.further) = setting, rng, lag_sets(setting)
        known, span = np.flatnonzero(~np.isnan(setting.values)), max(lags[-1] for lags in self.sets + self.further)
        # A short gap at an edge stays in, so that series of one length have copies of one shape.
        first, stop = known[0] * (known[0] > LONGEST_SHORT), len(setting.values)
        stop = known[-1] + 1 if stop - known[-1] - 1 > LONGEST_SHORT else stop
        whole = stop - first
        length = min(whole, max(_LONGEST, 8 * span))
        count = 4 if length < whole else 2 * int(np.clip(_ROWS // length // 2, 1, _SHARES // 2))
        # Each stretch starts at a value, so that none lies inside an outage.
        starts = np.minimum(known[np.arange(count) * len(known) // count], stop - length)
        self.times = starts[:, None] + np.arange(length)
        hidden = self._shares(whole, length)[self.times - first] == np.arange(count)[:, None]
        self.times[1::2], hidden[1::2] = self.times[1::2, ::-1], hidden[1::2, ::-1]
        truth = setting.values[self.times]
        before = np.cumsum(~np.isnan(truth) & ~hidden, axis=1)
        # Every candidate must have its lags there, and a straight line both of its ends.
        self.hidden = hidden & ~np.isnan(truth) & (before > 0) & (before < before[:, -1:])
        self.hidden &= np.arange(length) > np.isnan(truth).argmin(1)[:, None] + span
        self.truth, self.values = truth[self.hidden], np.where(self.hidden, np.nan, truth)

    def _shares(self, whole: int, length: int) -> Integer[np.ndarray, " time"]:
        """Runs as long as the gaps are, dealt out among the folds."""
        _, lengths = runs_of(np.isnan(self.setting.values))
        lengths = np.minimum(lengths if len(lengths) else np.array([1, 2, 4]), max(length // (2 * _SHARES), 1))
        # Every length comes once in a round, so that a few long gaps keep their part.
        rounds = self.rng.permuted(np.tile(lengths, (-(-whole // lengths.sum()), 1)), axis=1).ravel()
        dealt = self.rng.permuted(np.tile(np.arange(_SHARES), (-(-len(rounds) // _SHARES), 1)), axis=1)
        return dealt.ravel()[: len(rounds)].repeat(rounds)

    @cached_property
    def _stack(self) -> Stack:
        return self.setting.stack(self.values, self.times)

    def stack(self, transform: str | None) -> Stack:
        """The copies in standard units."""
        return self._stack._replace(values=self.setting.scale(transform).apply(self.values))

    def guesses(self, transform: str | None, fill: PerTime) -> Hidden:
        """What a fill of the copies says of their hidden values, on the user's scale."""
        return self.setting.within(self.setting.scale(transform).undo(fill[self.hidden]))


def line_of(stack: Stack) -> Fitted:
    """A random walk with the variance that the steps between observed values have, and its fill of straight lines."""
    fill, counts = straight(stack.values), np.count_nonzero(~np.isnan(stack.values), 1)
    sigma2 = np.maximum(np.square(np.diff(fill)).sum(1) / np.maximum(counts - 1, 1), 1e-24)
    return Fitted(Coefficients(np.ones((len(fill), 1)), np.zeros(stack.design.shape[:2]), sigma2), fill)


def _transforms(setting: Setting) -> list[str | None]:
    """The transforms that a series allows, unless it varies so little about its level that they only rescale it."""
    if (known := setting.values[~np.isnan(setting.values)]).min() < 0:
        return [None]
    levels = setting.scale(None).apply(known)
    bend = np.abs(setting.scale("log").apply(known) - levels).mean() / np.abs(np.diff(levels)).mean()
    return [None] if bend < _LEAST_BEND and known.min() > known.max() / 2 else [None, "sqrt", "log"]


def _helped(trials: dict[Candidate, Trial], truth: Hidden) -> bool:
    """Whether the lags of a season have lowered the error below that of short lags alone, or kept much weight."""
    errors = dict(zip(trials, error_of(np.stack([trial.guesses for trial in trials.values()]), truth), strict=True))
    best = min(errors, key=errors.__getitem__).lags
    weights = (np.abs(trial.model.phi.mean(0))[np.array(one.lags) > len(one.lags)] for one, trial in trials.items())
    return best[-1] > len(best) or max(own.sum() for own in weights) > _LEAST_WEIGHT


def try_candidates(folds: Mapping[int, Folds], seed: int) -> dict[int, dict[Candidate, Trial]]:
    """Each series' trials: a line, every transform with the first lags, and the leading ones with the other sets."""
    trials = {}
    for series, own in folds.items():
        line = line_of(own.stack(None))
        trials[series] = {LINE: Trial(own.guesses(None, line.fill), *line)}

    def run(wanted: Mapping[Any, Task]) -> None:
        for (series, name, lags), fits in tasks.run(wanted, seed).items():
            for heavy, fit in enumerate(fits):
                trials[series][Candidate(name, lags, bool(heavy))] = Trial(folds[series].guesses(name, fit.fill), *fit)

    firsts = {
        (series, name, FIRST_LAGS): Task(own.stack(name), FIRST_LAGS, 3, True)
        for series, own in folds.items()
        for name in _transforms(own.setting)
    }
    run(firsts)
    leading = {
        series: distinct({one: trial.guesses for one, trial in trials[series].items() if one.heavy}, own.truth)
        for series, own in folds.items()
    }

    def run_sets(sets: dict[int, list[Lags]]) -> None:
        run(
            {
                (series, name, lags): Task(firsts[series, name, FIRST_LAGS].stack, lags, 2, True, start)
                for series, own in sets.items()
                for name, start in ((first.transform, trials[series][first].fill) for first in leading[series])
                for lags in own
            }
        )

    run_sets({series: own.sets[1:] for series, own in folds.items()})
    run_sets(
        {series: own.further for series, own in folds.items() if own.further and _helped(trials[series], own.truth)}
    )
    return trials
