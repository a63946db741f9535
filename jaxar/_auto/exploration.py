"""From a batch to its record: read each series, search its models, join it to its neighbours, and rehearse."""

from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np

from jaxar._auto.censored import uncensor
from jaxar._auto.grouping import find_groups
from jaxar._auto.joint import Group, search_group
from jaxar._auto.kinds import RESHAPED, check_kind, found_kind, modelled_bounds
from jaxar._auto.neighbours import rows_in_common
from jaxar._auto.record import AutoRecord, Quantity, Reading, Wishes, check_limits, covariates_in
from jaxar._auto.rehearsal import rehearse
from jaxar._auto.search import prepare, search
from jaxar._auto.setting import Setting
from jaxar._data.data import Data
from jaxar._data.limits import is_bounded
from jaxar._runtime import cores
from jaxar._runtime.blas import small_algebra
from jaxar._runtime.workers import progress_bar

# The series that go through the search together have about this many values.
_VALUES_IN_A_PACK = 2**16


def _natural(data: Data, series: int) -> tuple[float, float] | None:
    """A censored series' bounds: zero, if its values and limits keep to one side of it and none is said to cross."""
    if series not in data.bounds:
        return None
    lower, upper = data.bounds[series].T
    beyond = is_bounded(data.bounds[series])
    low = np.nanmin(data.values[series]) >= 0 and (upper[beyond] > 0).all()
    high = np.nanmax(data.values[series]) <= 0 and (lower[beyond] < 0).all()
    return 0.0 if low else -np.inf, 0.0 if high and not low else np.inf


def _quantity(data: Data, series: int, wishes: Wishes) -> Quantity:
    values, name, kind = data.exact(series), data.container.describe(series), wishes.kind
    if series in data.bounds and kind not in (None, "real", "amount"):
        raise ValueError(f"{name} has censored values, which kind={kind!r} cannot take")
    if kind not in (None, "real") and series in data.container.texts and not np.isfinite(values).any():
        raise ValueError(f"{name} holds text, and kind={kind!r} needs numbers; for categories, pass their codes")
    if kind:
        check_kind(kind, values, name)
    found = kind or ("real" if series in data.bounds else found_kind(values))
    return Quantity(found, kind is not None, wishes.bounds, wishes.limits)


def _prepared(data: Data, series: int, values: np.ndarray, wishes: Wishes, kind: str) -> Setting:
    bounds = modelled_bounds(kind, wishes.bounds) or _natural(data, series)
    return prepare(values, data.container.one(series).index, covariates_in(data, series), wishes.seasons, bounds)


def _choose(record: AutoRecord, wishes: dict[int, Wishes], searched: Container[int], with_tails: bool) -> None:
    """Record the reading of each series that has wishes, and the blends of the `searched` among those."""

    def read(series: int) -> Setting:
        values, kind = record.values(series), record.kind(series)
        setting = _prepared(record.data, series, values, wishes[series], kind)
        spikes = np.flatnonzero(np.isnan(setting.values) & ~np.isnan(values))
        given = wishes[series].bounds is not None or kind in RESHAPED
        record.readings[series] = Reading(setting.seasons, setting.bounds, spikes, given=given)
        return setting

    size = sum(len(record.data.values[series]) for series in wishes)
    settings = zip(wishes, cores.each(read, list(wishes), size // 2), strict=True)
    kept = {series: setting for series, setting in settings if series in searched}
    record.blends.update(zip(kept, search(list(kept.values()), record.seed, with_tails), strict=True))


def explore(
    data: Data,
    wishes: Sequence[Wishes],
    joint: bool,
    seed: int,
    progress: bool | None,
    every: bool,
    with_margins: bool = False,
) -> AutoRecord:
    """Search for each series' models.

    Unless `every` series is wanted, one without gaps is only a neighbour, and the fills have margins only if asked.
    """
    check_limits(data)
    kinds = {series: _quantity(data, series, wished) for series, wished in enumerate(wishes)}
    with small_algebra():
        seasons = {
            series: _prepared(data, series, data.values[series], wishes[series], "real").seasons
            for series in data.bounds
        }
    record = AutoRecord(data, seed, {}, uncensored=uncensor(data, seasons, seed, progress), joint=joint, kinds=kinds)
    numbered = [series for series in range(len(data)) if np.isfinite(record.values(series)).any()]
    if not numbered and data.bounds:
        name = data.container.describe(min(data.bounds))
        raise ValueError(f"cannot fill {name}: too few of its values are not censored")
    if not numbered:
        raise ValueError(f"there is no number in {'any series' if data.container.shape else 'the series'} to fill from")
    gappy = {series for series in numbered if np.isnan(data.exact(series)).any()}
    with small_algebra():
        read = [series for series in numbered if every or series in gappy or (joint and gappy)]
        with_tails = every or with_margins or any(record.kind(series) == "cumulative" for series in numbered)
        lengths = {series: len(data.values[series]) for series in read}
        with progress_bar(len(read), progress, "choosing") as bar:
            for pack in cores.packs(sorted(read, key=lengths.__getitem__), lengths.__getitem__, _VALUES_IN_A_PACK):
                _choose(record, {series: wishes[series] for series in pack}, lengths if every else gappy, with_tails)
                bar.update(len(pack))
        record = replace(
            record, readings=dict(sorted(record.readings.items())), blends=dict(sorted(record.blends.items()))
        )
        for members in _on_same_rows(record) if joint else ():
            needy = [series for series in members if series in gappy and np.isnan(record.values(series)).any()]
            spare = _join(record, members, needy, every, progress)
            # Later data may have gaps where this has none, or lack a whole series that neighbours must stand in for.
            others = [series for series in members if every and series not in needy]
            record.groups.extend(spare + _join(record, members, others, every, progress))
    return rehearse(record, every or with_margins)


def _on_same_rows(record: AutoRecord) -> list[list[int]]:
    """The sets of series that a vector model can take together."""
    found = defaultdict(list)
    for series, rows in rows_in_common(record.data, record.readings).items():
        found[rows.tobytes()].append(series)
    return list(found.values())


def _join(record: AutoRecord, members: list[int], wanted: list[int], every: bool, progress: bool | None) -> list[Group]:
    """Record the groups of members that help any wanted series. With `every`, return those that help none."""
    if not wanted or len(members) < 2:
        return []
    groups, spare = list(find_groups({series: record.setting(series) for series in members}, wanted)), []
    with progress_bar(len(groups), progress, "joining", " groups") as bar:
        for group, served in groups:
            blends = {series: record.blends[series] for series in served}
            if found := search_group(group, record.network(group), blends, len(record.groups), record.seed, every):
                (record.groups if found[1] else spare).append(found[0])
                record.joints.update(found[1])
            bar.update()
    return spare
