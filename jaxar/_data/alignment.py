"""How new data lines up with fitted data: the series that it matches, and their zone, step and origin."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar import Freq, Grid, labels, regularise
from jaxar._data.calendar.grid import read_freq
from jaxar._data.calendar.lattice import brief
from jaxar._data.calendar.model_dates import calendar_of
from jaxar._data.calendar.sequel import in_zone_of, place
from jaxar._data.containers import Container
from jaxar._data.data import MAX_LENGTH, MAX_VALUES, Data
from jaxar._data.long import Long
from jaxar._data.reading import Keys, read, read_on
from jaxar._data.seasons import rows_of


def matched(old: Container, new: Container) -> np.ndarray:
    """For each new series, the fitted one whose parameters it takes: by name where both have names."""
    count = int(np.prod(new.shape))
    if not old.shape:
        return np.zeros(count, int)
    if all(form.outer is not None or form.names is not None for form in (old, new)):
        known, wanted = old.series_index(), new.series_index()
        if old.cube and wanted.nlevels > 1 and set(wanted.names) == set(known.names):
            wanted = wanted.reorder_levels(known.names)  # pyright: ignore[reportAttributeAccessIssue]
        known, wanted = known.to_flat_index(), wanted.to_flat_index()
        if not known.equals(wanted):
            if not known.is_unique or (found := known.get_indexer(wanted)).min() < 0:
                name = next((name for name in wanted if list(known).count(name) != 1), wanted[0])
                raise ValueError(f"the fit has no one series {name!r}, so there are no parameters for it")
            return found
    elif old.shape != new.shape[-len(old.shape) :]:
        raise ValueError(f"the new data has batch shape {new.shape}, and the fit has {old.shape}")
    return np.arange(count) % np.prod(old.shape)


def read_like(known: Data, y: Any, freq: Freq, keys: Keys, refit: bool, timed: bool) -> Data:
    """Read `y` at the step and in the time zone of the fitted series.

    Unless the models are `timed`, only the length of a step matters, and not even that if `freq` or `refit` is given.
    """
    old = known.container
    if not timed and (refit or read_freq(freq)[0]):
        return read(y, freq, keys=keys)
    alone = None
    with suppress(ValueError):
        alone = read(y, freq, keys=keys)
        if all(_agree(*pair) for pair in _pairs(old, alone.container).values()):
            return alone
    picked = matched(old, (alone or read_on(lambda index, _: regularise(index, "rows"), y, freq, keys)).container)
    try:
        data = read_on(lambda index, series: _grid(old.one(picked[series]), index, freq), y, freq, keys)
    except ValueError:
        if timed or alone is None or not all(_as_fast(*pair) for pair in _pairs(old, alone.container).values()):
            raise
        return alone
    if old.items and not data.container.items and len({old.items[series].step for series in picked}) > 1:
        raise ValueError("the fitted series have different steps, so the new data must be a list too")
    return data


def shifts(old: Container, new: Container, picked: np.ndarray) -> np.ndarray:
    """For each new series, the position of its first row on the grid of the fitted series that serves it."""
    found = {key: _shift(*pair) for key, pair in _pairs(old, new).items()}
    return np.array([found[key] for key in _keys(old, new, picked)])


def end_to_end(known: Data, between: list[int], new: Data, exog: list[np.ndarray]) -> Data:
    """The fitted series, then `between` empty rows, and then the new ones, which have these covariates."""
    old, every = known.on_grid(), range(len(known))
    lengths = [(len(old.values[series]), between[series], len(new.values[series])) for series in every]
    totals = list(map(sum, lengths))
    for size, limit, what in ((max(totals), MAX_LENGTH, "series"), (sum(totals), MAX_VALUES, "batch")):
        if size > limit:
            raise ValueError(
                f"the limit is {limit:,} values in a {what}, and with the new rows this has {size:,}; "
                "use apply on the recent rows alone"
            )

    def joined(series: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first, np.full((between[series], *first.shape[1:]), np.nan), second])

    values = list(map(joined, every, old.values, new.values))
    container = old.container.joined(_in_fitted_zone(old, new.container), lengths)
    terms = old.terms and replace(old.terms, exog=list(map(joined, every, old.terms.exog, exog)))
    data = Data(values, container, new.faults | old.faults, new.notes, inserted=new.inserted, terms=terms)
    censored = sorted({*old.bounds, *new.bounds})
    return data.with_bounds({series: joined(series, old.pairs(series), new.pairs(series)) for series in censored})


def _in_fitted_zone(known: Data, later: Container) -> Container:
    """The container of rows that are to be appended, with their labels in the zone of the fitted ones."""

    def moved(form: Container, series: int) -> Container:
        index = known.container.one(series).index
        return form if index is None or form.index is None else replace(form, index=in_zone_of(index, form.index))

    old, new = known.container.outer, later.outer
    if isinstance(old, Long) and isinstance(new, Long) and known.container.library == later.library == "polars":
        # polars cannot join columns whose zones differ.
        zones = [getattr(long.table[long.time].dtype, "time_zone", None) for long in (old, new)]
        if all(zones):
            new = replace(new, table=new.table.with_columns(new.table[new.time].dt.convert_time_zone(zones[0])))
    items = tuple(moved(item, series) for series, item in enumerate(later.items))
    return replace(moved(later, 0), items=items, outer=new)


def _keys(old: Container, new: Container, picked: np.ndarray) -> list[tuple[int, int]]:
    """For each new series, the numbers of a fitted and a new series that have the rows of its match and of itself."""
    return [(fitted * bool(old.items), series * bool(new.items)) for series, fitted in enumerate(picked.tolist())]


def _pairs(old: Container, new: Container) -> dict[tuple[int, int], tuple[Container, Container]]:
    """The containers of each fitted series and of the new one that it serves, once for all that share their rows."""
    return {key: (old.one(key[0]), new.one(key[1])) for key in set(_keys(old, new, matched(old, new)))}


def _counts(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _are_times(known: pd.Index, index: pd.Index) -> bool:
    """Whether both label times. A count from 0 only numbers the rows, unless it has the fitted times' name."""

    def dated(rows: pd.Index) -> bool:
        return labels.holds_dates(rows) or isinstance(rows, pd.TimedeltaIndex)

    if _counts(index):
        named = index.name is not None and index.name == known.name and not isinstance(index, pd.RangeIndex)
        return named and labels.is_numeric(known) and len(index) > 0
    if _counts(known):
        return labels.is_numeric(index)
    return all(dated(rows) or labels.is_numeric(rows) for rows in (known, index))


def _agree(old: Container, new: Container) -> bool:
    if old.index is None or new.index is None or not _are_times(old.index, new.index):
        return True
    return old.step == new.step and in_zone_of(old.index, new.index) is new.index


def _as_fast(old: Container, new: Container) -> bool:
    """Whether two steps are about as long, as Mondays and Fridays are, or cannot be compared, as dates and numbers."""
    if old.index is None or new.index is None or labels.is_numeric(old.index) != labels.is_numeric(new.index):
        return True
    if labels.is_numeric(old.index) or min(len(old.index), len(new.index)) < 2:
        return old.step == new.step or len(new.index) < 2
    return bool(np.isclose(*(rows_of("1D", form.index, "the step") for form in (old, new)), rtol=0.11, atol=0))


def _grid(old: Container, index: pd.Index, freq: Freq) -> Grid:
    """The rows at the fit's step and in its zone. A step that `freq` names must be that one, or "rows"."""
    # One date of a model calendar does not show whether it stands for a month.
    if old.index is None or not _are_times(old.index, index) or (len(index) == 1 and calendar_of(index)):
        return regularise(index, freq)
    (named, trusted), index = read_freq(freq), in_zone_of(old.index, index)
    if "rows" in (named, old.step):
        return regularise(index, freq if named else "rows")
    if named is not None and brief(step := regularise(index, freq).step) != brief(old.step):
        raise ValueError(f"the trend and the seasons have the fit's step, {brief(old.step)}, and freq is {brief(step)}")
    return place(old.index, old.step, index, trusted, later=False)[0]


def _shift(old: Container, new: Container) -> int:
    """The position of the new data's first row on the fitted grid. Data without labels starts at 0 again."""
    first, second = old.index, new.index
    if first is None or second is None or not len(second):
        return 0
    if not _are_times(first, second) and (_counts(first) or _counts(second)):
        return 0
    if second[0] in first and first.is_unique:
        return int(first.get_indexer(second[:1])[0])
    if first[0] in second and second.is_unique:
        return -int(second.get_indexer(first[:1])[0])
    if old.step == "rows":
        raise ValueError(
            f"the trend and the seasons count the fitted rows as they came, which give {second[0]} no place. "
            "Pass rows that overlap those, or use append"
        )
    try:
        return len(first) + place(first, old.step, second[:1], trusted=True)[1]
    except ValueError as error:
        try:
            return -len(second) - place(second, old.step, first[:1], trusted=True)[1]
        except ValueError:
            raise ValueError(f"the trend and the seasons count the rows of the fit's grid, and {error}") from None
