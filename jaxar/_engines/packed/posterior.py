"""The law of the unobserved values given the observed ones. A forecast is the case of a gap at the end.

These functions cover a series from time 0 to `stop`. They take a stack of models, and share their
chains out among them, which is how the uncertainty of the parameters gets in. Each call runs a block of
chains, numbered from `first`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.common.layout import Layout
from jaxar._engines.common.observations import Observations, is_censored
from jaxar._engines.common.series import Series
from jaxar._engines.common.units import Units
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Ends, PerRow, Rows, find_gaps
from jaxar._engines.packed.kernel import conditional_moments, walk
from jaxar._engines.packed.particles import Prediction, filter_rows
from jaxar._models import theory
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

Stop = Integer[Array, ""]
PerDraw = Float[Array, "moments chains lanes rows"]
Output = TypeVar("Output")

PARTICLES = 2048


class Standard(NamedTuple):
    units: Units
    models: AR
    gaps: Any
    """The series as its engine arranges it."""

    @classmethod
    def of(cls, layout: Layout, models: AR, seen: Observations, stop: Stop) -> "Standard":
        units = Units.of(seen.values)
        models, (z, _, _, limits) = mapped(units.model)(models), units.seen(seen)
        first = jax.tree.map(lambda leaf: leaf[0], models)
        return cls(units, models, find_gaps(z, first.order, layout, ends=_ends(first, z, stop), limits=limits))

    def model(self, chain: Array | int) -> AR:
        return jax.tree.map(lambda leaf: leaf[chain % len(leaf)], self.models)

    def over_chains(
        self, function: Callable[[Noise, AR], Output], key: PRNGKeyArray, first: Array, chains: int
    ) -> Output:
        noise, lone = Noise.of(key), len(self.models.intercept) == 1
        return mapped(lambda own: function(noise.fold(own), self.model(0 if lone else own)))(first + jnp.arange(chains))

    def values(self, fill: PerRow) -> PerRow:
        return self.units.centre + self.units.scale * (self.gaps.rows.placeholders + fill)

    @property
    def missing_times(self) -> Integer[Array, "lanes rows"]:
        """The time of each row whose value is missing, and the padded length for any other."""
        return jnp.where(self.gaps.rows.missing, self.gaps.rows.times, len(self.gaps.filled))


def moments_for(length: int) -> int:
    """How many draws each chain gives. All are held at once, so a long series makes do with fewer."""
    return 16 if length <= 8192 else 8 if length <= 131_072 else 2


def _ends(model: AR, z: Series, stop: Stop) -> Ends:
    """Before the data starts, a stationary model is at its mean. Any other could be anywhere."""
    family, first = model.innovations, jnp.isnan(z).argmin()
    variance = theory.autocovariance(model.phi, family.bulk_variance(), 0)[0]
    mean = (model.intercept + family.mean()) / (1 - model.phi.sum())
    anywhere = 1e4 * (first + 1) * (family.bulk_variance() + (first + 1) * jnp.square(model.intercept))
    settled = variance < anywhere
    return Ends(jnp.where(settled, mean, z[first]), jnp.where(settled, variance, anywhere), stop)


def sample(
    layout: Layout, chains: int, _: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> tuple[Array, Array]:
    """The missing times, and draws there. Each is from a chain of its own, so that they are independent."""
    standard = Standard.of(layout, models, seen, stop)
    fills = standard.over_chains(
        lambda noise, model: walk(noise, model, standard.gaps.rows, 1).fill[0], key, first, chains
    )
    return standard.missing_times, standard.values(fills)


def moments(
    layout: Layout, chains: int, count: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> tuple[Array, PerDraw, PerDraw, Latent]:
    """The missing times, each value's mean and scale given each draw of the latents, and those draws.

    Given the latents a value is normal, so its law is a mixture of normals, one per draw. That has far less
    noise than draws of the value, and none for Gaussian innovations.
    """
    standard = Standard.of(layout, models, seen, stop)
    rows = standard.gaps.rows

    def one(noise: Noise, model: AR) -> tuple[Array, Array, Latent]:
        def lane(rows: Rows, latent: Latent) -> tuple[PerRow, PerRow]:
            mean, factor = conditional_moments(model, rows, latent)
            return mean, jnp.sqrt(banded.covariances(model.phi, rows, factor).variances)

        sampled = model.innovations.has_latents
        latents = walk(noise, model, rows, count).latent if sampled else Latent(jnp.ones_like(rows.prior)[None])
        return *mapped(partial(mapped(lane), rows))(latents), latents

    means, scales, latents = jax.tree.map(
        lambda part: part.swapaxes(0, 1), standard.over_chains(one, key, first, chains)
    )
    return standard.missing_times, standard.values(means), standard.units.scale * scales, latents


def responsibilities(
    layout: Layout, chains: int, count: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> Float[Array, "components time"]:
    """The chance that each innovation came from each component, and NaN in the first p positions."""
    standard = Standard.of(layout, models, seen, stop)
    model, gaps = standard.model(0), standard.gaps

    def one(noise: Noise, model: AR) -> Array:
        fills = walk(noise, model, gaps.rows, count).fill
        return model.innovations.responsibilities(gaps.rows.innovations(model, fills)).mean(0)

    sampled = jnp.where(gaps.rows.scored[..., None], standard.over_chains(one, key, first, chains).mean(0), jnp.nan)
    known = jnp.where(gaps.complete[:, None], model.innovations.responsibilities(gaps.innovations(model)), jnp.nan)
    return gaps.unpack(sampled, known).T


def one_step(
    layout: Layout, _: int, particles: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> Prediction:
    """What the observed past predicts at each time. Here `mean` is the prediction itself."""
    standard = Standard.of(layout, models, seen, stop)
    (centre, scale), model, gaps = standard.units[:2], standard.model(0), standard.gaps
    family, innovations, rows = model.innovations, gaps.innovations(model), gaps.rows
    known = Prediction(
        family.log_density(innovations),
        family.mean() - innovations,
        family.cdf(innovations),
        family.scaled(-jnp.ones_like(scale)).cdf(-innovations),
    )
    filtered = filter_rows(Noise.of(key), model, rows, particles)
    whole = jax.tree.map(
        lambda a, b: gaps.unpack(jnp.where(rows.scored, a, jnp.nan), jnp.where(gaps.complete, b, jnp.nan)),
        filtered,
        known,
    )
    counted = gaps.scored if seen.limits is None else gaps.scored | is_censored(seen.limits)
    log_density, below, above = (
        jnp.where(counted, part, jnp.nan) for part in (whole.log_density, whole.below, whole.above)
    )
    return Prediction(log_density - jnp.log(scale), centre + scale * (gaps.filled + whole.mean), below, above)
