"""What the search found for a batch, as plain data, and the way to it."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxar._auto.blend import Blend
from jaxar._auto.censored import Uncensored, uncensor
from jaxar._auto.joint import Group, Joint, find_groups, search_group
from jaxar._auto.network import Network
from jaxar._auto.search import prepare, search
from jaxar._auto.setting import Season, Setting
from jaxar._data.data import Data
from jaxar._data.limits import NO_LIMIT, is_bounded
from jaxar._data.long import Long
from jaxar._models.terms import Period
from jaxar._runtime.blas import small_algebra
from jaxar._runtime.workers import progress_bar

Wishes = tuple[dict[Period, int | None] | None, tuple[float, float] | None]
"""A series' seasons with their harmonics, and its bounds. Any that is None is to be found."""


class Reading(NamedTuple):
    """What was made of one series before any model."""

    seasons: tuple[Season, ...]
    bounds: tuple[float, float]
    spikes: np.ndarray
    """The positions of the values that the models take for gaps."""
    before: np.ndarray = np.empty(0)
    """The rows that stand before a short series to give it a past: a guess, and then gaps in which that fades."""
    given: bool = False
    """Whether the user gave the bounds, which then hold whatever values come."""


class Learned(NamedTuple):
    """Where the models come from, when they are applied to other data."""

    record: "AutoRecord"
    picked: np.ndarray
    """For each series, the learned one whose models it takes."""
    starts: np.ndarray
    """The position of each series' first row on the grid of its learned series."""


@dataclass(frozen=True)
class AutoRecord:
    data: Data
    seed: int
    readings: dict[int, Reading]
    """The seasons, bounds and spikes of each series that has a number."""
    blends: dict[int, Blend] = field(default_factory=dict)
    groups: list[Group] = field(default_factory=list)
    joints: dict[int, Joint] = field(default_factory=dict)
    uncensored: dict[int, Uncensored] = field(default_factory=dict)
    basis: Learned | None = None
    chosen: int | None = None
    """The one series that is shown, if the others are there only for its sake."""

    @property
    def remarks(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.data.notes, *cautions(self)]))

    def with_progress(self, progress: bool | None) -> "AutoRecord":
        return self

    def source(self, series: int) -> tuple["AutoRecord", int]:
        """The record in which a series' models were learned, and the series that they were learned on."""
        return (self, series) if self.basis is None else (self.basis.record, int(self.basis.picked[series]))

    def values(self, series: int) -> np.ndarray:
        """A series with a draw for each censored value, or a gap there if the series has no fit to draw from."""
        return self.uncensored[series].drawn if series in self.uncensored else self.data.exact(series)

    def setting(self, series: int, later: np.ndarray | None = None) -> Setting:
        """The series as its models see it. `later` has a row of covariates for each step to forecast."""
        (seasons, bounds, spikes, before, _), container = self.readings[series], self.data.container.one(series)
        values, index, exog = self.values(series).copy(), container.index, covariates_in(self.data, series)
        values[spikes] = np.nan
        if later is not None:
            values, exog = np.pad(values, (0, len(later)), constant_values=np.nan), np.vstack([exog, later])
            following = container.following(len(later)).index
            index = None if index is None or following is None else index.append(following)
        setting = Setting(values, len(self.data.values[series]), index, seasons, exog, bounds)
        if self.basis is None:
            return setting
        learned = self.basis.record.setting(int(self.basis.picked[series]))
        return replace(setting, learned=learned, start=int(self.basis.starts[series])).after(before)

    def network(self, series: Sequence[int]) -> Network:
        return Network([self.setting(member) for member in series])


def covariates_in(data: Data, series: int) -> np.ndarray:
    exog = data.terms.exog[series] if data.terms else np.empty((len(data.values[series]), 0))
    return np.where(np.isfinite(exog), exog, np.nan)


def _natural(data: Data, series: int) -> tuple[float, float] | None:
    """A censored series' bounds: zero, if its values and limits keep to one side of it and none is said to cross."""
    if series not in data.bounds:
        return None
    lower, upper = data.bounds[series].T
    beyond = is_bounded(data.bounds[series])
    low = np.nanmin(data.values[series]) >= 0 and (upper[beyond] > 0).all()
    high = np.nanmax(data.values[series]) <= 0 and (lower[beyond] < 0).all()
    return 0.0 if low else -np.inf, 0.0 if high and not low else np.inf


def explore(
    data: Data,
    wishes: Sequence[Wishes],
    joint: bool,
    seed: int,
    progress: bool | None,
    every: bool,
) -> AutoRecord:
    """Search for each series' models. `wishes` has the seasons and bounds of each.

    Unless `every` series is wanted, one without gaps is only a neighbour.
    """
    check_limits(data)
    with small_algebra():
        rough = {
            series: prepare(
                data.values[series], data.container.one(series).index, covariates_in(data, series), *wishes[series]
            )
            for series in data.bounds
        }
    record = AutoRecord(
        data, seed, {}, uncensored=uncensor(data, {series: it.seasons for series, it in rough.items()}, seed, progress)
    )
    numbered = [series for series in range(len(data)) if np.isfinite(record.values(series)).any()]
    if not numbered and data.bounds:
        raise ValueError(
            f"cannot fill {data.container.describe(min(data.bounds))}: too few of its values are not censored"
        )
    if not numbered:
        raise ValueError(f"there is no number in {'any series' if data.container.shape else 'the series'} to fill from")
    gappy = {series for series in numbered if np.isnan(data.exact(series)).any()}
    with small_algebra():
        with progress_bar(len(numbered), progress, "choosing") as bar:
            for series in numbered:
                values, index, (seasons, bounds) = (
                    record.values(series),
                    data.container.one(series).index,
                    wishes[series],
                )
                if every or series in gappy or (joint and gappy):
                    setting = prepare(
                        values, index, covariates_in(data, series), seasons, bounds or _natural(data, series)
                    )
                    spikes = np.flatnonzero(np.isnan(setting.values) & ~np.isnan(values))
                    record.readings[series] = Reading(setting.seasons, setting.bounds, spikes, given=bounds is not None)
                    if every or series in gappy:
                        record.blends[series] = search(setting, seed)
                bar.update()
        if joint:
            needy = [series for series in sorted(gappy) if np.isnan(record.values(series)).any()]
            spare = _join(record, needy, every, progress)
            # Later data may have gaps where this has none, or lack a whole series that neighbours must stand in for.
            record.groups.extend(spare + _join(record, sorted({*record.blends} - {*needy}) * every, every, progress))
    return record


def check_limits(data: Data) -> None:
    for series, (_, detail) in data.faults.items():
        if NO_LIMIT in detail:
            raise ValueError(f"cannot fill {data.container.describe(series)}: {detail}")


def _join(record: AutoRecord, wanted: list[int], every: bool, progress: bool | None) -> list[Group]:
    """Add the groups that help any wanted series to the record. With `every`, return those that help none."""
    if not wanted:
        return []
    groups, spare = list(find_groups({series: record.setting(series) for series in record.readings}, wanted)), []
    with progress_bar(len(groups), progress, "joining", " groups") as bar:
        for members, served in groups:
            blends = {series: record.blends[series] for series in served}
            if found := search_group(members, record.network(members), blends, len(record.groups), record.seed, every):
                (record.groups if found[1] else spare).append(found[0])
                record.joints.update(found[1])
            bar.update()
    return spare


def _unfilled(data: Data, numbered: list[int]) -> list[Hashable]:
    """The names of a table's columns that have gaps, and no numbers to fill them from."""
    container = data.container
    if isinstance(long := container.outer, Long):
        others = ((name, column) for name, column in long.flat.items() if name not in long.values)
        return [name for name, column in others if column.dtype.kind not in "fiu" and column.hasnans]
    gappy = {series for series, cells in container.texts.items() if any(cell is None for cell in cells)}
    return [container.name(series) for series in sorted(gappy - set(numbered))]


def cautions(record: AutoRecord) -> Iterator[str]:
    data = record.data
    numbered = [series for series in range(len(data)) if np.isfinite(record.values(series)).any()]
    unknown = [series for series in numbered if record.basis and series not in record.blends]
    numbered = list(record.blends) if record.basis else numbered

    def named(series: Sequence[int]) -> str:
        return data.container.describe(series[0]) + f" and {len(series) - 1:,} more" * (len(series) > 1)

    yield from data.notes if data.inserted else ()
    if unfitted := sorted(data.bounds.keys() - record.uncensored.keys()):
        yield f"No model could be fitted to the censored values of {named(unfitted)}, so they are not filled."
    if empty := sorted(set(range(len(data))) - {*numbered, *data.container.texts, *unfitted, *unknown}):
        yield f"There is no number in {named(empty)}, so the gaps stay."
    if unknown:
        yield f"No model was learned for {named(unknown)}, so the gaps stay."
    leaned = record.basis.record.joints if record.basis and len(data) > 1 else {}
    alone = record.blends.keys() - record.joints.keys()
    if parted := [series for series in alone if record.source(series)[1] in leaned]:
        yield f"No neighbour has the same rows as {named(sorted(parted))}, so the fills there lean on none."
    if left := _unfilled(data, numbered):
        yield f"The gaps stay in {', '.join(map(repr, left))}: only measurements in plain numbers are filled."
    if mixed := [series for series in numbered if series in data.faults]:
        yield f"The models take the text among the numbers of {named(mixed)} for gaps ({data.faults[mixed[0]][1]})."
    if spiked := [
        series for series, reading in record.readings.items() if len(reading.spikes) and series in record.blends
    ]:
        first = record.readings[spiked[0]].spikes[0]
        yield (
            f"Values far beyond all the rest, such as {data.values[spiked[0]][first]:g}, stay in {named(spiked)}, but "
            "the fills do not lean on them. If they mark gaps, make them NaN, or name them with --na."
        )
