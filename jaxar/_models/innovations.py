"""Gaussian and Student-t innovations."""

import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, PRNGKeyArray

from jaxar._models import cavity, student
from jaxar._models.family import Belief, Coordinates, Family, Latent, Mask, Values, as_parameter, check_positive
from jaxar._models.mapping import stored, totals
from jaxar._models.near_gamma import NearGamma
from jaxar._models.noise import Noise, gamma, propose_gamma

# The distance beyond a limit grows more slowly than an innovation does. Any share leaves the means as they are.
_EXCESS_SHARE = 0.7


class Gaussian(Family):
    """Normal innovations with mean 0 and variance `sigma2`: the case of weights that are all 1."""

    name, title, fixable, has_latents = "gaussian", "Gaussian", ("intercept", "phi", "sigma2"), False

    sigma2: Values = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        check_positive(sigma2=self.sigma2)

    @classmethod
    def blank(cls, components: int) -> Self:
        return cls(1.0)

    def log_density(self, innovations: Values) -> Values:
        return -0.5 * (jnp.log(2 * math.pi * self.sigma2) + jnp.square(innovations) / self.sigma2)

    def cdf(self, innovations: Values) -> Values:
        return ndtr(innovations / jnp.sqrt(self.sigma2))

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Values:
        scale = jnp.sqrt(self.sigma2)
        return scale * jax.random.normal(key, shape, scale.dtype)

    def mean(self) -> Values:
        return 0 * self.sigma2

    def variance(self) -> Values:
        return self.sigma2

    def bulk_variance(self) -> Values:
        return self.sigma2

    def scaled(self, factor: Values) -> Self:
        return type(self)(self.sigma2 * factor * factor)

    def given(self, latent: Latent) -> tuple[Values, Values]:
        return jnp.zeros_like(latent.weights), latent.weights / self.sigma2

    def draw(self, noise: Noise, innovations: Values, informed: Mask) -> Latent:
        return Latent(jnp.ones_like(innovations))

    def redraw(self, noise: Noise, innovations: Values, latent: Latent) -> Latent:
        return latent

    def follow(self, latent: Latent) -> tuple[Latent, Values]:
        return latent, jnp.zeros_like(latent.weights)

    def expected_weights(self, innovations: Values) -> tuple[Values, Values]:
        return jnp.ones_like(innovations) / self.sigma2, innovations / self.sigma2

    def statistics(self, innovations: Values, scored: Mask, observed: Mask) -> tuple[Coordinates, Array]:
        score = 0.5 * jnp.where(scored, jnp.square(innovations) / self.sigma2 - 1, 0).sum()
        return score[None], 0.5 * observed.sum(dtype=score.dtype)[None, None]

    def control_beyond(self, excess: Values, slope: Values, drawn: Mask) -> Coordinates:
        return 0.5 * jnp.where(drawn, 1 + slope, 0).sum()[None]

    def coordinate_names(self) -> tuple[str, ...]:
        return ("sigma2",)

    def moved(self, step: Coordinates) -> Self:
        return type(self)(self.sigma2 * jnp.exp(step[0]))

    def bounds(self, observations: Values, regressors: int) -> tuple[Coordinates, Coordinates]:
        unbounded = jnp.full(1, jnp.inf, self.sigma2.dtype)
        return -unbounded, unbounded


class StudentT(Family):
    """Student-t innovations with squared scale `sigma2` and `nu` degrees of freedom.

    An innovation is N(0, sigma2 / weight), and its weight (the papers' tau) is Gamma(nu/2, rate nu/2).
    """

    name, title, fixable = "t", "Student-t", ("intercept", "phi", "sigma2", "nu")

    sigma2: Values = eqx.field(converter=as_parameter)
    nu: Values = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        check_positive(sigma2=self.sigma2, nu=self.nu)

    @classmethod
    def blank(cls, components: int) -> Self:
        return cls(1.0, student.FIRST_NU)

    def _z2(self, innovations: Values) -> Values:
        return jnp.square(innovations) * (1 / self.sigma2)

    def log_density(self, innovations: Values) -> Values:
        return student.log_density(self._z2(innovations), self.sigma2, self.nu)

    def cdf(self, innovations: Values) -> Values:
        return student.cdf(innovations / jnp.sqrt(self.sigma2), self.nu)

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Values:
        scale = jnp.sqrt(self.sigma2)
        return scale * student.sample(key, jnp.asarray(self.nu, scale.dtype), shape)

    def mean(self) -> Values:
        return 0 * self.sigma2

    def has_mean(self) -> Mask:
        return self.nu > 1

    def variance(self) -> Values:
        return student.variance(self.sigma2, self.nu)

    def bulk_variance(self) -> Values:
        return self.sigma2

    def scaled(self, factor: Values) -> Self:
        return type(self)(self.sigma2 * factor * factor, self.nu)

    def given(self, latent: Latent) -> tuple[Values, Values]:
        return jnp.zeros_like(latent.weights), latent.weights * (1 / self.sigma2)

    def draw(self, noise: Noise, innovations: Values, informed: Mask) -> Latent:
        rate = (self.nu + jnp.where(informed, self._z2(innovations), 0)) / 2
        return Latent(gamma(noise, (self.nu + informed) / 2) / rate)

    def draw_at(self, noise: Noise, levels: Values, innovations: Values, chance: Values) -> tuple[Latent, Values]:
        informed = levels < (chance := chance.astype(levels.dtype))
        # On either side of the choice the level is uniform again. The two sides meet in their largest weights.
        levels = jnp.where(informed, levels, 1 - levels) / jnp.where(informed, chance, 1 - chance)
        both = NearGamma.of(jnp.stack([self.nu + 1, self.nu]) / 2)
        value, log_ratio = stored(NearGamma(*(jnp.where(informed, *pair) for pair in both)).at(stored(levels)))
        rate = (self.nu + jnp.where(informed, self._z2(innovations), 0)) / 2
        return Latent(value.astype(rate.dtype) / rate), jnp.exp(-log_ratio).astype(rate.dtype)

    def redraw(self, noise: Noise, innovations: Values, latent: Latent) -> Latent:
        # Lemma 1. The chance of acceptance depends on nu alone, so keeping the old weight on
        # rejection mixes an exact draw with the identity, and both preserve the target.
        proposal, accepted = propose_gamma(noise, (self.nu + 1) / 2)
        return Latent(jnp.where(accepted, 2 * proposal / (self.nu + self._z2(innovations)), latent.weights))

    def follow(self, latent: Latent) -> tuple[Latent, Values]:
        weights, log_prior = student.follow_nu(latent.weights, self.nu)
        return Latent(weights), log_prior

    def expected_weights(self, innovations: Values) -> tuple[Values, Values]:
        precision = student.expected_weight(self._z2(innovations), self.nu) * (1 / self.sigma2)
        return precision, precision * innovations

    def statistics(self, innovations: Values, scored: Mask, observed: Mask) -> tuple[Coordinates, Array]:
        score = totals(scored, student.scores(self._z2(innovations), self.nu))
        scale, cross, tail = student.information(self.nu)
        return score, observed.sum(dtype=score.dtype) * jnp.array([[scale, cross], [cross, tail]])

    def integrated(self, belief: Belief, scored: Mask, score: Coordinates) -> tuple[Values, Values, Coordinates]:
        unit = lax.rsqrt(self.sigma2)
        standard = belief.latent.weights, belief.mean * unit, belief.variance * unit**2
        pull, precision, *scores = cavity.scores(*standard, self.nu)
        return pull * unit, precision * unit**2, totals(scored, scores)

    def control_beyond(self, excess: Values, slope: Values, drawn: Mask) -> Coordinates:
        z2 = self._z2(excess)
        terms = student.stein_terms(z2, self.nu, slope + student.expected_weight(z2, self.nu) * z2)
        return jnp.stack([_EXCESS_SHARE * jnp.where(drawn, term, 0).sum() for term in terms])

    def follow_excess(self, excess: Values) -> Values:
        still = lax.stop_gradient(self)
        tail = student.to_tail(self.nu) - student.to_tail(still.nu)
        growth = jnp.log(self.sigma2 / still.sigma2) / 2 + tail * student.tail_growth(still._z2(excess), still.nu)
        return excess * jnp.exp(_EXCESS_SHARE * growth)

    def coordinate_names(self) -> tuple[str, ...]:
        return ("sigma2", "nu")

    def moved(self, step: Coordinates) -> Self:
        nu = student.from_tail(student.to_tail(self.nu) + step[1])
        return type(self)(self.sigma2 * jnp.exp(step[0]), nu)

    def bounds(self, observations: Values, regressors: int) -> tuple[Coordinates, Coordinates]:
        # k regressors can fit k of n points exactly, and below k / (n - k) that alone makes the
        # likelihood unbounded.
        least = jnp.clip(2 * regressors / jnp.maximum(observations - regressors, 1), student.NU_MIN, 10)
        tail = student.to_tail(self.nu)
        down, up = math.log1p(1 / student.NU_MAX) - tail, student.to_tail(least) - tail
        return jnp.array([-jnp.inf, down], tail.dtype), jnp.array([jnp.inf, up], tail.dtype)

    def step_size(self, step: Coordinates) -> Values:
        return jnp.maximum(jnp.abs(step[0]) / 2, jnp.abs(step[1]) / 0.3)
