"""A series as the layered engine takes it: a row for every time, with a placeholder in each gap.

The *signal* is the series without its regression and its noise. A *fill* is the signal less the values or placeholders.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxar._engines.common.algebra import Flag, times
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Mask, Series, carry_forward, filtered, lagged, prior_variance
from jaxar._engines.packed.gaps import Ends
from jaxar._models.ar import AR, every_lag, longest

# A value this many time constants away counts as forgotten.
_TIME_CONSTANTS = 10
# An innovation's information on its log squared scale is 1/2 if it is Gaussian, and this at nu = 1.3.
_LEAST_INFORMATION = 0.15


class LayeredLayout(NamedTuple):
    """The padded length, and a promise that no value is missing, which without noise spares the passes over them."""

    rows: int
    gapless: bool = False
    lanes: int = 1

    @classmethod
    def of(cls, missing: Bool[np.ndarray, "series time"], ends: bool = False) -> "LayeredLayout":
        """The layout for these gaps. With `ends`, leading and trailing gaps count too."""
        before = np.cumsum(~missing, axis=1, dtype=np.int32)
        return cls(missing.shape[1], not (missing & (ends | (before > 0) & (before < before[:, -1:]))).any())

    def extended(self, count: int, lags: tuple[int, ...]) -> "LayeredLayout":
        return LayeredLayout(self.rows + count, self.gapless and not count)


class RowKinds(NamedTuple):
    """Which rows of a pass follow the recursion, and which have an unknown value."""

    scored: Mask
    missing: Mask


class Track(eqx.Module):
    filled: Series
    """The values, and in each gap the one before it."""
    exog: Float[Array, "time terms"] | None
    """The covariates of those values."""
    observed: Mask
    missing: Mask
    recursive: Mask
    """The rows that have an innovation, which are all but the presample and the padding."""
    complete: Mask
    """The recursive rows whose value and lags are all observed."""
    informed: Mask
    """The recursive rows up to the last observed value."""
    prior: Series
    """The precision of the prior of a value that is missing in the presample, and else 0."""
    fits: Flag
    gapless: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        seen: Observations,
        lags: tuple[int, ...],
        layout: LayeredLayout,
        presample: ArrayLike | None = None,
        ends: Ends | None = None,
    ) -> "Track":
        """The rows from the first value to the last, or with `ends` from time 0 to its stop."""
        time, observed, (filled, source) = (
            jnp.arange(len(seen.values)),
            ~jnp.isnan(seen.values),
            carry_forward(seen.values),
        )
        variance = prior_variance(filled) * jnp.maximum(time - source, 1)
        start, stop = source[0], source[-1] + 1
        if ends is not None:
            filled, variance = (
                jnp.where(time < start, ends.mean, filled),
                jnp.where(time < start, ends.variance, variance),
            )
            start, stop = 0, ends.stop
        inside = (time >= start) & (time < stop)
        recursive = inside & (time >= start + (max(lags, default=0) if presample is None else presample))
        missing = inside & ~observed
        return cls(
            filled=filled,
            exog=None if seen.exog is None else seen.columns()[source],
            observed=observed,
            missing=missing,
            recursive=recursive,
            complete=recursive & (sum(lagged(missing.astype(jnp.int8), lags)) == 0),
            informed=recursive & (time <= source[-1]),
            prior=jnp.where(missing & ~recursive, 1 / variance, 0),
            fits=~(missing.any() & layout.gapless),
            gapless=layout.gapless,
        )

    @property
    def scored(self) -> Mask:
        """The observed values that the likelihood counts."""
        return self.recursive & self.observed

    @property
    def times(self) -> Array:
        return jnp.arange(len(self.filled), dtype=jnp.int32)

    def is_certain(self, model: AR) -> bool:
        """Whether every innovation is known."""
        return self.gapless and model.noise is None

    def certain(self, model: AR) -> Mask:
        """The rows whose innovations are known."""
        return self.complete & (model.noise is None)

    def kinds(self, model: AR) -> RowKinds:
        return RowKinds(self.recursive, self.missing if model.noise is None else self.missing | self.observed)

    def remainder(self, model: AR) -> Series:
        """The signal at a fill of 0."""
        return self.filled if model.beta is None or self.exog is None else self.filled - times(self.exog, model.beta)

    def innovations(self, model: AR, fill: Series | None = None) -> Series:
        """The innovations at this fill, or at none, and 0 in the rows that have none."""
        found = filtered(model.phi, lagged(self.remainder(model), model.lags)) - model.intercept
        # The two are filtered apart, so that a large level does not round a small fill.
        return jnp.where(
            self.recursive, found if fill is None else found + filtered(model.phi, lagged(fill, model.lags)), 0
        )


def memory(model: AR) -> Any:
    """How many observed values it takes for the earlier ones to be forgotten. It errs on the long side.

    A hidden autoregression that is seen with a ratio q of signal to noise forgets at the rate at which the roots of
    phi(z)·phi(1/z) + q stand off from the unit circle.
    """
    xp: Any = np if isinstance(model.phi, np.ndarray) else jnp
    rates, calm = [xp.ones(())], 1
    if (volatility := model.volatility) is not None:
        rates.append(xp.sqrt(xp.square(1 - xp.abs(volatility.persistence)) + _LEAST_INFORMATION * volatility.sigma2))
        calm = xp.exp(-2 * xp.sqrt(volatility.variance()))
    if model.noise is not None:
        sizes, ratio = xp.abs(every_lag(model)), calm * model.innovations.bulk_variance() / model.noise.sigma2
        steepest = xp.maximum((sizes * np.arange(1, len(sizes) + 1)).sum(), 1)
        rates.append(xp.sqrt(xp.square(xp.maximum(1 - sizes.sum(), 0)) + ratio) / steepest)
    return _TIME_CONSTANTS * (longest(model) + 1 / xp.log1p(xp.stack(rates).min().clip(1e-7)))
