"""The Gaussian law of the signal, given the volatility and the weights. Noise adds a diagonal to the band."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._engines.common.series import Series
from jaxar._engines.layered.track import Track
from jaxar._engines.packed import banded
from jaxar._engines.packed.banded import Anchors, Factor
from jaxar._models.ar import AR, every_lag
from jaxar._models.logarithms import log


class Scales(NamedTuple):
    """All that must be known for the signal to be Gaussian."""

    levels: Series
    """h, the logarithm of the volatility's factor on each squared scale."""
    weights: Series
    noise_weights: Series

    @classmethod
    def unit(cls, track: Track) -> "Scales":
        zeros = jnp.zeros_like(track.filled)
        return cls(zeros, zeros + 1, zeros + 1)

    def precisions(self, model: AR) -> tuple[Series, Series | None]:
        """The precision of each innovation, and of each error of measurement if there are any."""
        precision = self.weights * jnp.square(damping(model, self.levels)) / model.innovations.bulk_variance()
        return precision, None if model.noise is None else self.noise_weights / model.noise.sigma2


def damping(model: AR, levels: Series) -> Series:
    """The factor that takes the volatility off each innovation."""
    return jnp.ones_like(levels) if model.volatility is None else jnp.exp(-levels / 2)


def factored(model: AR, track: Track, precision: Series, sharpness: Series | None) -> tuple[Factor, Series]:
    """The fill's law under these precisions of innovations and noise, and terms that sum to the log-likelihood."""
    # A known value of the presample takes any precision but 0, whose reciprocal would reach the derivatives.
    precision = jnp.where(track.recursive, precision, jnp.where(track.kinds(model).missing, track.prior, 1))
    residuals = track.innovations(model)
    if track.is_certain(model):
        zeros = jnp.zeros_like(residuals)
        factor, costs = Factor(zeros[:, None], zeros, zeros, zeros), precision * jnp.square(residuals) / 2
    else:
        anchors = None if sharpness is None else Anchors(track.observed * sharpness, jnp.zeros_like(sharpness))
        factor, costs = banded.anchored(every_lag(model), track.kinds(model), precision, residuals, anchors)
    volume = jnp.where(track.recursive | track.missing, precision / (2 * math.pi), 1)
    volume *= jnp.where(track.kinds(model).missing, 2 * math.pi * factor.variance, 1)
    volume *= 1 if sharpness is None else jnp.where(track.observed, sharpness / (2 * math.pi), 1)
    return factor, log(volume) / 2 - costs


class Smoothed(NamedTuple):
    fill: Series
    """The mean of the fill."""
    variance: Series
    of_innovations: Series
    """The variance of each innovation."""
    with_innovation: Float[Array, "time order"]
    """The covariance of each innovation with the signal at each of the model's lags."""


def smoothed(model: AR, track: Track, factor: Factor) -> Smoothed:
    if track.is_certain(model):
        zeros = jnp.zeros_like(track.filled)
        return Smoothed(zeros, zeros, zeros, jnp.zeros((len(zeros), model.order), zeros.dtype))
    variance, of_innovations, joint, _ = banded.covariances(every_lag(model), track.kinds(model), factor)
    joint = joint[:, jnp.array(model.lags, int) - 1]
    return Smoothed(banded.substitute(factor, factor.offset), variance, track.recursive * of_innovations, joint)


def drawn_fill(model: AR, track: Track, factor: Factor, normals: Series) -> Series:
    return factor.offset if track.is_certain(model) else banded.draw(factor, normals.astype(factor.offset.dtype))
