"""Fills that lean on the other series of a table, where that lowers the error on hidden values."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxar._auto.blend import Blend, refilled
from jaxar._auto.errors import Score, Tail, distinct, error_of, shares_of
from jaxar._auto.grouping import HIGHEST_ORDER, ROWS_PER_SERIES, SPARSE
from jaxar._auto.network import Network, VectorCandidate, VectorTrial
from jaxar._auto.vector import Rows, VectorCoefficients
from jaxar._runtime import cores

Mask = Bool[np.ndarray, "time series"]
Trials = dict[VectorCandidate, list[VectorTrial]]

_MARGIN, _LEAST_HIDDEN = 0.02, 12
# The order and the parts of each candidate after the first.
_SHAPES = ((HIGHEST_ORDER, 0), (2, 4), (1, 6))
# The folds together have about this many values.
_VALUES = 40_000


@dataclass(frozen=True)
class Group:
    """Series that were fitted together, and the model that gives their intervals."""

    series: tuple[int, ...]
    transform: str | None
    """The transform of each series that allows one."""
    model: VectorCoefficients


class Joint(NamedTuple):
    """One series' part in a group."""

    group: int
    share: float
    """The vector models' share of the fill. The series' own blend has the rest."""
    score: Score
    tail: Tail
    fill: np.ndarray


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


def _fitted(
    network: Network, copies: Sequence[Rows], candidates: Iterable[VectorCandidate], seed: int, known: Trials
) -> Trials:
    """The known trials, and these candidates' on each copy. Any other shape starts from the fill of order 1."""
    found, candidates = dict(known), list(candidates)

    def fit(wanted: tuple[VectorCandidate, int]) -> VectorTrial:
        candidate, copy = wanted
        before = found.get(VectorCandidate(candidate.transform, 1))
        rng = np.random.default_rng([seed, copy, candidate.order, candidate.parts])
        return network.fit(candidate, copies[copy], before[copy].fill if before else None, rng)

    for stage in [VectorCandidate(candidate.transform, 1) for candidate in candidates], candidates:
        new = [candidate for candidate in dict.fromkeys(stage) if candidate not in found]
        wanted = list(itertools.product(new, range(len(copies))))
        trials = iter(cores.each(fit, wanted, len(wanted) * network.values.size))
        found |= {candidate: [next(trials) for _ in copies] for candidate in new}
    return found


class _Contest:
    """The vector candidates of one group, on copies of it with values hidden."""

    def __init__(self, network: Network, blends: Mapping[int, Blend], seed: int) -> None:
        self.network, self.seed, values, rng = network, seed, network.values, np.random.default_rng(seed)
        served = np.isin(np.arange(values.shape[1]), list(blends))
        size = values.size if np.isnan(values).mean() <= SPARSE else np.count_nonzero(~np.isnan(values))
        self.hidden = np.stack([hide(np.isnan(values), served, rng) for _ in range(np.clip(_VALUES // size, 1, 4))])
        self.folds, self.places = np.where(self.hidden, np.nan, values), np.nonzero(self.hidden)[2]
        self.truth, alone = np.broadcast_to(values, self.hidden.shape)[self.hidden], self.folds.copy()

        def fill_alone(place: int) -> None:
            alone[..., place] = refilled(blends[place], network.settings[place], self.folds[..., place])

        cores.each(fill_alone, list(blends), 2 * len(blends) * self.folds[..., 0].size)
        self.alone, self.trials = alone[self.hidden], Trials()
        # Each series counts alike, whatever its units.
        sizes = np.bincount(self.places, np.abs(self.alone - self.truth)) / np.bincount(self.places)
        self.units = np.where(sizes > 0, sizes, np.inf)[self.places]

    def _try(self, candidates: list[VectorCandidate]) -> list[VectorCandidate]:
        self.trials = _fitted(self.network, list(self.folds), candidates, self.seed, self.trials)
        return candidates

    def guesses(self, candidate: VectorCandidate) -> np.ndarray:
        return np.stack([trial.fill for trial in self.trials[candidate]])[self.hidden]

    def error(self, candidate: VectorCandidate) -> float:
        return float(error_of(self.guesses(candidate) / self.units, self.truth / self.units))

    def shares(self) -> dict[VectorCandidate, float]:
        """The candidates' shares of the fill. Every transform is tried at order 1, and the leaders in other shapes."""
        (length, size), positive = self.folds.shape[1:], (np.nanmin(self.network.values, 0) >= 0).any()
        transforms = (None, "sqrt", "log") if positive else (None,)
        firsts = sorted(self._try([VectorCandidate(transform, 1) for transform in transforms]), key=self.error)
        shapes = [shape for shape in _SHAPES if length > ROWS_PER_SERIES * size * shape[1]]
        leading = distinct({first: self.guesses(first) / self.units for first in firsts}, self.truth / self.units)
        others = [VectorCandidate(first.transform, *shape) for first in leading for shape in shapes]
        candidates = self._try(firsts + others)
        shares, _ = shares_of(
            np.stack([self.guesses(candidate) for candidate in candidates]) / self.units,
            self.truth / self.units,
            -np.inf,
        )
        return {candidate: share for candidate, share in zip(candidates, shares.tolist(), strict=True) if share}

    def spread(self, candidate: VectorCandidate) -> np.ndarray:
        found = np.zeros(self.folds.shape)

        def of_copy(copy: int) -> None:
            fields = self.network.fields(candidate.transform, self.trials[candidate][copy], self.folds[copy])
            for place, field in enumerate(fields):
                found[copy, field.gaps, place] = field.spread

        cores.each(of_copy, range(len(found)), found.size)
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
    """The group and its part in each series of `blends` that it helps, or if it helps none and not `always`, None."""
    values = network.values
    contest = _Contest(network, {series.index(member): blend for member, blend in blends.items()}, seed)
    if not len(judged := np.flatnonzero(np.bincount(contest.places) >= _LEAST_HIDDEN)):
        return None
    shares, masks = contest.shares(), {int(place): contest.places == place for place in judged}
    together = np.add.reduce([share * contest.guesses(candidate) for candidate, share in shares.items()])
    parts = {place: _part(contest.alone[mask], together[mask], contest.truth[mask]) for place, mask in masks.items()}
    if not (parts := {place: part for place, part in parts.items() if part[0]}) and not always:
        return None
    lead = min((candidate for candidate in contest.trials if not candidate.parts), key=contest.error)
    final = {candidate: trial for candidate, (trial,) in _fitted(network, [values], [lead, *shares], seed, {}).items()}
    fill, spread, joints = (
        np.add.reduce([share * final[candidate].fill for candidate, share in shares.items()]),
        contest.spread(lead),
        {},
    )
    scales = network.scales(lead.transform)
    for place, (share, score) in parts.items():
        hidden, alone, scale = masks[place], blends[series[place]].fill, scales[place]
        guesses = contest.alone[hidden] + share * (together - contest.alone)[hidden]
        tail = Tail.of((scale.apply(contest.truth[hidden]) - scale.apply(guesses)) / spread[hidden])
        filled = alone + share * (fill[np.isnan(values[:, place]), place] - alone)
        joints[series[place]] = Joint(number, share, score, tail, filled.clip(*network.settings[place].bounds))
    return Group(tuple(series), lead.transform, final[lead].model), joints
