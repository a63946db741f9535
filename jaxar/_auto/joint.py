"""Fills that lean on the other series of a table, where that lowers the error on hidden values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxar._auto.blend import Blend, refilled
from jaxar._auto.errors import Score, Tail, error_of, shares_of
from jaxar._auto.network import Network, VectorCandidate, VectorTrial
from jaxar._auto.periods import Series
from jaxar._auto.search import can_be_modelled
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.smoother import Smoother
from jaxar._auto.trials import FIRST_LAGS, fit_from_lines
from jaxar._auto.vector import VectorCoefficients

Mask = Bool[np.ndarray, "time series"]

_MOST_SERIES, _ROWS_PER_SERIES, _BLOCK = 40, 12, 512
_LEAST_CORRELATION, _MARGIN, _LEAST_HIDDEN = 0.05, 0.02, 12
# The order and the parts of each candidate after the first.
_SHAPES = ((3, 0), (2, 4), (1, 6))
# The folds together have about this many values, and a group at most this many pairs of gaps that share a window.
_VALUES, _PAIRS = 40_000, 4e7


@dataclass(frozen=True)
class Group:
    """Series that were fitted together, and the model that gives their intervals."""

    series: tuple[int, ...]
    transform: str | None
    """For those that allow it."""
    model: VectorCoefficients


class Joint(NamedTuple):
    """One series' part in a group."""

    group: int
    share: float
    """That of the vector models, beside the series' own blend."""
    score: Score
    tail: Tail
    fill: np.ndarray


def _surprises(setting: Setting) -> Series:
    """The innovations of a short model, clipped, and 0 where a gap hides them. Seasons alone make no neighbours."""
    times = np.arange(len(setting.values))[None]
    smoother = Smoother(setting.stack(Scale.of(None, setting.values).apply(setting.values)[None], times), FIRST_LAGS)
    innovations = np.nan_to_num(smoother.innovations(*fit_from_lines(smoother, np.random.default_rng(0)))[0])
    seen = smoother.scored[0]
    sizes = np.abs(innovations[seen])
    return seen * np.clip(innovations / ((np.quantile(sizes, 0.9) if len(sizes) else 0) or 1), -1.5, 1.5)


def _neighbours(settings: Mapping[int, Setting], wanted: Sequence[int]) -> dict[int, list[int]]:
    """For each wanted series, those whose innovations go with its own more than chance allows, the closest first."""
    names, found = np.array(list(settings)), {}
    surprises = np.stack([_surprises(own) for own in settings.values()])
    squares, seen = np.square(surprises), (surprises != 0).astype(float)
    for block in np.array_split(np.flatnonzero(np.isin(names, wanted)), -(-len(wanted) // _BLOCK)):
        products = np.abs(surprises[block] @ surprises.T)
        sizes = products / np.sqrt((squares[block] @ seen.T) * (seen[block] @ squares.T) + 1e-300)
        sure = products > (np.sqrt(2 * np.log(len(names))) + 2) * np.sqrt(squares[block] @ squares.T)
        sizes *= sure & (sizes > _LEAST_CORRELATION) & (names != names[block, None])
        for place, own in zip(block, sizes, strict=True):
            found[int(names[place])] = names[np.argsort(-own, kind="stable")[: np.count_nonzero(own)]].tolist()
    return found


def find_groups(settings: Mapping[int, Setting], wanted: Sequence[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Each group, and those of its series that it is to fill: the ones whose closest neighbours it has."""
    settings = {series: own for series, own in settings.items() if can_be_modelled(own.values)}
    wanted = [series for series in wanted if series in settings]
    if len(settings) < 2 or not wanted:
        return
    neighbours = {series: own for series, own in _neighbours(settings, wanted).items() if own}
    gaps = {series: np.count_nonzero(np.isnan(own.values)) for series, own in settings.items()}
    while neighbours:
        first = max(neighbours, key=lambda series: len(neighbours[series]))
        size = np.clip(settings[first].length // _ROWS_PER_SERIES, 2, _MOST_SERIES)
        further = (other for own in neighbours[first][:size] for other in neighbours.get(own, [])[:size])
        group = list(dict.fromkeys([first, *neighbours[first], *further]))[:size]
        while len(group) > 2 and sum(gaps[own] for own in group) * len(group) * _SHAPES[0][0] > _PAIRS:
            group.pop()
        served = [own for own in group if own == first or (own in neighbours and {*neighbours[own][:3]} <= {*group})]
        neighbours = {series: own for series, own in neighbours.items() if series not in served}
        yield group, served


def hide(missing: Mask, served: Bool[np.ndarray, " series"], rng: np.random.Generator) -> Mask:
    """The table's own gaps moved in time, so that those which come together still do."""
    length, hidden, pattern = len(missing), np.zeros_like(missing), missing.copy()
    counts = (~missing).sum(0)
    for series in np.flatnonzero(served & ~missing.any(0)):
        # A series without gaps may have some in later data.
        starts = rng.integers(length, size=max(length // 100, 1))
        pattern[np.concatenate([(start + np.arange(2 ** rng.integers(4))) % length for start in starts]), series] = True
    for _ in range(50):
        short = served & (hidden.sum(0) < 0.08 * counts)
        if not short.any():
            break
        hidden |= np.roll(pattern, rng.integers(1, length), 0) & ~missing & short
    # From a random time on, up to a quarter of each series' values.
    start = rng.integers(length)
    return hidden & np.roll(np.roll(hidden, -start, 0).cumsum(0) <= counts // 4, start, 0)


class _Contest:
    """The vector candidates of one group, on copies of it with values hidden."""

    def __init__(self, network: Network, blends: Mapping[int, Blend], rng: np.random.Generator) -> None:
        self.network, self.rng, values = network, rng, network.values
        served = np.isin(np.arange(values.shape[1]), list(blends))
        self.hidden = np.stack(
            [hide(np.isnan(values), served, rng) for _ in range(np.clip(_VALUES // values.size, 1, 4))]
        )
        self.folds, self.places = np.where(self.hidden, np.nan, values), np.nonzero(self.hidden)[2]
        self.truth, alone = np.broadcast_to(values, self.hidden.shape)[self.hidden], self.folds.copy()
        for place, blend in blends.items():
            alone[..., place] = [refilled(blend, network.settings[place], fold[:, place]) for fold in self.folds]
        self.alone, self.trials = alone[self.hidden], dict[VectorCandidate, list[VectorTrial]]()
        # Each series counts alike, whatever its units.
        sizes = np.bincount(self.places, np.abs(self.alone - self.truth)) / np.bincount(self.places)
        self.units = np.where(sizes > 0, sizes, np.inf)[self.places]

    def guesses(self, candidate: VectorCandidate) -> np.ndarray:
        if candidate not in self.trials:
            before = self.trials.get(VectorCandidate(candidate.transform, 1), [None] * len(self.folds))
            pairs = zip(self.folds, before, strict=True)
            self.trials[candidate] = [
                self.network.fit(candidate, fold, own and own.fill, self.rng) for fold, own in pairs
            ]
        return np.stack([own.fill for own in self.trials[candidate]])[self.hidden]

    def error(self, candidate: VectorCandidate) -> float:
        return float(error_of(self.guesses(candidate) / self.units, self.truth / self.units))

    def shares(self) -> dict[VectorCandidate, float]:
        """Every transform at order 1, and the best two with the other shapes."""
        (length, size), positive = self.folds.shape[1:], (np.nanmin(self.network.values, 0) >= 0).any()
        firsts = sorted(
            (VectorCandidate(own, 1) for own in ((None, "sqrt", "log") if positive else (None,))), key=self.error
        )
        shapes = [own for own in _SHAPES if length > _ROWS_PER_SERIES * size * own[1]]
        candidates = [*firsts, *(VectorCandidate(first.transform, *own) for first in firsts[:2] for own in shapes)]
        shares, _ = shares_of(
            np.stack([self.guesses(own) for own in candidates]) / self.units, self.truth / self.units, -np.inf
        )
        return {own: share for own, share in zip(candidates, shares.tolist(), strict=True) if share}

    def spread(self, candidate: VectorCandidate) -> np.ndarray:
        found = np.zeros(self.folds.shape)
        for rows, fold, trial in zip(found, self.folds, self.trials[candidate], strict=True):
            for place, field in enumerate(self.network.fields(candidate.transform, trial, fold)):
                rows[field.gaps, place] = field.spread
        return found[self.hidden]


def _part(alone: np.ndarray, together: np.ndarray, truth: np.ndarray) -> tuple[float, Score]:
    """The vector models' share of one series' fill, which is 0 unless they clearly help."""
    shares = np.array([1, 0.75, 0.5, 0.25])
    errors, plain = error_of(alone + shares[:, None] * (together - alone), truth), float(error_of(alone, truth))
    # Half a per cent is noise, and of fills that tie the one that knows more is the safer.
    best = int((errors <= 1.005 * errors.min()).argmax())
    helps = errors[best] < (1 - _MARGIN - 0.5 / np.sqrt(len(truth))) * plain
    return float(shares[best] * helps), Score(len(truth), float(errors[best]), plain)


def search_group(
    series: list[int], network: Network, blends: Mapping[int, Blend], number: int, seed: int, always: bool
) -> tuple[Group, dict[int, Joint]] | None:
    """The group, and the part in it of each series of `blends` that it helps. Unless `always`, None if there is none."""
    rng, values = np.random.default_rng(seed), network.values
    contest = _Contest(network, {series.index(own): blend for own, blend in blends.items()}, rng)
    if not len(judged := np.flatnonzero(np.bincount(contest.places) >= _LEAST_HIDDEN)):
        return None
    shares, masks = contest.shares(), {int(place): contest.places == place for place in judged}
    together = np.add.reduce([share * contest.guesses(own) for own, share in shares.items()])
    parts = {place: _part(contest.alone[own], together[own], contest.truth[own]) for place, own in masks.items()}
    if not (parts := {place: part for place, part in parts.items() if part[0]}) and not always:
        return None
    lead, final = min((own for own in contest.trials if not own.parts), key=contest.error), {}
    for own in [*(VectorCandidate(own.transform, 1) for own in (lead, *shares)), lead, *shares]:
        before = final.get(VectorCandidate(own.transform, 1))
        final[own] = final.get(own) or network.fit(own, values, before and before.fill, rng)
    fill, spread, joints = (
        np.add.reduce([share * final[own].fill for own, share in shares.items()]),
        contest.spread(lead),
        {},
    )
    scales = network.scales(lead.transform)
    for place, (share, score) in parts.items():
        own, alone, scale = masks[place], blends[series[place]].fill, scales[place]
        guesses = contest.alone[own] + share * (together - contest.alone)[own]
        tail = Tail.of((scale.apply(contest.truth[own]) - scale.apply(guesses)) / spread[own])
        filled = alone + share * (fill[np.isnan(values[:, place]), place] - alone)
        joints[series[place]] = Joint(number, share, score, tail, filled.clip(*network.settings[place].bounds))
    return Group(tuple(series), lead.transform, final[lead].model), joints
