"""Likelihoods with heavy tails and skipped lags or several series, by bridges to an exact Gaussian one.

Stage by stage, each window that touches a gap has its density f replaced by a normal one g, near what its latents say.
The ratio of the likelihoods before and after is E[√(f/g)] after, over E[√(g/f)] before (Meng and Wong's geometric
bridge). Taking it window by window is exact to second order in how the windows of one stage interact.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.series import Series
from jaxar._models.noise import Noise

PerChain = Float[Array, "chains time"]

_CHAINS, _STAGES, _SETTLING = 32, 8, 2
# About what one draw of one window adds to the variance.
_VARIANCE = 0.02
# Sweeps of a stage times values: a long series stops early, and reports the error that it has reached.
_WORK, _LEAST_SWEEPS = 24_000, 4


class Crossing(NamedTuple):
    """What the bridges need of a model. The *terms* are arrays over time that give a normal law to each window."""

    touched: Bool[Array, " time"]
    windows: Array
    bulk: tuple[Series, ...]
    """The terms to start from."""
    settled: Callable[[Noise], Any]
    """The latents of a new chain after its burn-in."""
    terms: Callable[[Any], tuple]
    sweep: Callable[[Noise, Any, tuple, tuple, Array], tuple[Any, Series]]
    """From the latents, the terms to draw under, those of g, and whether it may be rough: new latents and log(f/g)."""


class _Walk(NamedTuple):
    latents: Any
    normal: tuple[Series, ...]
    before: PerChain
    after: PerChain
    """The logs of the sums over a chain's draws of √(g/f) before a window's stage, and of √(f/g) after."""


def cross(noise: Noise, crossing: Crossing, tolerance: Scalar) -> tuple[Scalar, Scalar, tuple[Series, ...]]:
    """The log of the likelihood over the Gaussian model's, its Monte Carlo error, and that model's terms."""
    (for_start, for_sweeps), touched, numbers = noise.split(2), crossing.touched, jnp.arange(_CHAINS)
    stages = jnp.where(touched, jnp.cumsum(touched) % _STAGES, _STAGES + 1)
    needed = jnp.minimum(_VARIANCE * touched.sum() / (_CHAINS * tolerance**2), _WORK / crossing.windows)
    each = _SETTLING + jnp.maximum(needed, _LEAST_SWEEPS).astype(jnp.int32)

    def sweep(number: Array, walk: _Walk) -> _Walk:
        (stage, within), given = divmod(number, each), crossing.terms(walk.latents)
        settle = partial(jax.tree.map, lambda new, old: jnp.where(stages == stage, _middle(new), old), given)
        normal = lax.cond(within == _SETTLING, settle, lambda old: old, walk.normal)

        def one(chain: Array, latent: Any, of_latent: tuple) -> tuple[Any, Series]:
            terms = jax.tree.map(partial(jnp.where, stages < stage), normal, of_latent)
            return crossing.sweep(for_sweeps.fold(number).fold(chain), latent, terms, normal, within < _SETTLING)

        (latents, logs), counts = jax.vmap(one)(numbers, walk.latents, given), within >= _SETTLING
        before = jnp.where((stages == stage) & counts, jnp.logaddexp(walk.before, -logs / 2), walk.before)
        after = jnp.where((stages == stage - 1) & counts, jnp.logaddexp(walk.after, logs / 2), walk.after)
        return _Walk(latents, normal, before, after)

    latents = jax.vmap(lambda chain: crossing.settled(for_start.fold(chain)))(numbers)
    nothing = jnp.where(touched, -jnp.inf, jnp.zeros((_CHAINS, len(touched)), crossing.bulk[0].dtype))
    start = _Walk(latents, crossing.bulk, nothing, nothing)
    walk = lax.fori_loop(0, touched.any() * (_STAGES + 1) * each, sweep, start)
    (after, of_after), (before, of_before) = map(_log_mean, (walk.after, walk.before))
    return after - before, (of_after - of_before).std(ddof=1) / _CHAINS**0.5, walk.normal


def _middle(values: PerChain) -> Series:
    """The chains' median, never an average: where a jump may lie in two places, g takes the side of most chains."""
    return jnp.sort(values, axis=0)[len(values) // 2]


def _log_mean(logs: PerChain) -> tuple[Scalar, Float[Array, " chains"]]:
    """The sum over the windows of the log of the chains' mean, without its bias, and each chain's influence on it."""
    total = jax.nn.logsumexp(logs, axis=0) - math.log(len(logs))
    relative = jnp.exp(logs - total) - 1
    return (total + relative.var(0, ddof=1) / (2 * len(logs))).sum(), relative.sum(1)
