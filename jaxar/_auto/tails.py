"""What keeps the tails of a fill's law near the data, so that it has a mean and its draws can be added up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxar._auto.periods import Series

SCORES = np.linspace(-4, 4, 49)
"""The normal scores at which a law's quantiles are kept."""
WEIGHTS = special.softmax(-np.square(SCORES) / 2)
"""The weights that turn a function at `SCORES` into its mean."""

# Past the range that a series keeps to, an error counts for this share. Nothing lies this many ranges outside.
_GIVE, _RANGES = 0.2, 3


class Fence(NamedTuple):
    bounds: tuple[float, float]
    usual: tuple[float, float]
    """The range that the values keep to. It is open on a side where they still set records."""
    extremes: tuple[float, float]

    @classmethod
    def of(cls, values: Series, filled: Series, bounds: tuple[float, float]) -> "Fence":
        known, usual = values[~np.isnan(values)], []
        for sign in (-1, 1):
            thirds = [np.quantile(part, 0.995) for part in np.array_split(sign * known, 3) if len(known) >= 150]
            steady = thirds and np.ptp(thirds) < 0.15 * (max(thirds) - np.quantile(sign * known, 0.005))
            usual.append(sign * (max(thirds) if steady else np.inf))
        return cls(bounds, (usual[0], usual[1]), (known.min(initial=filled.min()), known.max(initial=filled.max())))

    def bounded(self, values: np.ndarray) -> np.ndarray:
        """The values, unchanged up to a range outside the extremes, and drawn in smoothly beyond that."""
        (low, high), size = self.extremes, self.extremes[1] - self.extremes[0]
        if size > 0:
            near, room = values.clip(low - size, high + size), (_RANGES - 1) * size
            values = near + room * np.tanh((values - near) / room)
        return values.clip(*self.bounds)

    def held(self, fill: Float[np.ndarray, " cells"], errors: Float[np.ndarray, "rows cells"]) -> np.ndarray:
        """The fill plus these errors, which give way beyond the usual range."""
        within = errors.clip(np.minimum(self.usual[0] - fill, 0), np.maximum(self.usual[1] - fill, 0))
        sizes = np.maximum(np.abs(within) + _GIVE * np.abs(errors - within), np.abs(errors) / 2)
        return self.bounded(fill + np.sign(errors) * sizes)
