"""The law of the errors in each series' gaps."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from jaxar._auto import reuse
from jaxar._auto.blend import field_of
from jaxar._auto.errors import Field, Tail
from jaxar._auto.joint import hide
from jaxar._auto.network import VectorTrial
from jaxar._auto.record import AutoRecord
from jaxar._auto.smoother import straight
from jaxar._runtime.blas import small_algebra

# A series with fewer hidden values than this keeps the margin that was learned.
_LEAST_HIDDEN = 50


def centre_of(record: AutoRecord, series: int) -> np.ndarray:
    """The series as its models see it, with the fill in its gaps and in place of its spikes."""
    values = record.setting(series).values
    if found := record.joints.get(series) or record.blends.get(series):
        values[np.isnan(values)] = found.fill
    return values


def _group_fields(record: AutoRecord, number: int) -> dict[int, Field]:
    group, network, places = record.groups[number], reuse.network_of(record, number), reuse.places_in(record, number)
    filled = network.profiles(group.transform) if record.basis else network.values.copy()
    for series, place in places.items():
        rows = len(record.data.values[series])
        filled[-rows:, place] = straight(centre_of(record, series)[None])[0, -rows:]
    fields = network.fields(group.transform, VectorTrial(group.model, filled), network.values)
    return {series: fields[place] for series, place in places.items()}


def fields_of(record: AutoRecord, wanted: Iterable[int]) -> Iterator[tuple[int, Field, list[int]]]:
    """Each series with its field over the data's rows, and numbers that tell that field's draws from any other's."""
    fields = {}
    # The series of one group follow each other, so that only one group's factor is held.
    for series in sorted(wanted, key=lambda one: record.joints[one].group if one in record.joints else -1):
        if (joint := record.joints.get(series)) and joint.group not in fields:
            fields = {joint.group: _group_fields(record, joint.group)}
        field = (
            fields[joint.group][series]
            if joint
            else field_of(record.blends[series], record.setting(series), centre_of(record, series))
        )
        yield series, field.last(len(record.data.values[series])), [1, joint.group] if joint else [0, series]


def calibrated(record: AutoRecord) -> AutoRecord:
    """The record of applied models, with tails set by values hidden in the new data, where errors may be larger."""
    assert record.basis is not None
    data, rng, (learned, picked, starts) = record.data, np.random.default_rng(record.seed), record.basis
    missing = [
        np.isnan(record.setting(series).values[-len(values) :]) if series in record.blends else np.isnan(values)
        for series, values in enumerate(data.values)
    ]
    able = np.array([gaps.any() and (~gaps).sum() >= 4 * _LEAST_HIDDEN for gaps in missing])
    able &= [series in record.blends and series not in data.bounds for series in range(len(data))]
    if not able.any():
        return record
    if len(set(map(len, missing))) == 1:
        hidden = list(hide(np.transpose(missing), able, rng).T)
    else:
        hidden = [
            hide(gaps[:, None], able[[series]], rng)[:, 0] if len(gaps) else gaps for series, gaps in enumerate(missing)
        ]
    masked = [np.where(marks, np.nan, values) for marks, values in zip(hidden, data.values, strict=True)]
    trial = reuse.carried(learned, replace(data, values=masked), picked, starts)
    with small_algebra():
        for series, field, _ in fields_of(
            trial, [series for series, marks in enumerate(hidden) if marks.sum() >= _LEAST_HIDDEN]
        ):
            marks, guesses = hidden[series], centre_of(trial, series)[-len(field.gaps) :]
            errors = field.scale.apply(data.values[series][marks]) - field.scale.apply(guesses[marks])
            tail = Tail.of(errors / field.spread[marks[field.gaps]])
            if series in record.joints:
                record.joints[series] = record.joints[series]._replace(tail=tail)
            else:
                record.blends[series] = replace(record.blends[series], tail=tail)
    return record
