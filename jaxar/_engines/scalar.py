"""What the engines of one series share: their coordinates, and the way to a likelihood and its derivatives."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jaxar._engines.common import coordinates
from jaxar._engines.common.algebra import Flag, Matrix, Scalar
from jaxar._engines.common.chain import PARTICLES
from jaxar._engines.common.chart import Chart, Objective, negative_hessian
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.passes import without_derivative
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import Series, filtered
from jaxar._engines.common.units import Units
from jaxar._engines.protocol import Engine, Load, Summit
from jaxar._models.ar import AR, is_sampled, is_subset, linear, longest
from jaxar._models.noise import Noise
from jaxar._models.spec import Spec

# Past the numbers of a likelihood's own filters, so that the draws for its derivative are independent of them.
_FOR_DERIVATIVES = 512
_RUN_IN = 64


class ScalarEngine(Engine):
    derivatives: ClassVar[Any]
    """The module with `snapshots` of the chains, and the `local_likelihood` that is differentiated over them."""
    posterior: ClassVar[Any]
    """The module with the hidden values' `moments`, a `sample` of them, `responsibilities` and `one_step`."""

    def split(self, seen: Observations, lags: tuple[int, ...], presample: ArrayLike | None) -> Any:
        """The gaps, for a likelihood that is conditional on the first `presample` positions."""
        raise NotImplementedError

    def sampled_likelihood(
        self, noise: Noise, model: AR, seen: Observations, presample: ArrayLike, tolerance: Scalar
    ) -> tuple[Scalar, Scalar]:
        """A Monte Carlo estimate of the log-likelihood in standard units, and its error."""
        raise NotImplementedError

    def information(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec, latents: Any) -> Matrix:
        """The negative Hessian of the log-likelihood at the chart's centre."""
        raise NotImplementedError

    def information_plan(self, spec: Spec, length: int) -> tuple[int, int]:
        """How many chains `information` runs, and how many of their `posterior.moments` it must be given, if any."""
        raise NotImplementedError

    def most_chains(self, length: int, order: int) -> int:
        """How many chains the posterior may run side by side."""
        raise NotImplementedError

    def quadrature(self, spec: Spec) -> Any:
        """The module with a `log_likelihood` and a `curvature` that need no draws, if there is one for this model."""
        return None

    def likelihood_load(self, shape: tuple[int, ...], order: int, sampled: bool) -> Load:
        """The cost of a likelihood. Particle filters fill the vector units alone, and a slow one holds up its chunk."""
        return self.load(shape, order, *((256, 16) if sampled else (4, 4)))

    def posterior_load(self, shape: tuple[int, ...], order: int, chains: int, moments: int) -> Load:
        """The cost of chains that burn in and then give this many draws each."""
        work = self.load(shape, order, chains, 40 + 2 * moments).work
        return self.load(shape, order, min(chains * moments, 64), 0)._replace(work=work)

    @staticmethod
    def check(model: AR, values: Series) -> None:
        if model.phi.ndim != 1:
            raise ValueError("a pure function takes one model; use jax.vmap for a batch")

    @staticmethod
    def log_density(model: AR, values: Series) -> Scalar:
        window = [values[longest(model) - lag : len(values) - lag] for lag in (0, *model.lags)]
        return model.innovations.log_density(filtered(model.phi, window) - model.intercept).sum()

    @staticmethod
    def run_in(lags: tuple[int, ...]) -> int:
        # With skipped lags, the first values follow the lags that they have.
        return 0 if is_subset(lags) or not lags else _RUN_IN + len(lags)

    def one_step(self, key: PRNGKeyArray, model: AR, seen: Observations, stop: Array) -> tuple[Any, Flag]:
        particles = PARTICLES if is_sampled(model) or seen.limits is not None else 1
        models = jax.tree.map(lambda leaf: leaf[None], model)
        found = self.posterior.one_step(self.layout, 1, particles, key, models, seen, stop, 0 * stop)
        return found, self.law(model, seen, stop).fits

    def problem(self, seen: Observations, spec: Spec) -> Problem:
        return Problem.of(seen, spec, self.split)

    @staticmethod
    def carried(curvature: Matrix, old: AR, new: AR) -> Matrix:
        shrink = old.innovations.bulk_variance() / new.innovations.bulk_variance()
        return curvature * jnp.where(jnp.arange(len(curvature)) < linear(new), shrink, 1)

    peak = staticmethod(coordinates.peak)

    def objective(self, chart: Chart, key: PRNGKeyArray, seen: Observations, spec: Spec) -> Objective:
        """The log-likelihood, to be differentiated at the chart's centre in the step, the data and the known values."""

        def gaps(values: Observations) -> Any:
            return self.split(chart.units.seen(values), spec.lags, spec.presample)

        draws = without_derivative(self.derivatives.snapshots, Noise.of(key), chart.centre, gaps(seen))
        local = self.derivatives.local_likelihood
        return lambda step, values, spec: local(chart.standard(step, spec), gaps(values), draws)

    def summit(self, key: PRNGKeyArray, estimate: AR, status: Array, seen: Observations, spec: Spec) -> Summit:
        chart = Chart.of(estimate, seen, spec)
        height = self.objective(chart, key, seen, spec)
        return Summit(height, chart.inverse(negative_hessian(height, seen, spec), seen.values, spec)[0], chart.model)

    def likelihood(
        self, key: PRNGKeyArray, model: AR, seen: Observations, presample: ArrayLike, tolerance: ArrayLike
    ) -> tuple[Scalar, Scalar]:
        """The log-likelihood given the first `presample` positions, and its Monte Carlo error."""
        rest, censored = seen.less(model.beta), seen.limits is not None
        y, units = rest.values, Units.of(rest.values)
        model, standard = units.model(replace(model, beta=None)), units.seen(rest)
        gaps, error = self.split(standard, model.lags, presample), jnp.zeros((), y.dtype)
        if model.innovations.has_latents or censored:
            value, error = _sampled(self, key, model, standard, presample, jnp.asarray(tolerance, y.dtype))
        else:
            draws = self.derivatives.snapshots(Noise.of(key), model, gaps)
            value = self.derivatives.local_likelihood(model, gaps, draws)
        # A covariate that is missing beside a value must not pass for a gap.
        sound = gaps.fits & (jnp.isnan(y) == jnp.isnan(seen.values)).all()
        densities = gaps.scored & ~gaps.censored if censored else gaps.scored
        return jnp.where(sound, value - densities.sum() * jnp.log(units.scale), jnp.nan), error


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _sampled(engine: ScalarEngine, key: PRNGKeyArray, *arguments: Any) -> tuple[Scalar, Scalar]:
    return without_derivative(engine.sampled_likelihood, Noise.of(key), *arguments)


@_sampled.defjvp
def _sampled_jvp(engine: ScalarEngine, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    key, model, seen, presample, _ = primals
    noise = Noise.of(key).fold(_FOR_DERIVATIVES)
    draws = without_derivative(engine.derivatives.snapshots, noise, model, engine.split(seen, model.lags, presample))

    def local(model: AR, seen: Observations) -> Scalar:
        return engine.derivatives.local_likelihood(model, engine.split(seen, model.lags, presample), draws)

    slope = jax.jvp(local, (model, seen), tangents[1:3])[1]
    return _sampled(engine, *primals), (slope, jnp.zeros_like(slope))
