"""Exact maximum likelihood for a stationary Gaussian AR model with gaps (Broersen and Bos, section 3).

The search is over tan(pi/2 · k) for each reflection coefficient k, so every point of it is stationary.
A series is its observed values and their increasing integer times, padded at the end with NaN values.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxar._engines.common.algebra import Selection
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.problem import blank_failure, first_of, screen, screen_terms, unless_straight
from jaxar._engines.protocol import Engine
from jaxar._engines.stationary.schedule import Plan
from jaxar._estimators.em import EM
from jaxar._estimators.exact_starts import MOST_STARTS, propose
from jaxar._estimators.lbfgs import Minimum, either, minimize
from jaxar._estimators.profile_likelihood import ProfileLikelihood
from jaxar._estimators.solver import DirectSolver, Result, Solver
from jaxar._models.ar import AR, flatten, is_subset
from jaxar._models.checks import count
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.theory import is_stationary, predictors, to_reflection, unexplained

STARTS = 3
_MOST_ITERATIONS = 10_000
# The gain in log-likelihood that is not worth another iteration.
_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Exact(DirectSolver):
    """The exact solver climbs from as many starts as the gaps call for, and its trace is the winning climb."""

    name, title, rank, stationary, takes_terms = "exact", "exact maximum likelihood", 0, True, True
    # The gradient keeps the belief at every step, and so needs narrow chunks to stay in the cache.
    width = 6

    iterations: int = 200

    @classmethod
    def of(cls, spec: Spec, **settings: Any) -> Solver:
        solver = super().of(spec, **settings)
        causes = {
            "A random walk has no stationary law": spec.random_walk,
            "With phi fixed there is no search": "phi" in spec.known,
            "The exact search cannot skip lags": is_subset(spec.lags),
        }
        for cause in filter(causes.get, causes):
            note = f"{cause}, so EM maximised the likelihood conditional on the first values."
            return EM.of(spec, note=note, **settings)
        count("iterations", solver.iterations, 1, _MOST_ITERATIONS)
        return solver

    def init(self, key: PRNGKeyArray, seen: Observations, spec: Spec, engine: Engine) -> Result:
        profile, order = ProfileLikelihood.of(seen, spec, engine.layout), spec.order
        if spec.init is None:
            reflections, needed = propose(profile, order)
            starts, tries = _to_line(reflections), needed[-1] if order else 1
        else:
            reflection = jnp.nan_to_num(to_reflection(jnp.asarray(spec.init.phi, profile.scale.dtype)))
            # From the very edge, where the tan map is flat, a descent would stall.
            starts, tries = _to_line(jnp.clip(reflection, -0.99, 0.99))[None], 1

        problem = _find_problem(seen, profile, order)
        best = self._search(profile, starts, tries * (problem < FIRST_FAILURE), jnp.ones(order, bool))
        trace, _ = jax.vmap(profile.model)(best.trace)
        model = jax.tree.map(lambda leaf: leaf[best.iterations], trace)
        status = unless_straight(seen, order, _status(profile, model, best, problem))
        return Result(blank_failure(model, status), status, jnp.maximum(best.iterations, 0), trace)

    def path(self, plan: Plan, starts: int, key: PRNGKeyArray, seen: Observations, spec: Spec) -> tuple[Array, ...]:
        """The parameters, log-likelihood, status and iterations of each order from 0 to the spec's.

        Each is started from the one before, so that the maximum never falls, and tries at most `starts` in all.
        Lower orders are the highest with its last coefficients held at 0, so they share one compilation.
        """
        profile = ProfileLikelihood.of(seen, spec, plan)
        reflections, needed = propose(profile, spec.order)
        tries = jnp.append(1, jnp.minimum(needed, min(starts, MOST_STARTS)))

        def step(previous: Array, order: Array) -> tuple[Array, tuple[Array, ...]]:
            free = jnp.arange(spec.order) < order
            candidates = jnp.where(free, _to_line(reflections), 0).at[0].set(previous)
            problem = _find_problem(seen, profile, order)
            best = self._search(profile, candidates, tries[order] * (problem < FIRST_FAILURE), free)
            model, height = profile.model(best.trace[best.iterations])
            status = _status(profile, model, best, problem)
            return best.position, (*blank_failure((flatten(model), height), status), status, best.iterations.clip(0))

        return jax.lax.scan(step, jnp.zeros_like(reflections[0]), jnp.arange(spec.order + 1))[1]

    def _search(
        self, profile: ProfileLikelihood, starts: Float[Array, "starts p"], tries: Int[Array, ""], free: Selection
    ) -> Minimum:
        """The best of `tries` descents. Of more than three, the last starts from the mirror image of the best."""
        order, dtype, size = free.size, starts.dtype, free.size + len(profile.free_terms) + 3
        # The log-likelihood is a sum over the observations, so it cannot be known better than this.
        resolution = jnp.maximum(_TOLERANCE, 2 * jnp.finfo(dtype).eps * profile.observations)
        # Negating every other value negates the poles, and with them the odd reflection coefficients.
        mirror = jnp.where(jnp.arange(order) % 2, 1, -1)

        def attempt(state: tuple[Array, Minimum]) -> tuple[Array, Minimum]:
            index, best = state
            start = jnp.where((index >= 3) & (index == tries - 1), mirror * best.position, starts[index])
            # Under vmap a series that has finished still runs this; from NaN it stops at once.
            start = jnp.where(index < tries, start, jnp.nan)
            found = minimize(
                lambda position: profile.evaluate(_from_line(position)),
                lambda position: jnp.where(free & free[:, None], _axes(position, profile.observations), 0),
                start,
                record_size=size,
                iterations=self.iterations,
                tolerance=resolution,
            )
            # The earlier start keeps a tie, so that rounding does not choose between peaks of one height.
            better = found.value < best.value - 10 * jnp.maximum(resolution, 1e-6)
            return index + 1, either(better, found, best)

        nothing = Minimum.nowhere(starts[0], self.iterations, size)
        return jax.lax.while_loop(lambda state: state[0] < tries, attempt, (jnp.array(0), nothing))[1]


def _to_line(reflection: Array) -> Array:
    return jnp.tan(jnp.pi / 2 * _inside(reflection))


def _from_line(position: Array) -> Array:
    return _inside(2 / jnp.pi * jnp.arctan(position))


def _inside(reflection: Array) -> Array:
    """Keep rounding from reaching ±1."""
    edge = 1 - 4 * jnp.finfo(reflection.dtype).eps
    return jnp.clip(reflection, -edge, edge)


def _axes(position: Float[Array, " p"], observations: Float[Array, ""]) -> Float[Array, "p p"]:
    """A square root of the inverse information, as if there were no gaps.

    For phi that inverse is the precision matrix of p successive values, which the backward predictors
    factor. The chain rule carries it over to the position.
    """
    reflection, lags = _from_line(position), np.arange(position.size)
    # Nearer to ±1 the derivative is lost to rounding, so only the size is taken from the true value.
    edge = 1 - jnp.finfo(position.dtype).eps ** (1 / 3)
    mild = jnp.clip(reflection, -edge, edge)
    rows = predictors(mild)
    backward = jnp.eye(lags.size, dtype=rows.dtype) - jnp.triu(rows[lags, lags - lags[:, None] - 1], 1)
    root = backward * jnp.sqrt(jnp.cumprod(unexplained(mild)[::-1])[::-1])
    axes = jax.vmap(lambda axis: jax.jvp(to_reflection, (rows[-1],), (axis,))[1], 1, 1)(root)
    axes = jnp.where(jnp.isfinite(axes).all(), axes, jnp.diag(jnp.sqrt(unexplained(mild))))
    # The second term is what the first values tell through their variance. At the edge it is the larger.
    information = observations / unexplained(reflection) + 2 * (reflection / unexplained(reflection)) ** 2
    stretch = jnp.pi / 2 * (1 + position**2) / jnp.sqrt(information * unexplained(mild))
    return stretch[:, None] * axes


def _find_problem(seen: Observations, profile: ProfileLikelihood, order: Any) -> Int[Array, ""]:
    """The status of a series that cannot be fitted at this order, or else NOT_CONVERGED."""
    parameters = order + profile.free_terms.sum() + (profile.intercept is None) + (profile.sigma2 is None)
    status = screen_terms(seen, profile.basis, screen(seen.values, parameters + 1))
    return first_of({Status.LAYOUT_TOO_SMALL: ~profile.schedule.fits}, status)


def _status(profile: ProfileLikelihood, model: AR, best: Minimum, problem: Int[Array, ""]) -> Int[Array, ""]:
    sigma2 = model.innovations.bulk_variance()
    noise = sigma2 / profile.scale**2 if profile.sigma2 is None else jnp.ones_like(profile.scale)
    # An exact recursion has no maximum: the climb goes on until sigma2, or some 1 - |k|, is mere rounding.
    if profile.basis is not None and profile.sigma2 is None:
        # The scale is that of what the covariates leave, which may itself be rounding.
        explained = jnp.square(jnp.abs(profile.basis.root * profile.basis.origin).sum() + jnp.abs(profile.centre))
        noise = jnp.where(sigma2 < 1e-28 * explained, 0, noise)
    climbing = ~best.converged | jnp.any(jnp.abs(best.position) > 1e13)
    noiseless = noise < jnp.where(climbing, 1e-10, 1e-14)
    sound = jnp.isfinite(model.intercept + sigma2 + best.value) & is_stationary(model.phi)
    endings = {
        Status.DETERMINISTIC: noiseless & jnp.isfinite(profile.scale**2),
        # float32 cannot place a pole near enough to the unit circle to tell less noise than this from none.
        Status.NUMERICAL_FAILURE: ~sound | ~(noise >= jnp.finfo(noise.dtype).eps),
        Status.NOT_CONVERGED: ~best.converged,
    }
    return jnp.where(problem >= FIRST_FAILURE, problem, first_of(endings, Status.CONVERGED))
