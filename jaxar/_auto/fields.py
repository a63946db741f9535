"""The law of the errors in each series' gaps."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxar._auto import reuse
from jaxar._auto.blend import field_of
from jaxar._auto.errors import Field
from jaxar._auto.network import VectorTrial
from jaxar._auto.record import AutoRecord
from jaxar._auto.smoother import straight


def centre_of(record: AutoRecord, series: int) -> np.ndarray:
    """The series as its models see it, with the fill in its gaps and in place of its spikes."""
    values = record.setting(series).values
    gaps = np.flatnonzero(np.isnan(values))
    for found in (record.joints.get(series) or record.blends.get(series), record.mixes.get(series)):
        # A mix has no fill for the rows that stand before the data.
        if found:
            values[gaps[len(gaps) - len(found.fill) :]] = found.fill
    return values


def _group_fields(record: AutoRecord, number: int) -> dict[int, Field]:
    group, network, places = record.groups[number], reuse.network_of(record, number), reuse.places_in(record, number)
    filled = network.profiles(group.transform) if record.basis else network.values.copy()
    for series, place in places.items():
        rows = len(record.data.values[series])
        if not np.isnan(centre := centre_of(record, series)).all():
            filled[-rows:, place] = straight(centre[None])[0, -rows:]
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
