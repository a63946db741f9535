"""Zeros and repeats that stand for no trade or no reading, and so say nothing of a volatility.

A density is highest at a perfect calm, so under a volatility enough of them would be fitted in place of the rest.
"""

import numpy as np
from jaxtyping import Bool, Float

Series = Float[np.ndarray, " time"]

# Scattered ties under this share move no estimate by much more than its standard error.
_HARMFUL_SHARE = 0.08
_SHORTEST_RUN = 4


def _stale_zeros(values: Series) -> Bool[np.ndarray, " time"]:
    zeros, sizes = values == 0, np.abs(values[np.abs(values) > 0])
    if not (count := int(zeros.sum())) or len(sizes) < count:
        return np.zeros_like(zeros)
    share, (least, usual) = count / (count + len(sizes)), np.sort(sizes)[[count // 16, count - 1]]
    # Zeros that come of rounding leave an empty band between themselves and the smallest other values.
    if share >= _HARMFUL_SHARE and 4 * least < usual:
        return zeros
    runs = np.cumsum(~zeros)
    return zeros & (np.bincount(runs, zeros)[runs] >= max(2 * np.log(len(values)) / -np.log(share), _SHORTEST_RUN))


def without_stale(values: Series) -> Series:
    """The series with gaps for its zeros and repeats if rounding cannot explain so many, or such long runs of them."""
    with np.errstate(invalid="ignore"):
        values = np.where(_stale_zeros(values), np.nan, values)
        return np.where(_stale_zeros(np.diff(values, prepend=np.nan)), np.nan, values)
