"""One-step predictions by a series' own models."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from jaxar._auto.blend import both_ways
from jaxar._auto.errors import Tail
from jaxar._auto.fields import centre_of
from jaxar._auto.kalman import as_prediction, centres_and_scales
from jaxar._auto.law import rounded, wrapped
from jaxar._auto.periods import Series
from jaxar._auto.record import AutoRecord
from jaxar._auto.smoother import NU
from jaxar._auto.spikes import without_spikes
from jaxar._engines.packed.particles import Prediction

# With fewer errors than this, a series' one-step law takes the tail of its fills.
_LEAST_ERRORS = 50
# A quantile follows the size of about this many last errors, and of those at its phase with this many of all.
_RECENT, _POOLED = 30, 20


class Predictor:
    """Each value's law given those before it: the blend's average, with the leading model's spread."""

    def __init__(self, record: AutoRecord, series: int) -> None:
        self.setting, self.blend = record.setting(series), record.blends[series]
        candidate, _, model = self.blend.members[0]
        self.scale = self.setting.scale(candidate.transform)
        levels = self.scale.apply(centre_of(record, series))
        self.local = both_ways(self.setting, candidate).scales(model, np.stack([levels, levels[::-1]]))[0]

    @cached_property
    def tail(self) -> Tail:
        errors = self._errors(self.setting.values)[1]
        return Tail.of(errors[np.isfinite(errors)]) if np.isfinite(errors).sum() >= _LEAST_ERRORS else self.blend.tail

    def _errors(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The predictions, the errors in units of their spreads, and those spreads in the leading model's units."""
        total, spreads = 0, []
        for candidate, share, (phi, gamma, sigma2) in self.blend.members:
            scale, drive = self.setting.scale(candidate.transform), gamma[0] @ self.setting.design
            model = phi[0], candidate.lags, sigma2[0], NU if candidate.heavy else None
            centres, spread = centres_and_scales(*model, scale.apply(values), drive)
            total, spreads = total + share * scale.undo(centres), [*spreads, spread * self.local]
        predicted = np.clip(total, *self.setting.bounds)
        return predicted, (self.scale.apply(values) - self.scale.apply(predicted)) / spreads[0], spreads[0]

    def quantiles(self, levels: Sequence[float], rows: int) -> np.ndarray:
        """The quantiles (levels, time) of each value. Those of the last rows take nothing from their own row on."""
        predicted, errors, spreads = self._errors(self.setting.values)
        errors, spreads, old = errors * self.local, spreads / self.local, slice(len(errors) - rows)
        # The first errors rest on a guess from all the values, which must not be the last rows'.
        errors[old] = (self._errors(np.r_[self.setting.values[old], np.full(rows, np.nan)])[1] * self.local)[old]
        sizes, phases = pd.Series(np.abs(errors)), self.setting.phases
        earlier = sizes.iloc[old]
        usual = earlier.mean() if earlier.count() else 1.0
        counts, sums = (
            np.bincount(phases[old], part, phases.max() + 1) for part in (earlier.notna(), earlier.fillna(0))
        )
        seasonal = ((sums + _POOLED * usual) / (counts + _POOLED))[phases] + 1e-100
        recent = (sizes / seasonal).clip(0, 8).ewm(span=_RECENT, ignore_na=True).mean().shift().fillna(1).to_numpy()
        local = seasonal * (1 + 3 * recent) / 4
        known = (errors / local)[old][np.isfinite(errors[old])]
        (nu, width), local = (Tail.of(known), local) if len(known) >= _LEAST_ERRORS else (self.blend.tail, 1)
        moves = special.stdtrit(nu, levels)[:, None] * width * spreads * local
        return self.scale.undo(self.scale.apply(predicted) + moves).clip(*self.setting.bounds)[:, self.setting.lead :]

    def __call__(self, values: np.ndarray) -> Prediction:
        lead, (nu, width) = self.setting.lead, self.tail
        predicted, errors, spreads = (part[lead:] for part in self._errors(np.r_[self.setting.values[:lead], values]))
        return as_prediction(predicted, errors / width, spreads * width, nu)


def restored(record: AutoRecord, series: int, predicted: Series) -> Series:
    """Predictions of the series that the models see, on the user's scale."""
    kind, readings = record.kind(series), without_spikes(record.data.exact(series))
    if kind == "cumulative":
        # Each counts on from the last reading before it.
        last = np.maximum.accumulate(np.where(np.isnan(readings), 0, np.arange(len(readings))))[:-1]
        totals = np.nancumsum(predicted)
        return np.r_[np.nan, readings[last] + totals[1:] - totals[last]] + 0 * predicted
    if kind == "angle":
        return wrapped(predicted, readings)
    return rounded(kind, predicted, record.setting(series).seen) + 0 * predicted
