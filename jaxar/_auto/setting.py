"""What the candidates for one series share: its scales, its design and its bounds."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jaxar._auto.periods import Series
from jaxar._auto.smoother import Stack, straight
from jaxar._data import seasons
from jaxar._data.transforms import Transform
from jaxar._models.terms import Period, Wave, waves

MOST_HARMONICS = 12
_PHASES = 24
# A spike stands this many times further from the values around it than nine in ten do, and this many times their range.
_SPIKE, _SPIKE_RANGES = 12, 3


class Season(NamedTuple):
    period: Period
    rows: float
    harmonics: int


class Scale(NamedTuple):
    """The map to standard units."""

    transform: Transform
    shift: float
    centre: float
    spread: float

    @classmethod
    def of(cls, name: str | None, values: Series) -> "Scale":
        transform, known = Transform.of(name), values[~np.isnan(values)]
        # Zeros have no logarithm.
        shift = float(np.quantile(known[known > 0], 0.1)) if transform.logged and known.min() == 0 else 0.0
        levels = transform.levels(known + shift)
        size = np.abs(levels).max() or 1.0
        return cls(transform, shift, size * (levels / size).mean(), size * (levels / size).std() or 1.0)

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.transform.logged or self.transform.rooted:
            values = np.maximum(values + self.shift, 1e-300)
        return (self.transform.levels(values) - self.centre) / self.spread

    def undo(self, levels: np.ndarray) -> np.ndarray:
        return self.transform.undo(self.centre + self.spread * levels) - self.shift


def without_spikes(values: Series) -> Series:
    """With the readings that are far beyond all the rest as gaps. One sentinel would spoil the fills near it."""
    times = np.flatnonzero(~np.isnan(values))
    if len(times) < 20:
        return values
    known = values[times]
    around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(known, 3, "reflect"), 7), 1)
    away, (low, high) = np.abs(known - around), np.quantile(around, [0.01, 0.99])
    wild = (away > _SPIKE * np.quantile(away, 0.9)) & (away > _SPIKE_RANGES * (high - low))
    # The far end of a long tail, such as the heaviest rain, has no empty stretch before it.
    ranked = np.sort(away)[::-1][: wild.sum() + 1]
    apart = ranked[:-1][ranked[:-1] > _SPIKE_RANGES * ranked[1:]]
    tamed = values.copy()
    tamed[times[away >= apart.min(initial=np.inf)]] = np.nan
    return tamed


def natural_bounds(values: Series) -> tuple[float, float]:
    """Zero if the values keep to one side of it, and an extreme at which they pile up."""
    known, bounds = values[~np.isnan(values)], []
    for sign in (-1, 1):
        extreme = (sign * known).max()
        ties = np.count_nonzero(sign * known == extreme)
        piled = ties >= 5 and ties > (0.005 if extreme in (1, 100) else 0.05) * len(known)
        bounds.append(sign * float(extreme if piled else 0 if extreme <= 0 else np.inf) + 0.0)
    return bounds[0], bounds[1]


@dataclass(frozen=True)
class Setting:
    values: Series
    """Without spikes, and with gaps for any rows to forecast."""
    length: int
    """The number of rows before those."""
    index: pd.Index | None
    seasons: tuple[Season, ...]
    exog: Float[np.ndarray, "time covariates"]
    bounds: tuple[float, float]

    @cached_property
    def waves(self) -> list[Wave]:
        """Without those that a shorter season has too."""
        kept, frequencies = [], {}
        for wave in waves({own.period: own.harmonics for own in self.seasons}):
            frequency = wave.harmonic / next(own.rows for own in self.seasons if own.period == wave.period)
            if frequencies.setdefault(round(frequency, 9), wave.period) == wave.period:
                kept.append(wave)
        return kept

    @cached_property
    def _cycles(self) -> dict[Period, Series]:
        positions = np.arange(len(self.values))
        return {own.period: seasons.cycles(own.period, positions, self.index, self.index) for own in self.seasons}

    @cached_property
    def design(self) -> Float[np.ndarray, "columns time"]:
        """A constant, the trend, the waves, and each covariate a step before, at and a step after each time."""
        time, columns = np.arange(len(self.values)), []
        for column in self.exog.T:
            known = ~np.isnan(column[: self.length])
            column = Scale.of(None, column[: self.length]).apply(straight(column[None])[0]) if known.any() else 0 * time
            columns += [column.take(time + step, mode="clip") for step in (-1, 0, 1)]
        cycling = (wave.at(self._cycles[wave.period]) for wave in self.waves)
        return np.stack([np.ones(len(time)), 2 * time / self.length - 1, *cycling, *columns])

    @cached_property
    def groups(self) -> Integer[np.ndarray, " columns"]:
        names = ["level", "trend", *(wave[:2] for wave in self.waves), *np.arange(self.exog.shape[1]).repeat(3)]
        return pd.factorize(pd.Index(names, tupleize_cols=False))[0]

    @cached_property
    def phases(self) -> Integer[np.ndarray, " time"]:
        if not self.seasons:
            return np.zeros(len(self.values), int)
        parts = min(round(self.seasons[0].rows), _PHASES)
        return (self._cycles[self.seasons[0].period] * parts + 1e-6).astype(int) % parts

    def stack(self, values: np.ndarray, times: Integer[np.ndarray, "stack time"]) -> Stack:
        """`values` are those at `times`, which may run backwards."""
        design = np.empty((len(times), len(self.design), times.shape[1]))
        for rows, own in zip(design, times, strict=True):
            self.design.take(own, axis=1, out=rows, mode="clip")
        return Stack(values, design, self.groups, self.phases[times])

    @cached_property
    def mirrored(self) -> Stack:
        """The whole series forwards and backwards, on the user's scale."""
        times = np.arange(len(self.values))
        times = np.stack([times, times[::-1]])
        return self.stack(self.values[times], times)

    def within(self, fill: np.ndarray) -> np.ndarray:
        """Held to the bounds, and to the values' own range with as much again on either side."""
        low, high = np.nanmin(self.values), np.nanmax(self.values)
        return fill.clip(low - (high - low), high + (high - low)).clip(*self.bounds)
