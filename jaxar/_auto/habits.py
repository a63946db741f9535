"""What a series usually does about each time, and how long a departure from that lasts."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use.
from jaxtyping import Float

from jaxar._auto.classes import Mask, Reach
from jaxar._auto.equations import stretches
from jaxar._auto.periods import Series
from jaxar._auto.smoother import straight


def midmean(values: Float[np.ndarray, "time others"], weights: Float[np.ndarray, "time others"]) -> Series:
    """The weighted mean of the middle half of each row, or NaN if it has no weight."""
    order = np.argsort(values, 1) + values.shape[1] * np.arange(len(values))[:, None]
    # A product with a triangle of ones is far quicker than a running sum along short rows.
    totals = weights.take(order) @ np.tri(values.shape[1]).T
    shares = np.diff((totals / (totals[:, -1:] + 1e-300)).clip(0.25, 0.75), axis=1, prepend=0.25)
    return np.where(totals[:, -1] > 0, 2 * np.vecdot(shares, values.take(order)), np.nan)


def at_same_phase(values: Series, period: int, count: int) -> Series:
    """At each time, an average of the `count` nearest values on either side that are whole periods away."""
    numbers, phases = np.divmod(np.arange(len(values)), period)
    table = np.pad(values, (0, -len(values) % period), constant_values=np.nan).reshape(-1, period).T
    seen, steps = ~np.isnan(table), np.arange(-count, count)
    ranks = seen.cumsum().reshape(table.shape)
    cycles, known, usual = np.nonzero(seen)[1] * 1.0, table[seen], np.empty(len(values))
    for times in stretches(len(values)):
        phase, cycle = phases[times], numbers[times]
        picks = ranks[phase, cycle, None] + steps - (steps < 0) * seen[phase, cycle, None]
        held = (picks >= (ranks[:, 0] - seen[:, 0])[phase, None]) & (picks < ranks[phase, -1:])
        distances = np.abs(cycles.take(picks, mode="clip") - cycle[:, None])
        usual[times] = midmean(known.take(picks, mode="clip"), held / (distances + 2))
    return np.where(np.isnan(usual), np.nanmedian(values), usual)


def running_median(values: Series, width: int) -> Series:
    return straight(pd.Series(values).rolling(width, 1, center=True).median().to_numpy()[None])[0]


def fader_of(seen: Mask) -> Callable[[Series], Series]:
    """A function that fills the gaps of departures with this pattern from their two ends, by their autocorrelation."""
    length, size, gaps = len(seen), scipy.fft.next_fast_len(2 * len(seen), True), np.flatnonzero(~seen)
    before, after = np.minimum(np.array(Reach.of(~seen))[:, gaps], length).astype(int)

    def products(series: np.ndarray) -> Series:
        spectrum = np.fft.rfft(series, size)
        return np.fft.irfft(np.square(spectrum.real) + np.square(spectrum.imag), size)[:length]

    steps, ends = np.stack([before, after, before + after]), np.stack([gaps - before, gaps + after])
    pairs = np.maximum(products(seen), 1)

    def faded(departures: Series) -> Series:
        known = np.where(seen, departures, 0)
        covariances = products((known / (3 * np.abs(known[seen]).mean() + 1e-100)).clip(-1, 1)) / pairs
        correlations = np.append(np.minimum.accumulate((covariances / (covariances[0] + 1e-300)).clip(0, 0.9999)), 0)
        (left, right, across), (first, last) = correlations.take(steps, mode="clip"), known.take(ends, mode="clip")
        known[gaps] = ((left - across * right) * first + (right - across * left) * last) / (1 - across**2)
        return known

    return faded
