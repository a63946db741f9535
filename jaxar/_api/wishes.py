"""What the user says of each series to `auto` and `fill`: its kind and its bounds."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxar._auto.kinds import KINDS
from jaxar._auto.record import Wishes
from jaxar._data.data import Data
from jaxar._data.exog import read_exog
from jaxar._models.terms import Period

FillBounds = Literal["auto"] | tuple[Any, Any] | None
Kinds = str | Mapping[Hashable, str]

_OPEN = (-np.inf, np.inf)


class Said(NamedTuple):
    """The checked options, before there is any data to match them to."""

    kind: Kinds
    bounds: tuple[float, float] | None
    by_row: tuple[Any, Any] = (None, None)

    @classmethod
    def of(cls, kind: Kinds, bounds: Any) -> "Said":
        for name in kind.values() if isinstance(kind, Mapping) else [kind]:
            if not isinstance(name, str) or name not in ("auto", *KINDS):
                raise ValueError(f"kind must be 'auto' or one of {', '.join(map(repr, KINDS))}, not {name!r}")
        if isinstance(bounds, str) and bounds == "auto":
            return cls(kind, None)
        pair: tuple = (
            (None, None)
            if bounds is None
            else ()
            if isinstance(bounds, str) or not np.iterable(bounds)
            else tuple(bounds)
        )
        plain = [end is None or isinstance(end, numbers.Real) for end in pair]
        if len(pair) != 2 or not all(simple or np.ndim(end) for simple, end in zip(plain, pair, strict=True)):
            raise ValueError(f"bounds must be 'auto', None, or a pair such as (0, 100) or (0, None), not {bounds!r}")
        low, high = (float(pair[side] if plain[side] and pair[side] is not None else _OPEN[side]) for side in (0, 1))
        if not low < high:
            raise ValueError(f"the lower bound must be under the upper one, and bounds is {bounds!r}")
        return cls(kind, (low, high), (None if plain[0] else pair[0], None if plain[1] else pair[1]))

    def wishes(self, data: Data, seasons: dict[Period, int | None] | None) -> list[Wishes]:
        kinds = [self.kind] * len(data) if isinstance(self.kind, str) else _by_name(self.kind, data)
        limits = [None] * len(data)
        if any(end is not None for end in self.by_row):
            ends = zip(
                *(_rows(end, data, (self.bounds or _OPEN)[side]) for side, end in enumerate(self.by_row)), strict=True
            )
            limits = [np.stack(pair) for pair in ends]
            for series, (low, high) in enumerate(limits):
                for row in np.flatnonzero(low > high)[:1]:
                    name, label = data.container.describe(series), data.container.labels(series, len(low))[row]
                    raise ValueError(f"the lower bound of {name} is over the upper one at {label}")
        return [
            Wishes(seasons, self.bounds, None if kind == "auto" else kind, own)
            for kind, own in zip(kinds, limits, strict=True)
        ]


def _names(data: Data, series: int) -> tuple:
    """The names that pick a series: its own, and any part of it, such as a long table's column or a cube's variable."""
    name = data.container.name(series)
    return (name, *name) if isinstance(name, tuple) else (name,)


def _by_name(kinds: Mapping[Hashable, str], data: Data) -> list[str]:
    names = [_names(data, series) for series in range(len(data))]
    for name in (name for name in kinds if not any(name in own for own in names)):
        raise ValueError(f"kind names {name!r}, and the data has no such series")
    return [next((kinds[name] for name in own if name in kinds), "auto") for own in names]


def _rows(end: Any, data: Data, otherwise: float) -> list[np.ndarray]:
    """One bound at each row of each series. It is matched to the rows as a covariate is, and NaN is no bound."""
    if end is None:
        return [np.full(len(values), otherwise) for values in data.values]
    if not hasattr(end, "columns") and np.ndim(end) > 1 and np.shape(end)[:-1] == data.container.shape:
        end = end if hasattr(end, "dims") else np.asarray(end)[..., None]
    try:
        columns, tables = read_exog(end, data)
    except ValueError as error:
        raise ValueError(str(error).replace("exog", "a bound").replace("(..., T, K)", "(..., T)")) from None
    found = []
    for series, table in enumerate(tables):
        places = [columns.index(str(name)) for name in _names(data, series) if str(name) in columns]
        if not places and len(columns) > 1:
            raise ValueError(f"the table of bounds has no column for {data.container.describe(series)}")
        found.append(np.where(np.isnan(column := table[:, places[0] if places else 0]), otherwise, column))
    return found
