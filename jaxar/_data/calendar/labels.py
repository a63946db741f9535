"""The times that labels stand for, however they are stored or spelled, and labels like them for new times."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._data.calendar import codes, model_dates, steps
from jaxar._data.calendar.lattice import AS_THEY_COME
from jaxar._data.calendar.text import date_forms, dates
from jaxar._data.calendar.text.shapes import shapes

YEARS = range(1500, 2301)
_WEEK = re.compile(r"\d{4}-\d\d-\d\d/\d{4}-\d\d-\d\d")
_SAMPLE = 15


class Timeline(NamedTuple):
    """The times of some labels, and `spell`, which writes labels for new times, each like that of a given row."""

    times: pd.Index
    spell: Callable[[pd.Index, np.ndarray], pd.Index] = lambda times, _: times


def decode(index: pd.Index, *, coded: bool = True, row_numbers: np.ndarray | None = None) -> Timeline:
    """The labels read as dates or numbers, or else as they are. `coded` lets 20240131 be a date.

    Raises:
        ValueError: If the labels are dates as text, but some are faulty or the order of day and month is open.
    """
    if model_dates.calendar_of(index):
        return Timeline(model_dates.decode(index, coded), lambda times, _: model_dates.encode(times, index))
    timeline = Timeline(native(index))
    if spells_dates(timeline.times):
        timeline = _read_text(timeline.times, np.arange(1, len(index) + 1) if row_numbers is None else row_numbers)
    numbers, spell = timeline
    if coded and is_numeric(numbers) and (days := codes.decode(numbers)) is not None:
        return Timeline(days, lambda times, like: spell(codes.encode(times, numbers), like))
    return timeline


def like(labels: pd.Index, original: pd.Index) -> pd.Index:
    """Labels under the name of the original ones, and stored as those are."""
    if isinstance(dtype := original.dtype, pd.CategoricalDtype):
        labels = pd.CategoricalIndex(labels, labels.unique(), ordered=dtype.ordered)
    elif isinstance(dtype, pd.ArrowDtype | pd.StringDtype) or labels.inferred_type == "string":
        labels = labels.astype(dtype)
    return labels.rename(original.name)


def native(index: pd.Index) -> pd.Index:
    """The labels in NumPy's types, whichever way pandas stores them."""
    if isinstance(index, pd.MultiIndex | pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index
    if pd.api.types.is_numeric_dtype(index.dtype) and index.dtype.kind != "b":
        return pd.Index(index.to_numpy(float, na_value=np.nan) if index.hasnans else index.to_numpy())
    if isinstance(index.dtype, pd.StringDtype):
        return index
    return pd.Index(index.tolist(), tupleize_cols=False)


def levels(index: pd.Index) -> list[pd.Index]:
    """Each row's label at each level. A plain index is its only level."""
    if not isinstance(index, pd.MultiIndex):
        return [index]
    # Asked for level 0, pandas would give a level that is named 0.
    unnamed = index.set_names([None] * index.nlevels)
    return [unnamed.get_level_values(i).rename(name) for i, name in enumerate(index.names)]


def is_numeric(times: pd.Index) -> bool:
    return times.dtype.kind in "iuf"


def is_dated(times: pd.Index) -> bool:
    """Whether the labels are dates, periods or durations."""
    if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return True
    return times.dtype == object and times.dropna().inferred_type in ("date", "datetime")


def holds_dates(index: pd.Index) -> bool:
    """Whether the labels are dates or periods, as objects or as text."""
    times = native(index)
    if model_dates.calendar_of(times):
        return True
    return spells_dates(times) or (is_dated(times) and not isinstance(times, pd.TimedeltaIndex))


def spells_dates(labels: pd.Index) -> bool:
    """Whether most of the labels are text that names a date."""
    if labels.dtype.kind not in "OU" or isinstance(labels, pd.MultiIndex | pd.PeriodIndex):
        return False
    known = labels.dropna()
    sample = known[np.unique(np.linspace(0, len(known) - 1, min(_SAMPLE, len(known)), dtype=int))]
    return 2 * sum(isinstance(label, str) and is_date(label.strip()) for label in sample) > len(sample)


def is_date(text: str) -> bool:
    if re.fullmatch(r"\d{4}(0[1-9]|1[0-2])?", text):
        return int(text[:4]) in YEARS
    for dayfirst in (True, False):
        with suppress(ValueError):
            found = dates.read_dates([text[:10] if _WEEK.fullmatch(text) else text], str, dayfirst).labels
            return isinstance(found, pd.DatetimeIndex) and (found[0].year in YEARS or not text.isdigit())
    return False


def _read_text(labels: pd.Index, row_numbers: np.ndarray) -> Timeline:
    cells = [str(label).strip() for label in np.where(labels.isna(), "", labels.to_numpy(object))]
    groups, forms = pd.factorize(np.array(shapes(cells), object))
    if set(forms) <= {"9999"} or set(forms) <= {"999999"}:
        return Timeline(pd.Index(np.array(cells, np.int64)), lambda times, _: times.astype(str))
    if all(map(_WEEK.fullmatch, forms)):
        ends = pd.DatetimeIndex([cell[11:] for cell in cells])
        weeks = ends.to_period(f"W-{steps.WEEKDAYS[ends.day_of_week[0]]}")
        periods = Timeline(weeks, lambda times, _: times.astype(str))
        return periods if list(weeks.astype(str)) == cells else Timeline(labels)
    try:
        found = dates.read_dates(cells, lambda i: f"Row {row_numbers[i]}", None)
    except dates.NoYearError:
        return Timeline(labels)
    except ValueError as error:
        raise ValueError(f"{error} Or {AS_THEY_COME}.") from None

    # A midnight may lack its clock time, and May does not show whether names are cut short.
    detail = np.array([len(date_forms.fields(form)) - 0.5 * ("may" in form.lower()) for form in forms])[groups]
    telling = np.flatnonzero(detail == detail.max())

    def spell(times: pd.Index, rows: np.ndarray) -> pd.Index:
        models = telling[(np.searchsorted(telling, rows, side="right") - 1).clip(0)]
        return pd.Index([found.spell(time, cells[row]) for time, row in zip(times, models, strict=True)], dtype=object)

    return Timeline(found.labels, spell)
