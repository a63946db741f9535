"""Save what `jaxar.auto` found, and read it back."""

from typing import Any

import numpy as np

from jaxar._auto.blend import Blend, Member
from jaxar._auto.censored import Uncensored
from jaxar._auto.errors import Score, Tail
from jaxar._auto.joint import Group, Joint
from jaxar._auto.record import AutoRecord, Learned, Reading
from jaxar._auto.setting import Season
from jaxar._auto.smoother import Coefficients
from jaxar._auto.trials import Candidate
from jaxar._auto.vector import VectorCoefficients
from jaxar._saved import storage
from jaxar._saved.archive import require
from jaxar._saved.labels import Document


def content_of(record: AutoRecord) -> tuple[Document, int]:
    """The document without the data, and the first format that holds it.

    All arrays of floats go end to end into one member, since thousands of small ones would be slow.
    """
    pool, size = [np.empty(0)], 0

    def pooled(values: Any) -> Document:
        nonlocal size
        pool.append(np.ravel(np.asarray(values, float)))
        size += len(pool[-1])
        return {"start": size - len(pool[-1]), "shape": np.shape(values)}

    def model(own: Any) -> Document:
        return {name: pooled(values) for name, values in own._asdict().items()}

    def outcome(own: Blend | Joint) -> Document:
        return {"score": pooled(own.score), "tail": pooled(own.tail), "fill": pooled(own.fill)}

    series = []
    for number, (seasons, bounds, spikes, before) in record.readings.items():
        blend, joint = record.blends[number], record.joints.get(number)
        members = [own.candidate._asdict() | {"share": own.share} | model(own.model) for own in blend.members]
        series.append(
            {"series": number, "seasons": [own._asdict() for own in seasons], "bounds": pooled(bounds)}
            | {"spikes": spikes.tolist(), "before": pooled(before), "members": members, **outcome(blend)}
            | {"joint": joint and {"group": joint.group, "share": joint.share, **outcome(joint)}}
        )
    groups = [{"series": own.series, "transform": own.transform} | model(own.model) for own in record.groups]
    censored = []
    for number, fit in record.uncensored.items():
        content = storage.with_data(fit.record.data, storage.content_of(fit.record)[0])
        censored.append({"series": number, "drawn": pooled(fit.drawn)} | content)
    found = {"seed": record.seed, "series": series, "groups": groups, "censored": censored}
    if basis := record.basis:
        learned = storage.with_data(basis.record.data, content_of(basis.record)[0])
        found["basis"] = learned | {"picked": basis.picked, "starts": basis.starts}
    found |= {"chosen": record.chosen, "numbers": np.concatenate(pool)}
    return {"auto": found}, 3 if basis or record.chosen is not None else 2


def read(document: Document) -> AutoRecord:
    found = document["auto"]
    basis = (basis := found.get("basis")) and Learned(read(basis), basis["picked"], basis["starts"])
    record = AutoRecord(storage.read_data(document), found["seed"], {}, basis=basis, chosen=found.get("chosen"))

    def array(own: Document) -> np.ndarray:
        return found["numbers"][own["start"] :][: int(np.prod(own["shape"]))].reshape(own["shape"])

    def outcome(own: Document) -> tuple[Score, Tail, np.ndarray]:
        hidden, *errors = array(own["score"]).tolist()
        return Score(int(hidden), *errors), Tail(*array(own["tail"]).tolist()), array(own["fill"])

    def member(own: Document) -> Member:
        candidate = Candidate(own["transform"], tuple(own["lags"]), own["heavy"])
        return Member(candidate, own["share"], Coefficients(*(array(own[name]) for name in Coefficients._fields)))

    for own in found.get("censored", ()):
        record.uncensored[own["series"]] = Uncensored(storage.read(own), array(own["drawn"]))
    for own in found["series"]:
        number, seasons = own["series"], tuple(Season(**season) for season in own["seasons"])
        before = array(own["before"]) if "before" in own else np.empty(0)
        record.readings[number] = Reading(
            seasons, tuple(array(own["bounds"]).tolist()), np.array(own["spikes"], int), before
        )
        record.blends[number] = Blend(tuple(map(member, own["members"])), *outcome(own))
        gaps = np.isnan(record.setting(number).values).sum()
        require(gaps == len(record.blends[number].fill), "the fills and the gaps")
        if joint := own["joint"]:
            record.joints[number] = Joint(joint["group"], joint["share"], *outcome(joint))
    for own in found["groups"]:
        model = VectorCoefficients(*(array(own[name]) for name in VectorCoefficients._fields))
        record.groups.append(Group(tuple(own["series"]), own["transform"], model))
    return record
