"""A ratio estimator after Kharin and Voloshko, the robust baseline of both of Liu's papers.

It follows their principle, and is not their exact method. In a zero-mean Gaussian series y[t] / y[t+k] is
Cauchy with location rho_k. So the mean m of 2·y[t]·y[t+k] / (y[t]² + y[t+k]²) gives rho_k = 2m / (1 + m²),
and no pair, however wild, counts for more than 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import blank_failure, first_of, screen, unless_straight
from jaxar._estimators.solver import DirectSolver, Result, Solver
from jaxar._models.ar import AR
from jaxar._models.innovations import Gaussian
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.theory import from_reflection, levinson_durbin, unexplained

_NORMAL_QUARTILE = 0.6744897501960817
_EDGE = 0.999
_LEAST_WINDOWS = 10


class Ratio(DirectSolver):
    name, title, rank, maximises = "ratio", "the ratio estimator", 3, False

    @classmethod
    def of(cls, spec: Spec, **settings: Any) -> Solver:
        known = set(spec.known) - {"intercept"} or np.any(spec.known.get("intercept", 0))
        if known or spec.random_walk or spec.init is not None:
            raise ValueError("method 'ratio' takes no fixed, init or random_walk")
        return super().of(spec, **settings)

    def init(self, key: PRNGKeyArray, seen: Observations, spec: Spec, engine: Any) -> Result:
        """Estimate from a series with NaN for gaps, about its median or, if there is no intercept, about 0.

        sigma2 comes from the median absolute residual of the unbroken windows or, when those are few, from the
        series' own median size. The status is TOO_SHORT when some lag has no pair. It is NOT_CONVERGED when no
        stationary model has the estimated correlations; phi is then held just inside the stationary region.
        """
        y, order, centred = seen.values, spec.order, "intercept" not in spec.known
        problem = screen(y, order + centred + 2)
        centre = jnp.nanmedian(y) if centred else jnp.zeros((), y.dtype)
        padded = jnp.pad(y - centre, (order, 0), constant_values=jnp.nan)
        windows = jax.vmap(lambda lag: jax.lax.dynamic_slice(padded, (order - lag,), y.shape))(jnp.arange(order + 1))
        # Arithmetic on the NaN themselves would leak into gradients.
        present, windows = ~jnp.isnan(windows), jnp.where(jnp.isnan(windows), 0, windows)
        series, past = windows[0], windows[1:]

        # Dividing first keeps the squares in range. A pair of zeros has no ratio.
        paired = present[0] & present[1:] & ((series != 0) | (past != 0))
        radius = jnp.hypot(jnp.where(paired, series, 1), past)
        means = jnp.mean(2 * (series / radius) * (past / radius), axis=1, where=paired)
        _, reflection, left = levinson_durbin(jnp.append(1, 2 * means / (1 + means**2)))
        reflection = jnp.where(jnp.abs(reflection) < 1, reflection, _EDGE * reflection)
        phi = from_reflection(reflection)

        residuals, enough = series - jnp.sum(phi[:, None] * past, axis=0), present.all(0).sum() >= _LEAST_WINDOWS
        sizes = jnp.abs(jnp.where(enough, residuals, series * jnp.sqrt(jnp.prod(unexplained(reflection)))))
        sizes = jnp.where(jnp.where(enough, present.all(0), present[0]), sizes, jnp.nan)
        sigma2 = (jnp.nanmedian(sizes) / _NORMAL_QUARTILE) ** 2

        endings = {
            Status.TOO_SHORT: jnp.isnan(means).any(),
            Status.TIES: jnp.nanmedian(sizes) == 0,
            Status.NUMERICAL_FAILURE: ~jnp.isfinite(sigma2) | (sigma2 == 0),
            Status.NOT_CONVERGED: left <= 0,
        }
        status = jnp.where(problem >= FIRST_FAILURE, problem, first_of(endings, Status.CONVERGED))
        status = unless_straight(Observations(y), order, status)
        return Result.of(blank_failure(AR(centre * (1 - jnp.sum(phi)), phi, Gaussian(sigma2)), status), status)
