"""The wide engine."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxar._engines.common.algebra import Matrix, Scalar, times
from jaxar._engines.common.chain import Chain, streams
from jaxar._engines.common.chart import Chart, negative_hessian
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import Series, lagged
from jaxar._engines.packed.engine import PackedEngine
from jaxar._engines.packed.gaps import find_gaps
from jaxar._engines.packed.likelihood import affordable, filtered_likelihood
from jaxar._engines.packed.particles import unskipped
from jaxar._engines.packed.start import best_start
from jaxar._engines.protocol import Load
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.wide import expectation, kernel, likelihood, posterior
from jaxar._engines.wide.censored import scattered
from jaxar._engines.wide.law import WideLaw
from jaxar._engines.wide.windows import Windows, find_windows
from jaxar._models.ar import AR, cast, is_subset, linear
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec


class WideEngine(ScalarEngine):
    derivatives, posterior = likelihood, posterior

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        length, layout = shape[-1], self.layout
        numbers = 40 * (chains + order) * length + 8 * layout.lanes * layout.rows**2
        return Load(4 * chains, numbers, (8 if layout.hidden is None else 32) * passes * chains * length)

    def likelihood_load(self, shape: tuple[int, ...], order: int, sampled: bool) -> Load:
        if self.layout.hidden is not None:
            return PackedEngine(self.layout.hidden).likelihood_load(shape, order, True)
        return self.load(shape, order, 32, 100)._replace(width=256) if sampled else self.load(shape, order, 4, 4)

    def split(self, seen: Observations, lags: tuple[int, ...], presample: ArrayLike | None) -> Windows:
        return find_windows(seen, lags, self.layout, presample=presample)

    def law(self, model: AR, seen: Observations, stop: Array) -> WideLaw:
        return WideLaw.of(self.layout, model, seen, stop)

    def begin(self, noise: Noise, model: AR, seen: Observations, series: Array | None) -> tuple:
        windows = self.split(seen, model.lags, None)
        fill = None if series is None else series - _held(windows, model, seen)
        unknown = kernel.Conditional(*[jnp.full_like(seen.values, jnp.nan)] * 3)
        return windows, kernel.start_chain(noise, model, windows, fill), unknown

    def new_chain(self, noise: Noise, model: AR, gaps: Windows, precision: Array | None) -> Chain:
        return kernel.start_chain(noise, model, gaps)

    def sweep(
        self, noise: Noise, member: Array | None, model: AR, gaps: Windows, chain: Chain, swap: ArrayLike
    ) -> tuple[Chain, kernel.Conditional, Scalar]:
        for_swap, for_draws = streams(noise, member)
        swapped = lax.cond(swap, lambda: kernel.swap_innovations(for_swap, model, gaps, chain), lambda: chain)
        share = (swapped.fill != chain.fill).sum(dtype=chain.fill.dtype) / jnp.maximum(gaps.hidden.sum(), 1)
        return *kernel.redraw(for_draws, model, gaps, swapped, loose=member is not None), share

    def completed(self, model: AR, gaps: Windows, chain: Chain, seen: Observations) -> Series:
        drawn = jnp.where(gaps.missing, _held(gaps, model, seen), seen.values) + chain.fill
        return jnp.where(gaps.hidden, jnp.where(gaps.fits, drawn, jnp.nan), seen.values)

    def weights(self, model: AR, gaps: Windows, chain: Chain, drawn: kernel.Conditional) -> Series:
        touched = sum(lagged(gaps.hidden.astype(jnp.int8), model.lags)) > 0
        return jnp.where(gaps.recursive & touched, chain.latent.weights, jnp.nan)

    def start(self, noise: Noise, problem: Problem) -> tuple[AR, bool]:
        """The first model. Few windows may be complete, so straight lines stand in for the missing long lags."""
        windows, spec = problem.gaps, problem.spec
        time = jnp.arange(len(windows.filled), dtype=windows.filled.dtype)
        before = lax.cummax(jnp.where(windows.missing, 0, time))
        after = lax.cummin(jnp.where(windows.missing, time[-1], time), reverse=True)
        rise = windows.filled[after.astype(int)] - windows.filled
        series = windows.filled + rise * (time - before) / jnp.maximum(after - before, 1)
        series += scattered(noise.fold(-1), windows) if spec.censored else 0
        # The origin of beta is a fair estimate already.
        bare = replace(problem, spec=spec.with_terms(0))
        enough = windows.near.complete.sum() >= bare.spec.least_windows()
        counted, model = jnp.where(enough, windows.near.complete, windows.scored), cast(bare.spec.blank(), series.dtype)
        model = best_start(noise, bare, bare.constrain(model), series, counted, bare.spec.movable())
        return replace(model, beta=jnp.zeros(spec.terms, series.dtype) if spec.terms else None), False

    def blank(self, problem: Problem, model: AR) -> tuple[Array, Matrix, int]:
        size, dtype = problem.spec.size, model.phi.dtype
        memo = jnp.zeros((linear(model), len(problem.gaps.filled)), dtype)
        return memo, jnp.zeros((size, size), dtype), size * problem.spec.censored

    def prepare(self, old: AR, new: AR, gaps: Windows, chains: Chain, memo: Array, refresh: ArrayLike) -> tuple:
        if old.beta is not None and new.beta is not None:
            chains = chains._replace(fill=chains.fill - times(new.beta - old.beta, memo[old.order + 1 :]))
        mimicry = lax.cond(refresh, lambda: expectation.mimic(new, gaps, chains, memo), lambda: memo)
        return chains, expectation.gram_of(new, gaps, chains, mimicry), mimicry

    expect = staticmethod(expectation.statistics)

    def likelihood(
        self, key: PRNGKeyArray, model: AR, seen: Observations, presample: ArrayLike, tolerance: ArrayLike
    ) -> tuple[Scalar, Scalar]:
        # Once the regression is taken off, covariates leave a model that the packed engine serves.
        engine = super() if is_subset(model.lags) or seen.limits is not None else PackedEngine(self.layout.near)
        return engine.likelihood(key, model, seen, presample, tolerance)

    def sampled_likelihood(
        self, noise: Noise, model: AR, seen: Observations, presample: ArrayLike, tolerance: Scalar
    ) -> tuple[Scalar, Scalar]:
        if self.layout.hidden is None:
            return likelihood.bridged(noise, model, self.split(seen, model.lags, presample), tolerance)
        model = unskipped(model)
        gaps = find_gaps(seen.values, model.order, self.layout.hidden, presample=presample, limits=seen.limits)
        value, error = filtered_likelihood(noise, model, gaps, tolerance)
        return jnp.where(gaps.fits, value, jnp.nan), error

    def information(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec, latents: Any) -> Matrix:
        if not spec.sampled:
            return negative_hessian(self.objective(chart, key, seen, spec), seen, spec)
        windows = self.split(chart.units.seen(seen), spec.lags, spec.presample)
        return likelihood.information(Noise.of(key), chart.centre, windows, jnp.zeros(spec.size, seen.values.dtype))

    def information_plan(self, spec: Spec, length: int) -> tuple[int, int]:
        return likelihood.CHAINS if spec.sampled else 1, 0

    def most_chains(self, length: int, order: int) -> int:
        # Two blocks of these keep two cores busy on a lone series.
        return min(affordable(length + self.layout.lanes * self.layout.rows**2 // 8, 3)[1], likelihood.CHAINS // 2)


def _held(windows: Windows, model: AR, seen: Observations) -> Series:
    """The series with a placeholder in each gap, which has that time's own covariates."""
    explained = 0 if model.beta is None or seen.exog is None else (seen.exog * model.beta).sum(1)
    return windows.remainder(model) + explained
