"""The forecast of one series: an average of forecasters, weighed at each horizon by their errors from earlier rows."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer
from scipy import special

from jaxar._auto import zeros
from jaxar._auto.fields import centre_of
from jaxar._auto.forecasters import Forecaster, Spread, by_blend, by_structure
from jaxar._auto.law import Copies, SeriesLaw
from jaxar._auto.record import AutoRecord
from jaxar._auto.rivals import weighed
from jaxar._auto.setting import Setting, natural_bounds
from jaxar._auto.spikes import without_spikes
from jaxar._auto.tails import Fence

Times = Integer[np.ndarray, " values"]

_LEAST_VALUES, _LEAST_NEW, _RECENT, _MOST_ORIGINS, _MOST_STEPS = 4, 200, 3000, 300, 512
# A series that has risen fewer times than this may only be growing, and so may yet fall.
_SURELY_CUMULATIVE = 150
# The errors from origins next to each other share much, and so count for this little.
_EVIDENCE = 0.25
# A filter's own spread counts as much as its errors from this many separate origins.
_TRUST = 30
# Short series stray further than they have so far. Up to this length, that widens a first step by this share.
_SHORT, _WIDENING = 40, 0.07


class _Trial(NamedTuple):
    """The forecasts from earlier rows, at the steps from over half of a horizon up to it."""

    horizon: int
    guesses: Float[np.ndarray, "forecasters cells"]
    truth: Float[np.ndarray, " cells"]
    steps: Integer[np.ndarray, " cells"]
    separate: float
    """How many origins lie a horizon apart."""


class Prospect(SeriesLaw):
    """The law of the rows after a series' last value. Its quantiles are averages of the forecasters' own."""

    def __init__(self, record: AutoRecord, series: int, setting: Setting) -> None:
        self.kind, filled = record.kind(series), centre_of(record, series)
        filtered = _suits_filters(record, series, setting)
        if growing := filtered and _as_growing(record, series, setting):
            self.kind, setting, filled = "real", growing, np.nan_to_num(growing.values, nan=np.nanmax(growing.values))
        self.setting, known = setting, _known(setting)
        self._stop = stop = int(known.max(initial=setting.lead - 1)) + 1
        self._forecasters = [] if growing else [by_blend(record.blends[series], setting, filled, stop)]
        self._forecasters += by_structure(setting, int(known[0]), stop) if filtered else []
        self._steps, self._count = np.arange(1, len(setting.values) - stop + 1), len(known)
        self._trials = _tried(self._forecasters, setting, known, len(self._steps)) if filtered else []
        self.shares = self._by_step([self._weighed(trial) for trial in self._trials] or [[1.0]])
        # A forecaster with a small share may be far off about its spread too, and has less say in that.
        self._says = np.square(self.shares) / np.square(self.shares).sum(0)
        self._dark = zeros.always_zero(setting)[stop:] & record.has_zeros(series)
        centres = (self.shares * [forecaster.centres for forecaster in self._forecasters]).sum(0)
        self.filled = np.r_[filled[:stop], centres.clip(*setting.bounds) * ~self._dark][setting.lead :]

    def _weighed(self, trial: _Trial) -> Float[np.ndarray, " forecasters"]:
        prior, flattery = np.transpose([(one.prior, one.flattery) for one in self._forecasters])
        errors = np.nan_to_num(trial.guesses - trial.truth).clip(-1e150, 1e150) * flattery[:, None]
        return weighed(errors, prior / prior.sum(), _EVIDENCE * trial.separate) if errors.size else prior / prior.sum()

    def _by_step(self, by_horizon: list) -> Float[np.ndarray, "columns steps"]:
        """Each column at every step, from its values at the horizons 1, 2, 4 and so on."""
        return np.stack([np.interp(np.log2(self._steps), range(len(row)), row) for row in np.transpose(by_horizon)])

    def _checked(self, place: int) -> Spread:
        """A forecaster's spread, drawn towards the errors that it made."""
        scale, spread = self._forecasters[place].scale, self._forecasters[place].spread()
        if spread.earlier is None:
            return spread
        factors, reach = [], special.stdtrit(spread.nu, 0.95)
        for horizon, guesses, truth, steps, separate in self._trials:
            sizes = np.abs(scale.apply(guesses[place]) - scale.apply(truth)) / spread.earlier(horizon)[steps] / reach
            factor = np.quantile(sizes, 0.9) if len(sizes) else 1
            factors.append([np.clip(factor, 0.1, 10) ** (separate / (separate + _TRUST))])
        doubts = 1 + _WIDENING * (1 + np.log(self._steps)) * min(1, _SHORT / self._count)
        return spread._replace(sizes=spread.sizes * self._by_step(factors)[0] * doubts)

    @cached_property
    def _spreads(self) -> dict[int, Spread]:
        return {place: self._checked(place) for place in np.flatnonzero(self.shares.any(1)).tolist()}

    def at(self, scores: Float[np.ndarray, "rows #unknown"]) -> Copies:
        values, steps = np.tile(self.filled, (len(scores), 1)), len(self._steps)
        if not scores.any():
            return values
        centres, moves, chances = self.filled[-steps:], 0, special.ndtr(scores)
        for place, spread in self._spreads.items():
            scale, errors = self._forecasters[place].scale, special.stdtrit(spread.nu, chances) * spread.sizes
            own = self._forecasters[place].centres.clip(*self.setting.bounds)
            moved = np.minimum(scale.undo(scale.apply(own) + errors) - own, 1e300)
            moves += self._says[place] * np.where(errors == 0, 0, moved)
        fence = Fence.of(self.setting.seen, self.filled, self.setting.bounds)
        values[:, -steps:] = np.where(self._dark | (moves == 0), centres, fence.bounded(centres + moves))
        return values

    def drawn(self, count: int, stream: list[int]) -> Copies:
        rng = np.random.default_rng(stream)
        parts = [np.sqrt(self._says[place]) * spread.normal(count, rng) for place, spread in self._spreads.items()]
        return self.at(np.sum(parts, 0))


def _known(setting: Setting) -> Times:
    """The recent times that have a value."""
    known = setting.lead + np.flatnonzero(~np.isnan(setting.values[setting.lead :]))
    return known[known > known.max(initial=0) - _RECENT]


def _tried(forecasters: list[Forecaster], setting: Setting, known: Times, steps: int) -> list[_Trial]:
    """A trial at each power of two up to the first beyond these steps, as far as the series is long enough."""
    origins = np.random.default_rng(0).permutation(known[len(known) // 3 : -1])[:_MOST_ORIGINS]
    horizons = 2 ** np.arange(min(2 * steps - 1, _MOST_STEPS, len(known) // 4).bit_length())
    ahead, found = np.arange(horizons[-1]), []
    truth = setting.values.take(origins[:, None] + 1 + ahead, mode="clip")
    guesses = np.clip([forecaster.rolled(origins, len(ahead)) for forecaster in forecasters], *setting.bounds)
    for horizon in horizons.tolist():
        cells = ~np.isnan(truth) & (horizon // 2 <= ahead) & (ahead < horizon)
        separate = min(cells.any(1).sum(), (np.ptp(origins) + 1) / horizon)
        found.append(_Trial(horizon, guesses[:, cells], truth[cells], cells.nonzero()[1], separate))
    return found


def _suits_filters(record: AutoRecord, series: int, setting: Setting) -> bool:
    """Whether the structural models take part. Those that were saved in format 2 keep the forecasts that they gave."""
    known, mix = _known(setting), record.mixes.get(series)
    if not record.kinds or record.kind(series) == "category" or len(known) < _LEAST_VALUES:
        return False
    # Only the autoregressions go on from what neighbours say of a last gap.
    if known[-1] < setting.length - 1 and (series in record.joints or (mix and mix.neighbours)):
        return False
    learned = np.count_nonzero(~np.isnan(setting.learned.values)) if setting.learned else 0
    return bool(len(known) >= min(learned, _LEAST_NEW) and np.ptp(setting.values[known]) > 0)


def _as_growing(record: AutoRecord, series: int, setting: Setting) -> Setting | None:
    """The series itself in place of its increments, if it was only found to be cumulative, and on little evidence."""
    if record.kind(series) != "cumulative" or record.kinds[series].given:
        return None
    readings = without_spikes(record.data.exact(series))
    known = readings[~np.isnan(readings)]
    if len(known) > _SURELY_CUMULATIVE or (np.diff(known) < 0).any():
        return None
    values = np.pad(readings, (setting.lead, len(setting.values) - setting.length), constant_values=np.nan)
    return replace(setting, values=values, bounds=natural_bounds(known), learned=None)
