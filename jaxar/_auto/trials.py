"""Hide values in the shape of a series' own gaps, and have each candidate fill them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxar._auto.equations import PerTime
from jaxar._auto.errors import Hidden, error_of
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.smoother import Coefficients, Smoother, straight
from jaxar._data.gaps import runs_of

Lags = tuple[int, ...]

FIRST_LAGS = (1, 2)
_SHARES = 8
# All the folds together have about this many rows. A longer series is judged on stretches of it.
_ROWS, _LONGEST = 16_000, 20_000
# Missing values times the square of the band: the work of one factorisation.
_AFFORDABLE = 3e10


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


def lag_sets(setting: Setting) -> list[Lags]:
    """The sets of lags to try: short lags alone, and with runs about ever more of the seasons' multiples."""
    missing = np.isnan(setting.values)
    count, totals = int((~missing).sum()), np.cumsum(missing)
    short = tuple(range(1, 1 + (3 if count < 1000 else 6)))
    sets = [FIRST_LAGS, tuple(range(1, 1 + int(np.clip(count // 20, 2, 6 if count < 1000 else 12))))]
    sets += [tuple(range(1, 25))] * (count > _LONGEST)
    rows = [round(season.rows) for season in setting.seasons]
    multiples = [[first] for first in rows[:1]] + [[first, 2 * first, 3 * first] for first in rows[:1]]
    multiples += [[rows[0], longer] for longer in rows[1:]] + [
        [rows[0], 2 * rows[0], second, 2 * second] for second in rows[1:2]
    ]
    for heads in multiples:
        kept = [head for head in heads if 3 * head < min(count, _LONGEST)]
        sets.append(
            tuple(sorted({*short, *(head + step for head in kept for step in (-1, 0, 1, 2))})) if kept else sets[0]
        )

    def affordable(span: int) -> bool:
        return totals[-1] * float((totals[span:] - totals[:-span]).max()) ** 2 < _AFFORDABLE

    return [
        lags for lags in dict.fromkeys(sets) if lags == FIRST_LAGS or (4 * len(lags) < count and affordable(lags[-1]))
    ]


def fit_from_lines(smoother: Smoother, rng: np.random.Generator) -> tuple[Coefficients, PerTime]:
    return smoother.fit(straight(smoother.stack.values), 3, rng)


class Folds:
    """Copies of a series, every second one backwards, each with another eighth of its values hidden."""

    def __init__(self, setting: Setting, span: int, rng: np.random.Generator) -> None:
        self.setting, self.rng, known = setting, rng, np.flatnonzero(~np.isnan(setting.values))
        whole = known[-1] + 1 - known[0]
        length = min(whole, max(_LONGEST, 8 * span))
        count = 4 if length < whole else 2 * int(np.clip(_ROWS // length // 2, 1, _SHARES // 2))
        # Each stretch starts at a value, so that none lies inside an outage.
        starts = np.minimum(known[np.arange(count) * len(known) // count], known[-1] + 1 - length)
        self.times = starts[:, None] + np.arange(length)
        hidden = self._shares(whole, length)[self.times - known[0]] == np.arange(count)[:, None]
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

    def smoother(self, transforms: list[str | None], lags: Lags) -> Smoother:
        values = np.vstack([Scale.of(name, self.setting.values).apply(self.values) for name in transforms])
        return Smoother(self.setting.stack(values, np.tile(self.times, (len(transforms), 1))), lags)

    def trial(self, transform: str | None, model: Coefficients, fill: PerTime) -> Trial:
        guesses = Scale.of(transform, self.setting.values).undo(fill[self.hidden])
        return Trial(self.setting.within(guesses), model, fill)

    def _each(
        self, transforms: list[str | None], lags: Lags, start: PerTime | None
    ) -> Iterator[tuple[Candidate, Trial]]:
        smoother = self.smoother(transforms, lags)
        plain = fit_from_lines(smoother, self.rng) if start is None else smoother.fit(start, 2, self.rng)
        for heavy, (model, fill) in enumerate([plain, smoother.fit(plain[1], 2, self.rng, plain[0])]):
            parts = (np.split(stacked, len(transforms)) for stacked in (fill, *model))
            for name, its_fill, *parameters in zip(transforms, *parts, strict=True):
                yield Candidate(name, lags, bool(heavy)), self.trial(name, Coefficients(*parameters), its_fill)

    def run(self, sets: list[Lags]) -> dict[Candidate, Trial]:
        """The trial of each candidate: every transform with the first lags, and the best two with the other sets."""
        least = np.nanmin(self.setting.values)
        transforms: list[str | None] = [None, "sqrt", "log"] if least >= 0 else [None]
        trials = dict(self._each(transforms, FIRST_LAGS, None))
        transforms.sort(key=lambda name: float(error_of(trials[Candidate(name, FIRST_LAGS, True)].guesses, self.truth)))
        start = np.vstack([trials[Candidate(name, FIRST_LAGS, True)].fill for name in transforms[:2]])
        for lags in sets[1:]:
            trials |= self._each(transforms[:2], lags, start)
        return trials
