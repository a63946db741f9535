"""Tell the columns of measurements from those of ids, counters, coordinates, flags and the time over again."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jaxar._files.cells import Kind
from jaxar._files.tables import daytime, names, times
from jaxar._files.tables.numeric import Numbers
from jaxar._files.tables.times import Times
from jaxar._files.tables.timing import is_monotonic

ID, COORDINATE, COUNTER, TIME, FLAG = "ids", "coordinates", "counters", "times or their parts", "flags"

_BY_ROLE = {"id": ID, "coordinate": COORDINATE, "date": TIME, "time": TIME} | dict.fromkeys(names.PARTS, TIME)
# These words name a measurement as well, so the values must agree.
_ID_WORDS = {"id", "no", "nr", "num", "number", "code", "station", "site", "serial", "wban", "usaf", "wmo", "fips"}
_PLACE_WORDS = {"lat", "latitude", "lon", "long", "longitude", "elev", "elevation", "alt", "altitude", "depth"}
_PLACE_WORDS |= {"height", "easting", "northing", "utm", "coord"}
_COUNTER_WORDS = {"record", "rec", "recno", "seq", "sequence", "counter", "sample", "scan", "line", "entry", "frame"}
_FLAG_WORDS = {"qc", "qa", "qf", "qn", "flag", "flags", "status", "code", "cd"}
_FIELDS = ("year", "month", "day", "day_of_year", "hour")
_DAY = 86_400
_UNITS = np.array([1e-9, 1e-6, 1e-3, 1, 60, 3600, _DAY, 7 * _DAY, 30.437 * _DAY, 365.25 * _DAY])
# Fewer rows than this fit a pattern by chance.
_ENOUGH = 10

Echo = Callable[[pd.Index], np.ndarray]


class Judge:
    """Says why a column of numbers is no series, from its name and from how it moves with the ids and the time."""

    def __init__(self, numbers: Numbers, found: Times | None, groups: np.ndarray, wheels: Sequence[int] = ()) -> None:
        self.numbers, self.found, self.groups, self._wheels = numbers.literal, found, groups, wheels
        self._has_coordinates = any(names.role(name) == "coordinate" for name in numbers.sheet.header)
        self._has_axes = {"x", "y"} <= set(map(names.bare, numbers.sheet.header))
        self._fields: dict[str, np.ndarray] = {}
        if found and isinstance(found.labels, pd.DatetimeIndex):
            self._fields = {field: np.asarray(getattr(found.labels, field)) for field in _FIELDS}

    def objection(self, j: int) -> str | None:
        name = self.numbers.sheet.header[j]
        role = names.role(name)
        if j == self.numbers.sheet.index_column:
            return COUNTER
        if role in _BY_ROLE or j in self._wheels:
            return _BY_ROLE.get(role or "", TIME)
        if names.bare(name) == "long" and self._has_coordinates:
            return COORDINATE
        if not self.numbers.is_clean(j):
            return COUNTER if role == "row" else None
        values, words = self.numbers.values(j), set(names.words(name))
        known = values[~np.isnan(values)]
        whole = not (known % 1).any()
        if len(known) > 2 and self.is_steady(j):
            return self._steady_label(j, words, known)
        if whole and (words & _FLAG_WORDS or names.bare(name) == "quality") and len(np.unique(known)) <= 12:
            return FLAG
        if whole and self._counts(j, known, named=bool(words & _COUNTER_WORDS)):
            return COUNTER
        # A column named "index" may well be a stock index, and "I" a current.
        if role == "row" and whole and (is_monotonic(known) or _are_row_numbers(known)):
            return COUNTER
        return TIME if self.echo(j) or self._spells_dates(j, known) or daytime.is_coded_clock(self.numbers, j) else None

    def is_steady(self, j: int) -> bool:
        """Whether a column has one value for each id, gaps aside, and shows it more than once."""
        clean = self.numbers.is_clean(j)
        codes = self.numbers.values(j) if clean else pd.factorize(np.asarray(self.numbers.sheet.columns[j], object))[0]
        known = ~np.isnan(codes)
        codes, groups = codes[known], self.groups[known]
        last = np.zeros(self.groups.max() + 1)
        last[groups] = codes
        return bool((last[groups] == codes).all()) and len(np.unique(groups)) < len(codes)

    def echo(self, j: int) -> Echo | None:
        """How a column follows from the time, if it is a part of it or counts it in some unit, as 2010.042 does."""
        if self._elapsed is None or self.found is None or not self.numbers.is_clean(j):
            return None
        values = self.numbers.values(j)
        if not (known := ~np.isnan(values)).any():
            return None
        values, elapsed = values[known], self._elapsed[known]
        role = names.role(self.numbers.sheet.header[j])
        for field, part in self._fields.items():
            same = part[known.argmax()] == values[0] and np.array_equal(part[known], values)
            if same and (role == field or (len(values) >= _ENOUGH and np.ptp(values) > 1)):
                return lambda labels: np.asarray(getattr(labels, field))
        if len(values) < _ENOUGH or (first := elapsed.argmin()) == (last := elapsed.argmax()):
            return None
        slope = (values[last] - values[first]) / (elapsed[last] - elapsed[first])
        units = _UNITS if isinstance(self.found.labels, pd.DatetimeIndex | pd.TimedeltaIndex) else np.ones(1)
        if np.abs(slope * units - 1).min() > 0.03:
            return None
        distinct = np.unique(elapsed)
        decimals = self.numbers.decimals(j)
        slack = 0.15 * slope * np.median(np.diff(distinct)) + (10.0**-decimals if decimals else 0)
        if np.abs(values - values[first] - slope * (elapsed - elapsed[first])).max() > slack:
            return None
        order, origin = np.argsort(elapsed), self.found.labels[0]

        def interpolate(labels: pd.Index) -> np.ndarray:
            exact = np.interp(times.since(labels, origin), elapsed[order], values[order])
            return exact if decimals is None else exact.round(decimals)

        return interpolate

    def _steady_label(self, j: int, words: set[str], known: np.ndarray) -> str | None:
        """Why a steady column is no series. A stuck sensor gives None, so the user hears that it cannot be fitted."""
        if words & _PLACE_WORDS or (self._has_axes and words in ({"x"}, {"y"}, {"z"})):
            return COORDINATE
        if words & _FLAG_WORDS - _ID_WORDS:
            return FLAG
        leads = self.found is not None and j < min(self.found.columns)
        coded = re.fullmatch(r"0\d+|\d{4,}", str(self.numbers.sheet.columns[j][0]))
        return ID if words & _ID_WORDS or leads or coded or np.ptp(known) else None

    def _counts(self, j: int, known: np.ndarray, *, named: bool) -> bool:
        """Whether numbers go up or down by one, in the file or within each id, but for lost records and resets."""
        if any(isinstance(cell, str) and "." in cell for cell in self.numbers.sheet.columns[j][:9]):
            return False
        share = 0.5 if named else 0.8 if len(known) >= _ENOUGH else 0.99
        orders = [known]
        if self.groups.any():
            values = self.numbers.values(j)[np.argsort(self.groups, kind="stable")]
            orders.append(values[~np.isnan(values)])
        steps = [np.diff(values) for values in orders]
        return len(known) > 3 and any(np.mean(moves == one) > share for moves in steps for one in (1, -1))

    def _spells_dates(self, j: int, known: np.ndarray) -> bool:
        if self.found is None or len(known) < 4 or known.min() < 1800_00_00:
            return False
        rows = np.flatnonzero(~np.isnan(self.numbers.values(j)))
        return times.from_compact_dates(Numbers(self.numbers.sheet.take(rows[:200]), (), None), j) is not None

    @cached_property
    def _elapsed(self) -> np.ndarray | None:
        if self.found is None or not times.is_measurable(self.found.labels):
            return None
        return times.since(self.found.labels, self.found.labels[0])


def describe(numbers: Numbers, j: int) -> str:
    """Why a column that holds no numbers is left out."""
    kind = numbers.kind(j)
    if kind is Kind.TEXT:
        return "mostly text" if numbers.looks_numeric(j) else "text"
    return "empty" if kind is Kind.GAP else TIME


def _are_row_numbers(known: np.ndarray) -> bool:
    """Whether numbers are distinct and close together, as row numbers are after sorting or filtering."""
    return len(np.unique(known)) == len(known) and np.ptp(known) < 3 * len(known)
