"""The standard normal law between two bounds, however far out in a tail they lie."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erfc, log_ndtr, ndtri
from jaxtyping import Array, Float

from jaxar._models.slopes import with_slope_of

Values = Float[Array, "..."]

# From here on the hazard is a straight line to within 4e-5, and single precision is about to lose the tail's area.
_FAR = 8.0
# `moments` leaves out the values that are less likely than one this many scales from an untruncated mean.
_WIDEST, _NODES = 6.5, 24


def _upwards(low: Values, high: Values) -> tuple[Values, Values, Values]:
    """A sign, and the bounds times it, such that most of the interval is above zero, where areas are precise."""
    flipped = high < -low
    return jnp.where(flipped, -1, 1), jnp.where(flipped, -high, low), jnp.where(flipped, -low, high)


def standardised(distance: Values, scale: Values) -> Values:
    """A distance over a scale. Arithmetic on an infinite distance would leak into gradients."""
    return jnp.where(jnp.isinf(distance), distance, jnp.where(jnp.isinf(distance), 0, distance) / scale)


def _at_its_quantile(value: Values, uniform: Values, *law: Values) -> Values:
    """A draw to first order in its mean, scale and bounds, if it keeps its quantile."""
    value, (mean, scale, low, high) = lax.stop_gradient((value, law))
    z, a, b = ((end - mean) / scale for end in (value, low, high))
    below = jnp.where(b < -a, 1 - uniform, uniform)
    # How much of a move of each bound the value follows.
    with_low, with_high = (share * jnp.exp((z - end) * (z + end) / 2) for share, end in ((1 - below, a), (below, b)))
    with_scale = z - jnp.where(jnp.isinf(a), 0, with_low * a) - jnp.where(jnp.isinf(b), 0, with_high * b)
    slopes = zip((1 - with_low - with_high, with_scale, with_low, with_high), law, strict=True)
    return sum(
        jnp.nan_to_num(slope, posinf=0, neginf=0) * jnp.where(jnp.isfinite(part), part, 0) for slope, part in slopes
    )  # pyright: ignore[reportReturnType]


@jax.jit
def draw(uniform: Values, mean: Values, scale: Values, low: Values, high: Values) -> Values:
    """A normal value within its bounds, by the inverse distribution function. Like all variates it is single precision.

    It is found as a distance from the nearer bound, so that it does not drown in the distance to the mean.
    """
    law = mean, scale, low, high
    mean, scale, low, high = lax.stop_gradient(law)
    sign, near, _ = _upwards((low - mean) / scale, (high - mean) / scale)
    a, width = near.astype(jnp.float32), ((high - low) / scale).astype(jnp.float32)
    beyond_a, beyond_b = (erfc(end * math.sqrt(0.5)) / 2 for end in (a, jnp.where(jnp.isinf(width), width, a + width)))
    body = -ndtri(jnp.clip(beyond_b + (1 - uniform) * (beyond_a - beyond_b), 1e-30, 1 - 2.0**-24))

    inverse = 1 / jnp.maximum(a, _FAR)
    hazard, bend = 1 / inverse + inverse - 2 * inverse**3, 1 - inverse**2
    # The hazard, summed from the bound to the value, is exponential.
    summed = -jnp.log1p(uniform * jnp.expm1(-width * (hazard + bend * width / 2))) / hazard
    excess = 2 * summed / (1 + jnp.sqrt(1 + 2 * summed * bend / hazard))
    value = jnp.where(a < _FAR, mean + sign * scale * body, jnp.where(sign > 0, low, high) + sign * scale * excess)
    value = jnp.clip(value, low, high)
    return with_slope_of(_at_its_quantile, value, value, uniform, *law)


def moments(mean: Values, scale: Values, low: Values, high: Values) -> tuple[Values, Values]:
    """The mean and the variance within the bounds, by quadrature about the mode, which holds far out in a tail."""
    mode = jnp.clip(mean, low, high)
    tilt, (nodes, masses) = (mode - mean) / scale, np.polynomial.legendre.leggauss(_NODES)
    reach = lax.stop_gradient(_WIDEST**2 / (jnp.hypot(tilt, _WIDEST) + jnp.abs(tilt)))
    down, up = (jnp.minimum(standardised(slack, scale), reach) for slack in (mode - low, high - mode))
    offsets = (down + up)[..., None] * jnp.asarray((nodes + 1) / 2, mode.dtype) - down[..., None]
    shares = jax.nn.softmax(jnp.asarray(np.log(masses), mode.dtype) - offsets * (tilt[..., None] + offsets / 2))
    shift = (shares * offsets).sum(-1)
    return mode + scale * shift, jnp.square(scale) * (shares * jnp.square(offsets - shift[..., None])).sum(-1)


def _tangent_to_log_mass(log_mass: Values, mean: Values, scale: Values, low: Values, high: Values) -> Values:
    """The log of the mass to first order in the mean, the scale and the bounds, less a constant."""
    ends = jnp.stack(jnp.broadcast_arrays(standardised(low - mean, scale), standardised(high - mean, scale)))
    densities = jnp.exp(-jnp.square(ends) / 2 - log_mass) / math.sqrt(2 * math.pi)
    moves = jnp.nan_to_num(lax.stop_gradient(densities), posinf=0) * jnp.where(jnp.isinf(ends), 0, ends)
    return moves[1] - moves[0]


@jax.jit
def log_mass(mean: Values, scale: Values, low: Values, high: Values) -> Values:
    """The log of the chance that a normal value lies within the bounds."""
    law = mean, scale, low, high
    mean, scale, low, high = lax.stop_gradient(law)
    (_, a, b), width = _upwards((low - mean) / scale, (high - mean) / scale), (high - low) / scale
    beyond_a, beyond_b = log_ndtr(-a), log_ndtr(-b)
    # The difference of two areas is lost to rounding where the density hardly changes.
    narrow = width * jnp.maximum(b, 1) < jnp.finfo(a.dtype).eps ** 0.25
    flat = jnp.log(width) - (jnp.square((a + b) / 2) + math.log(2 * math.pi)) / 2
    apart = jnp.minimum(beyond_b - beyond_a, -width * jnp.maximum(a + b, 0) / 2)
    found = jnp.where(narrow, flat, beyond_a + jnp.where(jnp.isinf(b), 0, jnp.log(-jnp.expm1(apart))))
    return with_slope_of(_tangent_to_log_mass, found, found, *law)
