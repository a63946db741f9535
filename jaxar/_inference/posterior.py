"""The law of the unobserved values given the observed ones. A forecast is the case of a gap at the end.

These functions cover a series from time 0 to `stop`. They take a stack of models, and share their
chains out among them, which is how the uncertainty of the parameters gets in.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._estimators.problem import Units
from jaxar._gaps import banded
from jaxar._gaps.layout import Layout
from jaxar._gaps.windows import Ends, Gaps, PerRow, Rows, Series, find_gaps
from jaxar._kernels.gibbs import Chain, conditional_moments, walk
from jaxar._kernels.particles import Prediction, filter_rows
from jaxar._models import theory
from jaxar._models.ar import AR
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

Stop = Integer[Array, ""]
Output = TypeVar("Output")

_HALVINGS = 14
# How many rows, over all chains, are in memory at a time.
_ROWS_AT_ONCE = 2**19


class _Standard(NamedTuple):
    units: Units
    models: AR
    gaps: Gaps

    @classmethod
    def of(cls, layout: Layout, models: AR, y: Series, stop: Stop) -> "_Standard":
        units = Units.of(y)
        models, z = jax.vmap(units.model)(models), units.series(y)
        first = jax.tree.map(lambda leaf: leaf[0], models)
        return cls(units, models, find_gaps(z, first.order, layout, ends=_ends(first, z, stop)))

    def model(self, chain: Array | int) -> AR:
        return jax.tree.map(lambda leaf: leaf[chain % len(leaf)], self.models)

    def over_chains(self, function: Callable[[Array], Output], chains: int, each: int) -> Output:
        """Map over the chains, in as few equal batches as fit in memory."""
        room = max(_ROWS_AT_ONCE // (self.gaps.rows.prior.size * each * (self.models.order + 1)), 1)
        batch = max(size for size in range(1, min(room, chains) + 1) if chains % size == 0)
        return lax.map(function, jnp.arange(chains), batch_size=batch)

    def series(self, fill: PerRow, y: Series) -> Series:
        values = self.units.centre + self.units.scale * (self.gaps.rows.placeholders + fill)
        return jnp.where(jnp.isnan(y), self.gaps.unpack(values, y), y)


def _ends(model: AR, z: Series, stop: Stop) -> Ends:
    """Before the data starts, a stationary model is at its mean. Any other could be anywhere."""
    family, first = model.innovations, jnp.isnan(z).argmin()
    variance = theory.autocovariance(model.phi, family.bulk_variance(), 0)[0]
    mean = (model.intercept + family.mean()) / (1 - model.phi.sum())
    anywhere = 1e4 * (first + 1) * (family.bulk_variance() + (first + 1) * jnp.square(model.intercept))
    settled = variance < anywhere
    return Ends(jnp.where(settled, mean, z[first]), jnp.where(settled, variance, anywhere), stop)


def sample(
    layout: Layout, draws: int, key: PRNGKeyArray, models: AR, y: Series, stop: Stop
) -> Float[Array, "draws time"]:
    """Completed series, each from a chain of its own, so that they are independent."""
    standard, noise = _Standard.of(layout, models, y, stop), Noise.of(key)

    def one(chain: Array) -> Series:
        return standard.series(walk(noise.fold(chain), standard.model(chain), standard.gaps.rows, 1).fill[0], y)

    return standard.over_chains(one, draws, 1)


class Summary(NamedTuple):
    mean: Series
    quantiles: Float[Array, "levels time"]


def summarise(
    layout: Layout, chains: int, moments: int, key: PRNGKeyArray, models: AR, y: Series, stop: Stop, levels: Array
) -> Summary:
    """The mean and quantiles of each value.

    Given the latents it is normal, so its law is a mixture of normals, one per draw. That has far less
    noise than the draws themselves, and none for Gaussian innovations.
    """
    standard, noise = _Standard.of(layout, models, y, stop), Noise.of(key)
    rows = standard.gaps.rows

    def one(index: Array) -> tuple[Array, Array]:
        model = standard.model(index)

        def lane(rows: Rows, chain: Chain) -> tuple[PerRow, PerRow]:
            mean, factor = conditional_moments(model, rows, chain.latent)
            return mean, jnp.sqrt(banded.covariances(model.phi, rows, factor).variances)

        return jax.vmap(mapped(lane), (None, 0))(rows, walk(noise.fold(index), model, rows, moments))

    means, scales = (part.reshape(-1, *rows.prior.shape) for part in standard.over_chains(one, chains, moments))
    quantiles = lax.map(lambda level: _quantile(means, jnp.where(rows.missing, scales, 1), level), levels)
    return Summary(standard.series(means.mean(0), y), jax.vmap(lambda fill: standard.series(fill, y))(quantiles))


def _quantile(means: Float[Array, "draws ..."], scales: Float[Array, "draws ..."], level: Array) -> Array:
    """Bisection on an asinh scale, which reaches far tails quickly, and then one secant step."""
    own = means + ndtri(level) * scales
    unit = 1 / (1 / scales).mean(0)
    centre = (means / scales).mean(0) * unit

    def value(warped: Array) -> Array:
        return centre + unit * jnp.sinh(warped)

    def halve(_: int, bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, under, over = bracket
        middle = (low + high) / 2
        miss = ndtr((value(middle) - means) / scales).mean(0) - level
        left = miss < 0
        return tuple(jnp.where(left, a, b) for a, b in ((middle, low), (high, middle), (miss, under), (over, miss)))

    low, high = (jnp.arcsinh((end - centre) / unit) for end in (own.min(0), own.max(0)))
    low, high, under, over = lax.fori_loop(0, _HALVINGS, halve, (low, high, -jnp.ones_like(low), jnp.ones_like(low)))
    return value(low + (high - low) * under / (under - over))


def responsibilities(
    layout: Layout, chains: int, moments: int, key: PRNGKeyArray, models: AR, y: Series, stop: Stop
) -> Float[Array, "components time"]:
    """The chance that each innovation came from each component, and NaN in the first p positions."""
    standard, noise = _Standard.of(layout, models, y, stop), Noise.of(key)
    model, gaps = standard.model(0), standard.gaps

    def one(chain: Array) -> Array:
        fills = walk(noise.fold(chain), model, gaps.rows, moments).fill
        return model.innovations.responsibilities(gaps.rows.innovations(model, fills)).mean(0)

    sampled = jnp.where(gaps.rows.scored[..., None], standard.over_chains(one, chains, moments).mean(0), jnp.nan)
    known = jnp.where(gaps.complete[:, None], model.innovations.responsibilities(gaps.innovations(model)), jnp.nan)
    return gaps.unpack(sampled, known).T


def one_step(layout: Layout, key: PRNGKeyArray, models: AR, y: Series, stop: Stop) -> Prediction:
    """What the observed past predicts at each time. Here `mean` is the prediction itself."""
    standard = _Standard.of(layout, models, y, stop)
    (centre, scale), model, gaps = standard.units, standard.model(0), standard.gaps
    family, innovations, rows = model.innovations, gaps.innovations(model), gaps.rows
    known = Prediction(
        family.log_density(innovations),
        family.mean() - innovations,
        family.cdf(innovations),
        family.scaled(-jnp.ones_like(scale)).cdf(-innovations),
    )
    filtered = filter_rows(Noise.of(key), model, rows, 2048 if family.has_latents else 1)
    whole = jax.tree.map(
        lambda a, b: gaps.unpack(jnp.where(rows.scored, a, jnp.nan), jnp.where(gaps.complete, b, jnp.nan)),
        filtered,
        known,
    )
    log_density, below, above = (
        jnp.where(gaps.scored, part, jnp.nan) for part in (whole.log_density, whole.below, whole.above)
    )
    return Prediction(log_density - jnp.log(scale), centre + scale * (gaps.filled + whole.mean), below, above)
