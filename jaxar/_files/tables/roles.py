"""Which columns hold the time, the series' ids and the values."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxar._files.cells import Kind, is_value, listing, quote
from jaxar._files.sheet import Sheet
from jaxar._files.tables import times
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times

_NAMES = {
    "date": "date|dates|datetime|timestamp|unixtime|epoch|ts|ds|datum|fecha|time|zeit|tiempo|temps",
    "time": "t|period|periode|timeperiod|step|timestep|timeindex|yearmonth|yyyymm|yyyymmdd|decimaldate",
    "row": r"|#|rownames?|rows?|rownum(ber)?|rowid|index|idx|i|no|nr|obs|unnamed0|indexlevel0",
    "id": r"id|uniqueid|series|ticker|symbol|station|site|sensor|variable|key|group|item",
    "year": "year|yr|yyyy|jahr|année|annee|año|ano|anno",
    "quarter": "quarter|qtr",
    "month": "month|mo|mon|monat|mois|mes",
    "week": "week|weekofyear",
    "day": "day|dy|tag|jour|día|dia",
    "hour": "hour|hr|stunde",
    "minute": "minute",
    "second": "second",
    "other part": "weekday|dayofweek|dow|dayofyear|doy",
}
_PATTERNS = {role: re.compile(names) for role, names in _NAMES.items()}
_PARTS = ("year", "quarter", "month", "week", "day", "hour", "minute", "second", "other part")


class Roles(NamedTuple):
    """The columns' jobs. `chosen_ids` holds the names in --column that are ids of a long table."""

    times: Times | None
    id: int | None
    values: list[int]
    chosen_ids: list[str]
    notes: list[str]


def assign(
    numbers: Numbers, *, columns: Sequence[str], time: str | None, id: str | None, dayfirst: bool | None
) -> Roles:
    sheet = numbers.sheet
    chosen = {name: sheet.find(name) for name in columns}
    wanted = list(dict.fromkeys(j for j in chosen.values() if j is not None))
    id_column = _named_column(sheet, id, "--id")
    time_column = _named_column(sheet, time, "--time")
    named = {} if sheet.only_series else {j: _role(name) for j, name in enumerate(sheet.header)}
    numeric = [j for j in range(len(sheet.names)) if numbers.kind(j) is Kind.NUMBER]
    rivals = (j for j in named if numbers.kind(j) is not Kind.TEXT or numbers.looks_numeric(j))
    if len(numeric) == 1 and all(j in numeric or not sheet.header[j] for j in rivals):
        # The only numbers in the file are the series, whatever they are called.
        named.pop(numeric[0], None)
    free = {j: role for j, role in named.items() if j not in wanted and j != id_column}

    if time_column is None:
        found = _find_times(numbers.literal, free, dayfirst) if time is None else None
    else:
        found = _read_times(numbers.literal, time_column, free, dayfirst)
    taken = set(found.columns if found else ())
    if id is None:
        id_column = _find_id(numbers, {j: role for j, role in free.items() if j not in taken}, found)
    elif id_column in taken:
        raise ValueError(f"Column {quote(id)} cannot be both the time and the id.")
    if id_column is not None:
        taken.add(id_column)

    unknown = [name for name, j in chosen.items() if j is None]
    if unknown and id_column is None:
        sheet.require(unknown[0], "--column")
    if both := taken.intersection(wanted):
        raise ValueError(f"Column {quote(sheet.names[both.pop()])} is the time or the id, so it is no series.")
    notes = list(found.notes if found else ())
    if id_column is not None and id is None:
        notes.append(f"Each value of column {quote(sheet.names[id_column])} counts as a series of its own.")
    if wanted:
        return Roles(found, id_column, wanted, unknown, notes)
    rest = [j for j in range(len(sheet.names)) if j not in taken]
    values, skipped = _find_values(numbers, rest, named, has_times=found is not None)
    return Roles(found, id_column, values, unknown, notes + skipped)


def _named_column(sheet: Sheet, name: str | None, flag: str) -> int | None:
    return None if name is None or (name == "none" and name not in sheet.names) else sheet.require(name, flag)


def _role(name: str) -> str | None:
    if name == "":
        return "unnamed"
    bare = re.sub(r"[(\[].*[)\]]|[\s_.:-]", "", name.lower())
    role = next((role for role, pattern in _PATTERNS.items() if pattern.fullmatch(bare)), None)
    # T is the temperature as often as the time, so its values must decide.
    if name.split()[:1] == ["T"]:
        return None
    return role or ("id" if re.search(r"[\s_](id|ID|Id)$", name) else None)


def _find_times(numbers: Numbers, free: dict[int, str | None], dayfirst: bool | None) -> Times | None:
    """Dates, then calendar parts, then a column named like a time, then a counter."""
    dated = [j for j in free if numbers.kind(j) is Kind.DATE]
    if dated:
        # A column such as "downloaded" may come first, and hold one date throughout.
        varied = [j for j in dated if len(set(numbers.sheet.columns[j][:5000])) > 1] or dated
        return _read_times(numbers, min(varied, key=lambda j: free[j] != "date"), free, dayfirst)
    if parts := _date_parts(numbers, free):
        return times.from_parts(numbers, parts)
    for j, role in free.items():
        if role in ("date", "time") and numbers.kind(j) in (Kind.NUMBER, Kind.CLOCK):
            return _read_times(numbers, j, free, dayfirst)
    numeric = [j for j in free if numbers.is_clean(j)]
    finer = any(role in _PARTS[1:] for role in free.values())
    for j in numeric:
        if (free[j] == "year" and not finer) or (free[j] in _PARTS and _is_monotonic(numbers.values(j))):
            return times.from_column(numbers, j, dayfirst)
    for j in free:
        if numbers.kind(j) is Kind.CLOCK or (free[j] == "date" and numbers.kind(j) is Kind.TEXT):
            return times.from_column(numbers, j, dayfirst)
    return _find_counter(numbers, free, numeric, dayfirst)


def _find_counter(
    numbers: Numbers, free: dict[int, str | None], numeric: list[int], dayfirst: bool | None
) -> Times | None:
    """The first numbers of the table, if they count. A later counter is better than row numbers."""
    found = None
    count = sum(numbers.kind(j) is Kind.NUMBER for j in range(len(numbers.sheet.names)))
    for j in numeric[: min(2, count - 1)]:
        values = numbers.values(j)
        if free[j] in ("row", "id"):
            if _is_monotonic(values):
                found = times.from_column(numbers, j, dayfirst)
        elif free[j] not in _PARTS and _is_evenly_spaced(values):
            counter = times.from_column(numbers, j, dayfirst)
            note = f"Column {quote(numbers.sheet.names[j])} moves in even steps, so it counts as the time."
            return Times(counter.labels, counter.columns, counter.spell, (note,))
        else:
            break
    return found


def _read_times(numbers: Numbers, j: int, free: dict[int, str | None], dayfirst: bool | None) -> Times:
    found = times.from_column(numbers, j, dayfirst, is_date=free.get(j) == "date")
    for k, role in free.items():
        is_clock = numbers.kind(k) is Kind.CLOCK or (role == "hour" and numbers.is_clean(k))
        if is_clock and k != j and not found.labels.is_unique:
            return times.with_clock(found, numbers, k)
    return found


def _date_parts(numbers: Numbers, free: dict[int, str | None]) -> dict[str, int]:
    """The columns of year, month, day and so on, as far as they go without a break."""
    usable = {
        role: j
        for j, role in reversed(free.items())
        if role in _PARTS
        and (numbers.kind(j) is Kind.NUMBER or times.month_numbers(numbers.sheet.columns[j]) is not None)
    }
    parts = {}
    for part in ("year", "month" if "month" in usable else "quarter", "day", "hour", "minute", "second"):
        if part not in usable:
            break
        parts[part] = usable[part]
    return parts if len(parts) > 1 else {}


def _find_id(numbers: Numbers, free: dict[int, str | None], found: Times | None) -> int | None:
    """A column that is named like an id and repeats, or one of text that explains repeated times."""
    length = len(numbers.sheet)
    repeats = 0 if found is None else length - found.labels.nunique()
    best, fewest = None, repeats / 2
    for j in sorted(free, key=lambda j: free[j] != "id"):
        if free[j] != "id" and not (repeats > 0.1 * length and numbers.kind(j) is Kind.TEXT):
            continue
        ids = pd.Index(numbers.sheet.columns[j])
        if not 1 < ids.nunique() <= length / 2 or (not repeats and "" in ids):
            continue
        if found is None or not repeats:
            # With no time in common, only unbroken blocks of rows look like series.
            if found is None or np.sum(ids[1:] != ids[:-1]) < ids.nunique():
                return j
        elif (left := pd.MultiIndex.from_arrays([ids, found.labels]).duplicated().sum()) < fewest:
            best, fewest = j, left
    return best


def _find_values(
    numbers: Numbers, rest: list[int], named: dict[int, str | None], *, has_times: bool
) -> tuple[list[int], list[str]]:
    """The columns of numbers that are neither labels nor counters, and notes on those left out."""
    sheet = numbers.sheet
    numeric = [j for j in rest if numbers.kind(j) is Kind.NUMBER]
    labels = [j for j in numeric if j in named and _is_label(numbers.literal, j, named[j])]
    values = [j for j in numeric if j not in labels]
    if not values and len(labels) == 1 and named[labels[0]] not in ("row", "id"):
        values, labels = labels, []
    doubtful = [j for j in rest if numbers.kind(j) is Kind.TEXT and numbers.looks_numeric(j)]
    if not values:
        if doubtful:
            numbers.values(doubtful[0])
        raise ValueError(
            f"None of the columns {listing(sheet.names)} holds a series: they are times, counters, text "
            "or empty. Name one with --column if it is a series after all."
        )
    if not has_times and len(values) > 2 and all(_is_time_name(sheet.header[j]) for j in values):
        raise ValueError(
            f"The times run across the header ({listing([sheet.names[j] for j in values], 3)}), but they "
            "must run down the rows. Transpose the table, or name the columns that are series with --column."
        )
    groups = {
        "labels or parts of the time": [j for j in labels if named[j] not in ("row", "unnamed")],
        "mostly text": doubtful,
        "empty": [j for j in rest if numbers.kind(j) is Kind.GAP and sheet.header[j]],
    }
    left_out = {why: [sheet.names[j] for j in group] for why, group in groups.items() if group}
    return values, [f"Left out as {why}: {listing(names)}." for why, names in left_out.items()]


def _is_label(numbers: Numbers, j: int, role: str | None) -> bool:
    if role not in (None, "unnamed"):
        # A column named "index" may well be a stock index, and "I" a current.
        if role == "row" and numbers.is_clean(j):
            values = numbers.values(j)
            known = values[~np.isnan(values)]
            counts = (known == np.rint(known)).all() and np.ptp(known) < 3 * len(np.unique(known))
            return bool(counts and len(np.unique(known)) == len(known)) or _is_monotonic(known)
        return True
    if not numbers.is_clean(j) or not all(str(cell).isdecimal() or cell == "" for cell in numbers.sheet.columns[j][:9]):
        return False
    values = numbers.values(j)
    steps = np.diff(values[~np.isnan(values)])
    return len(steps) > 2 and bool((steps == 1).all() or (steps == -1).all())


def _is_time_name(name: str) -> bool:
    return is_value(name) and bool(re.search(r"(18|19|20)\d\d", name))


def _is_monotonic(values: np.ndarray) -> bool:
    """Whether whole numbers run one way without repeats, as row numbers do."""
    steps = np.diff(values)
    return bool((values == np.rint(values)).all() and ((steps > 0).all() or (steps < 0).all()))


def _is_evenly_spaced(values: np.ndarray) -> bool:
    """Loose enough that holes, or a repeated time, still leave a time column to be recognised."""
    steps = np.diff(values)
    if len(steps) < 3 or np.isnan(steps).any():
        return False
    usual = np.quantile(steps, 0.5, method="lower")
    return bool(np.mean(np.isclose(steps, usual, rtol=1e-6, atol=0)) > 0.5 and np.mean(steps * usual > 0) >= 0.9)
