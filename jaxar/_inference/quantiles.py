"""Means and quantiles of mixtures of normals. They are cheap beside the draws, and so are left to NumPy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

PerDraw = Float[np.ndarray, "draws values"]
PerValue = Float[np.ndarray, " values"]

_HALVINGS = 14


def _special():  # noqa: ANN202
    from scipy import special  # Slow to import, and a fit does not need it.

    return special


@dataclass(frozen=True)
class Mixture:
    """For each value, equal shares of one normal law for each draw. With `bounds`, each of those is truncated."""

    means: PerDraw
    scales: PerDraw
    bounds: Float[np.ndarray, "2 values"] | None = None

    @cached_property
    def _upwards(self) -> tuple[PerDraw, ...]:
        """As in `truncated`: a sign, the standard bounds, the log area beyond the nearer, and its share within."""
        assert self.bounds is not None
        low, high = ((own - self.means) / self.scales for own in self.bounds)
        sign = np.where(high < -low, -1, 1)
        near, far = np.where(sign < 0, [-high, -low], [low, high])
        beyond = _special().log_ndtr(-near)
        return sign, near, far, beyond, np.maximum(-np.expm1(_special().log_ndtr(-far) - beyond), 1e-300)

    def _within(self, values: np.ndarray) -> np.ndarray:
        return values if self.bounds is None else values.clip(*self.bounds)

    def mean(self) -> PerValue:
        if self.bounds is None:
            return self.means.mean(0)
        sign, near, far, beyond, share = self._upwards
        shift = (np.exp(-np.square(near) / 2 - beyond) - np.exp(-np.square(far) / 2 - beyond)) / share
        return self._within(self._within(self.means + sign * self.scales * shift / np.sqrt(2 * np.pi)).mean(0))

    def _cdf(self, values: PerValue) -> PerValue:
        standard = (values - self.means) / np.maximum(self.scales, 1e-300)
        if self.bounds is None:
            return _special().ndtr(standard).mean(0)
        sign, _, _, beyond, share = self._upwards
        passed = (-np.expm1(_special().log_ndtr(-sign * standard) - beyond) / share).clip(0, 1)
        return np.where(sign < 0, 1 - passed, passed).mean(0)

    def _each(self, level: float) -> PerDraw:
        if self.bounds is None:
            return self.means + _special().ndtri(level) * self.scales
        sign, _, _, beyond, share = self._upwards
        standard = -_special().ndtri_exp(beyond + np.log1p(-share * np.where(sign < 0, 1 - level, level)))
        return self._within(self.means + sign * self.scales * standard)

    def quantile(self, level: float) -> PerValue:
        """Bisection on an asinh scale, which reaches far tails quickly, and then one secant step."""
        if len(own := self._each(level)) == 1:
            return own[0]
        sharpness = 1 / np.maximum(self.scales, 1e-300)
        unit = 1 / sharpness.mean(0)
        centre = self._within((self.means * sharpness).mean(0) * unit)
        low, high = (np.arcsinh((end - centre) / unit) for end in (own.min(0), own.max(0)))
        under, over = -np.ones_like(low), np.ones_like(low)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            miss = self._cdf(centre + unit * np.sinh(middle)) - level
            low, high, under, over = np.where(miss < 0, [middle, high, miss, over], [low, middle, under, miss])
        return self._within(centre + unit * np.sinh(low + (high - low) * under / (under - over)))
