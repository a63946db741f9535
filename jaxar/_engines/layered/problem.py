"""The problem of fitting a layered model to one series."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxar._engines.common.algebra import Flag, Maximum
from jaxar._engines.common.coordinates import at_bound
from jaxar._engines.common.problem import Code, Problem
from jaxar._engines.layered.start import SLOW
from jaxar._models.ar import AR, cast, is_sampled
from jaxar._models.layers import LEAST_NOISE, LEAST_VOLATILITY, MOST_VOLATILITY, Volatility
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status

_LIFTED = 0.1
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
        """The user's start, with any layer that has vanished lifted off the bound that it could never leave."""
        model = super().init(spec)
        if (volatility := model.volatility) is not None:
            lifted, stuck = cast(Volatility(*SLOW), model.phi.dtype), volatility.sigma2 < 2 * LEAST_VOLATILITY
            model = replace(model, volatility=jax.tree.map(partial(jnp.where, stuck), lifted, volatility))
        if (noise := model.noise) is not None:
            ratio = noise.sigma2 / model.innovations.bulk_variance()
            model = replace(model, noise=noise.scaled(jnp.sqrt(jnp.where(ratio < 2 * LEAST_NOISE, _LIFTED / ratio, 1))))
        return self.constrain(model)

    def diagnose(self, model: AR, status: Code) -> Code:
        """`status`, unless the model has broken down. Ties can drive the volatility down without limit."""
        # Innovations may vanish while there is noise.
        total = 1 if model.noise is None else 1 + model.noise.sigma2 / model.innovations.bulk_variance()
        status = super().diagnose(replace(model, innovations=model.innovations.scaled(jnp.sqrt(total))), status)
        if model.volatility is None or "volatility.sigma2" in self.spec.known:
            return status
        runaway = model.volatility.sigma2 > 0.999 * MOST_VOLATILITY
        return jnp.where(runaway & (status < FIRST_FAILURE), int(Status.TIES), status)
