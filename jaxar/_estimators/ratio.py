"""A ratio estimator after Kharin and Voloshko, the robust baseline of both of Liu's papers.

It follows their principle, and is not their exact method. In a zero-mean Gaussian series y[t] / y[t+k] is
Cauchy with location rho_k. So the mean m of 2·y[t]·y[t+k] / (y[t]² + y[t+k]²) gives rho_k = 2m / (1 + m²),
and no pair, however wild, counts for more than 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxar._estimators.problem import first_of, screen
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.theory import from_reflection, levinson_durbin, unexplained

_NORMAL_QUARTILE = 0.6744897501960817
_EDGE = 0.999
_LEAST_WINDOWS = 10


class RatioFit(NamedTuple):
    """The estimates, which are NaN when the status is a failure."""

    intercept: Float[Array, ""]
    phi: Float[Array, " p"]
    sigma2: Float[Array, ""]
    status: Int[Array, ""]


def fit(y: Float[ArrayLike, " T"], order: int, *, centred: bool = True) -> RatioFit:
    """Estimate from a series with NaN for gaps, about its median or, if not `centred`, about 0.

    sigma2 comes from the median absolute residual of the unbroken windows or, when those are few, from the
    series' own median size. The status is TOO_SHORT when some lag has no pair. It is NOT_CONVERGED when no
    stationary model has the estimated correlations; phi is then held just inside the stationary region.
    """
    y = jnp.asarray(y, jnp.result_type(y, float))
    problem = screen(y, order + centred + 2)
    centre = jnp.nanmedian(y) if centred else jnp.zeros((), y.dtype)
    series = y - centre
    padded = jnp.pad(series, (order, 0), constant_values=jnp.nan)
    past = jax.vmap(lambda lag: jax.lax.dynamic_slice(padded, (order - lag,), y.shape))(jnp.arange(1, order + 1))

    # Dividing first keeps the squares in range. A pair of zeros has no ratio, and drops out as NaN.
    radius = jnp.hypot(series, past)
    means = jnp.nanmean(2 * (series / radius) * (past / radius), axis=1)
    _, reflection, left = levinson_durbin(jnp.append(1, 2 * means / (1 + means**2)))
    reflection = jnp.where(jnp.abs(reflection) < 1, reflection, _EDGE * reflection)
    phi = from_reflection(reflection)

    residuals = series - jnp.sum(phi[:, None] * past, axis=0)
    enough = jnp.sum(~jnp.isnan(residuals)) >= _LEAST_WINDOWS
    sizes = jnp.abs(jnp.where(enough, residuals, series * jnp.sqrt(jnp.prod(unexplained(reflection)))))
    sigma2 = (jnp.nanmedian(sizes) / _NORMAL_QUARTILE) ** 2

    endings = {
        Status.TOO_SHORT: jnp.isnan(means).any(),
        Status.TIES: jnp.nanmedian(sizes) == 0,
        Status.NUMERICAL_FAILURE: ~jnp.isfinite(sigma2) | (sigma2 == 0),
        Status.NOT_CONVERGED: left <= 0,
    }
    status = jnp.where(problem >= FIRST_FAILURE, problem, first_of(endings, Status.CONVERGED))
    blank = jnp.where(status < FIRST_FAILURE, 0, jnp.nan)
    return RatioFit(centre * (1 - jnp.sum(phi)) + blank, phi + blank, sigma2 + blank, status)
