"""Derivatives of the observed-data likelihood, from draws of the latents.

Given its latents a group is Gaussian, and its log-likelihood l is exact. The score is then E[l'] (Fisher's
identity) and the Hessian E[l''] + Var[l'] (Louis's), over the latents given the data.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Matrix, Scalar
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.coordinates import expected_scores, moved, window_statistics
from jaxar._engines.common.series import lagged
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Gaps, Rows
from jaxar._engines.packed.kernel import conditional_moments, gaussian_terms, walk
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

_CHAINS = 32
_MOMENTS = 8
# Differentiation holds every draw's factor at once. Past this many numbers a series makes do with
# fewer draws, which its many groups make up for.
_NUMBERS = 2**23


def affordable(rows: int, order: int) -> tuple[int, int]:
    """How many moments of how many chains, a power of 2, to take derivatives over."""
    draws = _NUMBERS // (rows * (order + 1) ** 2)
    return min(max(draws // _CHAINS, 1), _MOMENTS), min(2 ** (max(draws, 4).bit_length() - 1), _CHAINS)


def snapshots(noise: Noise, model: AR, gaps: Gaps) -> Chain:
    """Draws from independent chains, with shape (moments, chains, lanes, rows). A Gaussian needs only its mean."""
    model, rows = lax.stop_gradient((model, gaps.rows))
    if not model.innovations.has_latents:
        latent = Latent(jnp.ones_like(rows.prior))
        mean, _ = mapped(lambda *lane: conditional_moments(model, *lane))(rows, latent)
        return jax.tree.map(lambda part: part[None, None], Chain(mean, latent))
    moments, chains = affordable(rows.prior.size, model.order)
    return jax.vmap(lambda index: walk(noise.fold(index), model, rows, moments), out_axes=1)(jnp.arange(chains))


def complete_likelihood(model: AR, gaps: Gaps) -> Scalar:
    return jnp.where(gaps.complete, model.innovations.log_density(gaps.innovations(model)), 0).sum()


def local_likelihood(model: AR, gaps: Gaps, draws: Chain) -> Scalar:
    """A function whose first two derivatives, in the model and the data, are the log-likelihood's at the draws.

    For Gaussian innovations it is the log-likelihood.
    """

    def by_group(rows: Rows, chain: Chain) -> Float[Array, " rows"]:
        latent, log_prior = model.innovations.follow(chain.latent)
        terms = gaussian_terms(model, rows, Chain(chain.fill, latent))
        each = banded.log_likelihoods(model.phi, rows, *terms) + jnp.where(rows.scored, log_prior, 0)
        return jax.ops.segment_sum(each, rows.group, len(each), indices_are_sorted=True)

    values = mapped(mapped(lambda chain: mapped(by_group)(gaps.rows, chain)))(draws)
    sampled = values.mean(1)
    if model.innovations.has_latents:
        # Zero, as is its slope; its curvature is the variance of the slopes, across independent chains.
        sampled += (values - lax.stop_gradient(values)).var(1, ddof=1) / 2
    return complete_likelihood(model, gaps) + sampled.mean(0).sum()


def _row_scores(model: AR, rows: Rows, latent: Latent) -> Float[Array, "rows coordinates"]:
    """l' in closed form, as the complete-data score of each row with the missing values integrated out."""
    followed, _ = model.innovations.follow(latent)
    mean, factor = conditional_moments(model, rows, followed)
    _, unknown, joint, _ = banded.covariances(model.phi, rows, factor)
    innovations, (centre, precision) = rows.innovations(model, mean), model.innovations.given(followed)
    regression = expected_scores(rows.windows(mean), joint, precision * (innovations - centre), precision)

    def expected_density(step: Array) -> Array:
        family = model.innovations.moved(step)
        followed, log_prior = family.follow(latent)
        centre, precision = family.given(followed)
        return log_prior + (jnp.log(precision) - precision * (jnp.square(innovations - centre) + unknown)) / 2

    of_family = jax.jacfwd(expected_density)(jnp.zeros(len(model.innovations.coordinate_names()), mean.dtype))
    return jnp.where(rows.scored[:, None], jnp.concatenate([jnp.stack(regression, 1), of_family], axis=1), 0)


def information(model: AR, gaps: Gaps, latents: Latent) -> Matrix:
    """The negative Hessian in the coordinates, from latents of shape (moments, chains, lanes, rows).

    It takes one column of one moment at a time, so that memory does not grow with the order.
    """
    size, moments = model.order + 1 + len(model.innovations.coordinate_names()), len(latents.weights)

    def column(index: Array) -> Array:
        moment, direction = jax.tree.map(lambda part: part[index // size], latents), jnp.arange(size) == index % size

        def scores(step: Array) -> tuple[Array, Array]:
            near = moved(model, step)
            each = mapped(lambda latent: mapped(lambda *lane: _row_scores(near, *lane))(gaps.rows, latent))(moment)
            known = window_statistics(near, lagged(gaps.filled, model.order), gaps.complete).score
            return known + each.sum((1, 2)).mean(0), each

        origin = jnp.zeros(size, gaps.filled.dtype)
        _, bend, each = jax.jvp(scores, (origin,), (origin + direction,), has_aux=True)
        if not model.innovations.has_latents:
            return bend
        by_group = mapped(lambda terms, group: jax.ops.segment_sum(terms, group, len(group), indices_are_sorted=True))
        apart = by_group(jnp.moveaxis(each - each.mean(0), 0, 2), gaps.rows.group)
        return bend + (apart * (apart * direction).sum(-1, keepdims=True)).sum((0, 1, 2)) / (len(each) - 1)

    hessian = lax.map(column, jnp.arange(moments * size)).reshape(moments, size, size).mean(0)
    return -(hessian + hessian.T) / 2
