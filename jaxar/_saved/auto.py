"""Save what `jaxar.auto` found, and read it back."""

from typing import Any

import numpy as np
import pandas as pd

from jaxar._auto.blend import Blend, Member
from jaxar._auto.censored import Uncensored
from jaxar._auto.classes import GapClass
from jaxar._auto.errors import Score, Tail
from jaxar._auto.joint import Group, Joint
from jaxar._auto.kinds import KINDS
from jaxar._auto.margins import Margins
from jaxar._auto.mixes import Mix, Verdict
from jaxar._auto.record import AutoRecord, Learned, Quantity, Reading
from jaxar._auto.setting import Season
from jaxar._auto.smoother import Coefficients
from jaxar._auto.trials import Candidate
from jaxar._auto.vector import VectorCoefficients
from jaxar._data.containers import Container
from jaxar._saved import storage
from jaxar._saved.archive import require
from jaxar._saved.labels import Document, read_index, write_index


def content_of(record: AutoRecord) -> tuple[Document, int]:
    """The document of a search's findings without their data, and the first format that holds it.

    All arrays of floats go end to end into one member, since thousands of small ones would be slow.
    """
    pool, size = [np.empty(0)], 0

    def pooled(values: Any) -> Document:
        nonlocal size
        pool.append(np.ravel(np.asarray(values, float)))
        size += len(pool[-1])
        return {"start": size - len(pool[-1]), "shape": np.shape(values)}

    def model(coefficients: Any) -> Document:
        return {name: pooled(values) for name, values in coefficients._asdict().items()}

    def outcome(part: Blend | Joint) -> Document:
        return {"score": pooled(part.score), "tail": pooled(part.tail), "fill": pooled(part.fill)}

    def mixed(mix: Mix) -> Document:
        verdicts = {gap_class.name: verdict._asdict() for gap_class, verdict in mix.verdicts.items()}
        margins = mix.margins and model(mix.margins)
        return {"fill": pooled(mix.fill), "verdicts": verdicts, "neighbours": mix.neighbours, "margins": margins}

    series = []
    for number, (seasons, bounds, spikes, before, given) in record.readings.items():
        blend, joint = record.blends[number], record.joints.get(number)
        members = [
            member.candidate._asdict() | {"share": member.share} | model(member.model) for member in blend.members
        ]
        series.append(
            {"series": number, "seasons": [season._asdict() for season in seasons], "bounds": pooled(bounds)}
            | {
                "spikes": spikes.tolist(),
                "before": pooled(before),
                "given": given,
                "members": members,
                **outcome(blend),
            }
            | {"joint": joint and {"group": joint.group, "share": joint.share, **outcome(joint)}}
        )
    groups = [{"series": group.series, "transform": group.transform} | model(group.model) for group in record.groups]
    censored = []
    for number, fit in record.uncensored.items():
        content = storage.with_data(fit.record.data, storage.content_of(fit.record)[0])
        censored.append({"series": number, "drawn": pooled(fit.drawn)} | content)
    found = {"seed": record.seed, "series": series, "groups": groups, "censored": censored}
    found["joint"] = record.joint
    found["mixes"] = [{"series": number} | mixed(mix) for number, mix in record.mixes.items()]
    found["kinds"] = [
        {"series": number, "kind": kind, "given": given}
        | {name: pooled(values) for name, values in (("bounds", bounds), ("limits", limits)) if values is not None}
        for number, (kind, given, bounds, limits) in record.kinds.items()
    ]
    if basis := record.basis:
        learned = storage.with_data(basis.record.data, content_of(basis.record)[0])
        found["basis"] = learned | {"picked": basis.picked, "starts": basis.starts}
    if whole := _write_whole(record.data.container):
        found["whole"] = whole
    found |= {"chosen": record.chosen, "numbers": np.concatenate(pool)}
    return {"auto": found}, 3 if record.kinds or basis or record.chosen is not None else 2


def _write_whole(container: Container) -> list[Document]:
    """The columns of integers or booleans that a fill gives back as they came, where floats would round a long id."""
    return [
        {"item": item, "series": series, "cells": write_index(pd.Index(cells))}
        for item, form in enumerate(container.items or [container])
        for series, cells in form.whole.items()
        if cells.dtype.kind in "iub"
    ]


def read(document: Document) -> AutoRecord:
    found = document["auto"]
    basis = (basis := found.get("basis")) and Learned(read(basis), basis["picked"], basis["starts"])
    shown = {"chosen": found.get("chosen"), "joint": found.get("joint", bool(found["groups"]))}
    record = AutoRecord(storage.read_data(document), found["seed"], {}, basis=basis, **shown)

    def array(place: Document) -> np.ndarray:
        return found["numbers"][place["start"] :][: int(np.prod(place["shape"]))].reshape(place["shape"])

    def outcome(entry: Document) -> tuple[Score, Tail, np.ndarray]:
        hidden, *errors = array(entry["score"]).tolist()
        return Score(int(hidden), *errors), Tail(*array(entry["tail"]).tolist()), array(entry["fill"])

    def member(entry: Document) -> Member:
        candidate = Candidate(entry["transform"], tuple(entry["lags"]), entry["heavy"])
        return Member(candidate, entry["share"], Coefficients(*(array(entry[name]) for name in Coefficients._fields)))

    forms = record.data.container.items or [record.data.container]
    for column in found.get("whole", ()):
        forms[column["item"]].whole[column["series"]] = read_index(column["cells"]).array
    for saved_fit in found.get("censored", ()):
        record.uncensored[saved_fit["series"]] = Uncensored(storage.read(saved_fit), array(saved_fit["drawn"]))
    for entry in found.get("kinds", ()):
        require(entry["kind"] in KINDS, "the kinds and this release")
        given = tuple(array(entry["bounds"]).tolist()) if "bounds" in entry else None
        limits = array(entry["limits"]) if "limits" in entry else None
        record.kinds[entry["series"]] = Quantity(entry["kind"], entry["given"], given, limits)
    for entry in found.get("mixes", ()):
        margins = entry["margins"] and Margins(*(array(entry["margins"][name]) for name in Margins._fields))
        margins = margins and margins._replace(groups=margins.groups.astype(int))
        verdicts = {GapClass[name]: Verdict(**verdict) for name, verdict in entry["verdicts"].items()}
        record.mixes[entry["series"]] = Mix(array(entry["fill"]), verdicts, tuple(entry["neighbours"]), margins)
    for saved_series in found["series"]:
        number, seasons = saved_series["series"], tuple(Season(**season) for season in saved_series["seasons"])
        before = array(saved_series["before"]) if "before" in saved_series else np.empty(0)
        bounds, spikes = tuple(array(saved_series["bounds"]).tolist()), np.array(saved_series["spikes"], int)
        record.readings[number] = Reading(seasons, bounds, spikes, before, saved_series.get("given", False))
        record.blends[number] = Blend(tuple(map(member, saved_series["members"])), *outcome(saved_series))
        gaps = np.isnan(record.setting(number).values).sum()
        require(gaps == len(record.blends[number].fill), "the fills and the gaps")
        if joint := saved_series["joint"]:
            record.joints[number] = Joint(joint["group"], joint["share"], *outcome(joint))
    for saved_group in found["groups"]:
        model = VectorCoefficients(*(array(saved_group[name]) for name in VectorCoefficients._fields))
        record.groups.append(Group(tuple(saved_group["series"]), saved_group["transform"], model))
    return record
