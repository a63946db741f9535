"""Which columns hold the time, the series' ids and the values, and which are left out."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxar._data.calendar.text.shapes import quote
from jaxar._files.cells import Kind, listing
from jaxar._files.sheet import Caution, Sheet
from jaxar._files.tables import ids, measurements, names, timing, wheels
from jaxar._files.tables.across import Across, find_across
from jaxar._files.tables.censoring import Limit
from jaxar._files.tables.hints import Hints
from jaxar._files.tables.ids import Ids
from jaxar._files.tables.measurements import Judge
from jaxar._files.tables.names import Free, without
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times


@dataclass(frozen=True)
class Roles:
    """What each column is for."""

    times: Times | None
    """What the rows say of the time."""
    ids: Ids
    values: list[int]
    """The columns of values."""
    left_out: dict[int, str]
    """The reason for each column that has no role."""
    across: Across | None = None
    """How the header adds to the time, if it does."""
    notes: tuple[str, ...] = ()
    covariates: tuple[int, ...] = ()
    limits: tuple[Limit, ...] = ()

    def describe(self, sheet: Sheet) -> str:
        """The note that every table gets: which columns are its time and its series, and which are left out."""

        def named(columns: list[int] | tuple[int, ...]) -> str:
            return listing([sheet.names[j] for j in columns], 20, 80)

        time = named(self.times.columns) if self.times else "none, so the rows count in order"
        series = named(self.values)
        if self.across:
            first, last = (quote(sheet.names[self.values[k]]) for k in (0, -1))
            rest = f"{named(self.across.row_columns)} with " if self.across.row_columns else ""
            time, series = f"{rest}the header, from {first} to {last} (--down makes those the series)", "their cells"
        if self.ids.columns:
            series += f", for each {named(self.ids.columns)}"
        elif len(self.ids.names) > 1:
            series += ", for each row"
        if self.covariates:
            series += f". Covariates: {named(self.covariates)}"
        if columns := list(dict.fromkeys(limit.column for limit in self.limits if limit.column is not None)):
            series += f". Limits: {named(columns)}"
        reasons = defaultdict(list)
        for j, reason in self.left_out.items():
            reasons[reason].append(j)
        left_out = "; ".join(f"{named(columns)} ({reason})" for reason, columns in reasons.items())
        return f"Time: {time}. Series: {series}. Left out: {left_out or 'nothing'}."


def assign(numbers: Numbers, hints: Hints, exog: Sequence[str] = (), limits: Sequence[Limit] = ()) -> Roles:
    sheet = numbers.sheet
    if sheet.only_series and hints.across:
        raise ValueError("--across is for tables, and in an npy file the time always runs along the last axis.")
    named = {} if sheet.only_series else {j: names.role(name) for j, name in enumerate(sheet.header)}
    if sheet.index_column is not None:
        named[sheet.index_column] = named[sheet.index_column] or "row"
    numeric = [j for j in range(len(sheet.names)) if numbers.kind(j) is Kind.NUMBER]
    rivals = (j for j in named if numbers.kind(j) is not Kind.TEXT or numbers.looks_numeric(j))
    if len(numeric) == 1 and all(j in numeric or not sheet.header[j] for j in rivals):
        # The only numbers in the file are the series, whatever they are called.
        named.pop(numeric[0], None)
    of_limits = {limit.column for limit in limits if limit.column is not None}
    free = without(named, {*hints.chosen(sheet), hints.id_column(sheet), *of_limits})

    across = None if hints.across is False or sheet.only_series else find_across(numbers, free, hints)
    roles = _down(numbers, free, hints) if across is None else _across(numbers, free, hints, across)
    roles = _with_covariates(sheet, roles, exog) if exog else roles
    roles = replace(roles, values=[j for j in roles.values if j not in of_limits], limits=tuple(limits))
    if not roles.values:
        raise ValueError("The limits take every column of numbers, which leaves no series.")
    for limit in (limit for limit in limits if limit.target not in (None, *roles.values)):
        raise ValueError(f"--{limit.rule} is for column {quote(sheet.names[limit.target or 0])}, which is no series.")
    for j in filter(numbers.has_bounds, (*roles.covariates, *(roles.times.columns if roles.times else ()))):
        i = int(numbers.sides(j).nonzero()[0][0])
        raise ValueError(f"{sheet.where(i, j)} holds {quote(sheet.columns[j][i])}, and only a series may be censored.")
    used = {*of_limits, *roles.values, *roles.covariates, *roles.ids.columns}
    used.update(roles.times.columns if roles.times else (), across.row_columns if across else ())
    left_out = {}
    for j in (j for j in range(len(sheet.names)) if j not in used):
        if numbers.kind(j) is Kind.NUMBER:
            left_out[j] = roles.left_out.get(j, "not in that run" if across else "not chosen")
        elif sheet.header[j] or numbers.kind(j) is not Kind.GAP:
            left_out[j] = measurements.describe(numbers, j)
    return replace(roles, left_out=left_out)


def _with_covariates(sheet: Sheet, roles: Roles, exog: Sequence[str]) -> Roles:
    """The roles with the `exog` columns as covariates. A comma parts two names, unless a column is called so."""
    given = [name for text in exog for name in (text.split(",") if sheet.find(text) is None else [text])]
    covariates = tuple(dict.fromkeys(sheet.require(name.strip(), "--exog") for name in given))
    if roles.across:
        raise ValueError("--exog needs a table whose time runs down the rows.")
    if not (values := [j for j in roles.values if j not in covariates]):
        raise ValueError("--exog takes every column of numbers, which leaves no series.")
    return replace(roles, values=values, covariates=covariates)


def _down(numbers: Numbers, free: Free, hints: Hints) -> Roles:
    sheet = numbers.sheet
    found = timing.row_times(numbers, free, hints)
    taken = set(found.columns if found else ())
    if (j := hints.id_column(sheet)) in taken:
        raise ValueError(f"Column {quote(hints.id)} cannot be both the time and the id.")
    id_columns = () if j is None else (j,)
    if hints.id is None:
        id_columns = ids.find_id(numbers, without(free, taken), found)
    taken.update(id_columns)
    if not id_columns:
        for name in hints.columns:
            sheet.require(name, "--column")
    if both := taken.intersection(hints.chosen(sheet)):
        raise ValueError(f"Column {quote(sheet.names[both.pop()])} is the time or the id, so it is no series.")

    groups = ids.read_ids(sheet, id_columns)
    if not has_order(found) and hints.time != "none" and hints.freq != "rows" and not hints.newest_first:
        timing.refuse_backwards(numbers.literal, without(free, id_columns), groups.groups)
    notes = found.notes if found else ()
    if hints.id is None and not id_columns:
        notes += ids.doubts(sheet, free)
    parts = wheels.find_wheels(numbers.literal, [j for j in free if j not in id_columns], groups.groups)
    if (parts := [j for j in parts if j not in taken]) and hints.time != "none" and hints.freq != "rows":
        notes += _unread_parts(sheet, found, groups.groups, parts)
    if chosen := hints.chosen(sheet):
        return Roles(found, groups, chosen, {}, notes=notes)
    rest = [j for j in range(len(sheet.names)) if j not in taken]
    values, left_out = _find_values(numbers, rest, Judge(numbers, found, groups.groups, parts), free)
    yearly = found is not None and found.labels.dtype.kind == "i"
    if yearly and len(values) == 12 and not any(sheet.header) and hints.across is None:
        notes += (Caution("If the twelve columns are the months of each year, pass --across."),)
    return Roles(found, groups, values, left_out, notes=notes)


def _unread_parts(sheet: Sheet, found: Times | None, groups: np.ndarray, parts: list[int]) -> tuple[str, ...]:
    """Warn of parts of a date where the rows have no time, and refuse them where the time repeats without them."""
    text = f"Parts of a date seem to stand in {listing([sheet.names[j] for j in parts])}, in no form that jaxar knows."
    text += " Give the file a column of dates, or columns named year, month, day, hour and minute"
    if found is None or not has_order(found) or names.role(sheet.header[found.columns[0]]) == "row":
        return (Caution(f"{text}. Until then absent dates may go unseen."),)
    rows = pd.DataFrame({-2: groups, -1: found.labels} | {j: sheet.columns[j] for j in parts})
    if rows.duplicated([-2, -1]).sum() - rows.duplicated().sum() > len(rows) / 10:
        raise ValueError(f"{text}, or pass --time none to take the rows as they come.")
    return ()


def has_order(found: Times | None) -> bool:
    """Whether the rows have times that say which is the older. Text in no known form does not."""
    return found is not None and found.labels.inferred_type != "string"


def _find_values(numbers: Numbers, rest: list[int], judge: Judge, free: Free) -> tuple[list[int], dict[int, str]]:
    """The columns of measurements, and why each other column of numbers is none."""
    sheet = numbers.sheet
    numeric = [j for j in rest if numbers.kind(j) is Kind.NUMBER]
    left_out = {j: reason for j in numeric if j in free and (reason := judge.objection(j))}
    if values := [j for j in numeric if j not in left_out]:
        return values, left_out
    if track := [j for j in numeric if left_out[j] == measurements.COORDINATE and not judge.is_steady(j)]:
        return track, left_out
    # With nothing else to fit, one column that is not named like a label is the series after all.
    for last in ([j for j in numeric if free[j] is None], [j for j in numeric if free[j] not in ("row", "id")]):
        if len(last) == 1:
            return last, left_out
    for j in rest:
        if numbers.kind(j) is Kind.TEXT and numbers.looks_numeric(j):
            numbers.values(j)
    raise ValueError(
        f"None of the columns {listing(sheet.names)} holds a series: they are times, counters, text "
        "or empty. Name one with --column if it is a series after all."
    )


def _across(numbers: Numbers, free: Free, hints: Hints, across: Across) -> Roles:
    sheet = numbers.sheet
    candidates = ids.label_columns(numbers, without(free, {*across.columns, *across.row_columns}))
    if hints.id is not None:
        columns = () if (j := hints.id_column(sheet)) is None else (j,)
    elif across.rows is None:
        columns = ids.tell_apart(sheet, candidates, np.zeros(len(sheet))) or tuple(candidates[:1])
    else:
        columns = ids.tell_apart(sheet, candidates, across.rows.astype(np.int64))
    groups = ids.read_ids(sheet, columns)
    if across.rows is None and len(groups.names) < len(sheet):
        # Each row is a series, so those that nothing else tells apart are known by their numbers.
        row_ids = [groups.names[group] for group in groups.groups]
        repeated = pd.Index(row_ids).duplicated(keep=False)
        rows = zip(row_ids, sheet.row_numbers.tolist(), repeated, strict=True)
        named = [f"{name}:row{number}".removeprefix(":") if again else name for name, number, again in rows]
        groups = groups._replace(groups=np.arange(len(sheet)), names=named)
    return Roles(across.times, groups, across.columns, {}, across, across.notes)
