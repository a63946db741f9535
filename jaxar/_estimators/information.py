"""Derivatives of the observed-data likelihood, from draws of the latents.

Given its latents a group is Gaussian, and its log-likelihood l is exact and differentiable. The score
is then E[l'] (Fisher's identity) and the Hessian E[l''] + Var[l'] (Louis's), over the latents given
the data. `local_likelihood` is a function with just those derivatives, in the parameters and in the data.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._estimators.maximization import Matrix, Vector
from jaxar._gaps import banded
from jaxar._gaps.windows import Gaps, Rows
from jaxar._kernels.gibbs import Chain, conditional_moments, gaussian_terms, walk
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

Scalar = Float[Array, ""]

_CHAINS = 32
_MOMENTS = 8
# Differentiation holds every draw's factor at once. Past this many numbers a series makes do with
# fewer draws, which its many groups make up for.
_NUMBERS = 2**23


def snapshots(noise: Noise, model: AR, gaps: Gaps) -> Chain:
    """Draws from independent chains, with shape (moments, chains, lanes, rows). A Gaussian needs only its mean."""
    model, rows = lax.stop_gradient((model, gaps.rows))
    if not model.innovations.has_latents:
        latent = Latent(jnp.ones_like(rows.prior))
        mean, _ = jax.vmap(conditional_moments, (None, 0, 0))(model, rows, latent)
        return jax.tree.map(lambda part: part[None, None], Chain(mean, latent))
    affordable = _NUMBERS // (rows.prior.size * (model.order + 1) ** 2)
    chains, moments = min(max(affordable, 4), _CHAINS), min(max(affordable // _CHAINS, 1), _MOMENTS)
    return jax.vmap(lambda index: walk(noise.fold(index), model, rows, moments), out_axes=1)(jnp.arange(chains))


def complete_likelihood(model: AR, gaps: Gaps) -> Scalar:
    return jnp.where(gaps.complete, model.innovations.log_density(gaps.innovations(model)), 0).sum()


def local_likelihood(model: AR, gaps: Gaps, draws: Chain) -> Scalar:
    """A function whose first two derivatives are the log-likelihood's, where the draws were made.

    For Gaussian innovations it is the log-likelihood.
    """

    def by_group(rows: Rows, chain: Chain) -> Float[Array, " rows"]:
        latent, log_prior = model.innovations.follow(chain.latent)
        terms = gaussian_terms(model, rows, Chain(chain.fill, latent))
        each = banded.log_likelihoods(model.phi, rows, *terms) + jnp.where(rows.scored, log_prior, 0)
        return jax.ops.segment_sum(each, rows.group, len(each), indices_are_sorted=True)

    values = jax.vmap(jax.vmap(lambda chain: mapped(by_group)(gaps.rows, chain)))(draws)
    sampled = values.mean(1)
    if model.innovations.has_latents:
        # Zero, as is its slope; its curvature is the variance of the slopes, across independent chains.
        sampled += (values - lax.stop_gradient(values)).var(1, ddof=1) / 2
    return complete_likelihood(model, gaps) + sampled.mean(0).sum()


def information(objective: Callable[[Vector], Scalar], origin: Vector) -> Matrix:
    """The negative Hessian, one column at a time so that memory does not grow with the order."""
    _, bend = jax.linearize(jax.grad(objective), origin)
    hessian = lax.map(bend, jnp.eye(len(origin), dtype=origin.dtype))
    return -(hessian + hessian.T) / 2
