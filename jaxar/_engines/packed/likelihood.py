"""The log-likelihood of the observed values under heavy tails or censoring, by particle filters, and its derivatives.

Given its latents a group is Gaussian, and its log-likelihood l is exact. The score is then E[l'] (Fisher's
identity) and the Hessian E[l''] + Var[l'] (Louis's), over draws of the latents given the data.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Matrix, Scalar
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.coordinates import expected_scores, moved, window_statistics
from jaxar._engines.common.series import lagged
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Gaps, PerRow, Rows
from jaxar._engines.packed.kernel import conditional_moments, gaussian_terms, walk
from jaxar._engines.packed.particles import filter_rows
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

_FILTERS = 8
_MOST_ROUNDS = 64
# Rows times rounds, at order 1: a long series stops early, and reports the error that it has reached.
_WORK = 50_000
_CHAINS, _MOMENTS = 32, 8
# Differentiation holds every draw's factor at once. Past this many numbers a series makes do with
# fewer draws, which its many groups make up for.
_NUMBERS = 2**23


class _Tally(NamedTuple):
    """Sums over independent filters, for each group: of its likelihood, its log, and their squares."""

    filters: Scalar
    log_sum: PerRow
    log_sum_of_squares: PerRow
    mean_log: PerRow
    spread_log: PerRow

    def add(self, logs: Float[Array, "filters lanes rows"]) -> "_Tally":
        count, shift = self.filters + len(logs), logs.mean(0) - self.mean_log
        return _Tally(
            count,
            jnp.logaddexp(self.log_sum, jax.nn.logsumexp(logs, axis=0)),
            jnp.logaddexp(self.log_sum_of_squares, jax.nn.logsumexp(2 * logs, axis=0)),
            self.mean_log + shift * len(logs) / count,
            self.spread_log + len(logs) * (logs.var(0) + jnp.square(shift) * self.filters / count),
        )

    def estimate(self) -> tuple[Scalar, Scalar]:
        relative = (self.filters * jnp.exp(self.log_sum_of_squares - 2 * self.log_sum) - 1) / (self.filters - 1)
        # The log of an unbiased estimate is low by half its relative variance. That variance cannot
        # pass 1 however far the filters disagree, so the spread of their logs backs it up.
        value = self.log_sum - jnp.log(self.filters) + relative / 2
        variance = jnp.maximum(relative, self.spread_log / (self.filters * (self.filters - 1)))
        return value.sum(), jnp.sqrt(variance.sum())


def filtered_likelihood(noise: Noise, model: AR, gaps: Gaps, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-likelihood and its Monte Carlo error, from as many filters as bring that error under `tolerance`."""
    rows = gaps.rows
    by_group = jax.vmap(partial(jax.ops.segment_sum, num_segments=rows.group.shape[1]))
    rounds = jnp.minimum(_WORK / (rows.scored.sum() * max(model.order, 1) + 1), _MOST_ROUNDS)

    def one(index: Array) -> PerRow:
        terms = filter_rows(noise.fold(index), model, rows, 128 if model.order <= 1 else 256).log_density
        return by_group(jnp.where(rows.scored, terms, 0), rows.group)

    def more(tally: _Tally) -> _Tally:
        return tally.add(jax.vmap(one)(tally.filters.astype(jnp.int32) + jnp.arange(_FILTERS)))

    def wanted(tally: _Tally) -> Array:
        # A few filters can agree by luck, so their error is taken with a margin.
        unsure = tally.estimate()[1] * (1 + 4 / tally.filters) > tolerance
        return (tally.filters == 0) | (unsure & (tally.filters < rounds * _FILTERS))

    zeros = jnp.zeros_like(rows.prior)
    empty = _Tally(zeros.sum(), zeros - jnp.inf, zeros - jnp.inf, zeros, zeros)
    value, error = lax.while_loop(wanted, more, empty).estimate()
    sampled = rows.scored.any()
    return complete_likelihood(model, gaps) + jnp.where(sampled, value, 0), jnp.where(sampled, error, 0)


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
