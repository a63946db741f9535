"""The labels of a saved fit, as JSON and arrays. docs/saved-format.md describes the records."""

import datetime as dt
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar import model_dates, offsets
from jaxar._data.calendar.labels import levels
from jaxar._data.extras import optional
from jaxar._models.status import FitWarning

Document = dict[str, Any]

_FIELDS = "year", "month", "day", "hour", "minute", "second", "microsecond"

# The values that their own text describes in full, and the way back from it.
_SPELLED: dict[str, tuple[type, Callable[[str], Any]]] = {
    "float": (float, float),
    "complex": (complex, complex),
    "decimal": (Decimal, Decimal),
    "date": (dt.date, dt.date.fromisoformat),
    "time": (dt.time, dt.time.fromisoformat),
}


def _zone_name(zone: dt.tzinfo | None) -> str | None:
    """A time zone's IANA name or offset, whichever library the zone is from."""
    import pyarrow as pa

    return None if zone is None else pa.timestamp("s", zone).tz


def write_cell(cell: Any) -> Any:
    """One label, or one cell of a series that holds text, as a JSON value."""
    match cell:
        case np.datetime64() | np.timedelta64():
            return write_cell(pd.Index([cell])[0])
        case np.generic():
            return write_cell(float(cell) if isinstance(cell, np.floating) else cell.item())
        case None | int() | str():
            return cell
        case float() if math.isfinite(cell):
            return cell
        case _ if cell is pd.NA or cell is pd.NaT:
            return {"na" if cell is pd.NA else "nat": None}
        case tuple():
            return {"tuple": [write_cell(item) for item in cell]}
        case bytes():
            return {"bytes": cell.hex()}
        case dt.datetime():
            kind = "timestamp" if isinstance(cell, pd.Timestamp) else "datetime"
            return {kind: [cell.isoformat(), _zone_name(cell.tzinfo)]}
        case dt.timedelta():
            return {"duration": pd.Timedelta(cell).isoformat()}  # pyright: ignore[reportAttributeAccessIssue]
        case pd.Period():
            return {"period": [cell.ordinal, cell.freqstr]}
        case pd.Interval():
            return {"interval": [write_cell(cell.left), write_cell(cell.right), cell.closed]}
    for name, (kind, _) in _SPELLED.items():
        if isinstance(cell, kind):
            return {name: str(cell)}
    warnings.warn(f"Labels of type {type(cell).__name__} are saved as text.", FitWarning, stacklevel=2)
    return str(cell)


def read_cell(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    ((kind, value),) = record.items()
    match kind:
        case "na" | "nat":
            return pd.NA if kind == "na" else pd.NaT
        case "tuple":
            return tuple(map(read_cell, value))
        case "bytes":
            return bytes.fromhex(value)
        case "timestamp" | "datetime":
            moment: Any = pd.Timestamp(value[0])
            moment = moment.tz_convert(value[1]) if value[1] else moment
            return moment if kind == "timestamp" else moment.to_pydatetime()
        case "duration":
            return pd.Timedelta(value)
        case "period":
            return pd.Period(ordinal=value[0], freq=value[1])
        case "interval":
            return pd.Interval(read_cell(value[0]), read_cell(value[1]), value[2])
    return _SPELLED[kind][1](value)


def read_cells(records: list[Any]) -> np.ndarray:
    return np.fromiter(map(read_cell, records), object, len(records))


def write_index(index: Any) -> Document:
    """An index as a record, some of whose values are arrays."""
    if isinstance(index, pd.MultiIndex):
        return {"kind": "multi", "levels": [write_index(level) for level in levels(index)]}
    return {"name": write_cell(index.name), **_content(index)}


def _spell_freq(freq: offsets.Offset | None) -> str | None:
    """A frequency as text, or None for an offset of the user's own making. The labels are whole without it."""
    with suppress(ValueError):
        return None if freq is None else offsets.spell(freq)
    return None


def _content(index: Any) -> Document:
    match index:
        case pd.RangeIndex():
            return {"kind": "range", "start": index.start, "stop": index.stop, "step": index.step}
        case pd.DatetimeIndex() | pd.TimedeltaIndex():
            zone = _zone_name(getattr(index, "tz", None))
            values = (index.tz_convert(None) if isinstance(index, pd.DatetimeIndex) and zone else index).values
            return {"kind": "times", "values": values, "zone": zone, "freq": _spell_freq(index.freq)}
        case pd.PeriodIndex():
            return {"kind": "periods", "ordinals": index.asi8, "freq": index.freqstr}  # pyright: ignore[reportAttributeAccessIssue]
        case pd.CategoricalIndex():
            coded: Any = index.array
            categories = write_index(coded.categories)
            return {"kind": "categories", "codes": coded.codes, "of": categories, "ordered": bool(coded.ordered)}
        case _ if calendar := model_dates.calendar_of(index):
            fields = np.array([[getattr(date, field) for field in _FIELDS] for date in index])
            return {"kind": "model", "calendar": calendar, "array": fields}
        case _ if isinstance(index.dtype, np.dtype) and index.dtype != object:
            return {"kind": "numbers", "values": index.to_numpy()}
    return {"kind": "cells", "cells": [write_cell(cell) for cell in index], "dtype": str(index.dtype)}


def read_index(record: Document) -> pd.Index:
    if record["kind"] == "multi":
        return pd.MultiIndex.from_arrays([read_index(level) for level in record["levels"]])
    index = _unnamed(record)
    index.name = read_cell(record["name"])
    return index


def _unnamed(record: Document) -> pd.Index:
    match record["kind"]:
        case "range":
            return pd.RangeIndex(record["start"], record["stop"], record["step"])
        case "numbers":
            return pd.Index(record["values"])
        case "times":
            index: Any = pd.Index(record["values"])
            index = index.tz_localize("UTC").tz_convert(record["zone"]) if record["zone"] else index
            # The first release wrote only the alias, which does not fit a calendar with holidays of its own.
            with suppress(ValueError):
                index.freq = record["freq"] and offsets.parse(record["freq"])
            return index
        case "periods":
            return pd.PeriodIndex.from_ordinals(record["ordinals"], freq=record["freq"])
        case "model":
            xarray = optional("xarray", "A model calendar")
            like = xarray.date_range("2000", periods=1, calendar=record["calendar"], use_cftime=True)
            return pd.Index([like.date_type(*fields) for fields in record["array"].tolist()])
        case "categories":
            return pd.Index(pd.Categorical.from_codes(record["codes"], read_index(record["of"]), record["ordered"]))
        case "cells":
            index = pd.Index(read_cells(record["cells"]), dtype=object, tupleize_cols=False)
            # pandas cannot read back the name of every type that it has.
            with suppress(TypeError, NotImplementedError):
                return index.astype(record["dtype"])
            return index
    raise KeyError(record["kind"])
