"""Find the columns that tell each row's time."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Kind
from jaxar._files.tables import daytime, names, parts, stamps, times
from jaxar._files.tables.hints import Hints
from jaxar._files.tables.names import Free, without
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times

_RANGES = {"year": (1600, 2200), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}


def row_times(numbers: Numbers, free: Free, hints: Hints) -> Times | None:
    """The times in the column that the user names, or else any that can be found."""
    if hints.time is None:
        return find_times(numbers.literal, free, hints.dayfirst) or _find_counter(numbers.literal, free)
    j = hints.time_column(numbers.sheet)
    return None if j is None else _read_times(numbers.literal, j, free, hints.dayfirst)


def find_times(numbers: Numbers, free: Free, dayfirst: bool | None) -> Times | None:
    """Find the times in dates, else calendar parts, else a column named like a time, else numbers that spell dates."""
    sheet = numbers.sheet
    dated = [j for j in free if numbers.kind(j) is Kind.DATE]
    if dated := [j for j in dated if not daytime.read_clock(numbers, j)]:
        # A column such as "downloaded" may come first, and hold one date throughout.
        varied = [j for j in dated if len(set(sheet.columns[j][:5000])) > 1] or dated
        return _read_times(numbers, min(varied, key=lambda j: free[j] != "date"), free, dayfirst)
    if found := parts.from_parts(numbers, free):
        return found
    for j in sorted(free, key=lambda j: free[j] not in ("date", "time")):
        if free[j] != "id" and (found := stamps.find_stamps(numbers, j, dayfirst)):
            return daytime.with_clock(found, numbers, free)
        if free[j] in ("date", "time") and numbers.kind(j) is Kind.NUMBER:
            break
    timely = (Kind.NUMBER, Kind.CLOCK, Kind.DATE)
    named = next((j for j, role in free.items() if role in ("date", "time") and numbers.kind(j) in timely), None)
    found = None if named is None else _read_times(numbers, named, free, dayfirst)
    if found and (found.labels.is_unique or isinstance(found.labels, pd.DatetimeIndex)):
        return found
    for j in free:
        compact = numbers.kind(j) is Kind.NUMBER and times.from_compact_dates(numbers, j)
        if compact and (compact.labels.nunique() > 3 or names.mentions_time(sheet.header[j])):
            return daytime.with_clock(compact, numbers, free)
    return found or _find_plain(numbers, free, dayfirst) or parts.from_parts(numbers, _implied_parts(numbers, free))


def _read_times(numbers: Numbers, j: int, free: Free, dayfirst: bool | None) -> Times:
    coded = daytime.is_coded_clock(numbers, j)
    days = find_times(numbers, without(free, [j]), dayfirst) if coded else None
    if days and j in (found := daytime.with_clock(days, numbers, {j: None})).columns:
        return found
    if (coded or numbers.kind(j) is Kind.DATE) and (clock := daytime.read_clock(numbers, j)):
        return replace(clock, labels=times.past_midnight(clock.labels))
    found = stamps.find_stamps(numbers, j, dayfirst)
    found = found or times.from_column(numbers, j, dayfirst, is_date=free.get(j) == "date")
    return daytime.with_clock(found, numbers, free)


def _find_counter(numbers: Numbers, free: Free) -> Times | None:
    """Times from the table's first columns of numbers, if they count. A later counter is better than row numbers."""
    found = None
    count = sum(numbers.kind(j) is Kind.NUMBER for j in range(len(numbers.sheet.names)))
    clean = (j for j in free if numbers.is_clean(j))
    for _, j in zip(range(min(2, count - 1)), clean, strict=False):
        values = numbers.values(j)
        if free[j] in ("row", "id"):
            if is_monotonic(values):
                found = times.from_column(numbers, j, None)
        elif free[j] not in (*names.PARTS, "coordinate") and _is_evenly_spaced(values):
            note = f"Column {quote(numbers.sheet.names[j])} moves in even steps, so it counts as the time."
            return replace(_read_times(numbers, j, {}, None), notes=(note,))
        else:
            break
    return found


def refuse_backwards(numbers: Numbers, free: Free, groups: np.ndarray) -> None:
    """Refuse rows whose times cannot be read, if their years still show that the rows do not run forwards."""
    for j, role in free.items():
        column = numbers.sheet.columns[j]
        if role == "year" and numbers.is_clean(j):
            years = pd.Series(numbers.values(j))
        elif numbers.kind(j) is Kind.TEXT and role != "id" and re.search(r"(19|20)\d\d", str(column[0])):
            years = pd.Series(column).str.extract(r"(?<!\d)((?:1[6-9]|20)\d\d)(?!\d)")[0].astype(float)
        else:
            continue
        steps = years.groupby(groups).diff().dropna()
        # Within one year, text that starts with it sorts as its times do.
        one_year = len(column) > 3 and not steps.any() and role != "year"
        falls = one_year and all(earlier > later for earlier, later in pairwise(column))
        if not years.hasnans and (falls or steps.min() < 0 >= steps.max()):
            raise ValueError(
                f"The times in column {quote(numbers.sheet.names[j])} go down, but are in no known form. "
                "Pass --newest-first if the last row is the oldest, or --time none to take the rows as they come."
            )


def is_monotonic(values: np.ndarray) -> bool:
    """Whether whole numbers run one way without repeats, as row numbers do."""
    steps = np.diff(values)
    return bool((values == np.rint(values)).all() and ((steps > 0).all() or (steps < 0).all()))


def _find_plain(numbers: Numbers, free: Free, dayfirst: bool | None) -> Times | None:
    """Times from one part of the calendar alone, or from clock times, or from text under the name of a date."""
    finer = any(role in names.PARTS[1:] for role in free.values())
    for j, role in free.items():
        alone = role in names.PARTS and numbers.is_clean(j)
        if alone and ((role == "year" and not finer) or is_monotonic(numbers.values(j))):
            return times.from_column(numbers, j, dayfirst)
    for j, role in free.items():
        if numbers.kind(j) is Kind.CLOCK or (role == "date" and numbers.kind(j) is Kind.TEXT):
            return times.from_column(numbers, j, dayfirst)
    return None


def _implied_parts(numbers: Numbers, free: Free) -> Free:
    """Columns whose names say nothing, but whose numbers run in order as a year and its finer parts do."""
    for first in [j for j in free if free[j] in (None, "unnamed", "year")][:3] if len(numbers.sheet) >= 10 else ():
        found, key = {}, np.zeros(len(numbers.sheet))
        for j, (part, (least, most)) in enumerate(_RANGES.items(), first):
            if j not in free or not numbers.is_whole_between(j, least, most):
                break
            found[j], key = part, key * 100 + numbers.values(j)
            if is_monotonic(key) and j + 1 < len(numbers.sheet.names):
                return found
    return {}


def _is_evenly_spaced(values: np.ndarray) -> bool:
    """Whether values move in even steps, loosely enough that a time column with holes or a repeat is recognised."""
    steps = np.diff(values)
    if len(steps) < 3 or np.isnan(steps).any():
        return False
    usual = np.quantile(steps, 0.5, method="lower")
    # Decimal years are rounded, so that their steps differ in the last digit.
    slack = 0.15 if values.min() > 1500 and values.max() < 2200 and abs(usual) < 0.3 else 1e-6
    share = 0.5 if slack < 0.1 else 0.8
    return bool(np.mean(np.isclose(steps, usual, rtol=slack, atol=0)) > share and np.mean(steps * usual > 0) >= 0.9)
