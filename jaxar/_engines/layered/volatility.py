"""The volatility given the innovations, whose weights are integrated out: how it is drawn, and what it says of itself.

The log density of its levels h is concave, and nearly that of an AR(1) seen through Gaussian noise. The move proposes
from that approximation, and the scores subtract its noise. Both stay exact however poor it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Scalar, Vector
from jaxar._engines.common.series import Mask, Series, lagged
from jaxar._engines.layered.track import RowKinds
from jaxar._engines.packed import banded
from jaxar._engines.packed.banded import Anchors, Factor
from jaxar._models.family import Family
from jaxar._models.layers import Volatility
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise

# The longest block is this many correlation lengths over the variance of a level, which measures the skewness.
_BLOCK = 3.0
_LONGEST_FORCED_STEP, _STEPS_TO_MODE = 1.5, 12
# A new chain's moves are forced for longer while a level is so low that the slope there is this steep.
_LEAST_FORCED, MOST_FORCED, _STEEP = 2, 8, 12.0


def shocks(volatility: Volatility, levels: Series) -> tuple[Series, Series]:
    """What is new in each level, and its precision. The first level has the stationary law."""
    variance = jnp.where(jnp.arange(len(levels)) == 0, volatility.variance(), volatility.sigma2)
    return levels - volatility.persistence * lagged(levels, 1)[1], 1 / variance


def tilted(volatility: Volatility, levels: Series, free: Mask, anchors: Anchors) -> tuple[Factor, Series]:
    """The normal law of the change to the `free` levels, and its costs, if the anchors are the log-likelihood."""
    residuals, precision = shocks(volatility, levels)
    kinds = RowKinds(jnp.arange(len(levels)) > 0, free)
    return banded.anchored(volatility.persistence[None], kinds, precision, residuals, anchors)


def _quadratic(family: Family, innovations: Series, informed: Mask, levels: Series) -> Anchors:
    """The curvature and the slope of the innovations' log density in each level."""

    def slope(levels: Series) -> Series:
        standard = innovations * jnp.exp(-levels / 2)
        return informed * (family.expected_weights(standard)[1] * standard - 1) / 2

    pull, change = jax.jvp(slope, (levels,), (jnp.ones_like(levels),))
    return Anchors(jnp.maximum(-change, 0), pull)


def mode(volatility: Volatility, family: Family, innovations: Series, informed: Mask) -> tuple[Series, Anchors]:
    """The likeliest levels, and the log-likelihood's curvature and slope there."""

    def newton(_: int, levels: Series) -> Series:
        anchors = _quadratic(family, innovations, informed, levels)
        factor = tilted(volatility, levels, jnp.ones_like(informed), anchors)[0]
        return levels + banded.substitute(factor, factor.offset).clip(-_LONGEST_FORCED_STEP, _LONGEST_FORCED_STEP)

    levels = lax.fori_loop(0, _STEPS_TO_MODE, newton, jnp.zeros_like(innovations))
    return levels, _quadratic(family, innovations, informed, levels)


def information(family: Family) -> Scalar:
    """Fisher's information on a level, in one innovation."""
    one = jnp.ones(1, bool)
    return family.statistics(jnp.zeros(1, family.bulk_variance().dtype), one, one)[1][0, 0]


def _blocks(noise: Noise, volatility: Volatility, family: Family, informed: Mask) -> Array:
    """Number the rows by blocks of a random length and phase. None begins after the last informed row."""
    for_length, for_phase = (part.at(jnp.zeros((), jnp.int32)).uniform() for part in noise.split(2))
    rate = jnp.sqrt(jnp.square(1 - jnp.abs(volatility.persistence)) + volatility.sigma2 * information(family))
    variance = volatility.sigma2 / (rate * jnp.sqrt(rate * rate + 4 * jnp.abs(volatility.persistence)))
    length = jnp.clip(_BLOCK * (1 + 1 / rate) / variance * 4**-for_length, 2, 4 * len(informed))
    time = jnp.minimum(jnp.arange(len(informed)), len(informed) - 1 - informed[::-1].argmax())
    return (time / length + for_phase).astype(jnp.int32)


def redrawn(
    noise: Noise,
    volatility: Volatility,
    family: Family,
    innovations: Series,
    informed: Mask,
    levels: Series,
    sweeps: Array,
) -> Series:
    """The levels after a Metropolis move in each block, whose last level is held (Shephard and Pitt, 1997).

    The proposal is a step of Newton's method, or part of one, with the noise that suits it. In a chain's first
    `sweeps` it has no blocks and is always accepted. That leaves no law unchanged, but brings the chain near enough.
    """
    for_blocks, for_stride, for_steps, for_tests = noise.split(4)
    blocks = _blocks(for_blocks, *lax.stop_gradient((volatility, family)), informed)
    steep = _quadratic(family, innovations, informed, levels).pull.max() > _STEEP
    forced = sweeps < jnp.where(steep, MOST_FORCED, _LEAST_FORCED)
    free = forced | (blocks == jnp.append(blocks[1:], blocks[-1]))
    stride = jnp.where(forced, 1, jnp.minimum(4 * for_stride.at(jnp.zeros((), jnp.int32)).uniform(), 1))
    stride, normals = stride.astype(levels.dtype), for_steps.normal().astype(levels.dtype)

    def at(levels: Series) -> tuple[Factor, Series]:
        factor, _ = tilted(volatility, levels, free, _quadratic(family, innovations, informed, levels))
        (new, precision), own = shocks(volatility, levels), family.log_density(innovations * jnp.exp(-levels / 2))
        proposal = factor._replace(offset=stride * factor.offset, variance=stride * (2 - stride) * factor.variance)
        return proposal, informed * (own - levels / 2) - precision * jnp.square(new) / 2

    onward, before = at(levels)
    step = banded.draw(onward, normals)
    step = jnp.where(forced & informed, jnp.clip(step, -_LONGEST_FORCED_STEP, _LONGEST_FORCED_STEP), step)
    back, after = at(levels + step)
    miss, variance = step - back.gain[:, 0] * lagged(step, 1)[1] + back.offset, jnp.where(free, back.variance, 1)
    odds = jnp.square(normals) - jnp.square(miss) / variance + log(jnp.where(free, onward.variance, 1) / variance)
    # A held level ends one block, and its shock begins in that one too. The shock after it belongs to the next.
    ratios = jax.ops.segment_sum(
        after - before + free * odds / 2, blocks, len(levels) // 2 + 2, indices_are_sorted=True
    )
    accepted = jnp.log(for_tests.at(jnp.arange(len(ratios))).uniform()) < ratios
    return levels + jnp.where(forced | accepted[blocks], step, 0)


class Guide(NamedTuple):
    """What the scores of all chains share: the law of the levels, if each informed row had Fisher's information."""

    precision: Series
    factor: Factor
    variances: Series
    shares: Series
    """How far each level follows a shift of what is seen of all of them."""
    of_volume: Vector
    of_variances: Float[Array, "time 2"]
    """The slopes, in the volatility's coordinates, of the law's log volume and of its variances."""

    @classmethod
    def of(cls, volatility: Volatility, family: Family, informed: Mask) -> "Guide":
        precision = informed * information(family)
        zeros, everywhere = jnp.zeros_like(precision), jnp.ones_like(informed)

        def volume_and_variances(step: Vector) -> tuple[tuple[Scalar, Series], tuple[Factor, Series]]:
            moved = volatility.moved(step)
            factor, _ = tilted(moved, zeros, everywhere, Anchors(precision, zeros))
            volume = log(shocks(moved, zeros)[1] * factor.variance).sum() / 2
            spread = banded.covariances(moved.persistence[None], RowKinds(everywhere, everywhere), factor)
            return (volume, spread.variances), (factor, spread.variances)

        slopes, (factor, variances) = jax.jacfwd(volume_and_variances, has_aux=True)(jnp.zeros(2, zeros.dtype))
        return cls(precision, factor, variances, banded.solve(factor, precision), *slopes)

    def scores(
        self, volatility: Volatility, family: Family, innovations: Series, informed: Mask, levels: Series
    ) -> Vector:
        """The score in the volatility's coordinates, with no noise but what the log-likelihood's skewness brings.

        Let S be the guide's covariance, and m the levels after a step of Fisher scoring. Stein's identity, used twice,
        gives E[h·hᵀ] = E[m·mᵀ] + S + S·E[the guide's precision less the true curvature]·S.
        """
        curvature, pull = _quadratic(family, innovations, informed, levels)
        centre = self.centre(levels, pull)

        def height(step: Vector) -> Scalar:
            new, precision = shocks(volatility.moved(step), centre)
            return -(precision * jnp.square(new)).sum() / 2

        excess = ((curvature - self.precision)[:, None] * self.of_variances).sum(0)
        return jax.grad(height)(jnp.zeros(2, levels.dtype)) + self.of_volume - excess / 2

    def centre(self, levels: Series, pull: Series) -> Series:
        """The levels after a step of Fisher scoring, given the log-likelihood's slope in each."""
        return banded.solve(self.factor, self.precision * levels + pull)

    def controls(self, terms: Callable[[Series], list[Series]], levels: Series, pull: Series) -> list[Series]:
        """What cancels the first-order noise of terms that each follow one level. Stein's identity makes its mean 0."""

        def slopes(levels: Series) -> list[Series]:
            return jax.jvp(terms, (levels,), (jnp.ones_like(levels),))[1]

        step, (firsts, seconds) = (
            self.centre(levels, pull) - levels,
            jax.jvp(slopes, (levels,), (jnp.ones_like(levels),)),
        )
        return [first * step + second * self.variances for first, second in zip(firsts, seconds, strict=True)]
