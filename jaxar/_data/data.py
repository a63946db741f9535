"""A user's data, read as float64 series on regular grids."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data import axes, limits
from jaxar._data.calendar import Freq, Grid, follow, regularise
from jaxar._data.containers import Container
from jaxar._data.terms import Design, Terms
from jaxar._gaps.observations import Bounds, check_bounds, stand_ins
from jaxar._models.status import Status

MAX_LENGTH = 10_000_000
MAX_SERIES = 10_000_000
MAX_VALUES = 1_000_000_000
MAX_SPAN = 2**31 - 1

Fault = tuple[Status, str]
Gridder = Callable[[pd.Index, int], Grid]
"""Gives the grid of the labelled rows of a table, or of the series at some place in a list."""


@dataclass(frozen=True)
class Data:
    """The series of a batch, in one flat list."""

    values: list[np.ndarray]
    container: Container
    faults: dict[int, Fault] = field(default_factory=dict)
    """The series that could not be read, with the particulars."""
    notes: tuple[str, ...] = ()
    times: list[np.ndarray] | None = None
    """For sparse data, the position of each value."""
    inserted: bool = False
    """Whether the grid has rows that the user's data had not."""
    terms: Terms | None = None
    placed: Sequence[np.ndarray | None] | None = None
    """For labelled series as they are read, the position of each of the user's rows."""
    bounds: dict[int, limits.Pairs] = field(default_factory=dict)
    """For each series with censored values. In `values` those have stand-ins, which must not be taken for readings."""

    def __len__(self) -> int:
        return len(self.values)

    def dense(self, series: int) -> np.ndarray:
        """A series with NaN in its gaps."""
        if self.times is None:
            return self.values[series]
        length = len(self.container.labels(series, 0))
        if length > MAX_LENGTH:
            raise ValueError(
                f"these times span {length:,} positions. Only the exact Gaussian fit, its likelihood and "
                f"its standard errors work past {MAX_LENGTH:,}"
            )
        values = np.full(length, np.nan)
        values[self.times[series]] = self.values[series]
        return values

    def observed(self, series: int) -> tuple[np.ndarray, np.ndarray]:
        """A series' observed values and their positions."""
        values = self.values[series]
        kept = np.flatnonzero(~np.isnan(values))
        return values[kept], kept if self.times is None else self.times[series][kept]

    def pairs(self, series: int) -> limits.Pairs:
        return self.bounds[series] if series in self.bounds else limits.paired(self.dense(series))

    def room(self, series: int) -> np.ndarray:
        """As in `Observations`."""
        return stand_ins(*self.pairs(series).T)[1] if series in self.bounds else np.zeros((len(self.dense(series)), 2))

    def exact(self, series: int) -> np.ndarray:
        """With NaN for censored values too."""
        values = self.dense(series)
        return np.where(limits.is_bounded(self.bounds[series]), np.nan, values) if series in self.bounds else values

    def with_bounds(self, bounds: dict[int, limits.Pairs]) -> "Data":
        """With these in place of the values of some series."""
        values, kept = list(self.values), {own: pairs for own, pairs in self.bounds.items() if own not in bounds}
        for series, pairs in bounds.items():
            with np.errstate(invalid="ignore"):
                values[series] = stand_ins(*pairs.T)[0]
            if limits.is_bounded(pairs).any() or limits.lacks_limit(pairs).any():
                kept[series] = np.where(np.isnan(values[series]) & ~limits.lacks_limit(pairs), np.nan, pairs.T).T
        return replace(self, values=values, bounds=kept)

    def refuse_bounds(self, user: str) -> "Data":
        for series in self.bounds:
            raise ValueError(f"{self.container.describe(series)} has censored values, which {user} cannot take")
        return self

    def one(self, series: int) -> "Data":
        faults = {0: self.faults[series]} if series in self.faults else {}
        times = None if self.times is None else [self.times[series]]
        return Data(
            [self.values[series]],
            self.container.one(series),
            faults,
            self.notes,
            times,
            terms=self.terms and self.terms.one(series),
            bounds={0: self.bounds[series]} if series in self.bounds else {},
        )

    def design(self, series: int) -> Design:
        """The covariates, trend and seasons at each of a series' values."""
        assert self.terms is not None
        index = self.container.items[series].index if self.container.kind == "list" else self.container.index
        positions = np.arange(len(self.values[series])) if self.times is None else self.times[series]
        return self.terms.design(series, self.terms.exog[series], positions, index, index)

    def on_grid(self) -> "Data":
        """Sparse data with NaN in its gaps."""
        if self.times is None:
            return self
        values, terms = [self.dense(series) for series in range(len(self))], self.terms
        if terms is not None:
            exog = [np.full((len(own), len(terms.covariates)), np.nan) for own in values]
            for rows, times, own in zip(exog, self.times, terms.exog, strict=True):
                rows[times] = own
            terms = replace(terms, exog=exog)
        return replace(self, values=values, times=None, terms=terms)

    def dense_design(self, series: int) -> Design:
        return self.design(series) if self.times is None else self.one(series).on_grid().design(0)


def read(y: Any, freq: Freq = None, times: Any = None, words: bool = False) -> Data:
    """Copy an array, a list of series, or a pandas or polars object. With `words`, "ND" is yet to get its limit."""
    data = _read_any(y, freq if times is None else freq or "rows", lambda index, _: regularise(index, freq), words)
    return data if times is None else _with_times(data.refuse_bounds("a fit with times"), times)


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

    new = _read_any(y, freq, on_known_grid)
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


def _read_any(y: Any, freq: Freq, gridder: Gridder, words: bool = False) -> Data:
    data = _read(y, freq, gridder, 0, words)
    for series, pairs in data.bounds.items() if not words else ():
        where, index = data.container.describe(series), data.container.one(series).index
        name = (lambda row: f"position {row}") if index is None else (lambda row, index=index: f"row {index[row]}")
        check_bounds(pairs[:, 0], pairs[:, 1], lambda row, name=name, where=where: f"{name(row)} of {where}")
    if data.bounds and not words:
        data = replace(data, notes=(*data.notes, limits.note(list(data.bounds.values()))))
    return data


def _read_bounds(y: Bounds, freq: Freq, gridder: Gridder, place: int) -> Data:
    lower, upper = (_read(own, freq, gridder, place).refuse_bounds("a bound of Censored") for own in (y.lower, y.upper))
    alike = lower.container.shape == upper.container.shape and all(
        lower.container.name(own) == upper.container.name(own) or not lower.container.shape for own in range(len(lower))
    )
    if not (alike and all(_labels(lower, own).equals(_labels(upper, own)) for own in range(len(lower)))):
        raise ValueError("the lower and upper bounds must have the same shape and the same labels")
    pairs = {own: np.stack(both, -1) for own, both in enumerate(zip(lower.values, upper.values, strict=True))}
    data = replace(lower, faults=upper.faults | lower.faults).with_bounds(pairs)
    # Crossed bounds are kept, to be named once the whole batch has its labels.
    crossed = {
        own: both for own, both in pairs.items() if not (both[:, 0] <= both[:, 1])[np.isfinite(both).any(1)].all()
    }
    return replace(data, bounds=data.bounds | crossed, container=data.container.without_whole())


def _labels(data: Data, series: int) -> pd.Index:
    return data.container.labels(series, len(data.values[series]))


def _read(y: Any, freq: Freq, gridder: Gridder, place: int = 0, words: bool = False) -> Data:
    if isinstance(y, Bounds):
        return _read_bounds(y, freq, gridder, place)
    library = type(y).__module__.partition(".")[0]
    if library == "polars":
        y = y.collect() if hasattr(y, "collect") else y
        # Arrow's types keep dates apart from timestamps, and integers with nulls as they are.
        data = _read_pandas(y.to_pandas(date_as_object=True), freq, gridder, place, words)
        return replace(data, container=replace(data.container, polars=True))
    if isinstance(y, pd.Series | pd.DataFrame):
        return _read_pandas(y, freq, gridder, place, words)
    if isinstance(y, list | tuple) and any(map(_is_series, y)):
        return _read_list(y, freq, gridder, words)
    if library == "xarray":
        axes.check_cube(y, spaced=freq != "rows")
    if freq not in (None, "rows"):
        raise ValueError("freq needs data with labelled rows, such as a pandas Series")
    return _read_array(y, words)


def _is_series(item: Any) -> bool:
    return isinstance(item, Bounds) or (hasattr(item, "__len__") and not isinstance(item, str))


def _check_size(series: int, length: int) -> None:
    if not series or not length:
        raise ValueError("there are no values to fit: the data is empty")
    for size, limit, what in (
        (length, MAX_LENGTH, "values in a series"),
        (series, MAX_SERIES, "series in a batch"),
        (series * length, MAX_VALUES, "values in a batch"),
    ):
        if size > limit:
            raise ValueError(f"the limit is {limit:,} {what}, and this has {size:,}; fit it in parts")


def _numbers(cells: np.ndarray) -> tuple[np.ndarray, Fault | None]:
    """One series as float64, and the first cell that is not a number, if any."""
    if cells.dtype.kind in "fiub":
        return cells.astype(np.float64), None
    values, fault = np.full(len(cells), np.nan), None
    for position, cell in enumerate(cells):
        if isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, np.timedelta64):
            values[position] = float(cell)
        elif not (cell is None or cell is pd.NA or cell is np.ma.masked) and fault is None:
            fault = Status.NOT_NUMERIC, f"position {position} holds {str(cell)[:40]!r}"
    return values, fault


def _parse(columns: list[np.ndarray], container: Container, words: bool) -> Data:
    parsed, faults, bounds = [_numbers(cells) for cells in columns], {}, {}
    for series, (values, fault) in enumerate(parsed):
        if fault and (found := limits.from_text(columns[series], values, words)):
            bounds[series] = limits.paired(*found)
        elif fault:
            faults[series] = limits.unlimited(columns[series], values) or fault
    return Data([values for values, _ in parsed], container, faults).with_bounds(bounds)


def _read_array(y: Any, words: bool) -> Data:
    # NumPy would turn a whole list into text for the sake of one word in it.
    array = np.array(y, object) if isinstance(y, list | tuple) else np.asanyarray(y)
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
    return _parse(list(flat), container, words)


def _read_list(y: list | tuple, freq: Freq, gridder: Gridder, words: bool) -> Data:
    _check_size(len(y), 1)
    items = []
    for position, item in enumerate(y):
        own = item.lower if isinstance(item, Bounds) else item
        if isinstance(own, str) or np.ndim(own) != 1:
            raise ValueError(f"item {position} of the list is not one series; use an array for more batch axes")
        items.append(
            _read(item, freq, gridder, position, words) if len(own) else Data([np.empty(0)], Container("array"))
        )
    return Data(
        [item.values[0] for item in items],
        Container("list", (len(items),), items=tuple(item.container for item in items)),
        {position: item.faults[0] for position, item in enumerate(items) if item.faults},
        tuple(dict.fromkeys(note for item in items for note in item.notes)),
        inserted=any(item.inserted for item in items),
        placed=[item.placed[0] if item.placed else None for item in items],
        bounds={position: item.bounds[0] for position, item in enumerate(items) if item.bounds},
    )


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

    grid = gridder(index, place)
    _check_size(len(columns), len(grid.index))
    cells = [_on_grid(column, grid) for column in columns]
    kind, shape = ("series", ()) if single else ("table", (len(columns),))
    data = _parse(cells, Container(kind, shape), words)
    texts = {position: cells[position] for position in data.faults}
    inserted, rows = len(grid.index) > len(index), _row_order(grid)
    whole = {
        position: column.array.copy()
        for position, column in enumerate(columns)
        if not (inserted or column.dtype.kind == "f" or column.hasnans or position in data.bounds)
    }
    container = Container(kind, shape, False, names, grid.index, grid.step, rows, time_column, texts, whole=whole)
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
    steps = np.diff(grid.rows)
    if (steps > 0).all():
        return None
    if len(grid.rows) == len(grid.index):
        return grid.rows
    return np.arange(len(grid.index))[::-1] if (steps < 0).all() else None


def _with_times(data: Data, times: Any) -> Data:
    """Sparse data. Results lie on the grid from the first time to the last."""
    container = data.container
    if container.kind == "list" and all(item.kind == "array" for item in container.items):
        if len(times) != len(data):
            raise ValueError(f"a list of {len(data)} series needs a list of {len(data)} arrays of times")
        items = [_with_times(data.one(position), own) for position, own in enumerate(times)]
        container = replace(container, items=tuple(item.container for item in items))
        return replace(data, container=container, times=[own for item in items for own in item.times or ()])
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
    return replace(
        data, container=replace(container, index=pd.RangeIndex(first, last + 1), step="1"), times=list(flat - first)
    )
