"""Hide gaps like each series' own in copies of the data, and learn from those how to fill each class, and how well."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from jaxar._auto import neighbours, reuse
from jaxar._auto.classes import SEEN, GapClass, Marks, classes_of, copies_for, hidden_like
from jaxar._auto.errors import Tail
from jaxar._auto.fields import centre_of, fields_of
from jaxar._auto.mixes import Guesses, Mix, mix_of
from jaxar._auto.periods import Series
from jaxar._auto.record import AutoRecord, Learned
from jaxar._auto.rivals import Rivals
from jaxar._auto.search import can_be_modelled
from jaxar._runtime import cores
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
            record.mixes.update(_Rehearsal(record, _rivals_of(record, batch.tolist()), with_margins).mixes())
    return record


def untried_mixes(record: AutoRecord, wanted: list[int]) -> Iterator[tuple[int, Mix]]:
    """Mixes for which nothing is hidden, and which so have the models' own fills and margins."""
    for series, margin in _own_margins(record, record, wanted, {})[0].items():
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
            found[series] = Rivals(setting)
    return found


class _Rehearsal:
    """Some series of a record, and what is to be learned about each."""

    def __init__(self, record: AutoRecord, rivals: dict[int, Rivals], with_margins: bool) -> None:
        self.record, self.rivals = record, rivals
        self.values = {series: rival.setting.values for series, rival in rivals.items()}
        self.gaps = gaps = {series: np.isnan(values) for series, values in self.values.items()}
        blended = (series for series in rivals if series in record.blends and gaps[series].any())
        gappy = [series for series in blended if np.isnan(record.data.values[series]).any()]
        self.lasting = {series for series in gappy if classes_of(gaps[series]).max() > GapClass.SHORT}
        self.amounts = {series for series in gappy if record.has_zeros(series)}
        self.measured = {series for series in gappy if with_margins or record.kind(series) == "cumulative"}
        self.rows = rows = neighbours.rows_in_common(record.data, rivals) if record.joint and gappy else {}
        if not (self.lasting or self.amounts or self.measured or len({own.tobytes() for own in rows.values()}) > 1):
            gappy, rows = [], {}
        departures = {series: rivals[series].departures(self.values[series]) for series in rows}
        self.near = near = neighbours.closest(departures, rows, gappy) if rows else {series: [] for series in gappy}
        # The vector models have had their say on the short gaps, but only for neighbours with the same rows.
        self.ragged = {own for own in gappy for other in near[own] if not np.array_equal(rows[other], rows[own])}
        # A series that leans on no other is tried as it would be alone.
        linked = {series: gaps[series] for series in gappy if near[series] or series in record.joints}
        self.copies = {series: copies_for({series: gaps[series]}, self._is_mostly_zero(series)) for series in gappy}
        self.copies |= dict.fromkeys(linked, copies_for(linked) if linked else 0)

    def _is_mostly_zero(self, series: int) -> bool:
        return series in self.amounts and np.mean(self.values[series][~self.gaps[series]] == 0) > 0.5

    def mixes(self) -> dict[int, Mix]:
        if not (wanted := sorted(self.ragged | self.lasting | self.amounts | self.measured)):
            return {}
        length = sum(len(self.values[series]) for series in wanted) // len(wanted)
        copies = [*range(max(self.copies[series] for series in wanted)), None]
        *tried, real = cores.each(partial(self._on_copy, wanted), copies, 2 * length * len(copies))
        for _, tails in tried:
            for series, tail in tails.items():
                self.record.blends[series] = replace(self.record.blends[series], tail=tail)

        def mix_for(series: int) -> Mix:
            guesses = [found.pop(series) for found, _ in (real, *tried) if series in found]
            facts = series in self.ragged, series in self.amounts, series in self.measured
            mix = mix_of(self.rivals[series].setting, self.record.blends[series], guesses, *facts)
            leans = any("neighbours" in name for verdict in mix.verdicts.values() for name in verdict.shares)
            return mix._replace(neighbours=tuple(self.near[series] * leans))

        return dict(zip(wanted, cores.each(mix_for, wanted, length * len(wanted) // 2), strict=True))

    def _on_copy(self, wanted: list[int], copy: int | None) -> tuple[dict[int, Guesses], dict[int, Tail]]:
        """The guesses in one copy of the data, or with None in the data itself, and the new tails of applied models."""
        if copy is None:
            marks = {series: classes_of(self.gaps[series]) for series in wanted}
            trial, values, served = self.record, self.values, wanted
        else:
            marks = {
                own: hidden_like(self.gaps[own], copy, count, self.record.seed) for own, count in self.copies.items()
            }
            values = self.values | {own: np.where(marks[own] == SEEN, self.values[own], np.nan) for own in marks}
            served = [series for series in wanted if copy < self.copies[series]]
            trial = _trial(self.record, values, served)
        margins, tails = _own_margins(self.record, trial, [one for one in served if one in self.measured], marks)
        return dict(self._guesses(trial, values, marks, served, margins)), tails

    def _guesses(
        self,
        trial: AutoRecord,
        values: Mapping[int, Series],
        marks: Mapping[int, Marks],
        served: list[int],
        margins: Mapping[int, Series],
    ) -> Iterator[tuple[int, Guesses]]:
        """What the models and their rivals make of the marked cells in one copy of the data."""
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
) -> tuple[dict[int, Series], dict[int, Tail]]:
    """Half the width of each leading model's 90% interval at each time, and the tails of applied models' errors."""
    found, tails = {}, {}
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
        applied = record.basis and trial is not record and series not in record.joints
        if applied and (hidden := marks[series] >= 0).sum() >= _LEAST_FOR_TAIL:
            errors = field.scale.apply(record.values(series)[hidden]) - field.scale.apply(centre[hidden])
            tails[series] = Tail.of(errors / field.spread[hidden[field.gaps]])
    return found, tails
