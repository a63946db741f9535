"""Read a column of written dates or clock times, and write new ones in the same way."""

import datetime as dt
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar.text import date_forms
from jaxar._data.calendar.text.shapes import quote, shape, shapes

_MONTH_NUMBERS = {name[:3].lower(): number for number, name in enumerate(date_forms.MONTHS, 1)}
Fields = dict[str, np.ndarray]


class NoYearError(ValueError):
    """The cells name days of a month, but no year."""


@dataclass(frozen=True)
class Dates:
    """A column's times, and the habits with which they are written."""

    labels: pd.Index
    day_first: bool
    unpadded: frozenset[str]
    last_hour: float = 0

    def spell(self, label: Any, like: str) -> str:
        """Write a time as the cell `like` is written."""
        spans = date_forms.fields(shape(like))
        elapsed = isinstance(label, pd.Timedelta)
        time: Any = pd.Timestamp("2000") + label if elapsed else pd.Timestamp(label)
        # Hours go past 24 only in a column that has such, and midnight is 24:00 only where it is so already.
        hour = time.hour + (24 * label.days if self.last_hour > 24 else 0)
        hour = 24 if self.last_hour == 24 and time == time.normalize() else hour
        first, last = (time.day, time.month) if self.day_first else (time.month, time.day)
        year, week, _ = time.isocalendar() if "week" in spans else (time.year, 0, 0)
        numbers = {"month": time.month, "day": time.day, "first": first, "last": last, "week": week}
        numbers |= {"hour": (hour - 1) % 12 + 1 if "half" in spans else hour}
        numbers |= {"minute": time.minute, "second": time.second}
        for name, span in sorted(spans.items(), key=lambda item: -item[1].start):
            old = new = like[span]
            if name in numbers:
                new = str(numbers[name]).zfill(1 if name in self.unpadded else 2)
            elif name == "year":
                new = f"{year:04}"[-len(old) :]
            elif name == "quarter":
                new = str(time.quarter)
            elif name == "fraction":
                new = f"{time.microsecond:06}{time.nanosecond:03}"[: len(old)]
            elif name == "half":
                new = "AM" if hour < 12 else "PM"
            elif name == "ordinal":
                new = {1: "st", 2: "nd", 3: "rd"}.get(time.day % 10 * (time.day // 10 != 1), "th")
            elif name in ("name", "weekday"):
                new = time.month_name() if name == "name" else time.day_name()
                new = new if len(old) > 3 else new[:3]
                new = new.upper() if old.isupper() else new.lower() if old.islower() else new
            like = like[: span.start] + new + like[span.stop :]
        return like


def read_dates(cells: Sequence[str], where: Callable[[int], str], dayfirst: bool | None) -> Dates:
    """Parse every cell. `where` names a cell's place in the file."""

    def holds(i: int) -> str:
        return f"{where(i)} holds {quote(cells[i])}"

    fields, unpadded = _split(cells, where)
    time, on_clock = _time_of_day(fields)
    if fields["dated"].sum() * 2 < len(cells):
        _require(fields["dated"] == 0, holds, "is not a clock time like the others")
        _require(on_clock, holds, "is no real time")
        return Dates(pd.TimedeltaIndex(time), False, unpadded, time.max() / np.timedelta64(1, "h"))
    _require(fields["dated"] == 1, holds, "has no date")
    _widen_years(fields, holds)
    day_first = _settle_order(fields, holds) if dayfirst is None else dayfirst
    days, valid = _days(fields, day_first)
    advice = " (see --day-first and --month-first)" if fields["either"].any() else ""
    _require(valid & on_clock & (time <= np.timedelta64(24, "h")), holds, f"is no real date{advice}")
    return Dates(_with_zone(pd.DatetimeIndex(days + time), fields, holds), day_first, unpadded)


def assemble(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dates from their parts, and which of them exist."""
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    return days, (year > 0) & (year < 10_000) & (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)


def with_century(short: np.ndarray) -> np.ndarray:
    """Give two-digit years the centuries that keep them together, ending before 2050."""
    years = np.unique(short)
    end = years[np.diff(years, append=years[0] + 100).argmax()]
    return (2000 if end < 50 else 1900) + end - (end - short) % 100


def iso_monday(new_year: np.ndarray, week: np.ndarray) -> np.ndarray:
    """The start of an ISO week. The first is the one that holds 4 January."""
    first = np.busday_offset(new_year + np.timedelta64(3, "D"), 0, roll="backward", weekmask="Mon")
    return first + (week - 1).astype("m8[W]")


def are_iso_weeks(mondays: np.ndarray, weeks: np.ndarray) -> bool:
    """Whether the week numbers are ISO's. Other counts have a 53rd in other years, or never, and get false gaps."""
    span = pd.date_range(mondays.min(), mondays.max(), freq="7D", unit="s").isocalendar()
    return np.array_equal(pd.DatetimeIndex(mondays).isocalendar().week, weeks) and span.week.max() == weeks.max()


def _split(cells: Sequence[str], where: Callable[[int], str]) -> tuple[Fields, frozenset[str]]:
    """Each field as a column of integers. Cells of one shape have their digits in the same places."""
    fields: Fields = defaultdict(lambda: np.zeros(len(cells), np.int64))
    fields["month"] += 1
    fields["day"] += 1
    unpadded = set()
    texts = np.array(cells, dtype=object)
    groups, forms = pd.factorize(np.array(shapes(cells), dtype=object))
    for group, form in enumerate(forms):
        rows = np.flatnonzero(groups == group)
        if not (spans := date_forms.fields(form)):
            problem = f"holds {quote(cells[rows[0]])}, which is not a date" if form else "has no time"
            raise ValueError(f"{where(rows[0])} {problem}. Correct it or remove the row.")
        digits = texts[rows].astype(f"U{len(form)}").view(np.int32).reshape(len(rows), -1) - ord("0")
        for name, span in spans.items():
            if form[span].isdigit():
                width = span.stop - span.start
                top = 9 if name == "fraction" else width
                fields[name][rows] = digits[:, span] @ 10 ** np.arange(top - 1, top - 1 - width, -1)
                unpadded |= {name} if width == 1 else set()
        words = {name: form[span].lower() for name, span in spans.items()}
        for flag, field in {"dated": "year", "either": "first", "weekly": "week"}.items():
            fields[flag][rows] = field in words
        fields["short"][rows] = words.get("year") == "99"
        fields["monthly"][rows] = "name" in words and "day" not in words
        fields["dotted"][rows] = "first" in words and form[spans["first"].stop] == "."
        fields["half"][rows] = {"am": 1, "pm": 2}.get(words.get("half", ""), 0)
        fields["zoned"][rows] = "utc" in words or "sign" in words
        fields["sign"][rows] = -1 if words.get("sign") == "-" else 1
        if "name" in words:
            fields["month"][rows] = _MONTH_NUMBERS[words["name"][:3]]
        if "quarter" in words:
            fields["month"][rows] = 3 * fields["quarter"][rows] - 2
    return fields, frozenset(unpadded)


def _widen_years(fields: Fields, holds: Callable[[int], str]) -> None:
    short = fields["short"] == 1
    if not short.any():
        return
    # In Jan-30, Jan-31, Feb-01 the number changes more often than the month, so it is no year.
    months, numbers = (np.count_nonzero(np.diff(fields[name])) for name in ("month", "year"))
    if fields["monthly"].all() and 0 < months < numbers:
        raise NoYearError(f"{holds(0)}, a date without its year. Add the year.")
    fields["year"][short] = with_century(fields["year"][short])


def _settle_order(fields: Fields, holds: Callable[[int], str]) -> bool:
    either = fields["either"] == 1
    if not either.any():
        return False
    day_first, month_first = (_days(fields, order)[1].sum() for order in (True, False))
    if day_first != month_first:
        return bool(day_first > month_first)
    differs = either & (fields["first"] != fields["last"])
    # Nobody writes the month first with dots.
    if fields["dotted"][either].all() or not differs.any():
        return True
    raise ValueError(
        f"{holds(int(differs.argmax()))}, which could be day-first or month-first, and the other dates "
        "do not settle it. Pass --day-first or --month-first, or in Python convert the text with "
        "pandas.to_datetime(..., dayfirst=True or False)."
    )


def _days(fields: Fields, day_first: bool) -> tuple[np.ndarray, np.ndarray]:
    day, month = ("first", "last") if day_first else ("last", "first")
    months, numbers = (np.where(fields["either"], fields[a], fields[b]) for a, b in ((month, "month"), (day, "day")))
    days, valid = assemble(fields["year"], months, numbers)
    if fields["weekly"].any():
        days = np.where(fields["weekly"], iso_monday(days, fields["week"]), days)
        valid &= (fields["weekly"] == 0) | ((fields["week"] >= 1) & (fields["week"] <= 53))
    return days, valid


def _time_of_day(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    hour = np.where(fields["half"], fields["hour"] % 12 + 12 * (fields["half"] - 1), fields["hour"])
    nanos = (hour * 3600 + fields["minute"] * 60 + fields["second"]) * 10**9 + fields["fraction"]
    time = nanos.astype("m8[ns]") if (nanos % 1000).any() else (nanos // 1000).astype("m8[us]")
    return time, (fields["minute"] < 60) & (fields["second"] < 60)


def _with_zone(wall: pd.DatetimeIndex, fields: Fields, holds: Callable[[int], str]) -> pd.Index:
    zoned = fields["zoned"]
    _require(zoned == round(zoned.mean()), holds, "differs from most rows in whether it has a time zone")
    if not zoned[0]:
        return wall
    minutes = fields["sign"] * (60 * fields["zone_hour"] + fields["zone_minute"])
    _require(np.abs(minutes) < 24 * 60, holds, "has no real time zone")
    zones = {m: dt.timezone(dt.timedelta(minutes=m)) for m in np.unique(minutes).tolist()}
    if len(zones) == 1:
        return wall.tz_localize(zones[minutes[0]])
    pairs = zip(wall.to_numpy().astype("M8[us]").tolist(), minutes.tolist(), strict=True)
    return pd.Index([time.replace(tzinfo=zones[m]) for time, m in pairs], dtype=object)


def _require(good: np.ndarray, holds: Callable[[int], str], problem: str) -> None:
    if not good.all():
        raise ValueError(f"{holds(int(good.argmin()))}, which {problem}. Correct it or remove the row.")
