"""Cheap random numbers, addressed by position.

JAX's Threefry generator costs more on a CPU than the rest of a Gibbs sweep. Here a JAX key only
seeds a hash of (stream, position). A draw therefore depends on the time point that it belongs to and
not on the shape of the array, so padding, lanes and chunks never change a result.
Variates have single precision, which no Monte Carlo average can tell from double. Draws are jitted so that
each is traced once, however often it is used.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray, UInt32
from numpy.polynomial import chebyshev

from jaxar._models.mapping import stored
from jaxar._models.slopes import with_slope_of

_GOLDEN = 0x9E3779B9
# That root runs from 1, at the median, to just over 4 at the last level.
_MIDDLE, _HALF, _DEGREE = 2.52, 1.52, 14


def _mix(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """MurmurHash3's finaliser: a bijection in which every input bit flips half of the output bits."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _as_uniform(bits: UInt32[Array, "..."]) -> Float[Array, "..."]:
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def _quantile_over_offset(place: float) -> float:
    offset = math.sqrt(-math.expm1(1 - (_MIDDLE + _HALF * place) ** 2))
    return NormalDist().inv_cdf((1 + offset) / 2) / offset


_POWERS = chebyshev.cheb2poly(chebyshev.chebinterpolate(np.vectorize(_quantile_over_offset), _DEGREE)).tolist()


def normal_quantile(level: Float[Array, "..."]) -> Float[Array, "..."]:
    """The standard normal quantile at levels from `uniform`, to single precision."""
    return lax.platform_dependent(level, cpu=_by_polynomial, default=lambda at: math.sqrt(2) * lax.erf_inv(2 * at - 1))


def _by_polynomial(level: Float[Array, "..."]) -> Float[Array, "..."]:
    """The normal quantile, which on a CPU takes under half of `lax.erf_inv`'s time this way.

    Over 2·level - 1, the quantile is so smooth in the root of 1 - log(4·level·(1 - level)) that one polynomial serves.
    """
    place = (jnp.sqrt(1 - jnp.log(4 * level * (1 - level))) - _MIDDLE) * (1 / _HALF)
    return (2 * level - 1) * functools.reduce(lambda total, power: total * place + power, _POWERS[::-1])


class Noise(NamedTuple):
    """A source of one independent variate per position. Drawing twice repeats it: `split` first."""

    seed: UInt32[Array, "2"]
    positions: Integer[Array, "..."]

    @classmethod
    def of(cls, key: PRNGKeyArray, positions: Integer[Array, "..."] | None = None) -> "Noise":
        return cls(jax.random.bits(key, (2,), jnp.uint32), jnp.zeros((), jnp.int32) if positions is None else positions)

    def at(self, positions: Integer[Array, "..."]) -> "Noise":
        return Noise(self.seed, positions)

    @jax.jit
    def fold(self, stream: int | Integer[Array, ""]) -> "Noise":
        """An independent source for each value of `stream`."""
        salt = (jnp.asarray(stream).astype(jnp.uint32) + np.uint32(1)) * np.uint32(_GOLDEN)
        return Noise(_mix(self.seed + salt), self.positions)

    def split(self, count: int) -> list["Noise"]:
        return [self.fold(stream) for stream in range(count)]

    @jax.jit
    def uniform(self) -> Float[Array, "..."]:
        """A uniform variate for each position, strictly inside (0, 1)."""
        counter, seed = self.positions.astype(jnp.uint32) * np.uint32(_GOLDEN), stored(self.seed)
        bits = _mix(_mix(counter + seed[0]) ^ seed[1])
        return _as_uniform(bits)

    def lattice(self, steps: UInt32[Array, " axes"], count: int) -> Float[Array, "axes count"]:
        """Points that are these steps apart, out of 2³². A random shift makes each of them uniform."""
        shifts = (self.at(jnp.arange(len(steps))).uniform() * 2.0**32).astype(jnp.uint32)
        return _as_uniform(shifts[:, None] + steps[:, None] * jnp.arange(count, dtype=jnp.uint32))

    @jax.jit
    def normal(self) -> Float[Array, "..."]:
        return stored(normal_quantile(self.uniform()))


def _boosted(shape: Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.where(shape < 1, shape + 1, shape)


def _at_its_quantile(value: Float[Array, "..."], shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """A gamma variate to first order in its shape, if it keeps its quantile (Figurnov, Mohamed and Mnih, 2018)."""
    value, held = lax.stop_gradient((value, jnp.broadcast_to(shape, value.shape)))
    slope = lax.random_gamma_grad(held, jnp.where(value > 0, value, 1))  # pyright: ignore[reportCallIssue]
    return value + slope * (shape - held)


@jax.jit
def propose_gamma(
    noise: Noise, shape: Float[Array, "..."], thinning: Float[Array, "..."] | float = 0.0
) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """One Marsaglia-Tsang proposal for Gamma(shape, 1), and whether it is accepted.

    An accepted value has exactly that law. `thinning` is the log of a further chance of acceptance.
    """
    for_normal, for_test = noise.split(2)
    given, shape = shape, lax.stop_gradient(shape).astype(jnp.float32)
    d = _boosted(shape) - 1 / 3
    x = for_normal.normal()
    root = 1 + x * lax.rsqrt(9 * d)
    cube = jnp.maximum(root, 1e-6) ** 3
    bound = 0.5 * x * x + d * (1 - cube + jnp.log(cube)) + jnp.asarray(thinning, jnp.float32)
    margin = jnp.log(for_test.uniform()) - bound
    # Gamma(a) is Gamma(a + 1) times U^(1/a), and an accepted margin is the log of a fresh uniform.
    # The clip keeps reciprocals finite in single precision.
    power = jnp.where(shape < 1, 1 / shape, 0)
    boost = jnp.exp(jnp.maximum(power * margin, -60))
    value = stored(jnp.where((root > 0) & (margin < 0), d * cube * boost, -1))
    converted = value.astype(given.dtype)
    return with_slope_of(_at_its_quantile, converted, converted, given), value >= 0


def log_gamma_acceptance(shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log of the chance that `propose_gamma` accepts: the integral of its bound over the normal."""
    a = _boosted(shape)
    d = a - 1 / 3
    return d + gammaln(a) - (a - 0.5) * jnp.log(d) - 0.5 * math.log(2 * math.pi)


@jax.jit
def gamma(noise: Noise, shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """Exact Gamma(shape, 1) draws, by proposing until every position has accepted."""

    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, values, done = carry
        proposal, accepted = propose_gamma(noise.fold(attempt), single)
        return attempt + 1, jnp.where(done, values, proposal), done | accepted

    size, single = noise.positions.shape, stored(lax.stop_gradient(shape).astype(jnp.float32))
    # A NaN shape never accepts, so it starts as done.
    start = jnp.zeros((), jnp.int32), jnp.broadcast_to(single, size), jnp.broadcast_to(~(single > 0), size)
    values = lax.while_loop(lambda carry: ~carry[2].all() & (carry[0] < 64), retry, start)[1].astype(shape.dtype)
    return with_slope_of(_at_its_quantile, values, values, shape)
