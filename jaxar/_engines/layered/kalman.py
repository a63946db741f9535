"""One step of a Kalman filter of the fill, whose state is its last values up to the longest lag."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.layered.track import Track
from jaxar._engines.packed.banded import Lags, as_lags, push
from jaxar._models.ar import AR, every_lag


class Tick(NamedTuple):
    """One row of a track."""

    recursive: Flag
    observed: Flag
    prior: Scalar
    residual: Scalar
    """The innovation at a fill of 0."""

    @classmethod
    def all_of(cls, model: AR, track: Track) -> "Tick":
        return cls(track.recursive, track.observed, track.prior, track.innovations(model))


def coefficients(model: AR, track: Track) -> Lags:
    """The coefficients that carry the state on. There is nothing to carry if every innovation is known."""
    return as_lags(model.phi[:0] if track.is_certain(model) else every_lag(model))


class Carried(NamedTuple):
    """What the past contributes to the next fill."""

    mean: Scalar
    variance: Scalar
    across: Lags
    """Its covariance with the state."""


class Recent(NamedTuple):
    """The normal law of the last values of the fill, the newest first."""

    mean: Lags
    covariance: Float[Array, "lags lags"]

    @classmethod
    def blank(cls, phi: Lags) -> "Recent":
        return cls(jnp.zeros_like(phi), jnp.zeros((len(phi), len(phi)), phi.dtype))

    def carried(self, phi: Lags, tick: Tick) -> Carried:
        phi = tick.recursive * phi
        across = (phi[:, None] * self.covariance).sum(0)
        return Carried((phi * self.mean).sum() - tick.residual, jnp.maximum((phi * across).sum(), 0), across)

    def after(self, carried: Carried, tick: Tick, drive: Scalar, blur: Scalar) -> "Recent":
        """The law after a row whose innovation has the variance `drive`, and its measurement `blur`."""
        # A flat prior leaves an observed value of the presample with the law of its noise.
        opening = jnp.where(tick.prior > 0, 1 / jnp.where(tick.prior > 0, tick.prior, 1), tick.observed * blur)
        spread, seen = jnp.where(tick.recursive, carried.variance + drive, opening), tick.recursive & tick.observed
        joint, total = push(spread, carried.across), jnp.where(seen, spread + blur, 1)
        gain, edge = seen * joint / total, joint * jnp.where(seen, blur / total, 1)
        older = self.covariance[:-1, :-1] - gain[1:, None] * joint[1:]
        covariance = jnp.concatenate([edge[None], jnp.concatenate([edge[1:, None], older], axis=1)])
        return Recent(push(carried.mean, self.mean) - gain * carried.mean, covariance)
