"""The vector engine. Its chain is the fill alone, since each sweep begins with the weights."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxar._engines.common.algebra import Scalar, Selection, Statistics
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.protocol import Completed, Engine, Load
from jaxar._engines.vector import kernel
from jaxar._engines.vector.coordinates import Metric, Moments, expectation, peak
from jaxar._engines.vector.problem import VectorProblem
from jaxar._engines.vector.system import PerCell, System
from jaxar._models.dense import product
from jaxar._models.noise import Noise
from jaxar._models.terms import Seasons, covariates
from jaxar._models.var import VAR, VectorSpec, as_system


class VectorEngine(Engine):
    usual_iterations, implicit = 100, False

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        numbers = (order + 4) * (shape[-2] * shape[-1] + 2 * self.layout.lanes * self.layout.rows**2)
        return Load(4 * chains, (2 + 3 * chains) * numbers, passes * chains * numbers)

    def observe(self, y: Any, exog: ArrayLike | None, trend: int | None, seasons: Seasons) -> Observations:
        return Observations(values := as_system(y), exog=covariates(values[0], exog, trend, seasons))

    def begin(self, noise: Noise, model: VAR, seen: Observations, series: Array | None) -> tuple:
        system = System.of(seen, model.lags, self.layout)
        if series is None:
            return system, *kernel.step(noise, model, system, self.new_chain(noise, model, system, None))
        rows = replace(system, values=series.T, source=jnp.indices(system.source.shape)[0]).remainder(model)
        fill = system.at_cells(rows - system.remainder(model))
        return system, fill, kernel.step(noise, model, system, fill)[1]

    def new_chain(self, noise: Noise, model: VAR, gaps: System, precision: Array | None) -> PerCell:
        return jnp.zeros(self.layout, gaps.values.dtype)

    def sweep(
        self, noise: Noise, member: Array | None, model: VAR, gaps: System, chain: PerCell, swap: ArrayLike
    ) -> tuple[PerCell, kernel.Weighted, Scalar]:
        noise = noise if member is None else noise.fold(member)
        return *kernel.step(noise, model, gaps, chain), jnp.zeros((), chain.dtype)

    def completed(self, model: VAR, gaps: System, chain: PerCell, seen: Observations) -> Completed:
        drawn = gaps.filled(model, chain) + (0 if model.beta is None else product("tk,ik->ti", gaps.exog, model.beta))
        return jnp.where((gaps.missing & gaps.fits).T, drawn.T, seen.values)

    def weights(self, model: VAR, gaps: System, chain: PerCell, drawn: kernel.Weighted) -> Series:
        return jnp.where(gaps.touched, drawn.weights, jnp.nan)

    def problem(self, seen: Observations, spec: VectorSpec) -> VectorProblem:
        return VectorProblem.of(seen, spec, self.layout)

    def start(self, noise: Noise, problem: VectorProblem) -> tuple[VAR, bool]:
        return problem.alone, False

    def patience(self, spec: VectorSpec) -> tuple[int, int]:
        return 5, 9

    def blank(self, problem: VectorProblem, model: VAR) -> tuple[None, Moments, int]:
        spec = problem.spec
        shapes = (1 + spec.order * spec.series,) * 2, (spec.order + 1, spec.terms + 1) * 2, ()
        return None, Moments(*(jnp.zeros(shape, model.phi.dtype) for shape in shapes)), 0

    expect, peak = staticmethod(expectation), staticmethod(peak)

    def whitened(self, scores: Array, average: Statistics, free: Selection) -> Array:
        return jax.vmap(Metric.of(average.model, average.curvature, average.observations, free).whitened)(scores)
