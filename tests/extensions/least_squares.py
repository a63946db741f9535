"""A solver for `_estimators`: least squares on the complete windows."""

import jax.numpy as jnp

from jaxar._engines.common.series import lagged
from jaxar._estimators.solver import DirectSolver, Result
from jaxar._models.ar import AR
from jaxar._models.innovations import Gaussian
from jaxar._models.status import Status


class LeastSquares(DirectSolver):
    name, title, maximises = "least-squares", "least squares", False

    def init(self, key, seen, spec, engine):
        gaps = engine.split(seen, spec.lags, None)
        now, *before = (gaps.complete * values for values in lagged(gaps.filled, spec.order))
        beta, (squares,), *_ = jnp.linalg.lstsq(jnp.stack([gaps.complete, *before], 1), now)
        return Result.of(AR(beta[0], beta[1:], Gaussian(squares / gaps.complete.sum())), jnp.int32(Status.CONVERGED))
