"""The packed engine."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxar._engines.common.algebra import Matrix, Scalar
from jaxar._engines.common.chain import Chain, streams
from jaxar._engines.common.chart import Chart
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import Series
from jaxar._engines.packed import banded, expectation, kernel, likelihood, markov, posterior, search, start
from jaxar._engines.packed.gaps import Gaps, find_gaps
from jaxar._engines.packed.law import PackedLaw
from jaxar._engines.protocol import Load
from jaxar._engines.scalar import ScalarEngine
from jaxar._models.ar import AR, linear
from jaxar._models.family import Latent
from jaxar._models.innovations import StudentT
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec

# A round holds many arrays of every row, so its chunks are narrower for each this many, to stay in the cache.
_ROWS_IN_CACHE = 96
# The closed form of a complete window costs about as much as this many chains' shares of a row.
_WINDOWS_PER_ROW = 32


class PackedEngine(ScalarEngine):
    derivatives, posterior, whole_passes = likelihood, posterior, ("information", "posterior")

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        length, width = shape[-1], chains * self.layout.lanes
        rows = width * self.layout.rows
        return Load(width, 4 * (order + 4) * (length + rows), passes * (length + rows * (order + 2) / 3))

    def chains_in_cache(self, chains: int) -> int:
        return chains * min(-(-self.layout.rows // _ROWS_IN_CACHE), 4)

    def split(self, seen: Observations, lags: tuple[int, ...], presample: ArrayLike | None) -> Gaps:
        return find_gaps(seen.values, len(lags), self.layout, presample=presample)

    def law(self, model: AR, seen: Observations, stop: Array) -> PackedLaw:
        return PackedLaw.of(self.layout, model, seen, stop)

    def begin(self, noise: Noise, model: AR, seen: Observations, series: Array | None) -> tuple:
        gaps = self.split(seen, model.lags, None)
        rows, unknown = gaps.rows, jnp.full_like(gaps.rows.prior, jnp.nan)
        if series is None:
            chain = kernel.start_chain(noise, model, rows)
        else:
            fill = jnp.where(rows.missing, series[rows.times] - rows.placeholders, 0)
            latent = model.innovations.draw(noise.at(rows.times), rows.innovations(model, fill), rows.scored)
            chain = Chain(fill, latent)
        factor = banded.Factor(unknown[..., None].repeat(max(model.order, 1), -1), unknown, unknown, unknown)
        return gaps, chain, kernel.Drawn(chain.latent, factor)

    def new_chain(self, noise: Noise, model: AR, gaps: Gaps, precision: Array | None) -> Chain:
        return kernel.start_chain(noise, model, gaps.rows, precision)

    def sweep(
        self, noise: Noise, member: Array | None, model: AR, gaps: Gaps, chain: Chain, swap: ArrayLike
    ) -> tuple[Chain, kernel.Drawn, Scalar]:
        (for_swap, for_draws), rows = streams(noise, member), gaps.rows
        latent = lax.cond(swap, lambda: kernel.swap_weights(for_swap, model, rows, chain), lambda: chain.latent)
        changed = (latent.weights != chain.latent.weights).sum(dtype=chain.fill.dtype)
        return *kernel.redraw(for_draws, model, rows, latent), changed / jnp.maximum(rows.scored.sum(), 1)

    def completed(self, model: AR, gaps: Gaps, chain: Chain, seen: Observations) -> Series:
        y = seen.values
        return jnp.where(jnp.isnan(y) & gaps.fits, gaps.unpack(gaps.rows.placeholders + chain.fill, y), y)

    def weights(self, model: AR, gaps: Gaps, chain: Chain, drawn: kernel.Drawn) -> Series:
        weights = jnp.where(gaps.rows.scored, chain.latent.weights, jnp.nan)
        return gaps.unpack(weights, jnp.full_like(gaps.filled, jnp.nan))

    def start(self, noise: Noise, problem: Problem) -> tuple[AR, Array | bool]:
        model = start.robust(noise, problem, self.layout.dense)
        return model, search.applies(problem.spec) and search.is_rugged(model, problem.gaps)

    def after_start(self) -> "PackedEngine":
        return PackedEngine(self.layout._replace(dense=False))

    def searcher(self, spec: Spec) -> Callable[..., tuple[AR, Array]] | None:
        return search.search if search.applies(spec) else None

    def patience(self, spec: Spec) -> tuple[int, int]:
        # A score in which each weight is integrated out hardly feels where the chains began.
        return (2, 4) if spec.law is StudentT else super().patience(spec)

    def blank(self, problem: Problem, model: AR) -> tuple[Matrix, Matrix, int]:
        zeros = jnp.zeros((problem.spec.size,) * 2, model.phi.dtype)
        return zeros[: linear(model), : linear(model)], zeros, linear(model)

    def prepare(self, old: AR, new: AR, gaps: Gaps, chains: Chain, memo: Matrix, refresh: ArrayLike) -> tuple:
        each = jax.vmap(partial(expectation.gram_of, new, gaps.rows))
        gram = lax.cond(refresh, lambda: each(chains).mean(0), lambda: memo)
        return chains, gram, gram

    expect, lost = staticmethod(expectation.expect), staticmethod(expectation.lost_information)

    def sampled_likelihood(
        self, noise: Noise, model: AR, seen: Observations, presample: ArrayLike, tolerance: Scalar
    ) -> tuple[Scalar, Scalar]:
        return likelihood.filtered_likelihood(noise, model, self.split(seen, model.lags, presample), tolerance)

    def information(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec, latents: Any) -> Matrix:
        gaps = self.split(chart.units.seen(seen), spec.lags, spec.presample)
        latents = Latent(jnp.ones_like(gaps.rows.prior)[None, None]) if latents is None else latents
        moments, _ = likelihood.affordable(gaps.rows.prior.size + len(seen.values) // _WINDOWS_PER_ROW, spec.order)
        thinned = jax.tree.map(lambda part: part[:: -max(len(part) // moments, 1)][:moments], latents)
        return likelihood.information(chart.centre, gaps, thinned)

    def information_plan(self, spec: Spec, length: int) -> tuple[int, int]:
        return (self.most_chains(length, spec.order), posterior.moments_for(length)) if spec.sampled else (1, 0)

    def most_chains(self, length: int, order: int) -> int:
        return likelihood.affordable(self.layout.lanes * self.layout.rows, order)[1]

    def quadrature(self, spec: Spec) -> Any:
        return markov if spec.law is StudentT and spec.order == 1 and (spec.presample == 1).all() else None
