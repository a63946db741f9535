"""A family for `_models`: normal innovations, of which one in ten has nine times the variance."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from jaxar._models.family import Family, Latent, as_parameter

SHARE, WIDER = 0.1, 9.0


class Contaminated(Family):
    name, title, fixable = "contaminated", "Contaminated normal", ("intercept", "phi", "sigma2")

    sigma2: jax.Array = eqx.field(converter=as_parameter)

    @classmethod
    def blank(cls, components):
        return cls(1.0)

    def _logs(self, innovations):
        narrow, wide = (norm.logpdf(innovations, scale=jnp.sqrt(ratio * self.sigma2)) for ratio in (1, WIDER))
        return math.log(1 - SHARE) + narrow, math.log(SHARE) + wide

    def _wide(self, innovations):
        narrow, wide = self._logs(innovations)
        return jax.nn.sigmoid(wide - narrow)

    def log_density(self, innovations):
        return jnp.logaddexp(*self._logs(innovations))

    def cdf(self, innovations):
        z = innovations / jnp.sqrt(self.sigma2)
        return (1 - SHARE) * norm.cdf(z) + SHARE * norm.cdf(z / WIDER**0.5)

    def sample(self, key, shape=()):
        for_size, for_value = jax.random.split(key)
        ratio = jnp.where(jax.random.uniform(for_size, shape) < SHARE, WIDER, 1)
        return jnp.sqrt(ratio * self.sigma2) * jax.random.normal(for_value, shape)

    def mean(self):
        return 0 * self.sigma2

    def variance(self):
        return (1 + SHARE * (WIDER - 1)) * self.sigma2

    def bulk_variance(self):
        return self.sigma2

    def scaled(self, factor):
        return Contaminated(self.sigma2 * factor * factor)

    def given(self, latent):
        return jnp.zeros_like(latent.weights), latent.weights / self.sigma2

    def draw(self, noise, innovations, informed):
        wide = noise.uniform() < jnp.where(informed, self._wide(innovations), SHARE)
        return Latent(jnp.where(wide, 1 / WIDER, 1).astype(innovations.dtype))

    def redraw(self, noise, innovations, latent):
        return self.draw(noise, innovations, True)

    def follow(self, latent):
        return latent, jnp.zeros_like(latent.weights)

    def expected_weights(self, innovations):
        precision = (1 - self._wide(innovations) * (1 - 1 / WIDER)) / self.sigma2
        return precision, precision * innovations

    def statistics(self, innovations, scored, observed):
        score = 0.5 * jnp.where(scored, self.expected_weights(innovations)[1] * innovations - 1, 0).sum()
        return score[None], 0.5 * observed.sum(dtype=score.dtype)[None, None]

    def coordinate_names(self):
        return ("sigma2",)

    def moved(self, step):
        return Contaminated(self.sigma2 * jnp.exp(step[0]))

    def bounds(self, observations, regressors):
        return -jnp.full(1, jnp.inf, self.sigma2.dtype), jnp.full(1, jnp.inf, self.sigma2.dtype)
