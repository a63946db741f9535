"""Laws that are close to Gamma(shape, 1) and have quantiles in closed form, for importance sampling from even points.

A small shape takes the generalised exponential law, whose distribution function is
(1 - exp(-x / scale)) to the power of the shape. A larger one takes the cube of a normal, after Wilson and Hilferty.
All is in single precision, as the variates of `Noise` are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from jaxar._models.noise import normal_quantile

Values = Float[Array, "..."]

_LARGE = 3.0
_NO_CHANCE = -30.0
_LAST_LEVEL = 1 - 2.0**-24


class NearGamma(NamedTuple):
    shape: Values
    scale: Values
    """The scale of the exponential, or the standard deviation of the normal whose mean is 1."""
    constant: Values
    """The part of the log density ratio that is the same at every level."""

    @classmethod
    def of(cls, shape: Values) -> "NearGamma":
        # This scale gives the exponential law nearly the gamma's mean.
        scale, large = (shape + 1.9) / 2.9, jnp.maximum(shape, _LARGE)
        exponential = scale, jnp.log(scale) - gammaln(shape + 1)
        # With Stirling's series for the gamma function, the large terms cancel before they are rounded.
        series = (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large
        cubed = lax.rsqrt(9 * large - 3), 1 / 3 + (large - 0.5) * jnp.log1p(-1 / (3 * large)) - series
        fields = shape, *(jnp.where(shape < _LARGE, *pair) for pair in zip(exponential, cubed, strict=True))
        return cls(*(field.astype(jnp.float32) for field in fields))

    @jax.jit
    def at(self, level: Values) -> tuple[Values, Values]:
        """The quantile at each level, and there the log of the gamma's density over this law's."""
        level = level.clip(1e-9, _LAST_LEVEL)
        pairs = zip(self._exponential(level), self._cubed(level), strict=True)
        value, log_ratio = (jnp.where(self.shape < _LARGE, *pair) for pair in pairs)
        return value, log_ratio + self.constant

    def _exponential(self, level: Values) -> tuple[Values, Values]:
        # The clip keeps reciprocals finite.
        root = jnp.exp(jnp.maximum(jnp.log(level) / self.shape, -60)).clip(max=_LAST_LEVEL)
        value = -self.scale * jnp.log1p(-root)
        return value, (self.shape - 1) * jnp.log(value / root) + value * (1 / self.scale - 1)

    def _cubed(self, level: Values) -> tuple[Values, Values]:
        step = jnp.maximum(self.scale * normal_quantile(level.clip(1 - _LAST_LEVEL)), -_LAST_LEVEL)
        # The terms of log(1 + step) from the fourth on, of which two are the more precise for a short step.
        rest = jnp.log1p(step) - step * (1 - step * (1 / 2 - step / 3))
        rest, mode = jnp.where(jnp.abs(step) < 0.03, step**4 * (step / 5 - 1 / 4), rest), self.shape - 1 / 3
        cube, log_ratio = (1 + step) ** 3, 3 * mode * rest
        # A cube of no account becomes a usual value, which cannot win its weight back by explaining an outlier.
        return mode * jnp.where(log_ratio > _NO_CHANCE, cube, 1), jnp.maximum(log_ratio, _NO_CHANCE)
