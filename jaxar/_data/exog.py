"""A user's covariates, as a float64 row for each value of each series."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxar._data import axes
from jaxar._data.calendar import labels
from jaxar._data.calendar.model_dates import calendar_of
from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.extras import library_of, to_pandas
from jaxar._data.long import Long
from jaxar._data.terms import Design
from jaxar._engines.common.observations import refuse_traced


class _Table(NamedTuple):
    names: tuple[str, ...] | None
    values: Design
    times: pd.Index | None


def read_exog(exog: Any, data: Data, known: tuple[str, ...] | None = None) -> tuple[tuple[str, ...], list[Design]]:
    """The columns' names, and each series' rows. With `known` the rows follow a fit, which had those columns."""
    refuse_traced(exog)
    container, aligned, tables = data.container, {}, _tables(exog, data.container)
    names = known or tables[0].names or tuple(f"x{place}" for place in range(tables[0].values.shape[1]))
    if not names:
        raise ValueError("exog has no columns")
    for series, table in enumerate(tables):
        if (key := (id(table), series * (container.kind == "list"))) not in aligned:
            selected = table._replace(values=_columns(table, names))
            aligned[key] = _rows(selected, data, series, later=known is not None)
    return names, [aligned[id(table), series * (container.kind == "list")] for series, table in enumerate(tables)]


def _tables(exog: Any, container: Container) -> list[_Table]:
    """The table of covariates of each series."""
    count = int(np.prod(container.shape))
    if container.cube and library_of(exog) == "xarray":
        names, times, rows = container.cube.covariates(exog)
        tables = {id(design): _Table(names, design, times) for design in rows}
        return [tables[id(design)] for design in rows]
    if isinstance(container.outer, Long) and (frames := container.outer.covariates(exog)) is not None:
        return [_table(frame) for frame in frames]
    one_for_each = isinstance(exog, list | tuple) and container.shape and len(exog) == count
    if one_for_each and all(hasattr(item, "shape") for item in exog):
        return [_table(item) for item in exog]
    if not isinstance(exog, Mapping) and not hasattr(exog, "columns") and np.ndim(exog) > 2:
        if np.shape(exog)[:-2] != container.shape:
            raise ValueError(f"exog has batch shape {np.shape(exog)[:-2]}, and the data has {container.shape}")
        return [_table(array) for array in np.asanyarray(exog).reshape(count, *np.shape(exog)[-2:])]
    return [_table(exog)] * count


def _table(exog: Any) -> _Table:
    labelled, exog = isinstance(exog, pd.Series | pd.DataFrame), to_pandas(exog)
    if isinstance(exog, Mapping):
        exog, labelled = pd.DataFrame(dict(exog)), any(isinstance(column, pd.Series) for column in exog.values())
    if not isinstance(exog, pd.Series | pd.DataFrame):
        array = np.asanyarray(exog)
        if array.ndim not in (1, 2):
            raise ValueError(f"exog must be a table, or an array of shape (..., T, K), and has shape {array.shape}")
        array = np.ma.filled(array.astype(float), np.nan) if array.dtype.kind in "fiub" else array
        columns = array[:, None] if array.ndim == 1 else array
        if columns.dtype != float:
            columns = _table(pd.DataFrame(columns).add_prefix("x").infer_objects()).values
        return _Table(None, columns, None)
    unnamed = isinstance(exog, pd.Series) and exog.name in (None, "")
    frame = exog.to_frame("x0" if unnamed else exog.name) if isinstance(exog, pd.Series) else exog
    if (place := axes.find_time_column(frame)) is not None:
        frame, labelled = frame.set_index(frame.columns[place]), True
    names, values = tuple(map(str, frame.columns)), np.empty(frame.shape)
    for place, (name, (_, column)) in enumerate(zip(names, frame.items(), strict=True)):
        if names.count(name) > 1:
            raise ValueError(f"exog has several columns called {name!r}")
        kinds = "integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"
        if pd.api.types.infer_dtype(column) not in kinds:
            raise ValueError(f"the covariate {name!r} does not hold real numbers; for categories, use get_dummies")
        values[:, place] = column.to_numpy(float, na_value=np.nan)
    return _Table(None if unnamed else names, values, frame.index if labelled else None)


def _columns(table: _Table, names: tuple[str, ...]) -> Design:
    """The table's columns for the covariates `names`: by name where both have names, and otherwise in order."""
    numbered, shape = names == tuple(f"x{place}" for place in range(len(names))), table.values.shape
    if table.names is not None and (set(names) <= set(table.names) or not numbered):
        for name in (name for name in names if name not in table.names):
            raise ValueError(f"exog lacks the covariate {name!r}")
        return table.values[:, [table.names.index(name) for name in names]]
    if shape[1] != len(names):
        raise ValueError(f"exog needs a column for each of {', '.join(map(repr, names))}, and has shape {shape}")
    return table.values


def _rows(table: _Table, data: Data, series: int, later: bool) -> Design:
    form, length = data.container.one(series), len(data.values[series])
    grid, placed = None if data.times else form.index, data.placed[series] if data.placed else None
    if not length:
        return table.values[:0]
    if grid is not None and table.times is not None:
        numbered = table.times.equals(pd.RangeIndex(len(table.times)))
        timed = form.time_column is not None or data.container.time_column is not None
        # Row numbers say nothing beside a column of times, or of the rows that follow a fit.
        if not (numbered and (timed or (later and len(table.values) == length))):
            return _by_label(table, grid, placed)
    if placed is not None and len(table.values) == len(placed):
        rows = np.full((length, table.values.shape[1]), np.nan)
        rows[placed] = table.values
        return rows
    if len(table.values) != length:
        raise ValueError(
            f"exog needs a row for each of the {length if placed is None else len(placed):,} values of "
            f"{data.container.describe(series)}, and has shape {table.values.shape}, not (..., T, K)"
        )
    return table.values


def _by_label(table: _Table, grid: pd.Index, placed: np.ndarray | None) -> Design:
    assert table.times is not None
    rows = np.full((len(grid), table.values.shape[1]), np.nan)
    if (theirs := calendar_of(table.times)) and (ours := calendar_of(grid)) not in (None, theirs):
        raise ValueError(f"exog has the calendar {theirs}, and the data has {ours}")
    if placed is not None and table.times.equals(grid[placed]):
        rows[placed] = table.values
        return rows
    if not table.times.is_unique:
        raise ValueError(f"exog has several rows labelled {table.times[table.times.duplicated()][0]}")
    found = table.times.get_indexer(grid)
    if (found < 0).all() and labels.holds_dates(grid) and labels.holds_dates(table.times):
        held, wanted = (labels.decode(index).times for index in (table.times, grid))
        held, wanted = (pd.DatetimeIndex(index) if index.inferred_type == "date" else index for index in (held, wanted))
        found = held.get_indexer(wanted)
    if (found < 0).all():
        raise ValueError(
            f"exog has none of the labels that are needed, such as {grid[0]!r}; "
            f"its first is {table.times[:1].tolist()}. To match rows by their order, pass an array"
        )
    rows[found >= 0] = table.values[found[found >= 0]]
    return rows
