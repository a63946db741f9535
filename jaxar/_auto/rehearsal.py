"""Hide gaps like each series' own in copies of the data, and learn from those how to fill each class, and how well."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy import special

from jaxar._auto import neighbours, reuse
from jaxar._auto.classes import SEEN, GapClass, Marks, classes_of, copies_for, hidden_like
from jaxar._auto.errors import Field, Tail
from jaxar._auto.fields import centre_of, fields_of
from jaxar._auto.mixes import Guesses, Mix, mix_of
from jaxar._auto.periods import Series
from jaxar._auto.record import AutoRecord, Learned
from jaxar._auto.rivals import Rivals
from jaxar._auto.search import can_be_modelled
from jaxar._auto.setting import Scale
from jaxar._runtime.blas import small_algebra

# New data with fewer values than this keeps the margins that were learned.
_LEAST_NEW, _LEAST_FOR_TAIL = 200, 50
# The series whose copies are held at one time, unless they lean on each other.
_BATCH = 256


def rehearse(record: AutoRecord, with_margins: bool) -> AutoRecord:
    """Add a mix for each series that has gaps, and room for more. A cumulative one needs margins for its fill too."""
    # The margins of one series of a group depend on the trial fills of the others.
    with_margins |= any(record.kind(series) == "cumulative" for series in record.joints)
    series = sorted(record.readings)
    with small_algebra():
        for batch in np.array_split(series, 1 if record.joint else len(series) // _BATCH + 1):
            record.mixes.update(list(_Rehearsal(record, _rivals_of(record, batch.tolist()), with_margins).mixes()))
    return record


def untried_mixes(record: AutoRecord, wanted: list[int]) -> Iterator[tuple[int, Mix]]:
    """Mixes for which nothing is hidden, and which so have the models' own fills and margins."""
    for series, margin in _own_margins(record, record, wanted, {}).items():
        setting, fills = record.setting(series), {"models": centre_of(record, series)}
        guesses = Guesses.of(setting.values, classes_of(np.isnan(setting.values)), margin, fills)
        yield series, mix_of(setting, record.blends[series], [guesses], False, False, True)


def _rivals_of(record: AutoRecord, batch: list[int]) -> dict[int, Rivals]:
    """The rivals of each series that has enough values to hide some."""
    found = {}
    for series in batch:
        setting = record.setting(series).after(np.empty(0))
        enough = not record.basis or np.count_nonzero(~np.isnan(setting.values)) >= _LEAST_NEW
        if enough and can_be_modelled(setting.values) and not record.is_chain(series):
            found[series] = Rivals(setting, _best_scale(setting.values))
    return found


class _Rehearsal:
    """Some series of a record, and what is to be learned about each."""

    def __init__(self, record: AutoRecord, rivals: dict[int, Rivals], with_margins: bool) -> None:
        self.record, self.rivals = record, rivals
        self.values = {series: rival.setting.values for series, rival in rivals.items()}
        self.gaps = gaps = {series: np.isnan(values) for series, values in self.values.items()}
        blended = (series for series in rivals if series in record.blends and gaps[series].any())
        gappy = [series for series in blended if np.isnan(record.data.values[series]).any()]
        self.rows = rows = neighbours.rows_in_common(record.data, rivals) if record.joint and gappy else {}
        departures = {series: rivals[series].departures(self.values[series]) for series in rows}
        self.near = near = neighbours.closest(departures, rows, gappy) if rows else {series: [] for series in gappy}
        # The vector models have had their say on the short gaps, but only for neighbours with the same rows.
        self.ragged = {own for own in gappy for other in near[own] if not np.array_equal(rows[other], rows[own])}
        self.lasting = {series for series in gappy if classes_of(gaps[series]).max() > GapClass.SHORT}
        self.amounts = {series for series in gappy if record.has_zeros(series)}
        self.measured = {series for series in gappy if with_margins or record.kind(series) == "cumulative"}
        # A series that leans on no other is tried as it would be alone.
        linked = {series: gaps[series] for series in gappy if near[series] or series in record.joints}
        self.copies = {series: copies_for({series: gaps[series]}, self._is_mostly_zero(series)) for series in gappy}
        self.copies |= dict.fromkeys(linked, copies_for(linked) if linked else 0)

    def _is_mostly_zero(self, series: int) -> bool:
        return series in self.amounts and np.mean(self.values[series][~self.gaps[series]] == 0) > 0.5

    def mixes(self) -> Iterator[tuple[int, Mix]]:
        wanted = sorted(self.ragged | self.lasting | self.amounts | self.measured)
        classes = {series: classes_of(missing) for series, missing in self.gaps.items()}
        guesses = {series: [found] for series, found in self._guesses(self.record, self.values, classes, wanted)}
        for copy in range(max((self.copies[series] for series in wanted), default=0)):
            marks = {
                own: hidden_like(self.gaps[own], copy, count, self.record.seed) for own, count in self.copies.items()
            }
            values = self.values | {own: np.where(marks[own] == SEEN, self.values[own], np.nan) for own in marks}
            served = [series for series in wanted if copy < self.copies[series]]
            for series, found in self._guesses(_trial(self.record, values, served), values, marks, served):
                guesses[series].append(found)
        for series in wanted:
            facts = series in self.ragged, series in self.amounts, series in self.measured
            mix = mix_of(self.rivals[series].setting, self.record.blends[series], guesses.pop(series), *facts)
            leans = any("neighbours" in name for verdict in mix.verdicts.values() for name in verdict.shares)
            yield series, mix._replace(neighbours=tuple(self.near[series] * leans))

    def _guesses(
        self, trial: AutoRecord, values: Mapping[int, Series], marks: Mapping[int, Marks], served: list[int]
    ) -> Iterator[tuple[int, Guesses]]:
        """What the models and their rivals make of the marked cells in one copy of the data."""
        margins = _own_margins(self.record, trial, [series for series in served if series in self.measured], marks)
        near = {series: self.near[series] for series in (self.ragged | self.lasting) & {*served}}
        leaned = {other for others in near.values() for other in others}
        departures = {other: neighbours.bridged(self.rivals[other].departures(values[other])) for other in leaned}
        for series in served:
            rival, own = self.rivals[series], values[series]
            fills = {"models": centre_of(trial, series)[-len(own) :]}
            fills |= rival.alone(own) if series in self.lasting else {}
            if others := {other: departures[other] for other in near.get(series, ())}:
                fills |= rival.beside(own, neighbours.at_rows(others, self.rows, self.rows[series]))
            yield series, Guesses.of(own, marks[series], margins.get(series, own), fills)


def _best_scale(values: Series) -> str | None:
    """The transform under which the steps are the likeliest, if they have a Laplace law of one size."""
    known = values[~np.isnan(values)]
    if known.min() < 0:
        return None

    def cost(name: str | None) -> float:
        levels, moved = Scale.of(name, known).apply(known), np.diff(known) != 0
        steps = np.abs(np.diff(levels))[moved]
        return np.log(steps.mean()) - np.log(steps / np.abs(np.diff(known))[moved] + 1e-300).mean()

    return min((None, "sqrt", "log"), key=cost)


def _trial(record: AutoRecord, values: Mapping[int, Series], wanted: Collection[int]) -> AutoRecord:
    """The record's models on a copy of the series that they see, in which these have other values."""
    every = range(len(record.data))
    learned = record.basis or Learned(record, np.array(every), np.zeros(len(every), int))
    copies = [values[series] if series in values else record.values(series) for series in every]
    readings = {series: reading._replace(before=np.empty(0)) for series, reading in record.readings.items()}
    data = replace(record.data, values=copies, bounds={})
    return reuse.served(
        AutoRecord(data, record.seed, readings, groups=record.groups, basis=learned, trial=True), wanted
    )


def _own_margins(
    record: AutoRecord, trial: AutoRecord, wanted: Collection[int], marks: Mapping[int, Marks]
) -> dict[int, Series]:
    """Half the width of each leading model's 90% interval, at each time."""
    found = {}
    for series, field, _ in fields_of(trial, wanted):
        centre, tail = centre_of(trial, series)[-len(field.gaps) :], trial.tail(series)
        levels, reach = (
            field.scale.apply(centre[field.gaps]),
            field.spread * tail.scale * special.stdtrit(tail.nu, 0.95),
        )
        # Undoing a logarithm far out would give any size, so a wide margin is scaled from a narrower one.
        near, found[series] = np.minimum(reach, 2), np.zeros(len(centre))
        halves = (field.scale.undo(levels + near) - field.scale.undo(levels - near)) / 2 * np.maximum(reach / 2, 1)
        found[series][field.gaps] = np.fmin(np.abs(halves), 2 * np.ptp(centre)) + 1e-9 * np.ptp(centre) + 1e-150
        if record.basis and trial is not record and series not in record.joints:
            _retail(record, series, field, centre, marks[series] >= 0)
    return found


def _retail(record: AutoRecord, series: int, field: Field, centre: Series, hidden: np.ndarray) -> None:
    """Set the tail of applied models, which their forecasts have, by their errors in the new data."""
    if hidden.sum() >= _LEAST_FOR_TAIL:
        errors = field.scale.apply(record.values(series)[hidden]) - field.scale.apply(centre[hidden])
        record.blends[series] = replace(record.blends[series], tail=Tail.of(errors / field.spread[hidden[field.gaps]]))
