"""Fills that lean on the other series of a table, where that lowers the error on hidden values."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxar._auto import tasks
from jaxar._auto.blend import Blend, refilled
from jaxar._auto.errors import Score, Tail, distinct, error_of, shares_of
from jaxar._auto.neighbours import largest
from jaxar._auto.network import Network, VectorCandidate, VectorTrial
from jaxar._auto.periods import Series
from jaxar._auto.search import can_be_modelled
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.smoother import Smoother
from jaxar._auto.tasks import Task
from jaxar._auto.trials import FIRST_LAGS
from jaxar._auto.vector import Rows, VectorCoefficients
from jaxar._runtime import cores

Mask = Bool[np.ndarray, "time series"]
Trials = dict[VectorCandidate, list[VectorTrial]]

_MOST_SERIES, _ROWS_PER_SERIES, _BLOCK = 40, 12, 512
_LEAST_CORRELATION, _MARGIN, _LEAST_HIDDEN = 0.05, 0.02, 12
# With over this share missing, a series has too few innovations that its values alone decide.
_SPARSE = 0.6
# The order and the parts of each candidate after the first.
_SHAPES = ((3, 0), (2, 4), (1, 6))
# The folds together have about this many values, and a group at most this many pairs of gaps that share a window.
_VALUES, _PAIRS = 40_000, 4e7
_VALUES_IN_A_PACK = 2**17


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


def _surprises(settings: Sequence[Setting]) -> list[Series]:
    """The innovations of short models, clipped, and 0 where a gap hides them. Seasons alone make no neighbours."""
    wanted = {
        place: Task(
            one.stack(one.scale(None).apply(one.values)[None], np.arange(one.length)[None]), FIRST_LAGS, 3, False
        )
        for place, one in enumerate(settings)
        if np.isnan(one.values).mean() <= _SPARSE
    }
    found = {}
    for place, (fit,) in tasks.run(wanted, 0).items():
        smoother = Smoother(wanted[place].stack, FIRST_LAGS)
        innovations, seen = np.nan_to_num(smoother.innovations(*fit)[0]), smoother.scored[0]
        sizes = np.abs(innovations[seen])
        found[place] = seen * np.clip(innovations / ((np.quantile(sizes, 0.9) if len(sizes) else 0) or 1), -1.5, 1.5)
    return [found[place] if place in found else _sparse_surprises(one) for place, one in enumerate(settings)]


def _sparse_surprises(setting: Setting) -> Series:
    """How far each value stands from those on either side of it. Few share a row, so it counts for those beside."""
    departures = Scale.of(None, setting.values).apply(setting.values) - setting.profile(None)
    known, found = departures[times := np.flatnonzero(~np.isnan(departures))], np.zeros(len(departures))
    errors = known - np.convolve(np.pad(known, 1, "reflect"), [0.5, 0, 0.5], "valid")
    found[times] = np.clip(errors / (np.quantile(np.abs(errors), 0.9) or 1), -1.5, 1.5)
    return np.convolve(found, [0.5, 1, 0.5], "same")


def _neighbours(settings: Mapping[int, Setting], wanted: Sequence[int]) -> dict[int, list[int]]:
    """For each wanted series, the closest of those whose innovations go with its own more than chance allows.

    The series that have the most such come first.
    """
    names, found = np.array(list(settings)), {}
    packs = cores.packs(settings.values(), lambda setting: setting.length, _VALUES_IN_A_PACK)
    surprises = np.vstack([_surprises([replace(setting) for setting in pack]) for pack in packs])
    squares, seen = np.square(surprises), (surprises != 0).astype(float)
    # A sparse series gives little evidence, and has much to gain. The hidden values will judge its neighbours.
    doubts = np.array([[2 * (np.isnan(setting.values).mean() <= _SPARSE)] for setting in settings.values()])
    for block in np.array_split(np.flatnonzero(np.isin(names, wanted)), -(-len(wanted) // _BLOCK)):
        products = np.abs(surprises[block] @ surprises.T)
        sizes = products / np.sqrt((squares[block] @ seen.T) * (seen[block] @ squares.T) + 1e-300)
        sure = products > (np.sqrt(2 * np.log(len(names))) + doubts[block]) * np.sqrt(squares[block] @ squares.T)
        sizes *= sure & (sizes > _LEAST_CORRELATION) & (names != names[block, None])
        for place, closeness in zip(block, sizes, strict=True):
            found[int(names[place])] = np.count_nonzero(closeness), names[largest(closeness, _MOST_SERIES)].tolist()
    return {series: found[series][1] for series in sorted(found, key=lambda series: -found[series][0])}


def find_groups(settings: Mapping[int, Setting], wanted: Sequence[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Each group, and those of its series that it is to fill: the ones whose closest neighbours it has."""
    settings = {series: setting for series, setting in settings.items() if can_be_modelled(setting.values)}
    wanted = [series for series in wanted if series in settings]
    if len(settings) < 2 or not wanted:
        return
    neighbours = {series: closest for series, closest in _neighbours(settings, wanted).items() if closest}
    gaps = {series: np.count_nonzero(np.isnan(setting.values)) for series, setting in settings.items()}
    while neighbours:
        first = next(iter(neighbours))
        size = np.clip(settings[first].length // _ROWS_PER_SERIES, 2, _MOST_SERIES)
        further = (other for neighbour in neighbours[first][:size] for other in neighbours.get(neighbour, [])[:size])
        group = list(dict.fromkeys([first, *neighbours[first], *further]))[:size]
        while len(group) > 2 and sum(gaps[member] for member in group) * len(group) * _SHAPES[0][0] > _PAIRS:
            group.pop()
        served = [
            member
            for member in group
            if member == first or (member in neighbours and {*neighbours[member][:3]} <= {*group})
        ]
        for series in served:
            del neighbours[series]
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
        size = values.size if np.isnan(values).mean() <= _SPARSE else np.count_nonzero(~np.isnan(values))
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
        """The candidates' shares of the fill. Every transform is tried at order 1, and the best two in other shapes."""
        (length, size), positive = self.folds.shape[1:], (np.nanmin(self.network.values, 0) >= 0).any()
        transforms = (None, "sqrt", "log") if positive else (None,)
        firsts = sorted(self._try([VectorCandidate(transform, 1) for transform in transforms]), key=self.error)
        shapes = [shape for shape in _SHAPES if length > _ROWS_PER_SERIES * size * shape[1]]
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
