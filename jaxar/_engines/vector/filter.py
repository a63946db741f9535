"""One-step predictions of a system, by a Kalman filter of the missing cells within the longest lag.

It is exact for Gaussian innovations, and for t innovations at a row whose window is complete. Otherwise it takes the
error that gaps add to have the t's own shape, and weighs each row by its expected weight.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.common.algebra import times
from jaxar._engines.packed.particles import Prediction
from jaxar._engines.vector.law import in_units
from jaxar._engines.vector.system import VectorLayout, shifted, spread
from jaxar._models.dense import product, roots
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.var import VAR


class _Ring(NamedTuple):
    """The latest missing cells, each of which has taken the next slot, and the normal law of their fills."""

    times: Integer[Array, " band"]
    series: Integer[Array, " band"]
    mean: Float[Array, " band"]
    covariance: Float[Array, "band band"]


def one_step(layout: VectorLayout, _: PRNGKeyArray | None, model: VAR, y: Float[Array, "series time"]) -> Prediction:
    """What the earlier rows predict of each value. It is NaN up to the longest lag after the first row with a value.

    A value that is missing before then has the mean and the variance of its series as a prior.
    """
    centre, scale, model, y = in_units(model, y)
    (scatter, nu), lags, missing = (model.innovations.scatter, model.innovations.nu), model.lags, jnp.isnan(y).T
    span, time, identity = max(lags, default=0), jnp.arange(len(missing)), jnp.eye(len(y), dtype=y.dtype)
    counted = time >= missing.all(1).argmin() + span
    middles = jnp.nanmedian(jnp.where(missing.all(0)[:, None], 0, y), 1)
    rows, prior = jnp.where(missing, middles, y.T), jnp.diag(spread(y))
    errors = rows - model.intercept - product("ktj,kij->ti", shifted(rows, (0, *lags))[1:], model.phi)
    # Past the last lag stands a matrix of zeros, for the lags that are skipped.
    phi, places = jnp.pad(model.phi, ((0, 1), (0, 0), (0, 0))), np.full(span + 2, len(lags))
    places[list(lags)] = np.arange(len(lags))

    def step(ring: _Ring, row: tuple[Array, ...]) -> tuple[_Ring, tuple[Array, Array]]:
        now, counted, absent, slots, error = row
        slopes = counted * phi[jnp.asarray(places)[jnp.minimum(now - ring.times, span + 1)], :, ring.series]
        across, error = times(ring.covariance, slopes), counted * (error - times(ring.mean, slopes))
        variance = widened = times(slopes.T, across) + jnp.where(counted, scatter, prior)
        seen = counted & ~absent

        def whitener(variance: Array) -> Array:
            return seen * roots(jnp.where(seen[:, None] & seen, variance, identity))[1]

        if nu is not None:
            # A row that lies far out is put down to its weight, and says less about the gaps.
            distance = jnp.square(times(whitener(variance), error)).sum()
            widened += scatter * ((nu + distance) / (nu + seen.sum()) - 1)
        entering = absent & (jnp.arange(layout.rows)[:, None] == slots)
        kept, source = ~entering.any(1), entering.argmax(1)
        with_row = jnp.where(kept[:, None], across, widened[source])
        covariance = jnp.where(
            kept, jnp.where(kept[:, None], ring.covariance, with_row[:, source].T), with_row[:, source]
        )
        white = whitener(widened)
        gain = times(with_row, white.T)
        mean = jnp.where(kept, ring.mean, -error[source]) + product("ba,ai,i->b", gain, white, error)
        cells = jnp.where(kept, ring.times, now), jnp.where(kept, ring.series, source)
        return _Ring(*cells, mean, covariance - times(gain, gain.T)), (error, jnp.diagonal(variance))

    slots, zeros = jnp.cumsum(missing).reshape(missing.shape) % layout.rows, jnp.zeros(layout.rows, y.dtype)
    start = _Ring(zeros.astype(int) - span - 1, zeros.astype(int), zeros, jnp.diag(zeros))
    errors, variances = lax.scan(step, start, (time, counted, missing, slots, errors))[1]
    widths, unit = jnp.sqrt(jnp.where(counted[:, None], variances, 1)), jnp.ones((), y.dtype)
    family, scores = Gaussian(unit) if nu is None else StudentT(unit, nu), errors / widths
    chances = family.log_density(scores) - jnp.log(scale * widths), family.cdf(scores), family.cdf(-scores)
    density, below, above = (jnp.where(counted & ~missing.T, part.T, jnp.nan) for part in chances)
    return Prediction(density, jnp.where(counted, (centre + scale * (rows - errors)).T, jnp.nan), below, above)
