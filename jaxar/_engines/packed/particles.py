"""A particle filter over the rows: each particle draws the latents, and a Kalman filter does the rest.

Drawing weights from their prior fails when a huge outlier follows a gap, since no particle has the
tiny weight that explains it. So each row looks ahead, through the Gaussian factor, for the innovation
that would best explain what follows. Where that is a surprise, some particles draw their latent as if
they had seen it. The rest still draw from the prior, which bounds every importance ratio.

The particles of a t model are the points of Korobov's lattice, with an axis for each row and a random shift along it.
Each alone is random, so the estimates keep their means, and together they cover the weights of nearby rows evenly.

A censored value weighs each particle by the chance of its limits, and is then drawn within them and taken as seen.

Under differentiation the proposals and the resampling stay as they are, and the particles' weights move instead.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from jaxar._engines.common.observations import is_censored
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Rows
from jaxar._models import truncated
from jaxar._models.ar import AR, every_lag, longest
from jaxar._models.family import Family, Latent
from jaxar._models.logarithms import log
from jaxar._models.mapping import mapped, stored
from jaxar._models.noise import Noise
from jaxar._models.slopes import with_slope_of

PerParticle = Float[Array, " particles"]

_RESAMPLING_PERIOD = 8
LONGEST_LAG = 100
# Of the odd numbers under 1,024, this one's powers spread 128 to 2,048 points best over twelve successive axes.
_STEPS = np.array([pow(963, power, 2**32) for power in range(64)], np.uint32)


class Prediction(NamedTuple):
    """What the observed past says of each row's value."""

    log_density: Float[Array, "*rows"]
    """Terms that sum, over each group, to the log of an unbiased estimate of its likelihood."""
    mean: Float[Array, "*rows"]
    """The expected value, less the value itself or its placeholder."""
    below: Float[Array, "*rows"]
    above: Float[Array, "*rows"]
    """The chances of a value beyond the observed one, kept apart so that both tails are precise.

    Both include the chance of a censored value's limits.
    """


class _Cloud(NamedTuple):
    mean: Float[Array, "lags particles"]
    covariance: Float[Array, "lags lags particles"]
    log_weights: PerParticle


class _Row(NamedTuple):
    time: Array
    opens: Bool[Array, ""]
    scored: Bool[Array, ""]
    missing: Bool[Array, ""]
    prior: Array
    innovation: Array
    guide: banded.Factor
    limits: Array | None

    @property
    def unbounded(self) -> Bool[Array, ""]:
        return self.missing if self.limits is None else self.missing & ~is_censored(self.limits)


def _propose(noise: Noise, family: Family, phi: Array, cloud: _Cloud, row: _Row) -> tuple[Latent, tuple]:
    """Each particle's latent, its innovation's mean and variance, and its proposal density over the prior."""
    # `share` is this innovation's part in the variance of what is seen next.
    share = jnp.maximum(jnp.where(row.missing, row.guide.future * row.guide.variance, 1), 1e-6)
    lean = (row.guide.gain - phi)[:, None]
    jump = ((lean * cloud.mean).sum(0) + row.guide.offset + row.innovation - family.mean()) / share
    if row.limits is not None:
        # A limit that stands in the way is a surprise of its own.
        carried = (phi[:, None] * cloud.mean).sum(0) - row.innovation + family.mean()
        within = jnp.clip(jump, row.limits[0] - carried, row.limits[1] - carried)
        stopped = is_censored(row.limits) & (within != jump)
        jump, share = jnp.where(stopped, within, jump), jnp.where(stopped, 1, share)
    alone = family.bulk_variance() / share
    spread = alone + jnp.maximum((lean * lean[:, None] * cloud.covariance).sum((0, 1)), 0) / share**2
    surprise = jnp.square(jump) / (jnp.square(jump) + 4 * spread)
    chance = jnp.where(row.missing, 0.6 * share * surprise, 0.95 * jnp.maximum(surprise, alone / spread))

    # XLA would work the chance out again in each kernel of the draw.
    guess, chance = stored((jump + family.mean(), chance))
    steps = jnp.asarray(_STEPS * np.uint32(2**32 // len(chance) % 2**32))[row.time % len(_STEPS)]
    latent, excess = family.draw_at(noise, noise.split(2)[0].lattice(steps[None], len(chance))[0], guess, chance)
    mean, precision = family.given(latent)
    # XLA takes exponentials one at a time, and would do so with whatever else shared their loop.
    exponent = stored(-precision * jnp.square(guess - mean) / 2 - family.log_density(guess))
    informed = jnp.sqrt(precision / (2 * math.pi)) * jnp.exp(jnp.minimum(exponent, 80 * (phi.itemsize / 4) ** 3))
    return latent, (mean, 1 / precision, excess * (1 + chance * (informed - 1)))


def _followed(family: Family, latent: Latent, excess: PerParticle) -> tuple[PerParticle, ...]:
    """The three numbers of each particle that `_propose` gives, as functions of the family's parameters."""
    latent, log_prior = family.follow(latent)
    mean, precision = family.given(latent)
    return mean, 1 / precision, excess * jnp.exp(lax.stop_gradient(log_prior) - log_prior)


def _step(noise: Noise, model: AR, cloud: _Cloud, row: _Row) -> tuple[_Cloud, Prediction]:
    family, phi = model.innovations, row.scored * banded.as_lags(model.phi)
    count = len(cloud.log_weights)
    latent, proposed = _propose(
        noise.fold(row.time).at(jnp.arange(count)), *lax.stop_gradient((family, phi, cloud, row))
    )
    mean, variance, excess = with_slope_of(_followed, proposed, family, latent, proposed[2])
    mean, variance = jnp.where(row.scored, mean, 0), jnp.where(row.scored, variance, 1 / row.prior)
    before = jnp.where(row.opens, -math.log(count), cloud.log_weights)
    excess = jnp.where(row.scored, excess, 1)

    carried = (phi[:, None] * cloud.mean).sum(0) - row.innovation
    across = (phi[:, None, None] * cloud.covariance).sum(0)
    expected, spread = carried + mean, jnp.maximum((phi[:, None] * across).sum(0), 0) + variance
    seen = row.scored & ~row.missing
    # Logarithms are most of the cost, so one serves both factors.
    after = before - log(excess * jnp.where(seen, jnp.sqrt(2 * math.pi * spread), 1))
    after -= jnp.where(seen, jnp.square(expected) / (2 * spread), 0)
    value = jnp.where(row.missing, expected, 0)
    if row.limits is not None:
        censored, law = is_censored(row.limits), (expected, jnp.sqrt(spread), *row.limits)
        after += jnp.where(censored & row.scored, truncated.log_mass(*law), 0)
        uniform = noise.fold(row.time).fold(2).at(jnp.arange(count)).uniform()
        seen, value = seen | censored, jnp.where(censored, truncated.draw(uniform, *law), value)
    log_density = jax.nn.logsumexp(after)

    gain = stored(jnp.where(seen, across[:-1] / spread, 0))
    edge = stored(jnp.where(row.unbounded, jnp.concatenate([spread[None], across[:-1]]), 0))
    older = stored(cloud.covariance[:-1, :-1] - gain * across[:-1, None])
    means = jnp.concatenate([value[None], cloud.mean[:-1] + gain * (value - expected)])
    covariances = jnp.concatenate([edge[None], jnp.concatenate([edge[1:, None], older], axis=1)])
    weights, (low, high) = jax.nn.softmax(before - log(excess)), (0, 0) if row.limits is None else row.limits
    slacks = (truncated.standardised(slack, jnp.sqrt(spread)) for slack in (high - expected, expected - low))
    below, above = ((weights * ndtr(slack)).sum() for slack in slacks)
    centre = (jnp.exp(before) * carried).sum() + family.mean()
    return _Cloud(means, covariances, after - log_density), Prediction(log_density, centre, below, above)


def parents_by(noise: Noise, chances: PerParticle) -> Array:
    """The parent of each new particle, by systematic resampling with these chances."""
    # How many of the evenly spaced marks each particle and those before it take.
    taken = jnp.ceil(len(chances) * jnp.cumsum(chances[:-1]) - noise.uniform()).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(len(chances), jnp.int32).at[taken].add(1, mode="drop"))


def _resample(noise: Noise, cloud: _Cloud, allowed: Bool[Array, ""]) -> _Cloud:
    """Systematic resampling, once the weights have degenerated."""
    weights, count = jnp.exp(lax.stop_gradient(cloud.log_weights)), len(cloud.log_weights)
    # Part of the chance is spread evenly, to keep particles whose outlier has yet to show in the data.
    chances = 0.75 * weights + 0.25 / count
    parents = parents_by(noise, chances)
    kept = cloud._replace(log_weights=cloud.log_weights - jnp.log(chances) - math.log(count))
    kept = jax.tree.map(lambda part: part[..., parents], kept)
    wanted = allowed & (jnp.square(weights).sum() * count > 2)
    return jax.tree.map(lambda new, old: jnp.where(wanted, new, old), kept, cloud)


def unskipped(model: AR) -> AR:
    """The model with every lag, as the filter takes it. Its work grows with the square of the longest."""
    if longest(model) > LONGEST_LAG:
        raise ValueError(
            f"with censored values, likelihoods and one-step predictions need lags of at most {LONGEST_LAG}, "
            f"and this model has {longest(model)}; give long cycles as seasons"
        )
    return AR(model.intercept, every_lag(model), model.innovations)


def filter_rows(noise: Noise, model: AR, rows: Rows, particles: int) -> Prediction:
    """Run one filter along every lane."""
    for_steps, for_resampling = noise.split(2)
    family = model.innovations

    def lane(rows: Rows) -> Prediction:
        innovations, length = rows.innovations(model, jnp.zeros_like(rows.prior)), len(rows.prior)
        precision = jnp.where(rows.scored, 1 / family.bulk_variance(), rows.prior)
        guide, _ = banded.eliminate(model.phi, rows, precision, innovations - rows.scored * family.mean())
        opens = rows.group == jnp.arange(length)
        inputs = _Row(rows.times, opens, rows.scored, rows.missing, rows.prior, innovations, guide, rows.limits)
        zeros = jnp.zeros((max(model.order, 1), particles), innovations.dtype)
        cloud = _Cloud(zeros, zeros * zeros[:, None], zeros[0])

        def scan(cloud: _Cloud, inputs: _Row) -> tuple[_Cloud, Prediction]:
            return lax.scan(jax.checkpoint(partial(_step, for_steps, model), prevent_cse=False), cloud, inputs)

        if model.order <= 1 and rows.limits is None:
            # Every observed value ends its group, where the weights start afresh.
            return scan(cloud, inputs)[1]

        def period(cloud: _Cloud, inputs: _Row) -> tuple[_Cloud, Prediction]:
            def filtered() -> tuple[_Cloud, Prediction]:
                moved, predictions = scan(cloud, inputs)
                return _resample(for_resampling.at(inputs.time[-1]), moved, ~inputs.unbounded[-1]), predictions

            # Most of a lone series' rows may be padding.
            nothing = Prediction(*[jnp.zeros_like(inputs.prior)] * len(Prediction._fields))
            return lax.cond((inputs.scored | inputs.missing).any(), filtered, lambda: (cloud, nothing))

        index = jnp.minimum(jnp.arange(length + -length % _RESAMPLING_PERIOD), length - 1)
        periods = jax.tree.map(lambda part: part[index.reshape(-1, _RESAMPLING_PERIOD)], inputs)
        return jax.tree.map(lambda part: part.ravel()[:length], lax.scan(period, cloud, periods)[1])

    return mapped(lane)(rows)
