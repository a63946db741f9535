"""The seasons of a series: those of the clock and calendar that it shows, and the peaks of its spectrum."""

import contextlib
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxar._auto.smoother import straight
from jaxar._data import seasons
from jaxar._models.terms import Period

Series = Float[np.ndarray, " time"]

_DURATIONS = ("1h", "1D", "1W", "1Y")
_MOST, _HARMONICS, _PADDING = 3, 12, 4
# What a harmonic must add to the log of one plus its power over the background, whose mean in noise is 0.6.
_COST = 1.3
# A whole number of rows is likelier than any one fraction, so its evidence counts this many times.
_WHOLE = 1.6


@dataclass(frozen=True)
class Labels:
    """A series' index as the key of a cache, which the columns of one table so share."""

    index: pd.Index | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.index is other.index

    def __hash__(self) -> int:
        return id(self.index)


def rows_in(period: Period, length: int, index: pd.Index | None) -> float:
    """How many rows a cycle has, with the hours and days that the calendar leaves out."""
    most = seasons.steps_in(period, index)
    if not isinstance(period, str):
        return most
    starts = np.flatnonzero(np.diff(seasons.cycles(period, np.arange(length), index, index)) < -1e-9)
    return max(float(np.median(np.diff(starts))), 2) if len(starts) > 1 else most


class _Spectrum:
    """The power of the steps, over that of the frequencies around."""

    def __init__(self, values: Series) -> None:
        steps = np.diff(straight(values[None])[0])
        steps -= np.median(steps)
        steps = steps.clip(*np.array([-3, 3]) * (np.quantile(np.abs(steps), 0.95) or np.inf))
        self.length, self.size = len(values), _PADDING * len(values)
        power = np.square(np.abs(np.fft.rfft(steps - steps.mean(), self.size))) + 1e-300
        edges = [_PADDING]
        while edges[-1] < len(power):
            edges.append(edges[-1] + max(16 * _PADDING, edges[-1] // 4))
        edges = np.array([*edges[: max(len(edges) - 2, 1)], len(power)])
        levels = [np.median(band) / np.log(2) for band in np.split(power, edges)[1:-1]]
        middles, places = np.log(edges[1:] + edges[:-1]) - np.log(2), np.log(np.arange(len(power)) + 1e-9)
        self.ratio = power / np.exp(np.interp(places, middles, np.log(levels)))
        # A season needs two and a half cycles.
        self.ratio[: int(2.5 * _PADDING)] = 0

    def gains(self, rows: np.ndarray) -> Float[np.ndarray, "periods harmonics"]:
        places = np.rint(self.size * np.arange(1, _HARMONICS + 1) / rows[:, None]).astype(int)
        ratios = np.where(places < len(self.ratio), self.ratio.take(places, mode="clip"), 0)
        return np.where(np.isnan(ratios), 0, np.log1p(ratios) - _COST)

    def evidence(self, rows: np.ndarray) -> np.ndarray:
        return self.gains(rows).cumsum(1).max(1)

    def explain(self, rows: float) -> None:
        """Take out a season's harmonics, and the side bands that a change in its size gives them."""
        cycles = np.arange(len(self.ratio)) * rows / self.size
        width = min(max(2.5 * rows / self.length, 0.03), 0.25)
        self.ratio[(np.abs(cycles - np.rint(cycles)) < width) & (cycles > 0.5)] = np.nan

    def strongest(self) -> float | None:
        """The period with the most evidence, if any peak is higher than noise would reach."""
        peak = int(np.nan_to_num(self.ratio).argmax())
        if not self.ratio[peak] > np.log(self.length) + 5:
            return None
        # The highest peak may be any of the first harmonics of a period that is no whole number.
        fractions = np.outer(np.arange(1, 9), self.size / (peak + np.linspace(-1.5, 1.5, 13))).ravel()
        wholes = np.arange(2, self.length / 2.5)
        rows = np.r_[wholes, fractions[(fractions >= 2) & (2.4 * fractions < self.length)]]
        scores = np.where(
            np.isnan(self.ratio.take(np.rint(self.size / rows).astype(int), mode="clip")), 0, self.evidence(rows)
        )
        scores[: len(wholes)] *= np.where(self.gains(wholes)[:, 0] > 0, _WHOLE, 1)
        return float(f"{rows[scores.argmax()]:.7g}") if scores.max() > 1 else None


@lru_cache(2)
def _dated(length: int, labels: Labels) -> dict[Period, float]:
    """The seasons of the clock and calendar that rows with these labels could show, each with its number of rows."""
    found = {}
    for period in _DURATIONS:
        # The rows may have no dates, or be too far apart for this season.
        with contextlib.suppress(ValueError):
            if 6 * (period == "1h") <= (rows := rows_in(period, length, labels.index)):
                found[period] = rows
    return found


def find_periods(values: Series, index: pd.Index | None) -> dict[Period, float]:
    """Each season with its number of rows, shortest first."""
    known = np.flatnonzero(~np.isnan(values))
    spectrum, found = _Spectrum(values[known[0] : known[-1] + 1]), {}
    dated = {period: rows for period, rows in _dated(len(values), Labels(index)).items() if rows <= spectrum.length / 2}
    for period, rows in dated.items():
        exact = 365.25 if (period, rows) == ("1Y", 365) else 365.25 / 7 if (period, rows) == ("1Y", 52) else rows
        if (len(dated) == 1 and period != "1h") or spectrum.evidence(np.array([exact]))[0] > 1.5:
            found[period] = rows
            spectrum.explain(exact)
    while len(found) < _MOST and (rows := spectrum.strongest()):
        found[rows] = rows
        spectrum.explain(rows)
    return dict(sorted(found.items(), key=lambda pair: pair[1]))
