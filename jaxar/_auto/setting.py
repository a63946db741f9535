"""What the candidates for one series share: its scales, its design and its bounds."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Integer

from jaxar._auto.periods import Labels, Series
from jaxar._auto.smoother import Stack, straight
from jaxar._data import seasons
from jaxar._data.transforms import Transform
from jaxar._models.terms import Period, Wave, waves

MOST_HARMONICS = 12
_PHASES, _KEPT_ROWS = 24, 20_000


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
    floor: float = 1e-300
    """What a value is raised to, once shifted, before its logarithm or root is taken."""

    @classmethod
    def of(cls, name: str | None, values: Series) -> "Scale":
        transform, known = Transform.of(name), values[~np.isnan(values)]
        # Zeros have no logarithm.
        shift = float(np.quantile(known[known > 0], 0.1)) if transform.logged and known.min() == 0 else 0.0
        levels = transform.levels(known + shift)
        size = np.abs(levels).max() or 1.0
        return cls(transform, shift, size * (levels / size).mean(), size * (levels / size).std() or 1.0)

    @property
    def name(self) -> str | None:
        return "log" if self.transform.logged else "sqrt" if self.transform.rooted else None

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.transform.logged or self.transform.rooted:
            values = np.maximum(values + self.shift, self.floor)
        return (self.transform.levels(values) - self.centre) / self.spread

    def undo(self, levels: np.ndarray) -> np.ndarray:
        return self.transform.undo(self.centre + self.spread * levels) - self.shift


def _waves(kept: tuple[Wave, ...], cycles: bytes) -> Float[np.ndarray, "waves time"]:
    times = np.frombuffer(cycles)
    return np.reshape([wave.at(times) for wave in kept], (len(kept), len(times)))


def _cycles(period: Period, positions: range, labels: Labels, grid: Labels) -> Series:
    return seasons.cycles(period, np.arange(positions.start, positions.stop), labels.index, grid.index)


# The columns of a table and the copies of a series have the same cycles and waves.
_kept_cycles, _kept_waves = lru_cache(16)(_cycles), lru_cache(16)(_waves)


def natural_bounds(values: Series) -> tuple[float, float]:
    """The bounds that values suggest: zero if they keep to one side of it, and an extreme at which they pile up."""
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
    """The series without its spikes, and with a gap for each row to forecast."""
    length: int
    """The number of rows before any that are to be forecast."""
    index: pd.Index | None
    seasons: tuple[Season, ...]
    exog: Float[np.ndarray, "time covariates"]
    bounds: tuple[float, float]
    learned: "Setting | None" = None
    """The series that the models come from, if it is another one. It sets the scales and the trend."""
    start: int = 0
    """The position of the first row on the learned series' grid."""
    lead: int = 0
    """How many first rows lie before the data and `index`, to give a short series a past."""

    def after(self, rows: Series) -> "Setting":
        """The same series with these rows in place of any that stand before it."""
        more, exog = (
            len(rows) - self.lead,
            np.pad(self.exog[self.lead :], ((len(rows), 0), (0, 0)), constant_values=np.nan),
        )
        values = np.r_[rows, self.values[self.lead :]]
        return replace(
            self, values=values, length=self.length + more, exog=exog, start=self.start - more, lead=len(rows)
        )

    def scale(self, transform: str | None) -> Scale:
        learned, key = self.learned or self, ("scale", transform, self.learned is None)
        if key not in learned.kept:
            scale = Scale.of(transform, learned.values)
            if self.learned and scale.transform.logged:
                # Other data may have zeros where the learned had none.
                scale = scale._replace(floor=(np.nanmin(learned.values) + scale.shift) / 10)
            learned.kept[key] = scale
        return learned.kept[key]

    @cached_property
    def kept(self) -> dict[tuple, Any]:
        """What has been worked out of this series, for itself and for others that take its models."""
        return {}

    @cached_property
    def waves(self) -> list[Wave]:
        """The seasons' sines and cosines, without those that a shorter season has too."""
        kept, frequencies = [], {}
        for wave in waves({season.period: season.harmonics for season in self.seasons}):
            frequency = wave.harmonic / next(season.rows for season in self.seasons if season.period == wave.period)
            if frequencies.setdefault(round(frequency, 9), wave.period) == wave.period:
                kept.append(wave)
        return kept

    @cached_property
    def _cycles(self) -> dict[Period, Series]:
        positions = range(self.start + self.lead, self.start + len(self.values))
        labels, earlier = (Labels(self.index), Labels((self.learned or self).index)), np.arange(-self.lead, 0)
        at = _kept_cycles if len(positions) <= _KEPT_ROWS else _cycles
        found = {season: at(season.period, positions, *labels) for season in self.seasons}
        return {
            season.period: np.concatenate([(cycles[0] + earlier / season.rows) % 1, cycles])
            for season, cycles in found.items()
        }

    @cached_property
    def design(self) -> Float[np.ndarray, "columns time"]:
        """A constant, the trend, the waves, and each covariate a step before, at and a step after each time."""
        time, columns, learned = np.arange(len(self.values)), [], self.learned or self
        for column, earlier in zip(self.exog.T, learned.exog[: learned.length].T, strict=True):
            known = not (np.isnan(earlier).all() or np.isnan(column).all())
            column = Scale.of(None, earlier).apply(straight(column[None])[0]) if known else 0 * time
            columns += [column.take(time + step, mode="clip") for step in (-1, 0, 1)]
        at = _kept_waves if len(time) <= _KEPT_ROWS else _waves
        cycling = [
            at(tuple(wave for wave in self.waves if wave.period == period), cycles.tobytes())
            for period, cycles in self._cycles.items()
        ]
        return np.vstack([np.ones(len(time)), 2 * (self.start + time) / learned.length - 1, *cycling, *columns])

    @cached_property
    def groups(self) -> Integer[np.ndarray, " columns"]:
        names = ["level", "trend", *(wave[:2] for wave in self.waves), *np.arange(self.exog.shape[1]).repeat(3)]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        return np.array([numbers[name] for name in names])

    @cached_property
    def phases(self) -> Integer[np.ndarray, " time"]:
        if not self.seasons:
            return np.zeros(len(self.values), int)
        return self.phases_of(self.seasons[0], _PHASES)

    def phases_of(self, season: Season, most: float = np.inf) -> Integer[np.ndarray, " time"]:
        """The part of a season that each time is in. It has a part for each row, up to `most`."""
        parts = int(min(round(season.rows), most))
        return (self._cycles[season.period] * parts + 1e-6).astype(int) % parts

    @property
    def whole_seasons(self) -> list[int]:
        """The lengths of the seasons that are about a whole number of rows."""
        return [round(season.rows) for season in self.seasons if abs(season.rows - round(season.rows)) < 0.3]

    def stack(self, values: np.ndarray, times: Integer[np.ndarray, "stack time"]) -> Stack:
        """A stack of `values` with the design and phases at their `times`, which may run backwards."""
        design = np.empty((len(times), len(self.design), times.shape[1]))
        for rows, order in zip(design, times, strict=True):
            self.design.take(order, axis=1, out=rows, mode="clip")
        return Stack(values, design, self.groups, self.phases[times])

    @cached_property
    def mirrored(self) -> Stack:
        """The whole series forwards and backwards, on the user's scale."""
        times = np.arange(len(self.values))
        times = np.stack([times, times[::-1]])
        return self.stack(self.values[times], times)

    def slopes(self, transform: str | None) -> Float[np.ndarray, " columns"]:
        """The regression of the learned series on its design, in standard units."""
        learned = self.learned or self
        if ("slopes", transform) not in learned.kept:
            known = ~np.isnan(levels := self.scale(transform).apply(learned.values))
            # A copy takes its design with it, which is too large to keep.
            design = (replace(learned) if self.learned else self).design[:, known]
            gram = design @ design.T + np.eye(len(design)) / 100
            learned.kept["slopes", transform] = np.linalg.solve(gram, design @ levels[known])
        return learned.kept["slopes", transform]

    def profile(self, transform: str | None) -> Series:
        """What the learned series' trend, seasons and covariates alone say of each row, in standard units."""
        return self.slopes(transform) @ self.design

    @cached_property
    def seen(self) -> Series:
        """The values of the learned series, if that is another one, and then the series' own."""
        return self.values if self.learned is None else np.r_[self.learned.values, self.values]

    @cached_property
    def _room(self) -> tuple[float, float]:
        low, high, times = np.nanmin(self.seen), np.nanmax(self.seen), np.flatnonzero(~np.isnan(self.values))
        drifts = np.zeros(2)
        if len(times) > 2:
            centred, known = times - times.mean(), self.values[times]
            drifts = (
                centred @ (known - known[0]) / (centred @ centred) * np.r_[-times[0], len(self.values) - 1 - times[-1]]
            )
        return 2 * low - high + drifts.min(initial=0), 2 * high - low + drifts.max(initial=0)

    def within(self, fill: np.ndarray) -> np.ndarray:
        """The fill, held to the bounds, and to one range beyond the values and where their trend leads at the edges."""
        return fill.clip(*self._room).clip(*self.bounds)
