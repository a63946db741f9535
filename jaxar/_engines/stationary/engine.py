"""The stationary engine. It takes the observed values alone, with their times, and has no kernel."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxar._engines.common.algebra import Matrix, Scalar
from jaxar._engines.common.chart import Chart, Objective, bends_of
from jaxar._engines.common.observations import Observations
from jaxar._engines.protocol import Load
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary import stationary
from jaxar._models.ar import AR
from jaxar._models.spec import Spec


class StationaryEngine(ScalarEngine):
    whole_passes = "fit", "likelihood", "information"

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        length, walked = shape[-1], self.layout.steps
        # A series that jumps is sparse, and takes many starts.
        steps, starts = ((order + 2) * length, 3 * order) if walked is None else (walked, 1)
        numbers = 8 * (length + (walked or 0)) * (order + 2) ** 2
        return Load(chains, numbers, passes * starts * (length + steps * (order + 2) / 3))

    def likelihood(
        self, key: PRNGKeyArray, model: AR, seen: Observations, presample: ArrayLike, tolerance: ArrayLike
    ) -> tuple[Scalar, Scalar]:
        return stationary.likelihood(model, seen, self.layout), jnp.zeros((), seen.values.dtype)

    def objective(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec) -> Objective:
        return lambda step, values, spec: stationary.likelihood(
            chart.standard(step, spec), chart.units.seen(values._replace(times=seen.times)), self.layout
        )

    def information(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec, latents: Any) -> Matrix:
        # Only phi moves the filter, so the other coordinates take a single pass.
        seen, axes, lags = chart.units.seen(seen), jnp.eye(spec.size, dtype=seen.values.dtype), slice(1, spec.order + 1)
        near = partial(chart.standard, spec=spec)
        held = stationary.likelihood_at_phi(near(0 * axes[0]), seen, self.layout)
        bends = bends_of(lambda step: held(near(step)), axes)
        in_lags = bends_of(lambda step: stationary.likelihood(near(step), seen, self.layout), axes[lags])
        bends = bends.at[lags].set(in_lags).at[:, lags].set(in_lags.T)
        return (bends + bends.T) / 2

    def information_plan(self, spec: Spec, length: int) -> tuple[int, int]:
        return 4, 0
