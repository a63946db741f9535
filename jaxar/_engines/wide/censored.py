"""Gibbs moves on censored values, given the latents.

Each draws exactly along one direction, from a normal law that the limits truncate. Directions that share no window are
drawn together. Single values alone would need some n² sweeps to move a run of n, so tents of every width follow.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.series import Series
from jaxar._engines.wide.windows import Recursion, Windows
from jaxar._models import truncated
from jaxar._models.family import Family
from jaxar._models.mapping import stored
from jaxar._models.noise import Noise
from jaxar._models.slopes import Loop, reversible, root

# The half-widths of the tents.
_REACHES = 2 ** np.arange(1, 10)


def period_of(lags: tuple[int, ...], width: int = 1) -> int:
    """The least period such that runs of this width, a whole number of periods apart, share no window."""
    apart = np.unique(np.abs(np.subtract.outer((0, *lags), (0, *lags))))

    def clear(period: int) -> bool:
        return bool((np.abs(apart - period * np.maximum(np.round(apart / period), 1)) >= width).all())

    return next(filter(clear, itertools.count(width + 1)))


class _Law(NamedTuple):
    """The normal law of the fill, and its limits."""

    recursion: Recursion
    mean: Series
    precision: Series
    low: Series
    high: Series

    def slope(self, fill: Series) -> Series:
        return -self.recursion.transposed(self.precision * (self.recursion.innovations(fill) - self.mean))


def _values(noise: Noise, law: _Law, windows: Windows, fill: Series) -> Series:
    period, time = period_of(law.recursion.lags), jnp.arange(len(fill), dtype=jnp.int32)
    variance = windows.censored / jnp.where(windows.censored, law.recursion.diagonal(law.precision), 1)
    uniform, scale = noise.at(time).uniform(), root(variance)

    def colour(number: Array, fill: Series) -> Series:
        # Drawing at every time costs less than picking some out.
        new = truncated.draw(uniform, fill + variance * law.slope(fill), scale, law.low, law.high)
        return jnp.where(windows.censored & (time % period == number), new, fill)

    return lax.fori_loop(0, period, colour, fill)


@reversible
def _tents(loop: Loop, noise: Noise, law: _Law, windows: Windows, fill: Series) -> Series:
    assert windows.depth is not None
    depth, time = windows.depth.astype(jnp.float32), jnp.arange(len(fill), dtype=jnp.float32)
    periods = np.array([period_of(law.recursion.lags, 2 * reach - 1) for reach in _REACHES.tolist()], np.float32)
    count = len(fill) // int(periods[0]) + 2

    def level(number: Array, fill: Series) -> Series:
        for_phase, for_steps = noise.fold(number).split(2)
        period, reach = jnp.asarray(periods)[number], jnp.asarray(_REACHES, jnp.float32)[number]
        # Floats hold these counts exactly, and divide much faster than integers.
        shifted = time + jnp.floor(for_phase.uniform() * period)
        tent = jnp.floor((shifted + 0.5) / period)
        height = stored(jnp.clip(reach - jnp.abs(shifted - tent * period + 1 - reach), 0, depth).astype(fill.dtype))
        bend = law.recursion.transposed(law.precision * law.recursion.apply(height))
        slack = jnp.where(height > 0, jnp.stack([fill - law.low, law.high - fill]), jnp.inf) / jnp.maximum(height, 1)
        tent, how = tent.astype(jnp.int32), {"indices_are_sorted": True, "mode": "promise_in_bounds"}
        pull, precision = jax.ops.segment_sum((height * jnp.stack([law.slope(fill), bend])).T, tent, count, **how).T
        down, up = jax.ops.segment_min(slack.T, tent, count, **how).T
        uniform = for_steps.at(jnp.arange(count)).uniform()
        sound = jnp.where(precision > 0, precision, 1)
        drawn = truncated.draw(uniform, pull / sound, lax.rsqrt(sound), -down, up)
        step = stored(jnp.where(precision > 0, drawn, 0))
        return jnp.clip(fill + height * step.at[tent].get(**how), law.low, law.high)

    # A tent that is wider than the model's memory moves nothing that narrower ones do not.
    deepest = jnp.max(windows.depth, where=windows.censored, initial=0)
    levels = (jnp.minimum(deepest, 1 / jnp.abs(1 - law.recursion.phi.sum())) >= _REACHES).sum()
    start = jnp.array(0), fill
    return loop(lambda carry: carry[0] < levels, lambda carry: (carry[0] + 1, level(*carry)), start, len(_REACHES))[1]


def move(noise: Noise, recursion: Recursion, windows: Windows, mean: Series, precision: Series, fill: Series) -> Series:
    """The fill after one sweep. The trailing gap is integrated out, so a draw of the missing values must follow."""
    if windows.limits is None:
        return fill
    law = _Law(recursion, mean, precision * windows.informed, *windows.fill_limits)
    for_values, for_tents = noise.split(2)
    return _tents(for_tents, law, windows, _values(for_values, law, windows, fill))


def followed(family: Family, windows: Windows, fill: Series) -> tuple[Series, Series]:
    """The fill, whose censored values move with the limits and the family under differentiation, and the log volumes.

    One between two limits keeps its place, and one that is open on a side keeps about its quantile beyond the limit.
    """
    if windows.limits is None:
        return fill, jnp.zeros_like(fill)
    closed, open_ = windows.censored & jnp.isfinite(windows.limits).all(1), jnp.isinf(windows.limits).any(1)
    width = jnp.diff(jnp.where(closed[:, None], windows.limits, jnp.arange(2)))[:, 0]
    widening = width / lax.stop_gradient(width)
    excess, slope = jax.jvp(family.follow_excess, (open_ * fill,), (jnp.ones_like(fill),))
    return jnp.where(open_, excess, widening * fill), jnp.log(widening) + open_ * jnp.log(slope)


def scattered(noise: Noise, windows: Windows) -> Series:
    """A rough fill to start from, for a series in standard units. The stand-ins themselves would be ties."""
    low, high = windows.fill_limits
    uniform = noise.at(jnp.arange(len(low))).uniform()
    scale = jnp.where(jnp.isinf(high - low), 1.5, high - low)
    return jnp.where(windows.censored, truncated.draw(uniform, jnp.zeros_like(low), scale, low, high), 0)
