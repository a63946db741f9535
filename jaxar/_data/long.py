"""A long table as a list of series, and the way back to its rows."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data import axes
from jaxar._data.calendar import Freq, Grid, labels, regularise
from jaxar._data.extras import from_pandas, library_of, to_pandas

_NIXTLA = "unique_id", "ds", "y"


def _levels(table: Any) -> list[Hashable]:
    """What each level of a pandas index goes by."""
    names = getattr(getattr(table, "index", None), "names", [])
    return [f"level_{place}" if name is None else name for place, name in enumerate(names)]


def _flat(table: Any) -> pd.DataFrame:
    """The table as a pandas DataFrame, with the levels of its index as columns too."""
    if library_of(table) == "polars":
        return to_pandas(table)
    frame = table.to_frame("value" if table.name is None else table.name) if isinstance(table, pd.Series) else table
    levels = pd.DataFrame(dict(zip(_levels(table), labels.levels(table.index), strict=True)))
    return pd.concat([frame.reset_index(drop=True), levels[[name for name in levels if name not in frame]]], axis=1)


def _several(names: Any) -> tuple[Hashable, ...]:
    return () if names is None else tuple(names) if isinstance(names, list | tuple) else (names,)


def is_long(table: Any) -> bool:
    """Whether a table shows that it is long: by Nixtla's names, or by a MultiIndex of ids and one level of times."""
    if isinstance(index := getattr(table, "index", None), pd.MultiIndex) and axes.time_level(index) is not None:
        return True
    return set(_NIXTLA) <= {*getattr(table, "columns", ()), *_levels(table)}


@dataclass(frozen=True)
class Long:
    """A long table as a list of series, which go id by id, and within an id by the columns in `values`."""

    table: Any
    """A copy of the user's table."""
    ids: tuple[Hashable, ...]
    time: Hashable
    values: tuple[Hashable, ...]
    rows: Sequence[np.ndarray]
    """For each id, its rows of the table."""
    places: Sequence[np.ndarray] = ()
    """For each id, the positions of its rows on its grid."""

    @classmethod
    def of(cls, table: Any, id: Any, time: Hashable, value: Any, known: "Long | None" = None) -> "Long":
        """Find the series in a table. One that follows `known` has the same ids, of which some may have no rows."""
        table = table.copy() if library_of(table) == "pandas" else table.clone()
        flat, levels, index = _flat(table), _levels(table), getattr(table, "index", None)
        place = axes.time_level(index) if isinstance(index, pd.MultiIndex) else None
        if set(_NIXTLA) <= set(flat):
            pairs = zip(_NIXTLA, (id, time, value), strict=True)
            id, time, value = (default if given is None else given for default, given in pairs)
        elif place is not None and time in (None, levels[place]):
            id, time = [name for name in levels if name != levels[place]] if id is None else id, levels[place]
        ids = _several(id)
        if time is None:
            dated = [name for name in flat if name not in ids and axes.is_time(pd.Index(flat[name]), by_name=True)]
            dated = [name for name in dated if labels.holds_dates(pd.Index(flat[name]))] or dated
            if len(dated) != 1:
                raise ValueError(f"say which column has the times, as in time={(dated or list(flat))[0]!r}")
            time = dated[0]
        numeric = [name for name in flat if flat[name].dtype.kind in "fiu" and name not in (*ids, time, *levels)]
        values = _several(value) or tuple(numeric)
        for name in (*ids, time, *values):
            if list(flat).count(name) != 1:
                raise ValueError(f"the table needs one column {name!r}, and has {', '.join(map(repr, flat))}")
        if not values or len({*ids, time, *values}) < len(ids) + 1 + len(values):
            raise ValueError("a long table needs a column of values that is no id or time; name it with value=")
        for name in (name for name in ids if flat[name].hasnans):
            raise ValueError(f"row {flat[name].isna().argmax()} of the table has no {name!r}")
        keys = _keys(flat, ids)
        codes, names = pd.factorize(keys) if known is None else (known.names.get_indexer(keys), known.names)
        if (codes < 0).any():
            raise ValueError(f"the new data has the id {keys[codes.argmin()]!r}, which the fit has not")
        rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=len(names)))[:-1])
        return cls(table, ids, time, values, rows)

    def resembles(self, table: Any) -> bool:
        columns = table.collect_schema().names() if hasattr(table, "collect_schema") else getattr(table, "columns", ())
        columns = table.column_names if hasattr(type(table), "column_names") else columns
        return {*self.ids, self.time} <= {*columns, *_levels(table)} and (bool(self.ids) or hasattr(table, "columns"))

    @cached_property
    def flat(self) -> pd.DataFrame:
        return _flat(self.table)

    @cached_property
    def names(self) -> pd.Index:
        """The label of each id, in the order of `rows`."""
        return _keys(self.flat.iloc[[rows[0] for rows in self.rows]], self.ids)

    def series(self, names: pd.Index) -> list[pd.Series]:
        times, cells = pd.Index(self.flat[self.time]), {column: self.flat[column].array for column in self.values}

        def named(name: Any, column: Hashable) -> Hashable:
            return column if not self.ids else name if len(self.values) == 1 else (*_several(name), column)

        pairs = product(zip(names, self.rows, strict=True), self.values)
        return [pd.Series(cells[column][rows], times[rows], name=named(name, column)) for (name, rows), column in pairs]

    def grids(self, freq: Freq) -> list[Grid] | None:
        """Each id's part of one grid, if the ids keep to one. By itself, a short one could not tell its step."""
        times = pd.Index(self.flat[self.time])
        codes, distinct = pd.factorize(times, use_na_sentinel=False)
        try:
            whole = regularise(pd.Index(distinct, name=self.time), freq)
        except ValueError:
            return None
        places = [whole.rows[codes[rows]] for rows in self.rows]
        steps = np.concatenate([np.diff(np.sort(at)) for at in places])
        if whole.step == "rows" or not steps.all() or (freq is None and 2 * (steps == 1).sum() < len(steps)):
            return None
        absent = int((steps - 1).sum())
        notes = (f"{absent:,} absent {'row counts' if absent == 1 else 'rows count'} as gaps, and will not be added.",)
        return [Grid(whole.index[at.min() : at.max() + 1], at - at.min(), notes[:absent], whole.step) for at in places]

    def wrap(self, values: Sequence[np.ndarray], texts: Sequence[bool] = (), filled: bool = False) -> Any:
        """The table with these values. A series that has `texts` keeps its cells, and `filled` integers their type."""
        found, width = {}, len(self.values)
        for place, name in enumerate(self.values):
            column, old = np.empty(len(self.flat), values[0].dtype), self.flat[name]
            kept = np.zeros(len(column), bool)
            for group, (rows, places) in enumerate(zip(self.rows, self.places, strict=True)):
                series = group * width + place
                column[rows], kept[rows] = values[series][places], any(texts[series : series + 1])
            if kept.any():
                found[name] = old.astype(object).where(kept & old.notna(), column).to_numpy()
            elif not (filled and old.dtype.kind in "iu" and (column == old.to_numpy(float, na_value=np.nan)).all()):
                found[name] = column
        if library_of(self.table) == "polars":
            import polars

            typed = {name: cells.astype(str) if cells.dtype == object else cells for name, cells in found.items()}
            return self.table.with_columns(polars.Series(*column, nan_to_null=True) for column in typed.items())
        result = self.table.copy()
        if isinstance(result, pd.Series):
            return pd.Series(found[self.values[0]], result.index, name=result.name) if found else result
        for name, column in found.items():
            result[name] = column
        return result

    def covariates(self, exog: Any) -> list[pd.DataFrame] | None:
        """Each series' covariates, if `exog` names columns of this table or is a long table like it, or else None."""
        if isinstance(exog, str) or (isinstance(exog, list | tuple) and all(isinstance(name, str) for name in exog)):
            source, names = self, list(_several(exog))
            for name in (name for name in names if name not in self.flat or name in self.values):
                raise ValueError(f"exog names {name!r}, which must be a column of the table that value= leaves out")
        elif hasattr(exog, "columns") and {*self.ids, self.time} <= set(flat := _flat(exog)) and self.ids:
            others = (name for name in getattr(exog, "columns", ()) if name not in (*self.ids, self.time, *self.values))
            names = [name for name in others if flat[name].dtype.kind in "fiub"]
            codes = self.names.get_indexer(_keys(flat, self.ids))
            groups = pd.Series(codes).groupby(codes).indices
            source = replace(self, table=exog, rows=[groups.get(group, codes[:0]) for group in range(len(self.rows))])
        else:
            return None
        frame = source.flat.set_index(self.time)[names]
        return [part for rows in source.rows for part in [frame.iloc[rows]] * len(self.values)]

    def following(self, indexes: Sequence[pd.Index]) -> "Long":
        """The long table of the next positions, which `indexes` label for each series."""
        indexes = indexes[:: len(self.values)]
        horizon, firsts = len(indexes[0]), [rows[0] for rows in self.rows]
        table = self.flat.iloc[np.repeat(firsts, horizon)][list(self.ids)].reset_index(drop=True)
        table[self.time] = indexes[0].append(list(indexes[1:]))
        table[list(self.values)] = np.nan
        if library_of(self.table) == "polars":
            table = from_pandas(table, "polars")
        elif levels := [name for name in _levels(self.table) if name in (*self.ids, self.time)]:
            table = table.set_index(levels)
            table = table.iloc[:, 0].rename(self.table.name) if isinstance(self.table, pd.Series) else table
        rows = np.arange(len(indexes) * horizon).reshape(-1, horizon)
        return replace(self, table=table, rows=list(rows), places=list(rows % horizon))

    def joined(self, later: "Long", starts: Sequence[int]) -> "Long":
        """This table followed by `later`. `starts` has each series' position at which its later grid begins."""
        library, kind = library_of(self.table), type(self.table)
        if type(later.table) is not kind:
            raise ValueError(f"the new data must be a {kind.__name__} of {library}, as the fit's is")
        if library == "polars":
            import polars

            table = polars.concat([self.table, later.table], how="diagonal_relaxed")
        else:
            table = pd.concat([self.table, later.table], ignore_index=isinstance(self.table.index, pd.RangeIndex))
        rows = [np.r_[old, new + len(self.table)] for old, new in zip(self.rows, later.rows, strict=True)]
        by_id = zip(self.places, later.places, starts[:: len(self.values)], strict=True)
        return replace(self, table=table, rows=rows, places=[np.r_[old, new + start] for old, new, start in by_id])


def _keys(flat: pd.DataFrame, ids: tuple[Hashable, ...]) -> pd.Index:
    if len(ids) > 1:
        return pd.MultiIndex.from_arrays([flat[name] for name in ids]).to_flat_index()
    return pd.Index(flat[ids[0]].to_numpy() if ids else np.zeros(len(flat), int))
