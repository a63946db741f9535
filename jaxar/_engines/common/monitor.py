"""SAEM's step size, and when to stop. Distances are in standard errors, as the inverse curvature gives them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Flag, Matrix, Scalar, Vector, times
from jaxar._models.slopes import root

PerChain = Float[Array, "chains coordinates"]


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
    steady: Flag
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
        per_variance = (variances > 0) / jnp.where(variances > 0, variances, 1)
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
        return Monitor(averaged, trend, scatter, noise, root(drift), root(gain * noise.max()), steady)
