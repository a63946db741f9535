"""The groups of series that a vector model takes together: those whose innovations go with each other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from jaxar._auto import tasks
from jaxar._auto.neighbours import Correlations, largest
from jaxar._auto.periods import Series
from jaxar._auto.search import can_be_modelled
from jaxar._auto.setting import Setting
from jaxar._auto.smoother import Smoother
from jaxar._auto.tasks import Task
from jaxar._auto.trials import FIRST_LAGS
from jaxar._runtime import cores

ROWS_PER_SERIES, HIGHEST_ORDER = 12, 3
SPARSE = 0.6
"""With over this share missing, a series has too few innovations that its values alone decide."""

_MOST_SERIES, _BLOCK, _VALUES_IN_A_PACK = 40, 256, 2**17
_LEAST_CORRELATION = 0.05
# A group has at most this many pairs of gaps that share a window.
_PAIRS = 4e7
# A group serves a series if it has this many of its closest neighbours, or others that are as close within chance.
_CLOSEST = 3


def _surprises(settings: Sequence[Setting]) -> list[Series]:
    """The innovations of short models, clipped, and 0 where a gap hides them. Seasons alone make no neighbours."""
    wanted = {
        place: Task(
            one.stack(one.scale(None).apply(one.values)[None], np.arange(one.length)[None]), FIRST_LAGS, 3, False
        )
        for place, one in enumerate(settings)
        if np.isnan(one.values).mean() <= SPARSE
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
    departures = setting.scale(None).apply(setting.values) - setting.profile(None)
    known, found = departures[times := np.flatnonzero(~np.isnan(departures))], np.zeros(len(departures))
    errors = known - np.convolve(np.pad(known, 1, "reflect"), [0.5, 0, 0.5], "valid")
    found[times] = np.clip(errors / (np.quantile(np.abs(errors), 0.9) or 1), -1.5, 1.5)
    return np.convolve(found, [0.5, 1, 0.5], "same")


class _Likeness:
    """The correlations of some series' innovations. A series is known by its place among them."""

    def __init__(self, settings: Sequence[Setting]) -> None:
        packs = cores.packs(settings, lambda setting: setting.length, _VALUES_IN_A_PACK)
        # Copies take their designs with them.
        self.correlations = Correlations(np.vstack([_surprises([replace(one) for one in pack]) for pack in packs]))
        # A sparse series gives little evidence, and has much to gain. The hidden values will judge its neighbours.
        doubts = np.array([2 * (np.isnan(setting.values).mean() <= SPARSE) for setting in settings])
        self.thresholds = np.sqrt(2 * np.log(len(settings))) + doubts

    def __call__(self, own: list[int], others: list[int] | slice = slice(None)) -> Float[np.ndarray, "own others"]:
        """Fisher's z of the size of each correlation that is more than chance allows, and else 0."""
        sizes = self.correlations.beyond(self.thresholds[own, None], own, others)
        return np.arctanh(sizes.clip(max=1 - 1e-12)) * (sizes > _LEAST_CORRELATION)


def _best(closeness: Float[np.ndarray, "*own others"]) -> Float[np.ndarray, "*own"]:
    return np.sort(closeness)[..., -_CLOSEST:].sum(-1) / _CLOSEST


def find_groups(settings: Mapping[int, Setting], wanted: Sequence[int]) -> Iterator[tuple[list[int], list[int]]]:
    """Each group, and those of its series that it is to fill: the ones that have no clearly closer neighbours."""
    names = np.array([series for series, setting in settings.items() if can_be_modelled(setting.values)], int)
    if len(names) < 2 or not (places := np.flatnonzero(np.isin(names, wanted)).tolist()):
        return
    likeness, length = _Likeness([settings[series] for series in names]), settings[names[0]].length
    gaps = np.array([np.count_nonzero(np.isnan(settings[series].values)) for series in names])
    size, chance = int(np.clip(length // ROWS_PER_SERIES, 2, _MOST_SERIES)), 2.5 / np.sqrt(length)
    neighbours, counts, best = {}, np.zeros(len(names), int), np.zeros(len(names))
    for block in cores.packs(places, lambda _: 1, _BLOCK):
        for place, closeness in zip(block, likeness(block), strict=True):
            neighbours[place], counts[place] = largest(closeness, size).tolist(), np.count_nonzero(closeness)
            best[place] = _best(closeness[neighbours[place]])
    waiting = counts > 0
    for first in np.argsort(-counts, kind="stable").tolist():
        if not waiting[first]:
            continue
        # Of neighbours that are as close within chance, those that still wait come first, so that groups are few.
        (closeness,) = likeness([first])
        near = largest((closeness > 0) * (closeness + chance * waiting), size).tolist()
        further = (other for neighbour in near if waiting[neighbour] for other in neighbours[neighbour])
        group = list(dict.fromkeys([first, *neighbours[first][:_CLOSEST], *near, *further]))[:size]
        while len(group) > 2 and gaps[group].sum() * len(group) * HIGHEST_ORDER > _PAIRS:
            group.pop()
        suited = waiting[group] & (_best(likeness(group, group)) >= np.maximum(best[group] - chance, best[group] / 2))
        served = [member for member, suits in zip(group, suited, strict=True) if suits or member == first]
        waiting[served] = False
        yield names[group].tolist(), names[served].tolist()
