"""Save a vector fit, and read it back."""

from dataclasses import replace

import numpy as np

from jaxar._models.var import VectorSpec
from jaxar._results.options import Options
from jaxar._results.vector.record import VarRecord
from jaxar._runtime.estimates import Estimates
from jaxar._saved import storage
from jaxar._saved.archive import require
from jaxar._saved.labels import Document

_ARRAYS = ("shrinkage", "nu", "free_lags")


def content_of(record: VarRecord) -> tuple[Document, int]:
    """The document without the data, and the first format that holds it."""
    spec, options = record.spec, {name: getattr(record.options, name) for name in storage.OPTIONS}
    found = {"family": spec.family, "lags": spec.lags, **{name: getattr(spec, name) for name in _ARRAYS}}
    found |= record.estimates._asdict() | {"seed_offset": record.offset, "chosen": record.chosen}
    if record.basis:
        learned, systems, places = record.basis
        found["basis"] = storage.with_data(learned.data, content_of(learned)[0]) | {
            "systems": systems,
            "places": places,
        }
    return {"options": options, "vector": found}, 3 if record.basis or record.offset or record.chosen is not None else 2


def read(document: Document) -> VarRecord:
    data, found = storage.read_data(document), document["vector"]
    estimates = Estimates(*(found[name] for name in Estimates._fields))
    spec = VectorSpec.of(len(data) // len(estimates.status), family=found["family"], lags=found["lags"])
    spec = spec.with_terms(len(data.terms.names) if data.terms else 0)
    spec = replace(spec, **{name: found[name] for name in _ARRAYS})
    require(estimates.trace.shape == (np.sum(estimates.iterations + 1), spec.size), "the trace and the iterations")
    basis = (basis := found.get("basis")) and (read(basis), basis["systems"], basis["places"])
    options = Options.of(**document["options"])
    return VarRecord(data, spec, options, estimates, basis, found.get("seed_offset", 0), found.get("chosen"))
