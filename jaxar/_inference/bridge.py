"""The log-likelihood under skipped lags and heavy tails, by bridges to a Gaussian model whose own is exact.

Stage by stage, each window that touches a gap has its density f replaced by a normal one g, near what its latents say.
The ratio of the likelihoods before and after is E[√(f/g)] after, over E[√(g/f)] before (Meng and Wong's geometric
bridge). Taking it window by window is exact to second order in how the windows of one stage interact.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxar._gaps import blocks
from jaxar._gaps.wide import Windows
from jaxar._gaps.windows import Series
from jaxar._kernels import wide
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.noise import Noise

Scalar = Float[Array, ""]
PerChain = Float[Array, "chains time"]

_CHAINS, _STAGES, _SETTLING = 32, 8, 2
# About what one draw of one window adds to the variance.
_VARIANCE = 0.02
# Sweeps of a stage times values: a long series stops early, and reports the error that it has reached.
_WORK, _LEAST_SWEEPS = 24_000, 4


class _Walk(NamedTuple):
    latents: Latent
    mean: Series
    precision: Series
    """Those of each g."""
    before: PerChain
    after: PerChain
    """The logs of the sums over a chain's draws."""


def log_likelihood(noise: Noise, model: AR, windows: Windows, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The estimate and its Monte Carlo error."""
    family, recursion, (for_start, for_sweeps) = model.innovations, windows.recursion(model), noise.split(2)
    touched, numbers = windows.recursive & ~windows.complete, jnp.arange(_CHAINS)
    stages = jnp.where(touched, jnp.cumsum(touched) % _STAGES, _STAGES + 1)
    needed = jnp.minimum(_VARIANCE * touched.sum() / (_CHAINS * tolerance**2), _WORK / windows.recursive.sum())
    each = _SETTLING + jnp.maximum(needed, _LEAST_SWEEPS).astype(jnp.int32)

    def sweep(number: Array, walk: _Walk) -> _Walk:
        stage, within = divmod(number, each)
        given = wide.gaussian_terms(windows, *family.given(walk.latents))
        mean, precision = lax.cond(
            within == _SETTLING,
            lambda: tuple(
                jnp.where(stages == stage, _middle(new), old) for new, old in zip(given, walk[1:3], strict=True)
            ),
            lambda: (walk.mean, walk.precision),
        )

        def one(chain: Array, latent: Latent, own: tuple[Series, Series]) -> tuple[Latent, Series]:
            for_values, for_latent = for_sweeps.fold(number).fold(chain).split(2)
            terms = (jnp.where(stages < stage, a, b) for a, b in zip((mean, precision), own, strict=True))
            innovations = recursion.innovations(
                wide.draw(for_values, recursion, windows, *terms, loose=within < _SETTLING)
            )
            normal = (jnp.log(precision / (2 * math.pi)) - precision * jnp.square(innovations - mean)) / 2
            half = (family.log_density(innovations) - normal) / 2
            return family.redraw(wide.over_time(for_latent, windows), innovations, latent), half

        latents, halves = jax.vmap(one)(numbers, walk.latents, given)
        before = jnp.where((stages == stage) & (within >= _SETTLING), jnp.logaddexp(walk.before, -halves), walk.before)
        after = jnp.where((stages == stage - 1) & (within >= _SETTLING), jnp.logaddexp(walk.after, halves), walk.after)
        return _Walk(latents, mean, precision, before, after)

    latents = jax.vmap(lambda chain: wide.settled(for_start.fold(chain), model, windows).latent)(numbers)
    nothing = jnp.where(touched, -jnp.inf, jnp.zeros_like(latents.weights))
    start = _Walk(latents, *wide.bulk_terms(model, windows), nothing, nothing)
    walk = lax.fori_loop(0, touched.any() * (_STAGES + 1) * each, sweep, start)

    (after, of_after), (before, of_before) = map(_log_mean, (walk.after, walk.before))
    gaussian = blocks.log_likelihood(recursion, windows, walk.mean, walk.precision, touched | windows.missing)
    complete = jnp.where(windows.complete, family.log_density(recursion.base), 0).sum()
    return complete + gaussian + after - before, (of_after - of_before).std(ddof=1) / _CHAINS**0.5


def _middle(values: PerChain) -> Series:
    """One of the values, so that where a jump may lie in either of two places, g takes the side of most chains."""
    return jnp.sort(values, axis=0)[len(values) // 2]


def _log_mean(logs: PerChain) -> tuple[Scalar, Float[Array, " chains"]]:
    """The sum over the windows of the log of the chains' mean, without its bias, and each chain's influence on it."""
    total = jax.nn.logsumexp(logs, axis=0) - math.log(len(logs))
    relative = jnp.exp(logs - total) - 1
    return (total + relative.var(0, ddof=1) / (2 * len(logs))).sum(), relative.sum(1)
