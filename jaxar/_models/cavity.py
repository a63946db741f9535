"""The scores of a t innovation beside a gap, with its value and its own weight both integrated out.

Given the other weights, the data says of the innovation only a normal likelihood, its *cavity*. The law of its own
weight is then known up to a constant, and a sum over a few evenly spaced log weights averages over that law. The
lattice passes through the weight that was drawn, and is cut into windows at places that the cavity alone decides. So
the sum is a conditional expectation: it has no bias however coarse it is, and the constants affect only the noise.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._models.logarithms import log
from jaxar._models.mapping import stored

Values = Float[Array, "..."]

_NODES = 5
# The middle window ends where the log density has fallen by about this much, or less where that would make it coarse.
_FALL = 8.0


def _single(values: Values) -> Values:
    """The values in single precision, which no Monte Carlo average can tell from double, at a fifth of the cost."""
    return values.astype(jnp.float32)


def _log_less_digamma(x: Values) -> Values:
    """log(x) - digamma(x), without the cancellation that a large x brings."""
    near, far = 1 / (x + jnp.arange(8, dtype=x.dtype)), 1 / (x + 8)
    return (near - jnp.log1p(near)).sum() + far * (1 / 2 + far * (1 / 12 - far * far / 120))


@jax.jit
def scores(weight: Values, mean: Values, variance: Values, nu: Values) -> tuple[Values, Values, Values, Values]:
    """Four scores of each innovation, from its mean and variance given all the weights, in units of sigma.

    The first two take the places of weight·mean and of weight in the regression's score. The others are the slopes in
    log(sigma2) and in the tail coordinate.
    """
    weight, mean, variance = stored((weight, mean, variance))
    # `rest` is the cavity's share of the precision. A weight of t would divide the mean by rest + t·variance.
    rest, centre = jnp.clip(1 - weight * variance, 0, 1), jnp.ones_like(weight)
    for _ in range(2):
        shrunk = 1 / (rest + centre * variance)
        centre = (nu + rest * shrunk) / (nu + jnp.square(mean * shrunk))
    # Its bound is far in the tail of a chi-squared, and is met only while a chain lags behind the model.
    square = _single(jnp.minimum(weight * jnp.square(mean), 2 * nu + 100))
    constant, log_weight, offset = (
        _single(_log_less_digamma(nu / 2)),
        _single(log(weight)),
        _single(log(weight / centre)),
    )
    drawn, rest, centre, nu = map(_single, (weight, rest, centre, nu))

    # The weight's law is near a gamma of this many degrees of freedom.
    degrees = nu + 0.5
    reach = jnp.sqrt(4 * _FALL / (degrees + 0.5))
    below, above = reach * reach / 2 - jnp.expm1(-reach), jnp.log1p(reach + reach * reach / 3)
    step = (below + above) / _NODES
    cells = jnp.floor((offset + below) / step)
    first = (_NODES * jnp.floor((cells + 0.5) / _NODES) - cells) * step
    square, log_weight, offset, drawn, rest, centre, first = stored(
        (square, log_weight, offset, drawn, rest, centre, first)
    )
    moves = (step * jnp.arange(_NODES, dtype=step.dtype)).reshape(-1, *[1] * weight.ndim)
    move, ratio = first + moves, jnp.exp(first) * jnp.exp(moves)
    shrunk = 1 / (rest + (1 - rest) * ratio)
    heights = (nu + 1) / 2 * move - (ratio - 1) * (square * shrunk + nu * drawn) / 2
    # They are relative to the weight that was drawn, which is never as unlikely as this in a chain that has settled.
    masses = jnp.sqrt(shrunk) * jnp.exp(jnp.minimum(heights, 25))

    kept = ratio * shrunk
    in_scale = (kept * square - rest) * shrunk / 2
    # Stein's identity, for a field that moves the log weight about as nu does at a fixed quantile, cancels most of
    # the score's swing over the lattice.
    place, spent = offset + move, 1 - drawn * ratio
    # `lax.rsqrt` is not rounded correctly, and the differences here would magnify its error in every row alike.
    hyperbola = jnp.sqrt(place * place + 9)
    field = (1 / (3 * degrees) + 1 - centre + (hyperbola - place - 3) / 2) / degrees
    slope = (place / hyperbola - 1) / (2 * degrees)
    in_nu = (spent + (log_weight + move) + constant) / 2 + field * (nu / 2 * spent - in_scale) + slope
    parts = kept, kept * (1 + square * (1 - ratio) * shrunk), in_scale, -nu * (nu + 1) * in_nu
    total = masses.sum(0)
    pull, bend, in_scale, in_tail = (((masses * part).sum(0) / total).astype(weight.dtype) for part in parts)
    return weight * mean * pull, weight * bend, in_scale, in_tail
