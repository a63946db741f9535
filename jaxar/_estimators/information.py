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

from jaxar._estimators.gibbs import Chain, gaussian_terms, walk
from jaxar._estimators.maximization import Matrix, Vector
from jaxar._gaps import banded
from jaxar._gaps.windows import Gaps, Rows
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.noise import Noise

Scalar = Float[Array, ""]

CHAINS = 16


def snapshots(noise: Noise, model: AR, rows: Rows, count: int) -> Latent | None:
    """The latents of independent chains at `count` moments, with shape (count, chains, lanes, rows)."""
    if not model.innovations.has_latents:
        return None
    return jax.vmap(lambda index: walk(noise.fold(index), model, rows, count).latent, out_axes=1)(
        jnp.arange(CHAINS)
    )


def complete_likelihood(model: AR, gaps: Gaps) -> Scalar:
    return jnp.where(gaps.complete, model.innovations.log_density(gaps.innovations(model)), 0).sum()


def _group_likelihoods(model: AR, rows: Rows, latent: Latent) -> Float[Array, "lanes rows"]:
    """The joint log density of each group's observed values and latents, at the group's first row."""

    def lane(rows: Rows, latent: Latent) -> Array:
        latent, log_prior = model.innovations.follow(latent)
        terms = gaussian_terms(model, rows, Chain(jnp.zeros_like(rows.prior), latent))
        each = banded.log_likelihoods(model.phi, rows, *terms) + jnp.where(rows.scored, log_prior, 0)
        return jax.ops.segment_sum(each, rows.group, len(each), indices_are_sorted=True)

    return jax.vmap(lane)(rows, latent)


def gaussian_likelihood(model: AR, gaps: Gaps) -> Scalar:
    """The exact log-likelihood of a model whose weights are all 1."""
    latent = Latent(jnp.ones_like(gaps.rows.prior))
    return complete_likelihood(model, gaps) + _group_likelihoods(model, gaps.rows, latent).sum()


def local_likelihood(model: AR, gaps: Gaps, latents: Latent | None) -> Scalar:
    """A function whose first two derivatives are the log-likelihood's, where `latents` were drawn.

    Without latents, for Gaussian innovations, it is the log-likelihood.
    """
    if latents is None:
        return gaussian_likelihood(model, gaps)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def snapshot(latents: Latent) -> Scalar:
        values = jax.vmap(lambda latent: _group_likelihoods(model, gaps.rows, latent))(latents)
        change = values - lax.stop_gradient(values)
        return (change.mean(0) + change.var(0, ddof=1) / 2).sum()

    return complete_likelihood(model, gaps) + lax.map(snapshot, latents).mean()


def information(objective: Callable[[Vector], Scalar], origin: Vector) -> Matrix:
    """The negative Hessian, one column at a time so that memory does not grow with the order."""
    hessian = lax.map(
        lambda direction: jax.jvp(jax.grad(objective), (origin,), (direction,))[1],
        jnp.eye(len(origin), dtype=origin.dtype),
    )
    return -(hessian + hessian.T) / 2


def snapshot_count(length: int) -> int:
    """Groups average out each other's noise, so a long series needs, and stores, fewer draws."""
    return 32 if length <= 2048 else 8 if length <= 32768 else 2
