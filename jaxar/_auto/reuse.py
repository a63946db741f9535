"""The models that were learned on some series, at work on others with no new search."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxar._auto.blend import Blend, field_of, refilled
from jaxar._auto.censored import Uncensored, covariates_of, with_draw
from jaxar._auto.errors import Score, Tail
from jaxar._auto.joint import Group, Joint
from jaxar._auto.kinds import RESHAPED, check_kind
from jaxar._auto.network import Network
from jaxar._auto.record import AutoRecord, Learned, Quantity, Reading, Wishes, check_limits, covariates_in
from jaxar._auto.setting import Setting, natural_bounds
from jaxar._auto.spikes import without_spikes
from jaxar._data.data import Data
from jaxar._results.scalar.reuse import carried as carried_fit
from jaxar._runtime.blas import small_algebra
from jaxar._runtime.buckets import extent

# The gaps in which the guess before a short series fades: at least, at most, and before a group.
_LEAST_RUN_IN, _MOST_RUN_IN, _GROUP_RUN_IN = 32, 400, 256


def carried(record: AutoRecord, data: Data, picked: np.ndarray, starts: np.ndarray) -> AutoRecord:
    """The record of series that take the models of the `picked` ones, and begin at `starts` on their grids."""
    check_limits(data)
    # Bounds that differ by row are those of the old rows, and so hold only where the data goes on from those.
    limits = [limits_of(record, int(source), data, series) for series, source in enumerate(picked)]
    learned, picked = (record.basis.record, record.basis.picked[picked]) if record.basis else (record, picked)
    basis, joint = Learned(learned, picked, starts), learned.joint
    new = AutoRecord(data, record.seed, {}, groups=learned.groups, basis=basis, joint=joint)
    sources = enumerate(picked.tolist())
    known = {series: source for series, source in sources if source in learned.blends and len(data.values[series])}
    new.kinds.update({series: _quantity(new, series, limits[series]) for series in known if learned.kinds})
    for series in data.bounds.keys() & known.keys():
        new.uncensored.update(_uncensored(new, series, int(starts[series])))
    with small_algebra():
        for series, source in known.items():
            new.readings[series] = _reading(
                learned.as_learned(source), learned.readings[source], new.values(series), covariates_in(data, series)
            )
            _check_suits(new, series, learned.blends[source])
        return served(new, known)


def served(record: AutoRecord, wanted: Collection[int]) -> AutoRecord:
    """A record that has its readings, with the fills that the learned models give to the wanted series."""
    for series in wanted:
        learned, source = record.source(series)
        blend, joint = learned.blends[source], learned.joints.get(source)
        if record.trial:
            blend = blend.leading(1 if joint and joint.share >= 0.5 else 2)
        record.blends[series] = _alone(record, series, blend)
    for number in range(len(record.groups)):
        record.joints.update(_together(record, number))
    return record


def limits_of(record: AutoRecord, source: int, data: Data, series: int) -> np.ndarray | None:
    """The bounds by row that a series of some data takes from the source: its own, if it goes on from that."""
    limits, old = record.kinds.get(source, Quantity()).limits, record.data.values[source]
    if limits is None or not np.array_equal(data.values[series][: len(old)], old, equal_nan=True):
        return None
    return np.hstack([limits, np.tile([[-np.inf], [np.inf]], len(data.values[series]) - len(old))])


def _quantity(record: AutoRecord, series: int, limits: np.ndarray | None) -> Quantity:
    """The learned kind. One that was only found gives way to new values that belie it, if the models allow."""
    (learned, source), values = record.source(series), record.data.exact(series)
    quantity, name = learned.kinds[source]._replace(limits=limits), record.data.container.describe(series)
    if quantity.given or quantity.kind in RESHAPED:
        check_kind(quantity.kind, values, name)
    elif ((values < 0) | (~np.isnan(values) & ~np.isin(values, [0, 1]) & (quantity.kind == "category"))).any():
        return quantity._replace(kind="real")
    return quantity


def _uncensored(record: AutoRecord, series: int, start: int) -> dict[int, Uncensored]:
    (learned, source), data = record.source(series), record.data.one(series)
    if (fit := learned.uncensored.get(source)) is None:
        name = record.data.container.describe(series)
        raise ValueError(f"{name} has censored values, and its models were learned without any; pass refit=True")
    rows = covariates_of(fit, learned.data, source, covariates_in(record.data, series))
    exog, terms = np.empty((len(data.values[0]), 0)) if rows is None else rows, fit.record.data.terms
    data = replace(data, terms=terms and replace(terms, exog=[exog], starts=np.array([start])))
    applied = carried_fit(fit.record, data, np.zeros(1, int), False)
    return {series: with_draw(applied)} if applied.usable else {}


def _reading(learned: Setting, reading: Reading, values: np.ndarray, exog: np.ndarray) -> Reading:
    """The learned seasons, the spikes as judged beside the learned values, and the bounds."""
    both = without_spikes(np.r_[learned.values, values], exog=np.vstack([learned.exog, exog]))
    tamed, (low, high) = both[len(learned.values) :], reading.bounds
    if not (given := reading.given or reading.bounds != natural_bounds(learned.values)):
        # A bound that was only found in the data gives way to new values beyond it.
        low, high = -np.inf if (tamed < low).any() else low, np.inf if (tamed > high).any() else high
    return Reading(reading.seasons, (low, high), np.flatnonzero(np.isnan(tamed) & ~np.isnan(values)), given=given)


def wishes_of(record: AutoRecord, series: int, data: Data, other: int) -> Wishes:
    """What a new search on the `other` series of some data keeps from this series of the record."""
    learned, source = record.source(series)
    if source not in learned.readings:
        return Wishes()
    reading = _reading(
        learned.as_learned(source), learned.readings[source], data.values[other], covariates_in(data, other)
    )
    kind, given, bounds, _ = learned.kinds.get(source, Quantity(bounds=reading.bounds if reading.given else None))
    kept = bounds, kind if given else None, limits_of(record, series, data, other)
    return Wishes({season.period: season.harmonics for season in reading.seasons}, *kept)


def _check_suits(record: AutoRecord, series: int, blend: Blend) -> None:
    """Refuse a series that its models cannot serve. Under logarithms or roots, a few negative values pass as zeros."""
    setting, source, name = record.setting(series), record.source(series)[1], record.data.container.describe(series)
    learned, values = (setting.learned or setting).values, setting.values[~np.isnan(setting.values)]
    transforms = [member.candidate.transform for member in blend.members]
    transforms += [group.transform for group in record.groups if source in group.series]
    if np.nanmin(learned) >= 0 and any(transforms) and 10 * np.sum(values < 0) > len(values):
        raise ValueError(f"{name} has many negative values, and its models are of logarithms or roots; pass refit=True")
    if blend.tail.scale == 0 and np.nanmin(learned) == np.nanmax(learned) and (values != np.nanmin(learned)).any():
        raise ValueError(f"{name} was constant when its models were learned, and is not now; pass refit=True")


def _guess(setting: Setting, transform: str | None, rows: int, run_in: int, shifted: bool) -> np.ndarray:
    """Rows to stand before a series: its profile, perhaps `shifted` to the series' own level, and then gaps."""
    longer, scale = setting.after(np.full(rows + run_in, np.nan)), setting.scale(transform)
    profile = longer.profile(transform)
    departures = scale.apply(longer.values) - profile
    shift = np.nanmean(departures) if shifted and not np.isnan(departures).all() else 0
    return np.r_[setting.within(scale.undo(profile[:rows] + shift)), np.full(run_in, np.nan)]


def _alone(record: AutoRecord, series: int, blend: Blend) -> Blend:
    """The blend with its fill of the new series. One too short for the blend's lags first gets a past."""
    setting, transform = record.setting(series), blend.members[0].candidate.transform
    span, (first, stop) = max(member.candidate.lags[-1] for member in blend.members), extent(setting.values)
    if stop - first <= 2 * span * (not blend.is_line):
        before = _guess(setting, transform, span, int(np.clip(span, _LEAST_RUN_IN, _MOST_RUN_IN)), True)
        record.readings[series] = record.readings[series]._replace(before=before)
        setting = record.setting(series)
    filled = refilled(blend, setting, setting.values[None])[0].clip(*setting.bounds)
    if not stop and (learned := setting.learned):
        # With no value at all, the fill is as far off as the learned series was from its profile.
        errors = learned.scale(transform).apply(learned.values) - learned.profile(transform)
        spread = np.median(field_of(blend, setting, filled).last(len(filled) - setting.lead).spread)
        blend = replace(blend, tail=Tail.of(errors[~np.isnan(errors)] / spread))
    return replace(blend, fill=filled[np.isnan(setting.values)])


def places_in(record: AutoRecord, number: int) -> dict[int, int]:
    """For each of a record's series that is in this group, its place there."""
    members = record.groups[number].series
    picked = members if record.basis is None else record.basis.picked.tolist()
    series = members if record.basis is None else range(len(picked))
    return {one: members.index(source) for one, source in zip(series, picked, strict=True) if source in members}


def network_of(record: AutoRecord, number: int) -> Network:
    """A group's series. In other data than the learned, they get a past, and any that is absent is all gaps."""
    group = record.groups[number]
    if record.basis is None:
        return record.network(group.series)
    present = {place: record.setting(series).after(np.empty(0)) for series, place in places_in(record, number).items()}
    settings, like = [], next(iter(present.values()))
    for place, source in enumerate(group.series):
        learned = record.basis.record.as_learned(source)
        absent = replace(
            like, values=np.nan * like.values, seasons=learned.seasons, bounds=learned.bounds, learned=learned
        )
        settings.append(present.get(place, absent))
    return Network(settings) if record.trial else _with_past(settings, group)


def _with_past(settings: list[Setting], group: Group) -> Network:
    """The series of a group, each after the rows that give it a past."""
    order = len(group.model.phi)
    return Network([setting.after(_guess(setting, None, order, _GROUP_RUN_IN, False)) for setting in settings])


def on_same_rows(data: Data, members: Collection[int]) -> bool:
    """Whether these series are equally long, and have the same labels where they have any."""
    items = data.container.items
    indexes = [index for series in members if items and (index := items[series].index) is not None]
    lengths = {len(data.values[series]) for series in members}
    return len(lengths) == 1 and all(index.equals(indexes[0]) for index in indexes)


def _together(record: AutoRecord, number: int) -> dict[int, Joint]:
    """The parts that a group has in the fills of its series: as it was learned, or all for a series without a value."""
    assert record.basis is not None
    group, places, learned = record.groups[number], places_in(record, number), record.basis.record
    aligned = on_same_rows(record.data, places) and len(set(record.basis.starts[list(places)])) == 1
    empty = [series for series in places if not np.isfinite(record.values(series)).any()]
    if not aligned or not 1 < len(places) == len(set(places.values())) or len(empty) == len(places):
        return {}
    known = {series: learned.joints.get(group.series[place]) for series, place in places.items()}
    parts = {series: joint for series, joint in known.items() if joint and joint.group == number}
    parts = {series: joint for series, joint in parts.items() if series in record.blends}
    if unserved := [series for series in empty if series in parts or not (known[series] or series in record.joints)]:
        absent = {*range(len(group.series))} - {place for series, place in places.items() if series not in empty}
        tails = _tails_without(learned.network(group.series), group, sorted(absent))
        parts |= {series: Joint(number, 1.0, Score(), tails[places[series]], np.empty(0)) for series in unserved}
    together = network_of(record, number).refilled(group.transform, group.model).fill if parts else np.empty(0)
    for series, joint in parts.items():
        setting, fill = record.setting(series), record.blends[series].fill.copy()
        leaning = together[-len(record.data.values[series]) :, places[series]][np.isnan(setting.values[setting.lead :])]
        inside = slice(len(fill) - len(leaning), None)
        fill[inside] += joint.share * (leaning - fill[inside])
        parts[series] = joint._replace(fill=fill.clip(*setting.bounds))
    return parts


def _tails_without(network: Network, group: Group, absent: list[int]) -> dict[int, Tail]:
    """The law of a group's errors on its learned data, for the `absent` series when all their values are hidden."""
    settings = [replace(setting, learned=setting) for setting in network.settings]
    for place in absent:
        settings[place] = replace(settings[place], values=np.nan * settings[place].values)
    hidden = _with_past(settings, group)
    trial, rows, tails = hidden.refilled(group.transform, group.model), len(network.values), {}
    fields = hidden.fields(group.transform, trial, hidden.values)
    for place in absent:
        field = fields[place].last(rows)
        errors = (
            field.scale.apply(network.values[:, place]) - field.scale.apply(trial.fill[-rows:, place])
        ) / field.spread
        tails[place] = Tail.of(errors[~np.isnan(errors)])
    return tails
