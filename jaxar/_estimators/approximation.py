"""Stochastic approximation: the running average, its step size, and when to stop.

Distances are in standard errors, as the inverse curvature gives them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxar._engines.common.coordinates import Matrix, Selection, Statistics, Vector, invert, times
from jaxar._models.ar import AR, linear

Scalar = Float[Array, ""]
PerChain = Float[Array, "chains coordinates"]

_LEAST_SHARE = 0.08
_SHORT_STEP = 0.2


def approximate(average: Statistics, fresh: Statistics, step_size: ArrayLike) -> Statistics:
    """Move the running average towards fresh statistics (equation 8 of Liu et al., AR(p); the step size is gamma).

    `average` is what `maximize` was last given, and `fresh` was taken at the model that it returned. The averaged
    score is zero there, so only the curvature has a past to keep. The first step has size 1.
    """
    past, gain = average.curvature, jnp.asarray(step_size, fresh.score.dtype)
    if isinstance(fresh.model, AR):
        # The regression's curvature is in units of the variance, which has changed since.
        shrink = average.model.innovations.bulk_variance() / fresh.model.innovations.bulk_variance()
        past *= jnp.where(jnp.arange(len(fresh.score)) < linear(fresh.model), shrink, 1)
    curvature = jax.tree.map(lambda old, new: old + gain * (new - old), past, fresh.curvature)
    return fresh._replace(score=gain * fresh.score, curvature=curvature)


def observed(curvature: Matrix, lost: Matrix, free: Selection, score: Vector) -> Matrix:
    """The curvature, times 1 - f / (1 + 0.6·f⁴) in each direction in which a share f of it is `lost`.

    EM covers only 1 - f of the way at each step, and would take the rest for noise. With this, a step and the stopping
    rule both reckon with the distance that remains. An f over 1 is noise or a stale curvature, and does little.
    """
    inverse, _ = invert(curvature, free)
    # EM never leaps from one peak to another, so its long steps are left nearly as they are.
    lost /= 1 + times(score, times(inverse, score)) / _SHORT_STEP**2
    # Fourth powers of a wild f would swamp every other direction.
    lost /= jnp.maximum((inverse * lost).sum() / (2 * len(lost)), 1)
    squared = times(times(lost, inverse), lost)
    doubted, _ = invert(curvature + 0.6 * times(times(squared, inverse), squared), free)
    taken = times(times(lost, doubted), curvature)
    return curvature - (taken + taken.T) / 2


def discounted(curvature: Matrix, lost: Matrix, free: Selection, gain: Scalar) -> Matrix:
    """The same for censored values, where f can be close to 1: the curvature times about 1 - f².

    EM covers 1 - f of the way at each step, and this covers at least half, which is best for a step size of 2/n. The
    estimate of f may pass 1, so squares take the place of the difference. No step grows longer than a whole one of EM.
    """
    rest, inverse = curvature, invert(curvature, free)[0]
    lost = times(times(lost, inverse), lost)
    for again in (True, False):
        half = rest - lost / 2
        rest, lost = times(times(half, inverse), half), times(times(lost, inverse), lost) / 4
        inverse = invert(rest, free)[0] if again else inverse
    return rest + jnp.maximum(gain, _LEAST_SHARE) * (curvature - rest)


class Monitor(NamedTuple):
    """Running averages that tell a trend in the iterates from their Monte Carlo noise."""

    averaged: Scalar
    """How many steps are being averaged. It grows while noise dominates, and shrinks while a trend does."""
    trend: Vector
    scatter: PerChain
    """Each chain's averaged departure from the common score, which reflects its autocorrelation too."""
    noise: Vector
    """The Monte Carlo variance of each coordinate, per unit of gain."""
    drift: Scalar
    error: Scalar
    """The largest Monte Carlo error of any coordinate."""
    steady: Bool[Array, ""]
    """Whether the drift is no more than the noise explains."""

    @classmethod
    def start(cls, chains: int, like: Vector) -> "Monitor":
        zeros, zero = jnp.zeros_like(like), jnp.zeros((), like.dtype)
        return cls(zero, zeros, jnp.tile(zeros, (chains, 1)), zeros, zero, zero, jnp.array(False))

    def gain(self) -> Scalar:
        # With 1/n, directions in which EM is slow would never forget their start.
        return 2 / (self.averaged + 2)

    def update(
        self, scores: PerChain, sampled: Array | bool, inverse: Matrix, gain: Scalar, floor: Scalar | float
    ) -> "Monitor":
        """Take in each chain's score, which is noisy if anything was `sampled`. Drift under `floor` is none.

        For scores that are whitened already, `inverse` is only its diagonal. EM may then be slow in a few of many
        coordinates, so each must be steady by itself.
        """
        weigh = times if inverse.ndim == 2 else jnp.multiply
        score, chains = scores.mean(0), len(scores)
        # Its squares sum to the score's variance. A lone chain has only the size of the score to tell that by.
        scatter = sampled * (scores if chains == 1 else (scores - score) / (chains * (chains - 1)) ** 0.5)
        variances = jnp.diagonal(inverse) if inverse.ndim == 2 else inverse
        per_variance = jnp.where(variances > 0, 1 / variances, 0)
        trend = self.trend + gain * (score - self.trend)
        scatter = self.scatter + gain * (scatter - self.scatter)
        fresh = jnp.square(weigh(scatter, inverse)).sum(0) * per_variance / gain
        noise = self.noise + jnp.minimum(gain, 0.5) * (fresh - self.noise)
        drifts = jnp.square(weigh(inverse, trend)) * per_variance
        steady = (drift := drifts.sum()) <= 4 * gain * noise.sum() + floor**2
        if inverse.ndim == 1:
            steady &= (drifts <= (6 + 3 * math.log(len(score))) * gain * noise + floor**2).all()
        # A score that turns against the trend has overshot, and calls for shorter steps as noise does.
        onward = (score * weigh(inverse, self.trend)).sum() >= 0
        averaged = jnp.maximum(self.averaged + jnp.where(onward & ~steady, -1, 1), 0)
        return Monitor(averaged, trend, scatter, noise, jnp.sqrt(drift), jnp.sqrt(gain * noise.max()), steady)
