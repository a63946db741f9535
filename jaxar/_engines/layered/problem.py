"""The problem of fitting a layered model to one series."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxar._engines.common.algebra import Flag, Maximum
from jaxar._engines.common.coordinates import at_bound
from jaxar._engines.common.problem import Code, Problem
from jaxar._engines.layered.ascent import FIRST_VOLATILITIES
from jaxar._models.ar import AR, cast, is_sampled
from jaxar._models.layers import LEAST_VOLATILITY, MOST_VOLATILITY, Volatility
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status

_AT_BOUND = {
    "volatility.sigma2": Status.VOLATILITY_AT_BOUND,
    "noise.sigma2": Status.NOISE_AT_BOUND,
    "sigma2": Status.SIGNAL_AT_BOUND,
}


class LayeredProblem(Problem):
    def sampled(self) -> Flag:
        return jnp.array(is_sampled(self.spec.blank()))

    def at_bounds(self, model: AR, found: Maximum, observations: Array) -> dict[Status, Array]:
        bounded, names = at_bound(model, self.free(), observations), np.array(self.spec.names)
        cases = {status: (bounded & (names == name)).any() for name, status in _AT_BOUND.items()}
        return cases | {Status.NU_AT_BOUND: (bounded & np.char.endswith(names, "nu")).any()}

    def init(self, spec: Spec) -> AR:
        """The user's start, with any volatility lifted off the bound that it could never leave."""
        if (model := super().init(spec)).volatility is None:
            return model
        lifted, stuck = (
            cast(Volatility(*FIRST_VOLATILITIES[0]), model.phi.dtype),
            model.volatility.sigma2 < 2 * LEAST_VOLATILITY,
        )
        volatility = jax.tree.map(lambda new, old: jnp.where(stuck, new, old), lifted, model.volatility)
        return self.constrain(replace(model, volatility=volatility))

    def diagnose(self, model: AR, status: Code) -> Code:
        """`status`, unless the model has broken down. Ties can drive the volatility down without limit where they lie."""
        status = super().diagnose(model, status)
        if model.volatility is None or "volatility.sigma2" in self.spec.known:
            return status
        runaway = jnp.log(model.volatility.sigma2) > math.log(MOST_VOLATILITY) - 1e-3
        return jnp.where(runaway & (status < FIRST_FAILURE), int(Status.TIES), status)
