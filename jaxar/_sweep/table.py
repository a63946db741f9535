"""The table of fits: its columns, and a chunk's rows."""

import numpy as np
import pyarrow as pa

from jaxar._models.status import Status
from jaxar._sweep.config import LEADING, Cell
from jaxar._sweep.inference import Columns

_TEXT, _WHOLE, _REAL = pa.string(), pa.int64(), pa.float64()
_LEADING = dict(
    zip(LEADING, (_TEXT, _TEXT, _WHOLE, _TEXT, _REAL, _TEXT, _TEXT, _WHOLE, _WHOLE, _TEXT, _WHOLE, _WHOLE), strict=True)
)


def schema_of(cells: list[Cell]) -> pa.Schema:
    names = dict.fromkeys(name for cell in cells for estimator in cell.estimators for name in estimator.names)
    stems = ["intercept", "phi", "beta", "weights", "loc", "sigma2", "scatter", "nu"]
    parameters = sorted(names, key=lambda name: [*stems, stem := name.partition("[")[0]].index(stem))
    measures = [name for cell in cells for estimator in cell.estimators for name in cell.quantities(estimator)]
    return pa.schema(_LEADING | dict.fromkeys([*parameters, *measures], _REAL))


def rows_of(schema: pa.Schema, cell: Cell, results: list[Columns]) -> pa.Table:
    """A chunk's table of fits, in order of replication and then of estimator, which no chunking changes."""
    count, words = len(results[0]["replication"]), {code.value: code.name.lower() for code in Status}
    columns = {name: pa.repeat(label, count * len(results)) for name, label in cell.labels().items()}
    columns["estimator"] = [estimator.name for estimator in cell.estimators] * count
    for name in set(schema.names) - columns.keys():
        columns[name] = np.stack([result.get(name, np.full(count, np.nan)) for result in results], 1).ravel()
    columns["status"] = [words[code] for code in columns["status"].tolist()]
    return pa.table(columns, schema)


def to_bytes(rows: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_table(rows)
    return sink.getvalue().to_pybytes()


def from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
