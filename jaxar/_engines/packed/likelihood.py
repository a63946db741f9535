"""The log-likelihood of the observed values under heavy tails or censoring, by particle filters."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Scalar
from jaxar._engines.packed.gaps import Gaps
from jaxar._engines.packed.information import complete_likelihood
from jaxar._engines.packed.particles import filter_rows
from jaxar._models.ar import AR
from jaxar._models.noise import Noise

PerGroup = Float[Array, "lanes rows"]

_FILTERS = 8
_MOST_ROUNDS = 64
# Rows times rounds, at order 1: a long series stops early, and reports the error that it has reached.
_WORK = 50_000


class _Tally(NamedTuple):
    """Sums over independent filters, for each group: of its likelihood, its log, and their squares."""

    filters: Scalar
    log_sum: PerGroup
    log_sum_of_squares: PerGroup
    mean_log: PerGroup
    spread_log: PerGroup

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

    def one(index: Array) -> PerGroup:
        terms = filter_rows(noise.fold(index), model, rows, 128 if model.order <= 1 else 256).log_density
        return by_group(jnp.where(rows.scored, terms, 0), rows.group)

    def more(tally: _Tally) -> _Tally:
        return tally.add(jax.vmap(one)(tally.filters.astype(jnp.int32) + jnp.arange(_FILTERS)))

    def wanted(tally: _Tally) -> Array:
        # A few filters can agree by luck, so their error is taken with a margin.
        unsure = tally.estimate()[1] * (1 + 4 / tally.filters) > tolerance
        return (tally.filters == 0) | (unsure & (tally.filters < rounds * _FILTERS))

    zeros = jnp.zeros_like(rows.prior)
    value, error = lax.while_loop(
        wanted, more, _Tally(zeros.sum(), zeros - jnp.inf, zeros - jnp.inf, zeros, zeros)
    ).estimate()
    sampled = rows.scored.any()
    return complete_likelihood(model, gaps) + jnp.where(sampled, value, 0), jnp.where(sampled, error, 0)
