"""The vector engine. Its chain is the fill alone, since each sweep begins with the weights."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxar._engines.common.algebra import Flag, Scalar, Selection, Statistics
from jaxar._engines.common.layout import widened
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.protocol import Completed, Engine, Load, Summit
from jaxar._engines.vector import inference, kernel
from jaxar._engines.vector.coordinates import Metric, Moments, expectation, peak
from jaxar._engines.vector.filter import one_step
from jaxar._engines.vector.law import VectorLaw
from jaxar._engines.vector.problem import VectorProblem
from jaxar._engines.vector.system import PerCell, System, VectorLayout, Whitener
from jaxar._models.dense import product
from jaxar._models.noise import Noise
from jaxar._models.status import Status
from jaxar._models.var import VAR, VectorSpec, as_system

_RUN_IN = 32


class VectorEngine(Engine):
    usual_iterations = 100

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        numbers = (order + 4) * (shape[-2] * shape[-1] + 2 * self.layout.lanes * self.layout.rows**2)
        return Load(4 * chains, (2 + 3 * chains) * numbers, passes * chains * numbers)

    @staticmethod
    def observe(y: Any) -> Observations:
        return Observations(as_system(y))

    @staticmethod
    def check(model: VAR, values: Completed) -> None:
        if model.phi.shape[1:] != (len(values),) * 2:
            raise ValueError(f"a pure function takes one model of these {len(values)} series; use jax.vmap for a batch")

    @staticmethod
    def log_density(model: VAR, values: Completed) -> Scalar:
        white = Whitener.of(model)
        return (model.innovations.log_kernel(white.squares(values.T)[white.lags[-1] :]) - white.log_scale).sum()

    @staticmethod
    def run_in(lags: tuple[int, ...]) -> int:
        return _RUN_IN + 2 * lags[-1] if lags else 0

    def extended(self, count: int, model: VAR) -> VectorLayout:
        size, window = model.phi.shape[-1], max(model.lags, default=0) + 1
        return VectorLayout(*widened(self.layout.lanes, self.layout.rows, size * count, size * window))

    def law(self, model: VAR, seen: Observations, stop: Array) -> VectorLaw:
        return VectorLaw.of(self.layout, model, seen, stop)

    def one_step(self, key: PRNGKeyArray, model: VAR, seen: Observations, stop: Array) -> tuple[Any, Flag]:
        return one_step(self.layout, key, model, seen.values), self.law(model, seen, stop).fits

    def likelihood(
        self, key: PRNGKeyArray, model: VAR, seen: Observations, presample: ArrayLike, tolerance: ArrayLike
    ) -> tuple[Scalar, Scalar]:
        """The log-likelihood given the rows up to the longest lag, and its Monte Carlo error."""
        family, terms = (
            "gaussian" if model.innovations.nu is None else "t",
            0 if seen.exog is None else seen.exog.shape[1],
        )
        spec = VectorSpec.of(len(seen.values), family=family, lags=model.lags).with_terms(terms)
        return inference.likelihood(self.layout, key, model, seen, spec, jnp.asarray(tolerance, seen.values.dtype))

    def begin(self, noise: Noise, model: VAR, seen: Observations, series: Array | None) -> tuple:
        system = System.of(seen, model.lags, self.layout)
        if series is None:
            return system, *kernel.step(noise, model, system, self.new_chain(noise, model, system, None))
        rows = replace(system, values=series.T, source=jnp.indices(system.source.shape)[0]).remainder(model)
        fill = system.at_cells(rows - system.remainder(model))
        return system, fill, kernel.step(noise, model, system, fill)[1]

    def new_chain(self, noise: Noise, model: VAR, gaps: System, precision: Array | None) -> PerCell:
        return jnp.zeros(gaps.times.shape, gaps.values.dtype)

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

    def summit(self, key: PRNGKeyArray, estimate: VAR, status: Array, seen: Observations, spec: VectorSpec) -> Summit:
        return inference.summit(self.layout, key, estimate, seen, spec, status == Status.NU_AT_BOUND)

    def whitened(self, scores: Array, average: Statistics, free: Selection) -> Array:
        return jax.vmap(Metric.of(average.model, average.curvature, average.observations, free).whitened)(scores)
