"""Readings that are no measurements, and would spoil the fills near them."""

import re

import numpy as np
import pandas as pd

from jaxar._auto.periods import Series

# A spike stands this many times further from the values around it than nine in ten do, and this many times their range.
_SPIKE, _SPIKE_RANGES = 12, 3
_LEAST_VALUES, _MOST_SENTINELS = 20, 3
# Nines, and the ends of the integer types.
_CODE = re.compile(r"-?(9{2,}(\.9+)?|9\.9{2,}|8{4,}|3276[78]|65535|214748364[78]|4294967295)")


def _sentinels(known: Series) -> list[float]:
    """The extreme values that stand far from all others and look like codes for a gap, however often they come."""
    found = []
    for sign in (-1, 1):
        distinct, counts = np.unique(sign * known, return_counts=True)
        for first in range(max(len(distinct) - _MOST_SENTINELS, 1), len(distinct)):
            value, rest = distinct[first], distinct[:first]
            # A code of the other sign may be among the rest.
            low = rest[min(_MOST_SENTINELS, len(rest) // 10)]
            ranges = (value - rest[-1]) / (rest[-1] - low + 1e-100)
            coded = _CODE.fullmatch(f"{sign * value:.12g}") and ranges > 1 and (len(rest) >= 5 or value > 900)
            foreign = value > _SPIKE_RANGES * max(rest[-1], -low) and value > 0 and counts[first:].min() > 1
            if coded or (foreign and ranges > _SPIKE_RANGES and len(rest) >= _LEAST_VALUES):
                found += list(sign * distinct[first:])
                break
    return found


def _spikes(known: Series) -> np.ndarray:
    around = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(known, 3, "reflect"), 7), 1)
    away, (low, high) = np.abs(known - around), np.quantile(around, [0.01, 0.99])
    # Where most values are one, such as no sale, the others are judged among themselves.
    events = away[away > 0] if 2 * np.count_nonzero(away) < len(away) and np.count_nonzero(away) >= 5 else away
    wild = (away > _SPIKE * np.quantile(events, 0.9, method="lower")) & (away > _SPIKE_RANGES * (high - low))
    # The far end of a long tail, such as the heaviest rain, has no empty stretch before it.
    ranked = np.sort(away)[::-1][: wild.sum() + 1]
    return away >= ranked[:-1][ranked[:-1] > _SPIKE_RANGES * ranked[1:]].min(initial=np.inf)


def _pulsed(exog: np.ndarray | None) -> np.ndarray:
    """The rows at which a covariate that is nearly always one value has another."""
    if exog is None or not exog.size:
        return np.zeros((), bool)
    usual = np.isnan(exog) | (exog == pd.DataFrame(exog).median().to_numpy())
    return ~usual[:, usual.mean(0) > 0.8].all(1)


def without_spikes(values: Series, pulses: bool = False, exog: np.ndarray | None = None) -> Series:
    """The series with gaps for sentinels, and for readings far beyond all the rest.

    With `pulses`, a series that is nearly always one value, such as a covariate for holidays, keeps its others.
    Where one of the series' own covariates in `exog` has such a pulse, only a sentinel is a spike.
    """
    if np.count_nonzero(np.isfinite(values)) < _LEAST_VALUES:
        return np.where(np.isfinite(values), values, np.nan)
    tamed = np.where(np.isfinite(values) & ~np.isin(values, _sentinels(values[np.isfinite(values)])), values, np.nan)
    known = tamed[times := np.flatnonzero(~np.isnan(tamed) & ~_pulsed(exog))]
    if len(known) >= _LEAST_VALUES and not (pulses and np.mean(known == np.median(known)) > 0.5):
        tamed[times[_spikes(known)]] = np.nan
    return tamed


def without_jumps(values: Series, learned: Series, exog: np.ndarray | None = None) -> Series:
    """The series with gaps for its spikes, as far as a learned series and the values up to each one show them.

    A value that leaps from the last by several of the learned ranges is set aside for as long as it is repeated.
    """
    tamed = without_spikes(learned, True, exog)
    found = np.where(np.isfinite(values) & ~np.isin(values, learned[np.isnan(tamed)]), values, np.nan)
    if not len(usual := tamed[~np.isnan(tamed)]) or not np.ptp(usual):
        return found
    known = found[times := np.flatnonzero(~np.isnan(found))]
    moves = np.diff(known, prepend=np.median(usual))
    leaps, runs = np.abs(moves[moves != 0]) > _SPIKE_RANGES * np.ptp(usual), np.cumsum(moves != 0)
    # The leap that follows one is the way back.
    for run in np.flatnonzero(leaps[:-1]):
        leaps[run + 1] &= ~leaps[run]
    found[times[np.r_[False, leaps][runs]]] = np.nan
    return found
