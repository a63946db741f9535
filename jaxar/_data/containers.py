"""The type and labels that a user's data came in, so that results go back in the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxar._data.calendar import continue_index
from jaxar._data.cubes import Cube
from jaxar._data.extras import from_pandas
from jaxar._data.long import Long

Kind = Literal["array", "list", "series", "table"]


@dataclass(frozen=True)
class Container:
    """How to dress one array per series as the user's own kind of object."""

    kind: Kind
    shape: tuple[int, ...] = ()
    """The batch shape."""
    library: str = "pandas"
    """The library that a series or a table came from: pandas, polars or pyarrow."""
    names: pd.Index | None = None
    index: pd.Index | None = None
    """The labels of the regular grid, oldest first."""
    step: str = "rows"
    rows: np.ndarray | None = None
    """The grid positions in the user's row order, where that is not oldest first."""
    time_column: int | None = None
    """Where the times stood among the columns, if they were one."""
    texts: dict[int, np.ndarray] = field(default_factory=dict)
    """The cells of the series that are not numbers, which go back as they came."""
    items: tuple["Container", ...] = ()
    whole: dict[int, Any] = field(default_factory=dict)
    """The columns that have no gap and are not floats, in the user's row order. A float would round a long id."""
    outer: Cube | Long | None = None
    """The cube that an array stands for, or the long table that a list does."""

    @property
    def cube(self) -> Cube | None:
        return self.outer if isinstance(self.outer, Cube) else None

    def name(self, series: int) -> Any:
        if self.cube:
            name = self.cube.series_index[series] if self.shape else self.cube.name
            return tuple(map(_plain, name)) if isinstance(name, tuple) else name
        if self.kind == "list":
            names = self.items[series].names
            return series if names is None or names[0] is None else names[0]
        if self.names is not None:
            return self.names[series]
        return tuple(map(int, np.unravel_index(series, self.shape))) if len(self.shape) > 1 else series

    def describe(self, series: int) -> str:
        """How messages refer to a series."""
        name = _plain(self.name(series))
        unnamed = name is None or (self.names is None and not self.cube)
        return "the series" if unnamed and not self.shape else f"series {name!r}"

    def series_index(self) -> pd.Index:
        """The label of each series."""
        if self.cube:
            return self.cube.series_index
        if self.kind == "list":
            return pd.Index([*map(self.name, range(len(self.items)))], name="series", tupleize_cols=False)
        if len(self.shape) > 1:
            return pd.MultiIndex.from_product([range(size) for size in self.shape])
        if self.names is None or (not self.shape and self.names[0] is None):
            return pd.RangeIndex(math.prod(self.shape), name="series")
        return self.names.rename("series") if self.names.names == [None] else self.names

    def locate(self, series: Any) -> int:
        """The position of the series with this name, or else at this place."""
        if not self.shape:
            raise TypeError("this is the fit of one series, which needs no index")
        names = () if self.kind == "array" and not self.cube else self.series_index()
        found = [position for position, name in enumerate(names) if name == series]
        if len(found) > 1:
            raise KeyError(f"several series are called {series!r}; pick one by its position")
        if found:
            return found[0]
        if np.asarray(series).dtype.kind not in "iu" or np.size(series) != len(self.shape):
            raise KeyError(f"there is no series {series!r} in this batch of shape {self.shape}")
        return int(np.arange(math.prod(self.shape)).reshape(self.shape)[series])

    def stacked(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """The tables of all the series as one, with the series' labels as the outer levels of its index."""
        if not self.shape:
            return frames[0]
        whole, series = pd.concat(frames), self.series_index().repeat([len(frame) for frame in frames])
        levels = [series.get_level_values(level) for level in range(series.nlevels)]
        names = [f"series{level}" if name is None else name for level, name in enumerate(series.names)]
        return whole.set_index([*levels, whole.index]).rename_axis([*names, *whole.index.names])

    def one(self, series: int) -> "Container":
        """The container of one series of the batch."""
        if self.kind == "list":
            return self.items[series]
        if self.cube:
            names = pd.Index([self.name(series)], object, tupleize_cols=False)
            return Container("series", names=names, index=self.index, step=self.step)
        if self.kind == "array":
            return replace(self, shape=())
        names = None if self.names is None else self.names[series : series + 1]
        return Container("series", (), self.library, names, self.index, self.step, self.rows)

    def labels(self, series: int, length: int) -> pd.Index:
        """The label of each of a series' positions."""
        index = self.items[series].index if self.kind == "list" else self.index
        return pd.RangeIndex(length) if index is None else index

    def holds_text(self, series: int, length: int) -> np.ndarray:
        """Whether each of a series' cells holds something other than a number, which is then no gap."""
        cells = self.items[series].texts.get(0) if self.items else self.texts.get(series)
        return np.zeros(length, bool) if cells is None else np.array([cell is not None for cell in cells])

    def without_whole(self) -> "Container":
        return replace(self, whole={}, items=tuple(item.without_whole() for item in self.items))

    def following(self, horizon: int) -> "Container":
        """The container of the next `horizon` positions."""
        index = None if self.index is None else continue_index(self.index, self.step, horizon)
        items = tuple(item.following(horizon) for item in self.items)
        later: Any = index if self.cube else [item.index for item in items]
        outer = self.outer and self.outer.following(later)
        return replace(self, index=index, rows=None, texts={}, items=items, whole={}, outer=outer)

    def joined(self, later: "Container", lengths: Sequence[tuple[int, int, int]]) -> "Container":
        """This container followed by `later`. `lengths` counts each series' positions here, between and in `later`."""
        if self.outer and type(later.outer) is not type(self.outer):
            raise ValueError(f"the new data must be a {'cube' if self.cube else 'long table'}, as the fit's is")
        other: Any = later.outer
        outer = self.outer and self.outer.joined(other, [before + between for before, between, _ in lengths])
        if self.kind == "list":
            items = (item.joined(later.one(series), [lengths[series]]) for series, item in enumerate(self.items))
            return replace(self, items=tuple(items), outer=outer)
        if len({counts[1:] for counts in lengths}) > 1:
            raise ValueError("the fitted series share their rows, so the new ones must all have the same")
        (before, between, after), index, new = lengths[0], self.index, later.one(0).index
        if index is not None and (new is None or new.equals(pd.RangeIndex(after))):
            index = index.append(continue_index(index, self.step, between + after))
        elif index is not None and new is not None:
            for label in new[new.isin(index)][:1] if index.is_unique else ():
                raise ValueError(f"the new data has the row {label}, which the fitted data has too")
            names = index.names if index.nlevels > 1 else index.name
            index = index.append(continue_index(index, self.step, between)).append(new).rename(names)
        texts = {}
        for series in {*self.texts, *later.texts}:
            old, added = self.texts.get(series, [None] * before), later.texts.get(series, [None] * after)
            texts[series] = np.r_[old, [None] * between, added]
        backwards = self.rows is not None and bool((np.diff(self.rows) < 0).all())
        rows = np.arange(before + between + after)[::-1] if backwards else None
        return replace(self, index=index, rows=rows, texts=texts, whole={}, outer=outer)

    def wrap(self, values: Sequence[np.ndarray], *, with_text: bool = False, with_whole: bool = False) -> Any:
        """Dress one array of shape (time,) per series."""
        if isinstance(self.outer, Long):
            table = self.outer.wrap(values, [bool(item.texts) for item in self.items] * with_text, with_text)
            return from_pandas(table, self.library) if self.library == "pyarrow" else table
        if self.cube:
            return self.cube.wrap(values, with_text)
        if self.kind == "list":
            pairs = zip(self.items, values, strict=True)
            return [item.wrap([series], with_text=with_text, with_whole=with_whole) for item, series in pairs]
        if self.kind == "array":
            return np.stack(values).reshape(*self.shape, *values[0].shape)
        frame = pd.DataFrame(np.stack(values, axis=1), self.index)
        for position, cells in self.texts.items() if with_text else ():
            gaps = np.array([cell is None for cell in cells]) & ~np.isnan(values[position])
            merged = np.where(gaps, values[position], cells)
            frame[position] = pd.Series(merged, frame.index, dtype=object).infer_objects()
        frame.columns = frame.columns if self.names is None else self.names
        if self.rows is not None:
            frame = frame.iloc[self.rows]
        for position, cells in self.whole.items() if with_whole else ():
            frame.isetitem(position, cells.copy())
        if self.time_column is not None:
            times = frame.index
            frame = frame.reset_index(drop=True)
            frame.insert(self.time_column, times.name, times)
        return from_pandas(frame.iloc[:, 0] if self.kind == "series" else frame, self.library)

    def wrap_draws(self, values: Sequence[np.ndarray], along: str = "draw", **options: bool) -> Any:
        """Dress one array of shape (draws, time) per series: as one array or cube, or else as a list of draws."""
        if self.cube:
            return self.cube.wrap(values, options.get("with_text", False), along)
        if self.kind == "array":
            return np.stack(values, axis=1).reshape(len(values[0]), *self.shape, -1)
        return [self.wrap(draw, **options) for draw in zip(*values, strict=True)]

    def maps(self, values: Any, **axes: Any) -> Any:
        """`values` of shape (*batch, *axes), as maps if the data is a cube. `axes` has any further axes' labels."""
        if not self.cube:
            return values
        return self.cube.maps(np.reshape(values, (-1, *np.shape(values)[len(self.shape) :])), axes)

    def table(self, frame: pd.DataFrame) -> Any:
        """A table of results, in the user's library."""
        if self.library == "pandas":
            return frame
        return from_pandas(frame.reset_index(drop=frame.index.names == [None]), self.library)


def _plain(name: Any) -> Any:
    return name.item() if isinstance(name, np.generic) else name
