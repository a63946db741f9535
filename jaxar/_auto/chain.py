"""Categories have no order, so their gaps are filled from a Markov chain whose moves follow the shortest season."""

import numpy as np
from jaxtyping import Float

from jaxar._auto.classes import Reach
from jaxar._auto.setting import Setting
from jaxar._results.ask import Ask

# How many moves at one phase the moves at all phases are worth.
_POOLED = 5.0


class CategoryChain:
    def __init__(self, setting: Setting) -> None:
        seen, own = setting.seen, len(setting.values)
        self.codes, self.phases = np.unique(seen[~np.isnan(seen)]), setting.phases
        states, size = np.where(np.isnan(seen), -1, np.searchsorted(self.codes, seen)), len(self.codes)
        phases = self.phases if setting.learned is None else np.r_[setting.learned.phases, self.phases]
        counts, paired = np.zeros((phases.max() + 1, size, size)), (states[:-1] >= 0) & (states[1:] >= 0)
        np.add.at(counts, (phases[1:][paired], states[:-1][paired], states[1:][paired]), 1)
        self.usual = np.bincount(states[states >= 0]) / np.count_nonzero(states >= 0)
        self.moves = _normalised(counts + _POOLED * _normalised(counts.sum(0) + self.usual))
        self.states = states[-own:]
        self.missing, time = self.states < 0, np.arange(own)
        before, after = Reach.of(self.missing)
        self._forwards = _layers(np.minimum(before, time + 1))
        # The chance of the next value that was observed, from each state.
        self.later = np.where(self.missing[:, None], 1.0, np.eye(size)[self.states])
        for times in _layers(np.where(np.isinf(after), 0, after)):
            self.later[times] = _normalised(
                (self.moves[self.phases[times + 1]] @ self.later[times + 1, :, None])[..., 0]
            )

    def chances(self) -> Float[np.ndarray, "time categories"]:
        earlier = self.later.copy()
        for times in self._forwards:
            moved = (earlier[times - 1, None] @ self.moves[self.phases[times]])[:, 0]
            earlier[times] = np.where(times[:, None] == 0, self.usual, moved)
        return _normalised(earlier * self.later)

    def onwards(self, values: np.ndarray) -> Float[np.ndarray, " time"]:
        """Other values at the same times, with the likeliest category in each gap given only those before it."""
        known, chances = np.isin(values, self.codes), self.usual
        states, found = np.searchsorted(self.codes, values), values.copy()
        for time in np.flatnonzero(~known):
            if time:
                moves = self.moves[self.phases[time]]
                chances = moves[states[time - 1]] if known[time - 1] else chances @ moves
            found[time] = self.codes[chances.argmax()]
        return found

    def answer(self, ask: Ask, rng: np.random.Generator) -> Float[np.ndarray, "rows time"]:
        """Draws, or the likeliest category and then quantiles of the codes, which reach at least as far as it."""
        if not ask.draws:
            chances = self.chances()
            best, totals = chances.argmax(1), chances.cumsum(1)[:, :-1]
            ends = [(np.minimum if level < 0.5 else np.maximum)((totals < level).sum(1), best) for level in ask.levels]
            return self.codes[
                [best, *(best if level == 0.5 else end for level, end in zip(ask.levels, ends, strict=True))],
            ]
        states = np.tile(self.states, (ask.draws, 1))
        for times in self._forwards:
            moved = np.where(times[:, None] == 0, self.usual, self.moves[self.phases[times], states[:, times - 1]])
            totals = _normalised(moved * self.later[times]).cumsum(-1)[..., :-1]
            states[:, times] = (totals < rng.random((ask.draws, len(times), 1))).sum(-1)
        return self.codes[states]


def _normalised(weights: np.ndarray) -> np.ndarray:
    return weights / weights.sum(-1, keepdims=True)


def _layers(depths: np.ndarray) -> list[np.ndarray]:
    """The times at depth 1, those at depth 2, and so on."""
    order = np.argsort(depths, kind="stable")
    return np.split(order, np.searchsorted(depths[order], np.arange(1, depths.max() + 1)))[1:]
