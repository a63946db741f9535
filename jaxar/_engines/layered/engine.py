"""The layered engine."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxar._engines.common.algebra import Matrix, Scalar, Statistics, Vector, times
from jaxar._engines.common.chart import Chart
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.passes import without_derivative
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import Series
from jaxar._engines.common.units import Units
from jaxar._engines.layered import ascent, derivatives, kernel, particles, posterior, start
from jaxar._engines.layered.expectation import guide_for, origin_of, slopes_of
from jaxar._engines.layered.kernel import Hidden, Swept
from jaxar._engines.layered.law import LayeredLaw
from jaxar._engines.layered.problem import LayeredProblem
from jaxar._engines.layered.signal import Scales, factored
from jaxar._engines.layered.sketch import breadth, sketch
from jaxar._engines.layered.track import Track
from jaxar._engines.layered.volatility import MOST_FORCED
from jaxar._engines.protocol import Load, Summit
from jaxar._engines.scalar import ScalarEngine
from jaxar._models.ar import AR, is_sampled
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec

# SAEM heeds no score until its chains have made this many sweeps.
_WARM = MOST_FORCED + 2


class LayeredEngine(ScalarEngine):
    posterior, usual_iterations = posterior, 60

    def load(self, shape: tuple[int, ...], order: int, chains: int, passes: float) -> Load:
        return Load(4 * chains, (60 + 8 * order) * chains * shape[-1], (4 + order) * passes * chains * shape[-1])

    def likelihood_load(self, shape: tuple[int, ...], order: int, sampled: bool) -> Load:
        return Load(256, 40 * shape[-1] + 4096 * (order + 2) ** 2, 4096 * shape[-1])

    def most_chains(self, length: int, order: int) -> int:
        return 16 if length * (order + 8) < 2**21 else 4

    def information_plan(self, spec: Spec, length: int) -> tuple[int, int]:
        return 2 * derivatives.CHAINS * (spec.size if spec.sampled else 1), 0

    @staticmethod
    def log_density(model: AR, values: Series) -> Scalar:
        raise ValueError("with a volatility or noise even a complete series hides something; use jaxar.log_likelihood")

    @staticmethod
    def run_in(lags: tuple[int, ...]) -> int:
        return ScalarEngine.run_in(tuple(range(1, max(lags, default=0) + 1)))

    def split(self, seen: Observations, lags: tuple[int, ...], presample: ArrayLike | None) -> Track:
        return Track.of(seen, lags, self.layout, presample)

    def law(self, model: AR, seen: Observations, stop: Array) -> LayeredLaw:
        return LayeredLaw.of(self.layout, model, seen, stop)

    def begin(self, noise: Noise, model: AR, seen: Observations, series: Array | None) -> tuple:
        """A chain after its burn-in, during which any values of `series` count as observed."""
        track = given = self.split(seen, model.lags, None)
        if series is not None:
            given = self.split(seen._replace(values=jnp.where(track.missing, series, seen.values)), model.lags, None)
        chain = jax.tree.map(lambda part: part[0], without_derivative(_settled, noise, model, given))
        chain = chain._replace(fill=chain.fill + given.remainder(model) - track.remainder(model))
        return track, chain, kernel.unswept(model, track)

    def new_chain(self, noise: Noise, model: AR, gaps: Track, precision: Array | None) -> Hidden:
        return kernel.start_chain(model, gaps)

    def sweep(
        self, noise: Noise, member: Array | None, model: AR, gaps: Track, chain: Hidden, swap: ArrayLike
    ) -> tuple[Hidden, Swept, Scalar]:
        return kernel.sweep(noise if member is None else noise.fold(member), model, gaps, chain, swap)

    def completed(self, model: AR, gaps: Track, chain: Hidden, seen: Observations) -> Series:
        explained = 0 if model.beta is None or seen.exog is None else times(seen.exog, model.beta)
        return jnp.where(
            gaps.missing & gaps.fits, gaps.remainder(model) + chain.fill + chain.errors + explained, seen.values
        )

    def weights(self, model: AR, gaps: Track, chain: Hidden, drawn: Swept) -> Series:
        return jnp.where(gaps.recursive & ~gaps.certain(model), chain.scales.weights, jnp.nan)

    def problem(self, seen: Observations, spec: Spec) -> Problem:
        return LayeredProblem.of(seen, spec, self.split)

    def start(self, noise: Noise, problem: Problem) -> tuple[AR, bool]:
        return lax.stop_gradient(start.start(lax.stop_gradient(problem))), False

    @staticmethod
    def coarseness(spec: Spec) -> float:
        # The two layers together have ten times the Monte Carlo variance of either.
        return 2.0 if spec.volatility and spec.noise else 1.0

    def patience(self, spec: Spec) -> tuple[int, int]:
        # The start is near the peak, so the steps are already short when the first score comes.
        return _WARM - 4, _WARM + 12

    def blank(self, problem: Problem, model: AR) -> tuple[None, Matrix, int]:
        return None, jnp.diag(origin_of(model)), 0

    def prepare(self, old: AR, new: AR, gaps: Track, chains: Hidden, memo: None, refresh: ArrayLike) -> tuple:
        """The chains keep the squared scales that the data pin down, so their levels make up for a change of sigma2."""
        _, guide = shared = _shared(new, gaps)
        if guide is not None:
            shift = jnp.log(breadth(new.innovations) / breadth(old.innovations))
            chains = chains._replace(scales=chains.scales._replace(levels=chains.scales.levels - shift * guide.shares))
        return chains, shared, None

    @staticmethod
    def expect(model: AR, gaps: Track, chain: Hidden, drawn: Swept, gram: Any, /) -> tuple[Statistics, Vector]:
        (curvature, guide), origin = gram if isinstance(gram, tuple) else _shared(model, gaps), origin_of(model)
        score = slopes_of(model, gaps, drawn, guide).score(model, origin, gaps)
        score = jnp.where(chain.passes > _WARM * kernel.passes_for(model) * is_sampled(model), score, 0)
        return Statistics(score, curvature, model, gaps.scored.sum(dtype=score.dtype)), origin[:0]

    carried, peak = staticmethod(ascent.carried), staticmethod(ascent.peak)

    def _bends(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec) -> derivatives.Bends:
        track = self.split(chart.units.seen(seen), spec.lags, spec.presample)
        bounded = chart.inverse(jnp.eye(spec.size, dtype=seen.values.dtype), seen.values, spec)[1]
        return without_derivative(derivatives.bends, Noise.of(key), chart.centre, track, spec.movable() & ~bounded)

    def information(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec, latents: Any) -> Matrix:
        return self._bends(chart, key, seen, spec).information

    def summit(self, key: PRNGKeyArray, estimate: AR, status: Array, seen: Observations, spec: Spec) -> Summit:
        chart = Chart.of(estimate, seen, spec)
        found = self._bends(chart, key, seen, spec)

        def height(step: Vector, seen: Observations, spec: Spec) -> Scalar:
            """A function with the log-likelihood's mixed derivatives in the step and the data or known values."""
            slopes = jax.tree.map(jnp.add, found.slopes, found.along(step))
            return slopes.plane(
                chart.standard(step, spec), self.split(chart.units.seen(seen), spec.lags, spec.presample)
            )

        return Summit(height, chart.inverse(found.information, seen.values, spec)[0], chart.model)

    def likelihood(
        self, key: PRNGKeyArray, model: AR, seen: Observations, presample: ArrayLike, tolerance: ArrayLike
    ) -> tuple[Scalar, Scalar]:
        rest = seen.less(model.beta).values
        units, error = Units.of(rest), jnp.zeros((), rest.dtype)
        standard = units.keeping_beta(seen)
        model, track = units.model(model), self.split(standard, model.lags, presample)
        if is_sampled(model):
            value, error = _sampled(Noise.of(key), model, track, jnp.asarray(tolerance, rest.dtype))
        else:
            value = factored(model, track, *Scales.unit(track).precisions(model))[1].sum()
        # A covariate that is missing beside a value must not pass for a gap.
        sound = track.fits & (jnp.isnan(rest) == jnp.isnan(seen.values)).all()
        return jnp.where(sound, value - track.scored.sum() * jnp.log(units.scale), jnp.nan), error


def _settled(noise: Noise, model: AR, track: Track) -> Hidden:
    return kernel.walk(noise, model, track, 1)[0]


def _shared(model: AR, track: Track) -> tuple:
    """What all chains share under one model: the approximate information, and the volatility's guide."""
    return sketch(model, track).information, guide_for(model, track)


@jax.custom_jvp
def _sampled(noise: Noise, model: AR, track: Track, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    return without_derivative(particles.log_likelihood, noise, model, track, tolerance)


@_sampled.defjvp
def _sampled_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    slopes = derivatives.moving_slopes(primals[0].fold(-1), *primals[1:3])
    slope = jax.jvp(slopes.plane, primals[1:3], tangents[1:3])[1]
    return _sampled(*primals), (slope, jnp.zeros_like(slope))
