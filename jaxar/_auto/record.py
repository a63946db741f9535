"""What the search found for a batch, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxar._auto.blend import Blend
from jaxar._auto.censored import Uncensored
from jaxar._auto.errors import Tail
from jaxar._auto.joint import Group, Joint
from jaxar._auto.kinds import modelled
from jaxar._auto.mixes import Mix
from jaxar._auto.network import Network
from jaxar._auto.setting import Season, Setting
from jaxar._auto.spikes import without_spikes
from jaxar._data.data import Data
from jaxar._data.limits import NO_LIMIT
from jaxar._models.terms import Period


class Wishes(NamedTuple):
    """What the user says of one series. Any that is None is to be found."""

    seasons: dict[Period, int | None] | None = None
    bounds: tuple[float, float] | None = None
    kind: str | None = None
    limits: np.ndarray | None = None
    """Bounds that differ by row, of shape (2, time)."""


class Reading(NamedTuple):
    """What was made of one series before any model."""

    seasons: tuple[Season, ...]
    bounds: tuple[float, float]
    spikes: np.ndarray
    """The positions of the values that the models take for gaps."""
    before: np.ndarray = np.empty(0)
    """The rows that stand before a short series to give it a past: a guess, and then gaps in which that fades."""
    given: bool = False
    """Whether the user gave the bounds, which then hold whatever values come."""


class Quantity(NamedTuple):
    """What a series is known to be, beyond what its models see."""

    kind: str = "real"
    given: bool = False
    """Whether the user named the kind, which then holds whatever values come."""
    bounds: tuple[float, float] | None = None
    """The bounds that the user gave for all rows."""
    limits: np.ndarray | None = None
    """Those that differ by row, of shape (2, time)."""


class Learned(NamedTuple):
    """Where the models come from, when they are applied to other data."""

    record: "AutoRecord"
    picked: np.ndarray
    """For each series, the learned one whose models it takes."""
    starts: np.ndarray
    """The position of each series' first row on the grid of its learned series."""


@dataclass(frozen=True)
class AutoRecord:
    data: Data
    seed: int
    readings: dict[int, Reading]
    """The seasons, bounds and spikes of each series that has a number."""
    blends: dict[int, Blend] = field(default_factory=dict)
    groups: list[Group] = field(default_factory=list)
    joints: dict[int, Joint] = field(default_factory=dict)
    uncensored: dict[int, Uncensored] = field(default_factory=dict)
    basis: Learned | None = None
    chosen: int | None = None
    """The one series that is shown, if the others are there only for its sake."""
    joint: bool = False
    """Whether the series may lean on each other."""
    kinds: dict[int, Quantity] = field(default_factory=dict)
    """The kind of each series. It is empty for a fill that was saved in format 2, whose series are all real."""
    trial: bool = False
    """Whether the data is a copy with values hidden, whose fills may be a little rougher to save time."""
    mixes: dict[int, Mix] = field(default_factory=dict)
    lent: dict[int, Setting] = field(default_factory=dict, init=False, repr=False, compare=False)
    """The settings of the series whose models have served others."""

    def with_progress(self, progress: bool | None) -> "AutoRecord":
        return self

    def source(self, series: int) -> tuple["AutoRecord", int]:
        """The record in which a series' models were learned, and the series that they were learned on."""
        return (self, series) if self.basis is None else (self.basis.record, int(self.basis.picked[series]))

    def values(self, series: int) -> np.ndarray:
        """The series that the models see, with a draw for each censored value, or a gap if there is no fit of those."""
        if series in self.uncensored:
            return self.uncensored[series].drawn
        return modelled(self.kind(series), self.data.exact(series), self.winding(series))

    def winding(self, series: int) -> float | None:
        """For an angle whose models were learned elsewhere, the unwound value that it is to start near."""
        if not self.basis or self.kind(series) != "angle":
            return None
        learned = self.basis.record.values(int(self.basis.picked[series]))
        known = np.flatnonzero(~np.isnan(learned))
        return float(learned[known[np.abs(known - self.basis.starts[series]).argmin()]])

    def kind(self, series: int) -> str:
        return self.kinds[series].kind if series in self.kinds else "real"

    def has_zeros(self, series: int) -> bool:
        """Whether the series that the models see is an amount, whose bounds let it be 0."""
        return self.kind(series) in ("amount", "count", "cumulative") and self.readings[series].bounds[0] == 0

    def is_chain(self, series: int) -> bool:
        """Whether the series is a category of over two values, which have no order."""
        seen = self.setting(series).seen if self.kind(series) == "category" else np.empty(0)
        return len(np.unique(seen[~np.isnan(seen)])) > 2

    def tail(self, series: int) -> Tail:
        return (self.joints.get(series) or self.blends[series]).tail

    def setting(self, series: int, later: np.ndarray | None = None) -> Setting:
        """The series as its models see it. `later` has a row of covariates for each step to forecast."""
        (seasons, bounds, spikes, before, _), container = self.readings[series], self.data.container.one(series)
        values, index, exog = self.values(series).copy(), container.index, covariates_in(self.data, series)
        values[spikes] = np.nan
        if later is not None:
            values, exog = np.pad(values, (0, len(later)), constant_values=np.nan), np.vstack([exog, later])
            following = container.following(len(later)).index
            index = None if index is None or following is None else index.append(following)
        setting = Setting(values, len(self.data.values[series]), index, seasons, exog, bounds)
        if self.basis is None:
            return setting
        learned = self.basis.record.as_learned(int(self.basis.picked[series]))
        return replace(setting, learned=learned, start=int(self.basis.starts[series])).after(before)

    def as_learned(self, series: int) -> Setting:
        """The setting of a series whose models serve others. It is kept, with its scales and its regressions."""
        if series not in self.lent:
            self.lent[series] = self.setting(series)
        return self.lent[series]

    def network(self, series: Sequence[int]) -> Network:
        return Network([self.setting(member) for member in series])


def covariates_in(data: Data, series: int) -> np.ndarray:
    """A series' covariates, with gaps for their sentinels."""
    exog = data.terms.exog[series] if data.terms else np.empty((len(data.values[series]), 0))
    return np.transpose([without_spikes(column, pulses=True) for column in exog.T]).reshape(exog.shape)


def check_limits(data: Data) -> None:
    for series, (_, detail) in data.faults.items():
        if NO_LIMIT in detail:
            raise ValueError(f"cannot fill {data.container.describe(series)}: {detail}")
