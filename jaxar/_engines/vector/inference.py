"""The likelihood, the information and the gaps' law of a vector model."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.common import blocks
from jaxar._engines.common.algebra import Flag, Matrix, Scalar, Vector, invert
from jaxar._engines.common.bridge import Crossing, cross
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series
from jaxar._engines.vector import kernel
from jaxar._engines.vector.coordinates import moved
from jaxar._engines.vector.problem import VectorProblem
from jaxar._engines.vector.system import System, VectorLayout, Whitener
from jaxar._models import student
from jaxar._models.ar import flatten
from jaxar._models.dense import product
from jaxar._models.noise import Noise
from jaxar._models.var import VAR, VectorSpec

PerDraw = Float[Array, "draws blocks band"]

CHAINS, _MOMENTS = 16, 24


def log_likelihood(noise: Noise, model: VAR, system: System, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-likelihood in standard units, and its Monte Carlo error."""
    ones, white, size = jnp.ones_like(system.values[:, 0]), Whitener.of(model), system.values.shape[1]
    if model.innovations.nu is None:
        return system.log_likelihood(model, ones), 0 * ones[0]

    def sweep(noise: Noise, _: Series, terms: tuple, normal: tuple, __: Array) -> tuple[Series, Series]:
        rows, weights = kernel.sweep(noise, model, system, terms[0])
        squares = white.squares(rows)
        gaussian = (size * jnp.log(normal[0] / (2 * math.pi)) - normal[0] * squares) / 2
        return weights, model.innovations.log_kernel(squares) - gaussian

    def settled(noise: Noise) -> Series:
        return kernel.walk(noise, model, system, 1)[0]

    crossing = Crossing(system.touched, system.counted.sum(), (ones,), settled, lambda latents: (latents,), sweep)
    ratio, error, (weights,) = cross(noise, crossing, tolerance)
    return system.log_likelihood(model, weights) + ratio, error


def likelihood(
    layout: VectorLayout, key: PRNGKeyArray, model: VAR, seen: Observations, spec: VectorSpec, tolerance: Scalar
) -> tuple[Scalar, Scalar]:
    problem = VectorProblem.of(seen, spec, layout)
    value, error = log_likelihood(Noise.of(key), problem.standard(model), problem.gaps, tolerance)
    scored = problem.gaps.counted[:, None] & ~problem.gaps.missing
    return value - (scored * jnp.log(problem.scale)).sum(), error


def _information(noise: Noise, problem: VectorProblem, model: VAR) -> Matrix:
    """The information by Louis's identity over the weights alone, each keeping its place in its law as nu moves."""
    system, nu, origin = problem.gaps, model.innovations.nu, jnp.zeros_like(flatten(model))
    chains, moments = (1, 1) if nu is None else (CHAINS, _MOMENTS)
    draws = jax.vmap(lambda chain: kernel.walk(noise.fold(chain), model, system, moments))(jnp.arange(chains))

    def height(step: Vector, weights: Series) -> Scalar:
        near, priors = moved(model, step), 0
        if nu is not None:
            # Given the data a weight is about Gamma((nu + count) / 2, rate (nu + squares) / 2).
            squares = jnp.maximum((nu + system.observed) / draws.mean((0, 1)) - nu, 0) * (system.observed > 0)

            def law(nu: Array) -> tuple[Series, Series]:
                shape = nu + system.observed
                return jnp.log(shape / (nu + squares)) - 1 / shape, jnp.sqrt(2 / shape + 4 / shape**2)

            (centre, spread), (new_centre, new_spread) = law(nu), law(near.innovations.nu)
            logs = new_centre + new_spread * (jnp.log(weights) - centre) / spread
            priors = system.touched * (student.log_weight_prior(logs, near.innovations.nu) + jnp.log(new_spread))
            weights = jnp.exp(logs)
        return system.log_likelihood(near, weights) + jnp.sum(priors) + problem.log_prior(near)

    scores_at = jax.vmap(jax.grad(height), (None, 0))

    def column(axis: Vector) -> Vector:
        return jax.jvp(lambda step: scores_at(step, draws[:, -1]).mean(0), (origin,), (axis,))[1]

    hessian = lax.map(column, jnp.diag(origin + 1))
    if nu is not None:
        scores = lax.map(partial(scores_at, origin), draws.swapaxes(0, 1)).reshape(-1, len(origin))
        scores -= scores.mean(0)
        hessian += product("da,db->ab", scores, scores) / (len(scores) - 1)
    return -(hessian + hessian.T) / 2


def covariance(
    layout: VectorLayout, key: PRNGKeyArray, estimate: VAR, seen: Observations, spec: VectorSpec, bounded: Flag
) -> tuple[Matrix]:
    """The estimate's covariance: NaN for a nu that is `bounded`, and throughout if the information is singular."""
    problem = VectorProblem.of(seen, spec, layout)
    model, free = problem.standard(estimate), problem.free()
    at_bound = jnp.zeros_like(free).at[-1].set(bounded)
    inverse, pivot = invert(_information(Noise.of(key), problem, model), free & ~at_bound)
    jacobian = jax.jacfwd(lambda step: flatten(problem.report(moved(model, step))))(jnp.zeros_like(inverse[0]))
    unknown = at_bound[:, None] | at_bound | ~(pivot > 256 * jnp.finfo(pivot.dtype).eps)
    return (jnp.where(unknown, jnp.nan, product("ab,bc,dc->ad", jacobian, inverse, jacobian)),)


def posterior(
    layout: VectorLayout, chains: int, count: int, key: PRNGKeyArray, model: VAR, y: Array, stop: Array, first: Array
) -> tuple[Array, Array, PerDraw, PerDraw, PerDraw]:
    """The missing cells before `stop`, and at each moment of each chain: their means, their scales, and a draw."""
    system, noise = System.of(Observations(y), model.lags, layout, stop), Noise.of(key)
    held = system.at_cells(system.remainder(model))

    def chain(number: Array) -> tuple[Array, Array, Array]:
        def given(moment: Array, weights: Series) -> tuple[Array, Array, Array]:
            law = system.conditional(model, weights)
            drawn = kernel.draw_fill(for_draws.fold(moment), system, law)
            return held + law.fill, jnp.sqrt(blocks.inverse_diagonal(law.factors)), held + drawn

        for_weights, for_draws = noise.fold(number).split(2)
        return lax.map(lambda pair: given(*pair), (jnp.arange(count), kernel.walk(for_weights, model, system, count)))

    means, scales, draws = map(jnp.concatenate, jax.vmap(chain)(first + jnp.arange(chains)))
    return system.times, system.series, means, scales, draws
