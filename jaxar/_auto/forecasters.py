"""The ways to forecast one series from its last value on, and what each would have said at earlier times."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxar._auto.blend import Blend, continued, field_of
from jaxar._auto.periods import Series
from jaxar._auto.setting import Scale, Setting
from jaxar._auto.structural import Filtered, Structure

Steps = Float[np.ndarray, " steps"]
Origins = Integer[np.ndarray, " origins"]

# A filter learns up to this many terms, on up to this many rows. Beyond either, a regression takes the terms out first.
_MOST_TERMS, _MOST_ROWS = 26, 600
_HEAVIEST = 12
# An outlier stands this many times as far from its neighbours as nine steps in ten go.
_OUTLYING = 3
# With this many values the autoregressions start level with the filters. They have seen the values that judge them, so
# their errors are raised by this many times their number of coefficients for each value.
_EVEN, _FLATTERY = 400, 4


class Spread(NamedTuple):
    """The t law of a forecaster's errors, on its own scale."""

    sizes: Steps
    nu: float
    normal: Callable[[int, np.random.Generator], Float[np.ndarray, "draws steps"]]
    """Gives standard normal draws that have the errors' correlations."""
    earlier: Callable[[int], Steps] | None = None
    """Gives the sizes at so many steps within the series, if they are to be checked against the errors there."""


class Forecaster(NamedTuple):
    scale: Scale
    centres: Steps
    """The forecasts of the rows after the last observed one, on the user's scale."""
    rolled: Callable[[Origins, int], Float[np.ndarray, "origins steps"]]
    """Gives the forecasts of so many steps from earlier rows."""
    spread: Callable[[], Spread]
    prior: float
    """Its weight before any error has judged it."""
    flattery: float = 1.0
    """How many times its errors from earlier rows are to be expected in later ones."""


def by_blend(blend: Blend, setting: Setting, filled: Series, stop: int) -> Forecaster:
    """The autoregressions that fill the series, whose last observed row is the one before `stop`."""
    values = continued(blend, setting, filled)

    def rolled(origins: Origins, steps: int) -> np.ndarray:
        total = np.zeros((len(origins), steps))
        for candidate, share, model in blend.members:
            scale, lags, drive = (
                setting.scale(candidate.transform),
                np.array(candidate.lags),
                model.gamma[0] @ setting.design,
            )
            times = np.arange(1 - lags[-1], steps + 1)[:, None] + origins
            levels, drives = scale.apply(values).take(times, mode="clip"), drive.take(times, mode="clip")
            for row in range(lags[-1], len(times)):
                levels[row] = np.clip(drives[row] + model.phi[0] @ levels[row - lags], -1e100, 1e100)
            total += share * scale.undo(levels[lags[-1] :].T)
        return total

    def spread() -> Spread:
        field, tail = field_of(blend, setting, values).last(len(values) - stop), blend.tail
        return Spread(field.spread * tail.scale, tail.nu, field.normal)

    count, leading = np.count_nonzero(~np.isnan((setting.learned or setting).values)), blend.members[0].candidate
    prior, flattery = min(count / _EVEN, 1) ** 2, 1 + _FLATTERY * (len(leading.lags) + len(setting.design)) / count
    return Forecaster(setting.scale(leading.transform), values[stop:], rolled, spread, prior, flattery)


def _lone_outliers(setting: Setting, transform: str | None) -> Origins:
    """The times of values that stand far out from both of those beside them, and would mislead a Gaussian filter."""
    departures = setting.scale(transform).apply(setting.values) - setting.profile(transform)
    steps = np.diff(departures[times := np.flatnonzero(~np.isnan(departures))])
    heights = np.minimum(np.abs(steps[1:]), np.abs(steps[:-1])) * (steps[1:] * steps[:-1] < 0)
    return times[1:-1][heights > _OUTLYING * (np.quantile(np.abs(steps), 0.9) or np.inf)]


def by_structure(setting: Setting, first: int, stop: int) -> list[Forecaster]:
    """The structural models of the rows from `first` up to `stop`, and if those are positive, of their logarithms."""
    names, design = [None, *["log"] * bool(np.nanmin(setting.seen) > 0)], setting.design[2:]
    scales, rows = [setting.scale(name) for name in names], {season.period: season.rows for season in setting.seasons}
    harmonics, periods = np.reshape([(wave.harmonic, rows[wave.period]) for wave in setting.waves], (-1, 2)).T
    usual = np.zeros((len(names), len(setting.values)))
    if len(design) > _MOST_TERMS or stop - first > _MOST_ROWS:
        usual = np.stack([setting.slopes(name)[2:] @ design for name in names])
        design, harmonics, periods = design[:0], harmonics[:0], periods[:0]
    structure = Structure(design[:, first:], harmonics, periods, stop - first)
    levels = np.stack([scale.apply(setting.values) for scale in scales]) - usual
    outliers = _lone_outliers(setting, names[-1])
    levels[:, outliers[outliers > first]] = np.nan
    count, steps = np.count_nonzero(~np.isnan(setting.values[first:stop])), len(setting.values) - stop

    def forecaster(scale: Scale, filtered: Filtered, profile: Series) -> Forecaster:
        def rolled(origins: Origins, steps: int) -> np.ndarray:
            times = origins[:, None] + 1 + np.arange(steps)
            return scale.undo(structure.expected(filtered, origins - first, steps) + profile.take(times, mode="clip"))

        def earlier(steps: int) -> Steps:
            return structure.spreads(filtered, steps, steps) + 1e-100

        sizes = structure.spreads(filtered, steps) + 1e-100
        draw = partial(structure.deviations, filtered, steps)
        spread = Spread(sizes, min(int(count) - 1, _HEAVIEST), lambda *how: draw(*how) / sizes, earlier)
        return Forecaster(scale, rolled(np.array([stop - 1]), steps)[0], rolled, lambda: spread, 1 / len(names))

    return list(map(forecaster, scales, structure.run(levels[:, first:stop]), usual))
