"""The gaps of a model with covariates, skipped lags or bounds.

With long lags nearly every window touches a gap and all gaps share one group, so nothing is packed: every array here
runs over time. The innovations are an affine function of the fill, and applying it or its transpose costs one pass
for each lag, however long.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Integer

from jaxar._engines.common.layout import WideLayout, near_order
from jaxar._engines.common.observations import Limits, Observations, is_censored
from jaxar._engines.common.series import Mask, Series, carry_forward, filtered, lagged, prior_variance
from jaxar._engines.packed.gaps import Ends, Gaps, find_gaps
from jaxar._models.ar import AR, longest


def leading(values: Float[Array, " time"], lags: tuple[int, ...]) -> list[Float[Array, " time"]]:
    """The values at each of these lags ahead, with zeros after the end."""
    padded = jnp.pad(values, (0, max(lags, default=0)))
    return [padded[lag : lag + len(values)] for lag in lags]


class Recursion(eqx.Module):
    """The innovations `base + gain·(fill - carry·Σ phi[k]·fill[t - lags[k]])`.

    Where `carry` is false, a missing value has only its prior, and its innovation is standard normal.
    """

    phi: Float[Array, " order"]
    base: Series
    gain: Series
    carry: Mask
    lags: tuple[int, ...] = eqx.field(static=True)

    def apply(self, fill: Series) -> Series:
        return self.gain * jnp.where(self.carry, filtered(self.phi, lagged(fill, self.lags)), fill)

    def transposed(self, values: Series) -> Series:
        scaled = self.gain * values
        return filtered(self.phi, [scaled, *leading(self.carry * scaled, self.lags)])

    def innovations(self, fill: Series) -> Series:
        return self.base + self.apply(fill)

    def diagonal(self, precision: Series) -> Series:
        """The precision of each value, given all the others."""
        weights = precision * jnp.square(self.gain)
        return filtered(-jnp.square(self.phi), [weights, *leading(self.carry * weights, self.lags)])


class Windows(eqx.Module):
    """A series and its covariates, with the hidden values marked. `fits` is false if the layout is too small."""

    near: Gaps
    """The series' gaps under its short lags alone."""
    exog: Float[Array, "time terms"] | None
    missing: Mask
    recursive: Mask
    """The windows whose innovations count, whether their newest value is observed or missing."""
    complete: Mask
    """The windows without a missing value. They may hold censored ones."""
    prior: Series
    row: Integer[Array, " time"]
    """The place of each missing value among the rows of `near`."""
    places: Integer[Array, "blocks band"]
    """The times of the hidden values, and then the length of the series."""
    fits: Bool[Array, ""]
    opened: bool = eqx.field(static=True)
    """Whether the first values follow the lags that they have, instead of being conditioned on."""
    gapless: bool = eqx.field(static=True)
    limits: Limits | None
    depth: Integer[Array, " time"] | None
    """How far each value of a censored series is from one that holds the series in place."""

    @property
    def censored(self) -> Mask:
        return jnp.zeros_like(self.missing) if self.limits is None else is_censored(self.limits)

    @property
    def hidden(self) -> Mask:
        """The values that a chain draws. To the Gaussian algebra a censored one is observed, at its last draw."""
        return self.missing if self.limits is None else self.missing | self.censored

    @property
    def fill_limits(self) -> tuple[Series, Series]:
        """The least and the greatest fill at each time."""
        low, high = (0, 0) if self.limits is None else self.limits.T
        return jnp.where(self.missing, -jnp.inf, low), jnp.where(self.missing, jnp.inf, high)

    @property
    def informed(self) -> Mask:
        """The times up to the last value that is not missing."""
        return lax.cummax(self.scored.astype(jnp.int32), reverse=True) > 0

    def needs_draws(self, model: AR) -> bool:
        """Whether the hidden values' law is other than Gaussian."""
        return model.innovations.has_latents or self.limits is not None

    @property
    def filled(self) -> Series:
        return self.near.filled

    @property
    def scored(self) -> Mask:
        return self.near.scored

    def at_places(self, values: Float[Array, "*draws time"]) -> Float[Array, "*draws blocks band"]:
        return values.at[..., self.places].get(mode="fill", fill_value=0)

    def remainder(self, model: AR) -> Series:
        """What the regression leaves of the filled series."""
        if model.beta is None or self.exog is None:
            return self.filled
        return self.filled - jnp.matmul(self.exog, model.beta, precision="highest")

    def innovations(self, model: AR) -> Series:
        """The innovations of the complete windows, and 0 elsewhere."""
        return jnp.where(self.complete, self.recursion(model).base, 0)

    def recursion(self, model: AR) -> Recursion:
        series = self.remainder(model)
        if self.opened:
            base, gain = self._opening(model, series)
        else:
            base, gain = filtered(model.phi, lagged(series, model.lags)) - model.intercept, 1
        gain = jnp.where(self.recursive, gain, self.hidden * jnp.sqrt(self.prior))
        return Recursion(model.phi, jnp.where(self.recursive, base, 0), gain, self.recursive, model.lags)

    def _opening(self, model: AR, series: Series) -> tuple[Series, Series]:
        """The base and gain if lags before the start stand at the mean, and add the variance that they do later."""
        time, family, level = np.arange(len(series)), model.innovations, jnp.mean(series, where=self.scored)
        window, later = lagged(series - level, model.lags), self.recursive & (time >= longest(model))
        parts = jnp.stack([*(model.phi[place] * values for place, values in enumerate(window[1:])), 0 * series])
        omitted = jnp.square(later * lax.cumsum(parts, reverse=True)).sum(1) / jnp.maximum(later.sum(), 1)
        gain = lax.rsqrt(1 + omitted[np.searchsorted(model.lags, time, "right")] / family.bulk_variance())
        centred = filtered(model.phi, window) + level * (1 - model.phi.sum()) - model.intercept - family.mean()
        return family.mean() + gain * centred, gain


@jax.jit(static_argnames=("lags", "layout"))
def find_windows(
    seen: Observations,
    lags: tuple[int, ...],
    layout: WideLayout,
    *,
    presample: ArrayLike | None = None,
    stop: Integer[Array, ""] | None = None,
) -> Windows:
    """Split a series. Each gap holds the covariates of the value before it, so that its own are not needed.

    With `stop` it instead covers every time before that, with the covariates as they are.
    """
    y, exog, span = seen.values, seen.exog, max(lags, default=0)
    (filled, source), time = carry_forward(y), jnp.arange(len(y), dtype=jnp.int32)
    if stop is None:
        near = find_gaps(y, near_order(lags), layout.near, presample=span if presample is None else presample)
        exog = None if exog is None else seen.columns()[source]
    else:
        near = find_gaps(y, near_order(lags), layout.near, presample=0, ends=Ends(filled[0], 1 + 0 * filled[0], stop))
    rows, nowhere = near.rows, jnp.zeros(len(y), bool)
    missing, recursive = near.unpack(rows.missing, nowhere), near.scored | near.unpack(rows.scored, nowhere)
    hidden, prior = missing, near.unpack(rows.prior, jnp.ones_like(y))
    if seen.limits is not None:
        hidden, prior = missing | is_censored(seen.limits), jnp.where(missing, prior, 1 / prior_variance(filled))
    rank, size = jnp.cumsum(hidden, dtype=jnp.int32), layout.lanes * layout.rows
    places = jnp.full(size, len(y), jnp.int32).at[jnp.where(hidden, rank - 1, size)].set(time, mode="drop")
    band = (rank - lagged(rank, (span + 1,))[1]).max()
    return Windows(
        near=near,
        exog=exog,
        missing=missing,
        recursive=recursive,
        complete=recursive & (sum(lagged(missing.astype(jnp.int8), lags)) == 0),
        prior=prior,
        row=near.unpack(jnp.arange(rows.times.size, dtype=jnp.int32).reshape(rows.times.shape), 0 * time),
        places=places.reshape(layout.lanes, layout.rows),
        fits=near.fits & ~(layout.gapless & missing.any()) & (rank[-1] <= size) & (band <= layout.rows),
        opened=stop is not None,
        gapless=layout.gapless,
        limits=seen.limits,
        depth=None if seen.limits is None else _depth(hidden, filled, seen.limits, source[-1]),
    )


def _depth(hidden: Mask, filled: Series, limits: Limits, last: Array) -> Integer[Array, " time"]:
    """How far each value is from one that holds the series: an exact one, or the first in a new rounded interval."""
    time = jnp.arange(len(hidden), dtype=jnp.int32)
    entered = is_censored(limits) & jnp.isfinite(limits).all(1) & (jnp.diff(filled, prepend=filled[:1]) != 0)
    held = (~hidden | entered) & (time <= last)
    before = lax.cummax(jnp.where(held, time, -len(time)))
    after = lax.cummin(jnp.where(held, time, 2 * len(time)), reverse=True)
    first, stop = hidden.argmax(), last + 1
    return jnp.where(hidden & (time < stop), jnp.minimum(jnp.minimum(time - before, after - time), stop - first), 0)
