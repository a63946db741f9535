"""Save a vector fit, and read it back."""

from dataclasses import replace

import numpy as np

from jaxar._files.atomic import PathLike
from jaxar._models.var import VectorSpec
from jaxar._results.record import Options
from jaxar._results.vector.record import VarRecord
from jaxar._runtime.estimates import Estimates
from jaxar._saved import storage
from jaxar._saved.archive import require
from jaxar._saved.labels import Document

_ARRAYS = ("shrinkage", "nu", "free_lags")


def save(record: VarRecord, path: PathLike) -> None:
    spec = record.spec
    model = {"family": spec.family, "lags": spec.lags, **{name: getattr(spec, name) for name in _ARRAYS}}
    options = {name: getattr(record.options, name) for name in storage.OPTIONS}
    storage.write(record.data, {"options": options, "vector": model | record.estimates._asdict()}, path)


def read(document: Document) -> VarRecord:
    data, found = storage.read_data(document), document["vector"]
    estimates = Estimates(*(found[name] for name in Estimates._fields))
    spec = VectorSpec.of(len(data) // len(estimates.status), family=found["family"], lags=found["lags"])
    spec = spec.with_terms(len(data.terms.names) if data.terms else 0)
    spec = replace(spec, **{name: found[name] for name in _ARRAYS})
    require(estimates.trace.shape == (np.sum(estimates.iterations + 1), spec.size), "the trace and the iterations")
    return VarRecord(data, spec, Options.of(**document["options"]), estimates)
