"""Where labels say that time runs, and the refusal of data in which it is not along the axis that would be fitted."""

import calendar
import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar import labels, regularise

_ID = re.compile(
    r"((unique|series|item|station|site|sensor|store|device|entity|subject|patient|ts)?id|series|ticker|symbol|"
    r"station|site|sensor|variable|key|group|item|store|device|entity|subject|patient|country|city|region|firm)"
    r"(name|code|no)?"
)
_TIME = re.compile(
    r"t|ts|ds|time|times|date|datetime|timestamp|step|timestep|period|validtime|leadtime|year|yr|season|quarter|"
    r"qtr|month|mon|week|weekofyear|weekday|dayofweek|day|dayofyear|doy|hour|hr|minute|min|second|sec"
)
_PARTS = {"year|yr": 2300, "quarter|qtr": 4, "month|mon": 12, "week(ofyear)?": 53, "weekday|dayofweek": 7}
_PARTS |= {"day|dayofyear|doy": 367, "hour|hr": 24, "minute": 59}
_DAY_AND_MONTH_NAMES = {name.lower()[:n] for name in (*calendar.month_name[1:], *calendar.day_name) for n in (3, None)}
_AS_ONE = "If the rows really are one series in order, pass freq='rows'."


def find_time_column(table: pd.DataFrame) -> int | None:
    """The first column of dates, or else of text that spells dates, where the index only numbers the rows."""
    if table.shape[1] < 2 or table.index.name is not None or table.index.dtype.kind not in "iu":
        return None
    others = {j: pd.Index(table.iloc[:, j]) for j, dtype in enumerate(table.dtypes) if dtype.kind not in "fiub"}
    dated = [j for j, column in others.items() if labels.holds_dates(column)]
    found = min(dated, key=lambda j: (labels.spells_dates(others[j]), not others[j].is_unique), default=None)
    if found is None or others[found].is_unique or not labels.spells_dates(others[found]):
        return found
    # One date on every row is a remark, and dates that a clock counts through need no grid.
    days = others[found]
    clocks = (pd.Index(column) for _, column in table.items() if column.dtype.kind != "f")
    whole = days.nunique() == 1 or any(is_time(clock) and _counts_off([days, clock]) for clock in clocks)
    return None if whole else found


def check_table(table: pd.DataFrame, time_column: int | None) -> None:
    """Refuse a table with dates across its columns, or with several series down its rows."""
    if time_column is None and _dates_across(table):
        raise ValueError(
            "The columns of this table are dates, and a table has time down its rows. Transpose it with .T, after "
            "moving any columns that name the rows into the index. If each column really is a series, pass "
            "freq='rows'."
        )
    times = table.index if time_column is None else pd.Index(table.iloc[:, time_column])
    if isinstance(times, pd.MultiIndex) or table.shape[1] - (time_column is not None) < 2:
        return
    others = (column for j, (_, column) in enumerate(table.items()) if j != time_column)
    telling = [ids for ids in others if ids.dtype.kind != "f" or _named(_ID, ids.name) or _named(_TIME, ids.name)]
    for ids in telling:
        if _tells_series_apart(ids, times, telling):
            raise ValueError(
                f"This is a long table: the id column {ids.name!r} says which series each row belongs to. Pass "
                f"id={ids.name!r}, or give each series a column with pivot(index=..., columns={ids.name!r}, "
                f"values=...). {_AS_ONE}"
            )


def is_date_part(column: pd.Series) -> bool:
    """Whether a column has the name of a part of a date, and whole numbers that suit it."""
    named = (last for names, last in _PARTS.items() if _named(re.compile(names), column.name))
    return column.dtype.kind in "fiu" and any(column.dropna().isin(range(last + 1)).all() for last in named)


def check_levels(index: pd.MultiIndex) -> None:
    """Refuse a MultiIndex in the rows, unless it counts off the times of one series, in order and with none absent."""
    given_levels = labels.levels(index)
    levels = _with_whole_dates(given_levels)
    varying = sorted((level for level in levels if level.nunique(dropna=False) > 1), key=_changes)
    clocks = [level for level in varying if level.is_unique and labels.holds_dates(level)]
    if clocks:
        # Beside whole dates, only a level that comes in blocks can be the name of a series.
        blocks = [level for level in varying if 2 * _changes(level) <= len(level) and _changes(level) < level.nunique()]
        strangers = [level for level in blocks if not is_time(level) and not _is_part(level, clocks[0])]
        varying = clocks[:1]
    elif len(varying) > 1:
        strangers = [level for i, level in enumerate(varying) if not (is_time(level) or (i and _is_part(level)))]
    else:
        strangers = []
    if strangers:
        place = next(i for i, level in enumerate(given_levels) if level is strangers[0])
        name = repr(place if strangers[0].name is None else strangers[0].name)
        raise ValueError(
            f"The rows have a MultiIndex whose level {name} seems to name several series, which would be joined end "
            f"to end. Give each a column with .unstack({name}), or pass a list of series. {_AS_ONE}"
        )
    if varying and not _counts_off(varying):
        raise ValueError(
            "The rows have a MultiIndex whose times are out of order, repeated or partly absent. Replace it with one "
            f"index of dates, by droplevel or pandas.to_datetime, so that absent rows become gaps. {_AS_ONE}"
        )


def time_level(index: pd.MultiIndex) -> int | None:
    """The position of the one level of times, where the other levels name several series, or else None."""
    levels = labels.levels(index)
    timed = [place for place, level in enumerate(levels) if is_time(level)]
    if len(timed) != 1 or not (labels.holds_dates(levels[timed[0]]) or labels.is_numeric(levels[timed[0]])):
        return None
    others = [level for place, level in enumerate(levels) if place != timed[0]]
    # Numbers such as the months of a year are a part of the time.
    return None if levels[timed[0]].is_unique or any(map(_is_part, others)) else timed[0]


def time_dims(cube: Any) -> list[Any]:
    """The dimensions that hold dates, or failing those the ones that are named like times."""
    axes = {dim: coordinate(cube, dim) for dim in cube.dims}
    dated = [dim for dim, axis in axes.items() if labels.holds_dates(axis)]
    return dated or [dim for dim, axis in axes.items() if is_time(axis, by_name=True)]


def check_cube(cube: Any, *, spaced: bool) -> None:
    """Refuse an xarray object unless its values are an array with time last, and evenly so if it must be `spaced`."""
    if not hasattr(cube, "dtype"):
        raise ValueError("An xarray Dataset holds several variables. Name their time dimension, as in dim='time'.")
    if not cube.dims:
        return
    timed, axis = time_dims(cube), coordinate(cube, last := cube.dims[-1])
    along_time = last in timed or is_time(axis, by_name=True)
    if timed and not along_time:
        raise ValueError(
            f"This xarray DataArray has its time dimension {timed[0]!r} before {last!r}, and an array is fitted "
            f"along its last dimension. Pass dim={timed[0]!r}, or data.transpose(..., {timed[0]!r})."
        )
    if spaced and isinstance(axis, pd.MultiIndex):
        check_levels(axis)
    elif spaced and along_time and not _is_unbroken(axis):
        raise ValueError(
            f"The times along {last!r} in this xarray DataArray are out of order, repeated, uneven or partly absent, "
            f"and an array is fitted as it comes. Pass dim={last!r} to have them put on a grid. {_AS_ONE}"
        )


def _named(pattern: re.Pattern[str], name: Any) -> bool:
    return isinstance(name, str) and bool(pattern.fullmatch(re.sub(r"[\W_]", "", name.lower())))


def _with_whole_dates(levels: list[pd.Index]) -> list[pd.Index]:
    """The levels, with a year, month and day in a row as one."""
    for i in range(len(levels) - 2):
        year, month, day = parts = levels[i : i + 3]
        if _are_years(year) and all(part.dtype.kind in "iu" and not _named(_ID, part.name) for part in parts):
            days = pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce")
            if day.to_numpy().max() >= 28 and not days.hasnans:
                return [*levels[:i], pd.DatetimeIndex(days), *levels[i + 3 :]]
    return levels


def _changes(level: pd.Index | pd.Series) -> int:
    return int(np.count_nonzero(np.diff(pd.factorize(level)[0])))


def _are_years(level: pd.Index) -> bool:
    return level.dtype.kind in "iu" and level.min() in labels.YEARS and level.max() in labels.YEARS


def is_time(level: pd.Index, *, by_name: bool = False) -> bool:
    """Whether the labels are times or a part of them. Numbers that look like years do not count `by_name`."""
    if _named(_ID, level.name) or not len(level):
        return False
    first = level[0]
    if _named(_TIME, level.name) or isinstance(first, dt.time | dt.timedelta):
        return True
    distinct = labels.native(level.unique())
    if labels.holds_dates(distinct) or (not by_name and _are_years(distinct)):
        return True
    words = (str(label).lower() for label in distinct)
    return all(word in _DAY_AND_MONTH_NAMES or re.fullmatch(r"\d\d?:\d\d(:\d\d)?|q[1-4]", word) for word in words)


def _is_part(level: pd.Index, dates: pd.Index | None = None) -> bool:
    """Whether numbers run as quarters, months, days, weeks, hours or minutes do, or are a field of `dates`."""
    if level.dtype.kind not in "iu" or _named(_ID, level.name):
        return False
    if dates is not None:
        return any(np.array_equal(level, getattr(dates, field, ())) for field in ("quarter", "month", "day"))
    ranges = {(1, last) for last in (4, 12, 24, 30, 31, 52, 53, 365, 366)} | {(0, 23), (0, 59)}
    return (level.min(), level.max()) in ranges


def _is_unbroken(times: pd.Index) -> bool:
    """Whether the rows are a whole grid as they stand."""
    try:
        grid = regularise(times.rename("time"))
    except ValueError:
        return False
    return np.array_equal(grid.rows, np.arange(len(grid.index)))


def _counts_off(levels: list[pd.Index]) -> bool:
    """Whether the levels, slowest first, turn like the wheels of a counter."""
    outer, *inner = (labels.native(level) for level in levels)
    if not inner:
        return _is_unbroken(outer)
    turns, distinct = pd.factorize(outer)
    if not _is_unbroken(pd.Index(distinct)):
        return False
    for level in inner:
        if _are_years(level) or labels.holds_dates(level):
            return False
        # Names go round in the order in which they come, which the first change of the outer level begins.
        start = int(np.argmax(turns > 0))
        wheel = pd.Index(np.roll(level, -start)).unique()
        wheel = wheel if level.dtype.kind in "OU" else wheel.sort_values()
        if labels.is_numeric(wheel) and not _is_unbroken(wheel):
            return False
        places, size = wheel.get_indexer(level), len(wheel)
        moves = np.diff(turns * size + places)
        # Not every month has 31 days, nor every year 53 weeks or 366 days.
        spare = {31: 3, 53: 1, 366: 1}.get(size, 0)
        moves[(np.diff(turns) == 1) & (places[1:] == 0) & (moves <= 1 + spare)] = 1
        if not np.isin(moves, (1,) if level is inner[-1] else (0, 1)).all():
            return False
        turns = np.r_[0, np.cumsum(moves)]
    return True


def _dates_across(table: pd.DataFrame) -> bool:
    rows, nested = table.index, isinstance(table.columns, pd.MultiIndex)
    if any(map(is_time, labels.levels(rows))):
        return False
    # Rows that are numbered could be times, unless a column names them.
    named = not labels.is_numeric(rows) or _named(_ID, rows.name) or any(kind.kind in "OU" for kind in table.dtypes)
    for level in labels.levels(table.columns):
        sample = level.unique()[-15:]
        dates = [str(label) for label in sample if isinstance(label, dt.date | pd.Period) or labels.is_date(str(label))]
        if len(dates) >= 3 and 2 * len(dates) > len(sample):
            # Bare numbers could be the names of sensors, and a level of dates those of forecasts.
            doubtful = nested or rows.name is not None or all(map(str.isdigit, dates))
            return named or not doubtful or (not nested and table.shape[1] > len(rows))
    return False


def _tells_series_apart(ids: pd.Series, times: pd.Index, columns: list[pd.Series]) -> bool:
    called_id = _named(_ID, ids.name)
    if ids.dtype.kind not in ("OUiuf" if called_id else "OUiu"):
        return False
    dated = not labels.is_numeric(times) or times.name is not None
    if not (called_id or ids.dtype.kind in "OU" or not times.is_unique):
        return False
    try:
        groups, names = pd.factorize(ids)
    except TypeError:
        return False
    if not 2 <= len(names) <= len(ids) / 2 or groups.min() < 0 or is_time(pd.Index(names, name=ids.name)):
        return False
    counters = [pd.Index(column) for column in columns if column is not ids and _named(_TIME, column.name)]
    # Parts of a date, such as a month and a day, repeat without any id.
    for clock in [times] if dated else counters if len(counters) == 1 else []:
        if not clock.is_unique and pd.MultiIndex.from_arrays([groups, clock]).is_unique:
            return True
    in_blocks = _changes(ids) == len(names) - 1
    in_turn = (groups == np.arange(len(groups)) % len(names)).all()
    # Tables that were stacked keep their row numbers.
    return bool((called_id and (in_blocks or in_turn)) or (in_blocks and not dated and not times.is_unique))


def coordinate(cube: Any, dim: Any) -> pd.Index:
    """The dates along a dimension, or else its own labels, or else its positions."""
    index = getattr(cube, "indexes", {}).get(dim)
    if index is not None and not labels.is_numeric(index):
        return index
    for values in getattr(cube, "coords", {}).values():
        if values.dims == (dim,) and values.dtype.kind == "M" and _named(_TIME, values.name):
            return pd.Index(values.to_numpy(), name=dim)
    return pd.RangeIndex(cube.sizes[dim], name=dim) if index is None else index
