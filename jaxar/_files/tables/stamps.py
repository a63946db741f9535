"""Times that only a whole column shows to be such: codes for days, weeks and months, and intervals."""

import re

import numpy as np
import pandas as pd

from jaxar._data.calendar.text import dates
from jaxar._files.cells import Kind, kind
from jaxar._files.tables import names, times
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Cells, Times

_CODE = re.compile(r"([A-Za-z]?)((?:1[89]|2[01])\d\d)([-_/]?)(\d{2,3})")
_INTERVAL = re.compile(r"(.+?)( [-–/] | to | bis |–|/(?=\d{4}-))(.+)")


def find_stamps(numbers: Numbers, j: int, dayfirst: bool | None) -> Times | None:
    return _from_codes(numbers, j) or _from_intervals(numbers, j, dayfirst)


def _from_codes(numbers: Numbers, j: int) -> Times | None:
    """The times in a column of codes for a year and its day (2024031, A2024031, 2024-031), its week or its month."""
    column, name = numbers.sheet.columns[j], numbers.sheet.names[j]
    if (first := _CODE.fullmatch(str(column[0]))) is None or numbers.kind(j) is Kind.DATE:
        return None
    letter, _, mark, digits = first.groups()
    rows, distinct = pd.factorize(np.array(list(map(str, column)), dtype=object))
    found = [code for cell in distinct if (code := _CODE.fullmatch(cell)) and code.group(1, 3) == (letter, mark)]
    if len(found) < len(distinct) or any(len(code[4]) != len(digits) for code in found):
        return None
    years, counts = (np.array([int(code[k]) for code in found])[rows] for k in (2, 4))
    # Ids and amounts have such digits too, but do not go on in order from one year to the next.
    steps = np.diff([int(code[2] + code[4]) for code in found])
    in_order = len(steps) > 9 and np.ptp(years) > 0 and abs(np.sign(steps).mean()) > 0.9
    weekly = "week" in names.words(name) or "ww" in name.lower()
    if not (in_order or weekly or names.mentions_time(name)):
        return None

    days = (years - 1970).astype("M8[Y]").astype("M8[D]")
    if len(digits) == 3:
        days, form = days + (counts - 1).astype("m8[D]"), f"{letter}%Y{mark}%j"
    elif weekly or (in_order and counts.max() >= 52):
        days, form = dates.iso_monday(days, counts), f"{letter}%G{mark}%V"
        if not dates.are_iso_weeks(days, counts):
            return None
    elif in_order and counts.min() > 0 and counts.max() == 12:
        if numbers.kind(j) is Kind.NUMBER:
            # The calendar reads such numbers itself, and keeps them as the labels.
            return times.from_numbers(numbers, j)
        days, form = dates.assemble(years, counts, np.ones_like(counts))[0], f"{letter}%Y{mark}%m"
    else:
        return None
    labels = pd.DatetimeIndex(days.astype("M8[s]"), name=name)
    if list(labels[np.unique(rows, return_index=True)[1]].strftime(form)) != list(distinct):
        return None

    def spell(new: pd.Index, _: np.ndarray) -> Cells:
        codes = pd.DatetimeIndex(new).strftime(form)
        return {j: codes.astype(np.int64) if isinstance(column, pd.Index) else list(codes)}

    return Times(labels, (j,), spell)


def _from_intervals(numbers: Numbers, j: int, dayfirst: bool | None) -> Times | None:
    """The times in a column of intervals such as "2024-01-31 17:00 - 2024-01-31 18:00", which count at their start."""
    sheet, column = numbers.sheet, numbers.sheet.columns[j]
    first = _INTERVAL.fullmatch(str(column[0]))
    if first is None or column[0] == column[-1] or not kind(first[1]) is kind(first[3]) is Kind.DATE:
        return None
    halves = [str(cell).partition(first[2]) for cell in column]
    start, end = (times.from_text(sheet, j, [pieces[k] for pieces in halves], dayfirst) for k in (0, 2))

    def spell(new: pd.Index, like: np.ndarray) -> Cells:
        later = times.ends_like(pd.DatetimeIndex(start.labels[like]), end.labels[like], new)
        pairs = zip(start.spell(new, like)[j], end.spell(later, like)[j], strict=True)
        return {j: [first[2].join(pair) for pair in pairs]}

    return Times(start.labels, (j,), spell)
