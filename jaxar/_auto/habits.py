"""What a series usually does about each time, and how long a departure from that lasts."""

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use.
from jaxtyping import Float

from jaxar._auto.classes import Reach
from jaxar._auto.periods import Series
from jaxar._auto.smoother import straight


def midmean(values: Float[np.ndarray, "time others"], weights: Float[np.ndarray, "time others"]) -> Series:
    """The weighted mean of the middle half of each row, or NaN if it has no weight."""
    order = np.argsort(values, 1)
    totals = np.take_along_axis(weights, order, 1).cumsum(1)
    shares = np.diff((totals / (totals[:, -1:] + 1e-300)).clip(0.25, 0.75), axis=1, prepend=0.25)
    return np.where(totals[:, -1] > 0, 2 * (shares * np.take_along_axis(values, order, 1)).sum(1), np.nan)


def at_same_phase(values: Series, period: int, count: int) -> Series:
    """At each time, an average of the `count` nearest values on either side that are whole periods away."""
    cycle, phase = np.divmod(np.arange(len(values)), period)
    table = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period).T
    seen, steps = ~np.isnan(table), np.arange(-count, count)
    ranks = seen.cumsum().reshape(table.shape)
    picks = ranks[phase, cycle, None] + steps - (steps < 0) * seen[phase, cycle, None]
    held = (picks >= (ranks[:, 0] - seen[:, 0])[phase, None]) & (picks < ranks[phase, -1:])
    distances = np.abs(np.nonzero(seen)[1].take(picks, mode="clip") - cycle[:, None])
    usual = midmean(table[seen].take(picks, mode="clip"), held / (distances + 2.0))
    return np.where(np.isnan(usual), np.nanmedian(values), usual)


def running_median(values: Series, width: int) -> Series:
    return straight(pd.Series(values).rolling(width, 1, center=True).median().to_numpy()[None])[0]


def faded(departures: Series) -> Series:
    """The departures, with each gap filled from its two ends by their autocorrelation."""
    length, seen, known = len(departures), ~np.isnan(departures), np.nan_to_num(departures)
    size, limit = scipy.fft.next_fast_len(2 * length, True), 3 * np.abs(known[seen]).mean() + 1e-100
    products, pairs = np.fft.irfft(np.abs(np.fft.rfft([(known / limit).clip(-1, 1), seen], size)) ** 2, size)[
        :, :length
    ]
    covariances = products / np.maximum(pairs, 1)
    correlations = np.r_[np.minimum.accumulate((covariances / (covariances[0] + 1e-300)).clip(0, 0.9999)), 0]
    before, after = np.minimum(Reach.of(~seen), length).astype(int)
    left, right, across = (correlations.take(steps, mode="clip") for steps in (before, after, before + after))
    first, last = (known.take(np.arange(length) + steps, mode="clip") for steps in (-before, after))
    return np.where(
        seen, departures, ((left - across * right) * first + (right - across * left) * last) / (1 - across**2)
    )
