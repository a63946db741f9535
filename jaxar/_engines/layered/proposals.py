"""How the particle filter draws its volatilities and weights: as smooth maps of the points of a shifted lattice."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.common.series import Mask, Series
from jaxar._engines.layered import volatility
from jaxar._engines.layered.kalman import Carried
from jaxar._engines.packed.banded import Anchors
from jaxar._engines.packed.particles import PerParticle
from jaxar._models import student
from jaxar._models.ar import AR
from jaxar._models.family import Family
from jaxar._models.innovations import StudentT
from jaxar._models.layers import Volatility
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise, normal_quantile

# The fractions of square roots, out of 2³². Rows take turns with them, since a gap leaves the particles in their order.
_ROOTS = np.sqrt([[1.25, 2, 3], [3.25, 7, 6], [1.25, 19, 11], [5.25, 13, 2], [3.25, 22, 7]]) + np.array([0.5, 0, 0])
_GENERATORS = (_ROOTS % 1 * 2**32).astype(np.uint32)
# Where no value is seen, this share of the particles tries log weights about -6, with a standard deviation of 5.
_DARING, _DARING_CENTRE, _DARING_SLOPE = 0.2, -6.0, 0.35


def lattice(noise: Noise, time: Array, count: int) -> Float[Array, "3 particles"]:
    """Three uniform variates for each particle. Any one is independent of all earlier rows."""
    return noise.fold(time).lattice(jnp.asarray(_GENERATORS)[time % len(_GENERATORS)], count)


class Course(NamedTuple):
    """A Markov chain of the levels, as departures from a centre: their prior, tilted by a quadratic in each."""

    centre: Series
    gain: Series
    offset: Series
    spread: Series
    tilt: Anchors
    log_mass: Series
    """Terms that sum to the logarithm of the tilted prior's integral."""

    @classmethod
    def prior(cls, law: Volatility, like: Series) -> "Course":
        zeros = jnp.zeros_like(like)
        spread = lax.rsqrt(volatility.shocks(law, zeros)[1])
        return cls(zeros, zeros + law.persistence, zeros, spread, Anchors(zeros, zeros), zeros)

    @classmethod
    def towards(cls, law: Volatility, family: Family, innovations: Series, informed: Mask) -> "Course":
        """The course that foresees these innovations. Without it no particle would be ready for a crash."""
        centre, (curvature, pull) = volatility.mode(law, family, innovations, informed)
        # With half of the curvature, every importance ratio has a variance.
        tilt = Anchors(curvature / 2, pull)
        factor, costs = volatility.tilted(law, centre, jnp.ones_like(informed), tilt)
        log_mass = log(volatility.shocks(law, centre)[1] * factor.variance) / 2 - costs
        return cls(centre, factor.gain[:, 0], factor.offset, jnp.sqrt(factor.variance), tilt, log_mass)

    def onward(self, departures: PerParticle, uniforms: Array) -> tuple[PerParticle, PerParticle]:
        """For one row of the course, the next departures and their terms in the log prior over the log proposal."""
        moved = self.gain * departures + self.offset + self.spread * normal_quantile(uniforms).astype(departures.dtype)
        return moved, self.log_mass + (self.tilt.precision * moved / 2 - self.tilt.pull) * moved


def _weights(family: Family | None, uniform: Array, square: PerParticle, chance: Array, seen: Flag) -> tuple:
    """Draws of a t law's weight, and their log prior over their log proposal.

    The log weights come from logistic laws. One is near the prior. The other, which has this `chance`, is near the
    posterior after a value of this standard `square` if one is `seen`, and else far out.
    """
    if not isinstance(family, StudentT):
        return jnp.ones_like(square), jnp.zeros_like(square)
    nu, square, chance = (lax.stop_gradient(part).astype(jnp.float32) for part in (family.nu, square, chance))
    slopes = [jnp.minimum(0.45 * degrees, 1.15 * jnp.sqrt(degrees)) for degrees in (nu, nu + 1)]
    centres = (
        -0.9 / nu,
        jnp.where(seen, jnp.log((nu + 1) / (nu + jnp.minimum(square, 1e30))) - 0.9 / (nu + 1), _DARING_CENTRE),
    )
    slopes[1], other = jnp.where(seen, slopes[1], _DARING_SLOPE), uniform < chance
    odds = jnp.where(other, uniform, uniform - chance).clip(1e-9) / jnp.where(
        other, chance - uniform, 1 - uniform
    ).clip(1e-9)
    drawn = jnp.where(other, centres[1], centres[0]) + jnp.log(odds) / jnp.where(other, slopes[1], slopes[0])

    def density(centre: Array, slope: Array) -> Array:
        decay = jnp.exp(-jnp.abs(slope * (drawn - centre)))
        return slope * decay / jnp.square(1 + decay)

    proposal = (1 - chance) * density(centres[0], slopes[0]) + chance * density(centres[1], slopes[1])
    drawn, log_proposal = (part.astype(family.nu.dtype) for part in (drawn, jnp.log(proposal)))
    drawn_within = drawn.clip(-60, 30)
    return jnp.exp(drawn_within), student.log_weight_prior(jnp.minimum(drawn, 30), family.nu) - log_proposal


def variances(model: AR, uniforms: Array, carried: Carried, own: PerParticle, seen: Flag, unseen: Scalar) -> tuple:
    """The variances of each particle's innovation and noise, and their log prior over their log proposal."""
    blur, square = 0 * own if model.noise is None else 0 * own + model.noise.sigma2, jnp.square(carried.mean)
    total, heavy = (
        carried.variance + own + blur,
        sum(isinstance(law, StudentT) for law in (model.innovations, model.noise)),
    )

    def drawn(family: Family | None, uniform: Array, variance: PerParticle) -> tuple[PerParticle, PerParticle]:
        blamed = 0.9 * jnp.maximum(square / (square + 4 * total) / max(heavy, 1), jnp.square(variance / total))
        chance = jnp.where(seen, blamed, _DARING / jnp.maximum(unseen, 1))
        weights, ratios = _weights(family, uniform, square / jnp.where(variance > 0, variance, 1), chance, seen)
        return variance / weights, ratios

    (drive, of_drive), (blur, of_blur) = (
        drawn(model.innovations, uniforms[1], own),
        drawn(model.noise, uniforms[2], blur),
    )
    return drive, blur, of_drive, of_blur
