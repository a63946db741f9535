"""The means and quantiles of mixtures of normals: in NumPy, which compiles nothing, and by halving on an accelerator.

With SciPy's `elementwise.find_root` in the place of `_roots`, a quantile takes 2.6 times as long (docs/internals.md).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from jaxar._models import truncated

PerDraw = Float[np.ndarray, "draws values"]
PerValue = Float[np.ndarray, " values"]
Draws = Float[Array, "draws values"]
Ends = Float[Array, "2 values"]

# A last secant step follows a miss of this many standard deviations, and leaves far less.
_CLOSE = 1e-4
_SECANTS, _MOST_STEPS = 6, 60
_HALVINGS = 52
# A truncated normal law has nothing this many scales from its mode.
_WIDEST = 9


@dataclass(frozen=True)
class Mixture:
    """Each value's law mixes one normal law for each draw, in equal shares. `bounds` truncate each of those."""

    means: PerDraw
    scales: PerDraw
    bounds: Float[np.ndarray, "2 values"] | None = None

    @cached_property
    def _upwards(self) -> tuple[PerDraw, ...]:
        """Return a sign, the standardised bounds, the log area beyond the nearer, and that area's share within both."""
        assert self.bounds is not None
        low, high = ((bound - self.means) / self.scales for bound in self.bounds)
        sign = np.where(high < -low, -1, 1)
        near, far = np.where(sign < 0, [-high, -low], [low, high])
        beyond = scipy.special.log_ndtr(-near)
        return sign, near, far, beyond, np.maximum(-np.expm1(scipy.special.log_ndtr(-far) - beyond), 1e-300)

    def _within(self, values: np.ndarray) -> np.ndarray:
        return values if self.bounds is None else values.clip(*self.bounds)

    def mean(self) -> PerValue:
        if self.bounds is None:
            return self.means.mean(0)
        sign, near, far, beyond, share = self._upwards
        shift = (np.exp(-np.square(near) / 2 - beyond) - np.exp(-np.square(far) / 2 - beyond)) / share
        return self._within(self._within(self.means + sign * self.scales * shift / np.sqrt(2 * np.pi)).mean(0))

    def _cdf(self, values: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        standard = (values - self.means[:, columns]) / np.maximum(self.scales[:, columns], 1e-300)
        if self.bounds is None:
            return scipy.special.ndtr(standard).mean(0)
        sign, _, _, beyond, share = (part[:, columns] for part in self._upwards)
        passed = (-np.expm1(scipy.special.log_ndtr(-sign * standard) - beyond) / share).clip(0, 1)
        return np.where(sign < 0, 1 - passed, passed).mean(0)

    def _each(self, level: float) -> PerDraw:
        if self.bounds is None:
            return self.means + scipy.special.ndtri(level) * self.scales
        sign, _, _, beyond, share = self._upwards
        standard = -scipy.special.ndtri_exp(beyond + np.log1p(-share * np.where(sign < 0, 1 - level, level)))
        return self._within(self.means + sign * self.scales * standard)

    def quantile(self, level: float) -> PerValue:
        """Find each quantile on an asinh scale, where even for heavy tails the cdf's normal score is nearly linear."""
        if len(components := self._each(level)) == 1:
            return components[0]
        sharpness, score = 1 / np.maximum(self.scales, 1e-300), scipy.special.ndtri(level)
        unit = 1 / sharpness.mean(0)
        centre = self._within((self.means * sharpness).mean(0) * unit)

        def miss(at: np.ndarray, columns: np.ndarray) -> np.ndarray:
            values = centre[columns] + unit[columns] * np.sinh(at)
            return scipy.special.ndtri(self._cdf(values, slice(None) if columns.all() else columns)) - score

        low, high = (np.arcsinh((end - centre) / unit) for end in (components.min(0), components.max(0)))
        return self._within(centre + unit * np.sinh(_roots(miss, low, high, score)))


def by_halving(
    means: Draws, scales: Draws, level: Float[Array, ""], bounds: Ends | None = None
) -> Float[Array, " values"]:
    """Return `Mixture.quantile`, as a pure function that takes the same steps for every value."""
    if bounds is None:
        whole, lows, highs = 0, *[means + ndtri(level) * scales] * 2
    else:
        whole, modes = truncated.log_mass(means, scales, *bounds), jnp.clip(means, *bounds)
        lows, highs = ((modes + reach * scales).clip(*bounds) for reach in (-_WIDEST, _WIDEST))

    def cdf(values: Array) -> Draws:
        if bounds is None:
            return ndtr((values - means) / jnp.maximum(scales, 1e-300))
        return jnp.exp(truncated.log_mass(means, scales, bounds[0], values) - whole)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        short = cdf(middle := (bracket[0] + bracket[1]) / 2).mean(0) < level
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    return jax.lax.fori_loop(0, _HALVINGS, halve, (lows.min(0), highs.max(0)))[1]


def mean_and_quantiles(
    means: Draws, scales: Draws, levels: Float[Array, " levels"], bounds: Ends | None = None
) -> Float[Array, "1+levels values"]:
    """Return a `Mixture`'s mean and then its quantiles, as a pure function."""
    centres = means
    if bounds is not None:
        centres = jax.lax.map(lambda law: truncated.moments(*law, *bounds)[0], (means, scales), batch_size=16)
    return jnp.vstack([centres.mean(0), jax.lax.map(lambda level: by_halving(means, scales, level, bounds), levels)])


def _roots(
    miss: Callable[[np.ndarray, np.ndarray], np.ndarray], low: PerValue, high: PerValue, guess: float
) -> PerValue:
    """Find the roots of rising functions with slopes near 1, by secants within the brackets or else by halving."""
    at, live = np.clip(guess, low, high), high > low
    errors, before, earlier = np.zeros_like(at), at, None
    for number in range(_MOST_STEPS):
        if not live.any():
            break
        errors[live] = miss(at[live], live)
        low, high = np.where(errors < 0, [at, high], [low, at])
        with np.errstate(all="ignore"):
            secant = at - errors * (1 if earlier is None else (at - before) / (errors - earlier))
        close = np.abs(errors) < _CLOSE
        trusted = (low <= secant) & (secant <= high) & (close | (secant != at) & (number < _SECANTS or number % 2 == 1))
        step = np.where(trusted, secant, np.where(close, at, (low + high) / 2))
        before, earlier, at = at, errors.copy(), np.where(live, step, at)
        live &= ~close & (high - low > 1e-9)
    return at
