"""From a user's objects to `Data`."""

import math
import re
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxar._data import axes, limits
from jaxar._data.calendar import Freq, Grid, follow, labels, regularise
from jaxar._data.containers import Container
from jaxar._data.cubes import Cube
from jaxar._data.data import MAX_LENGTH, MAX_SERIES, MAX_SPAN, MAX_VALUES, Data
from jaxar._data.duplicates import place_once
from jaxar._data.extras import library_of, to_pandas
from jaxar._data.long import Long, is_long
from jaxar._data.parsing import parse
from jaxar._engines.common.observations import Bounds, check_bounds, refuse_traced
from jaxar._models.status import FitWarning, Status

Gridder = Callable[[pd.Index, int], Grid]
"""Gives the grid of the labelled rows of a table, or of the series at some place in a list."""


class Keys(NamedTuple):
    """The names that say where the series are in a cube or a long table."""

    dim: Hashable = None
    id: Any = None
    time: Hashable = None
    value: Any = None

    @classmethod
    def like(cls, known: Container, y: Any) -> "Keys":
        """The keys that the `known` data was read with, if `y` is of its kind, or else empty keys."""
        outer, y = known.outer, y.lower if isinstance(y, Bounds) else y
        if isinstance(outer, Cube) and library_of(y) == "xarray":
            return cls(outer.dim)
        if isinstance(outer, Long) and outer.resembles(y):
            return cls(None, list(outer.ids), outer.time, list(outer.values))
        return cls()


def read(y: Any, freq: Freq = None, times: Any = None, *, keys: Keys | None = None, words: bool = False) -> Data:
    """Copy an array, a list of series, or a pandas, polars or Arrow table, and with `keys` a cube or a long table.

    With `words`, "ND" is yet to get its limit.
    """
    reader = _Reader(freq if times is None else freq or "rows", lambda index, _: regularise(index, freq), keys, words)
    data = reader.checked(y)
    return data if times is None else _with_times(data.refuse_bounds("a fit with times"), times)


def read_on(gridder: Gridder, y: Any, freq: Freq, keys: Keys) -> Data:
    """Data whose labelled rows go on the grids that `gridder` gives, and not on those that they show."""
    return _Reader(freq, gridder, keys, imposed=True).checked(y)


def read_sequel(known: Data, y: Any, freq: Freq = None) -> tuple[Data, list[int]]:
    """Data that follows `known`, on the same grids, and for each series the number of positions between the two.

    Data without labels follows on at once.
    """
    found: dict[int, int] = {}

    def on_known_grid(index: pd.Index, series: int) -> Grid:
        old = known.container.one(min(series, len(known) - 1))
        if old.index is None:
            return regularise(index, freq)
        grid, found[series] = follow(old.index, old.step, index, freq)
        return grid

    keys = Keys.like(known.container, y)
    new = _Reader(freq, on_known_grid, keys, known=known.container.outer if keys != Keys() else None).checked(y)
    before, now = known.container, new.container
    if now.shape != before.shape:
        raise ValueError(f"the new data has batch shape {now.shape}, and the fit has {before.shape}")
    if now.kind == before.kind == "table" and list(before.series_index()) != list(now.series_index()):
        raise ValueError("the new data must have the fitted data's columns, in the same order")
    if now.kind == "table" and before.kind == "list" and now.index is not None:
        # The fitted series may end at different times, but the table has one grid.
        for series in range(1, len(new)):
            if len(on_known_grid(now.index, series).index) != len(now.index):
                raise ValueError("the fitted series have different grids, so the new data must be a list too")
    shared = 0 if now.kind == "list" else found.get(0, 0)
    return new, [found.get(series, shared) for series in range(len(new))]


@dataclass(frozen=True)
class _Reader:
    freq: Freq
    gridder: Gridder
    keys: Keys | None = None
    words: bool = False
    known: Any = None
    """The cube or the long table that the data follows."""
    imposed: bool = False

    def checked(self, y: Any) -> Data:
        refuse_traced(y)
        data = self.any(y)
        if self.words or not data.bounds:
            return data
        for series, pairs in data.bounds.items():
            where, index = data.container.describe(series), data.container.one(series).index
            name = (lambda row: f"position {row}") if index is None else (lambda row, index=index: f"row {index[row]}")
            check_bounds(pairs[:, 0], pairs[:, 1], lambda row, name=name, where=where: f"{name(row)} of {where}")
        return replace(data, notes=(*data.notes, limits.note(list(data.bounds.values()))))

    def any(self, y: Any, place: int = 0) -> Data:
        if isinstance(y, Bounds):
            return _between(*(replace(self, words=False).any(side, place) for side in (y.lower, y.upper)))
        library, (dim, *columns) = library_of(y), self.keys or Keys()
        y = y.collect() if library == "polars" and hasattr(y, "collect") else y
        # A long table of polars is kept as it is, for the sake of the types of its other columns.
        y = y if library == "polars" else to_pandas(y)
        tabular = library == "polars" or isinstance(y, pd.Series | pd.DataFrame)
        named = any(name is not None for name in columns)
        if dim is not None and library != "xarray":
            raise ValueError(f"dim is for an xarray DataArray or Dataset, and this is a {type(y).__name__}")
        if named and not (tabular and (hasattr(y, "columns") or isinstance(getattr(y, "index", None), pd.MultiIndex))):
            raise ValueError(f"id, time and value name the columns of a long table, and this is a {type(y).__name__}")
        if dim is not None:
            return self.cube(y, dim)
        if tabular and (named or (self.keys is not None and self.freq != "rows" and is_long(y))):
            return _from(library, self.long(y, *columns))
        if tabular:
            return _from(library, _read_pandas(to_pandas(y), self.freq, self.gridder, place, self.words))
        if isinstance(y, list | tuple) and any(map(_is_series, y)):
            return replace(self, keys=None).several(y)
        if library == "xarray":
            axes.check_cube(y, spaced=self.freq != "rows")
        elif any(hasattr(y, name) for name in ("columns", "column_names", "colnames", "schema", "__dataframe__")):
            raise ValueError(f"This {type(y).__name__} of {library} is a table. Convert it to pandas, polars or Arrow.")
        if self.freq not in (None, "rows"):
            raise ValueError("freq needs data with labelled rows, such as a pandas Series")
        return _read_array(y, self.words)

    def several(self, y: list | tuple, named: bool = False) -> Data:
        _check_size(len(y), 1)
        items = []
        for position, item in enumerate(y):
            series = item.lower if isinstance(item, Bounds) else item
            if isinstance(series, str) or np.ndim(series) != 1:
                raise ValueError(f"item {position} of the list is not one series; use an array for more batch axes")
            try:
                items.append(self.any(item, position) if len(series) else Data([np.empty(0)], Container("array")))
            except ValueError as error:
                if not named:
                    raise
                raise ValueError(f"In series {series.name!r}: {error}") from None
        return Data(
            [item.values[0] for item in items],
            Container("list", (len(items),), items=tuple(item.container for item in items)),
            {position: item.faults[0] for position, item in enumerate(items) if item.faults},
            tuple(dict.fromkeys(note for item in items for note in item.notes)),
            inserted=any(item.inserted for item in items),
            placed=[item.placed[0] if item.placed else None for item in items],
            bounds={position: item.bounds[0] for position, item in enumerate(items) if item.bounds},
        )

    def long(self, y: Any, id: Any, time: Hashable, value: Any) -> Data:
        _check_size(1, len(y))
        long = Long.of(y, id, time, value, self.known)
        grids, width = None if self.known or self.imposed else long.grids(self.freq), len(long.values)
        gridder = self.gridder if grids is None else lambda _, place: grids[place // width]
        data = _Reader(self.freq, gridder).several(long.series((self.known or long).names), named=True)
        places = [np.empty(0, int) if rows is None else rows for rows in (data.placed or ())[::width]]
        return replace(data, container=replace(data.container.without_whole(), outer=replace(long, places=places)))

    def cube(self, y: Any, dim: Hashable) -> Data:
        cube, values = Cube.of(y, dim, self.known)
        grid = self.gridder(cube.times(), 0)
        _check_size(len(values), len(grid.index))
        if not np.array_equal(grid.rows, np.arange(len(grid.index))):
            placed = np.full((len(values), len(grid.index)), np.nan)
            placed[:, grid.rows] = values
            values = list(placed)
        outer = replace(cube, rows=grid.rows)
        container = Container("array", cube.shape, index=grid.index, step=grid.step, outer=outer)
        inserted = len(grid.index) > len(grid.rows)
        return Data(values, container, notes=grid.notes, inserted=inserted, placed=[grid.rows] * len(values))


def _from(library: str, data: Data) -> Data:
    """The data, marked to go back to this library. A subclass of pandas' tables goes back to pandas."""
    library = library if library in ("polars", "pyarrow") else "pandas"
    items = tuple(replace(item, library=library) for item in data.container.items)
    return replace(data, container=replace(data.container, library=library, items=items))


def _between(lower: Data, upper: Data) -> Data:
    lower, upper = (side.refuse_bounds("a bound of Censored") for side in (lower, upper))
    shape, every = lower.container.shape, range(len(lower))
    names = (lower.container.name(series) == upper.container.name(series) for series in every if shape)
    rows = ([side.container.labels(k, len(side.values[k])) for side in (lower, upper)] for k in every)
    if not (shape == upper.container.shape and all(names) and all(low.equals(high) for low, high in rows)):
        raise ValueError("the lower and upper bounds must have the same shape and the same labels")
    pairs = {series: np.stack(both, -1) for series, both in enumerate(zip(lower.values, upper.values, strict=True))}
    data = replace(lower, faults=upper.faults | lower.faults).with_bounds(pairs)
    # Crossed bounds are kept, to be named once the whole batch has its labels.
    crossed = {k: both for k, both in pairs.items() if not (both[:, 0] <= both[:, 1])[np.isfinite(both).any(1)].all()}
    return replace(data, bounds=data.bounds | crossed, container=data.container.without_whole())


def _is_series(item: Any) -> bool:
    return isinstance(item, Bounds) or (hasattr(item, "__len__") and not isinstance(item, str))


def _check_size(series: int, length: int) -> None:
    if not series or not length:
        raise ValueError("there are no values to fit: the data is empty")
    sizes = {"values in a series": length, "series in a batch": series, "values in a batch": series * length}
    for (what, size), limit in zip(sizes.items(), (MAX_LENGTH, MAX_SERIES, MAX_VALUES), strict=True):
        if size > limit:
            raise ValueError(f"the limit is {limit:,} {what}, and this has {size:,}; fit it in parts")


def _read_array(y: Any, words: bool) -> Data:
    # NumPy would turn a whole list into text for the sake of one word in it.
    array = np.array(y, object) if isinstance(y, list | tuple) else np.asanyarray(y)
    if array.dtype.names:
        raise ValueError("An array with named fields is a table. Convert it with pandas.DataFrame.")
    if array.ndim == 0:
        hint = "; to fit a file, read it with pandas or use the command line" if isinstance(y, str) else ""
        raise TypeError(f"expected an array, a list of series or a table, not {type(y).__name__}{hint}")
    _check_size(math.prod(array.shape[:-1]), array.shape[-1])
    if np.ma.isMaskedArray(array):
        array = np.ma.filled(array.astype(float if array.dtype.kind in "fiub" else object), np.nan)
    flat, container = np.asarray(array).reshape(-1, array.shape[-1]), Container("array", array.shape[:-1])
    # bfloat16 and its kin have the kind of raw bytes.
    if flat.dtype.kind in "fiub" or "float" in flat.dtype.name:
        return Data(list(flat.astype(np.float64)), container)
    return parse(list(flat), container, words)


def _read_pandas(y: pd.Series | pd.DataFrame, freq: Freq, gridder: Gridder, place: int, words: bool) -> Data:
    single = isinstance(y, pd.Series)
    columns = [y] if isinstance(y, pd.Series) else [column for _, column in y.items()]
    _check_size(len(columns), len(y))
    names = pd.Index([y.name], dtype=object, tupleize_cols=False) if single else y.columns
    index, time_column = y.index, None if isinstance(y, pd.Series) else axes.find_time_column(y)
    if freq != "rows" and isinstance(index, pd.MultiIndex):
        axes.check_levels(index)
    if freq != "rows" and isinstance(y, pd.DataFrame):
        axes.check_table(y, time_column)
    if time_column is not None:
        index, names = pd.Index(columns.pop(time_column)), names.delete(time_column)

    def grid_of(rows: np.ndarray | slice) -> Grid:
        try:
            return gridder(index[rows], place)  # pyright: ignore[reportArgumentType]
        except ValueError as error:
            # The user counts the duplicates among the rows too.
            numbers = np.r_[0, np.arange(1, len(index) + 1)[rows]]
            text = re.sub(r"(?<=[Rr]ow )\d+(?= \(| has| holds|\. )", lambda row: str(numbers[int(row[0])]), str(error))
            raise type(error)(text) from None

    grid = place_once(grid_of, [index, *columns])
    _check_size(len(columns), len(grid.index))
    cells = [_on_grid(column, grid) for column in columns]
    kind, shape = ("series", ()) if single else ("table", (len(columns),))
    data = parse(cells, Container(kind, shape), words)
    parts = [] if single or freq == "rows" else [j for j, column in enumerate(columns) if axes.is_date_part(column)]
    if len(parts) > 1 and not labels.holds_dates(index):
        listed = ", ".join(repr(names[j]) for j in parts)
        text = f"The parts of a date in {listed} are not read, so absent rows go unseen. Join them with to_datetime."
        warnings.warn(text, FitWarning, stacklevel=2)
    for j in (j for j in parts if np.isnan(cells[j]).any()):
        data.faults[j], data.values[j][:] = (Status.NOT_NUMERIC, "it is a part of the date"), np.nan
        cells[j] = np.where(np.isnan(cells[j]), None, cells[j])  # pyright: ignore[reportCallIssue, reportArgumentType]
    texts = {position: cells[position] for position in data.faults}
    inserted, rows = not len(grid.index) == len(index) == len(pd.unique(grid.rows)), _row_order(grid)
    unchanged = [j for j, column in enumerate(columns) if not (inserted or column.hasnans or j in data.bounds)]
    whole = {j: columns[j].array.copy() for j in unchanged if columns[j].dtype.kind != "f"}
    container = Container(kind, shape, "pandas", names, grid.index, grid.step, rows, time_column, texts, whole=whole)
    return replace(data, container=container, notes=grid.notes, inserted=inserted, placed=[grid.rows] * len(data))


def _on_grid(column: pd.Series, grid: Grid) -> np.ndarray:
    if column.dtype.kind in "fiub":
        cells, gap = column.to_numpy(np.float64, na_value=np.nan), np.nan
    else:
        cells, gap = np.where(column.isna(), None, column.to_numpy(object)), None  # pyright: ignore[reportCallIssue, reportArgumentType]
    placed = np.full(len(grid.index), gap, cells.dtype)
    placed[grid.rows] = cells
    return placed


def _row_order(grid: Grid) -> np.ndarray | None:
    steps = np.diff(rows := pd.unique(grid.rows))
    if (steps > 0).all():
        return None
    if len(rows) == len(grid.index):
        return rows
    return np.arange(len(grid.index))[::-1] if (steps < 0).all() else None


def _with_times(data: Data, times: Any) -> Data:
    """The data as sparse series at `times`. Results lie on the grid from the first time to the last."""
    container = data.container
    if container.kind == "list" and all(item.kind == "array" for item in container.items):
        if len(times) != len(data):
            raise ValueError(f"a list of {len(data)} series needs a list of {len(data)} arrays of times")
        items = [_with_times(data.one(position), given) for position, given in enumerate(times)]
        container = replace(container, items=tuple(item.container for item in items))
        return replace(data, container=container, times=[positions for item in items for positions in item.times or ()])
    if container.kind != "array":
        raise ValueError("times go with plain arrays; labelled data has its times in its index")
    times, shape = np.asarray(times), (*container.shape, len(data.values[0]))
    if times.shape not in (shape, shape[-1:]):
        raise ValueError(f"times must have the shape of the values, {shape}, and have {times.shape}")
    if times.dtype.kind not in "iuf" or not (np.isfinite(times) & (times == np.round(times))).all():
        raise ValueError("times must be whole numbers; for dates, use a pandas index")
    flat = np.broadcast_to(times.astype(np.int64), shape).reshape(len(data), -1)
    if (np.diff(flat) <= 0).any():
        position = np.argwhere(np.diff(flat) <= 0)[0, 1] + 1
        raise ValueError(f"times must increase strictly, and the one at position {position} does not")
    first, last = int(flat.min()), int(flat.max())
    if last - first >= MAX_SPAN:
        raise ValueError(f"times may span {MAX_SPAN:,} positions, and these span {last - first + 1:,}")
    container = replace(container, index=pd.RangeIndex(first, last + 1), step="1")
    return replace(data, container=container, times=list(flat - first))
