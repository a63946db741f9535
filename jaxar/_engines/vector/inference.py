"""The likelihood of a vector model, and its derivatives."""

import math
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.common.algebra import Flag, Matrix, Scalar, Vector, invert
from jaxar._engines.common.bridge import Crossing, cross
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.passes import without_derivative
from jaxar._engines.common.series import Series
from jaxar._engines.protocol import Summit
from jaxar._engines.vector import kernel
from jaxar._engines.vector.coordinates import moved
from jaxar._engines.vector.problem import VectorProblem
from jaxar._engines.vector.system import System, VectorLayout, Whitener
from jaxar._models.ar import flatten
from jaxar._models.dense import product
from jaxar._models.noise import Noise
from jaxar._models.slopes import with_slope_of
from jaxar._models.var import VAR, VectorSpec

CHAINS, _MOMENTS = 16, 24
# Past the streams of the bridges, so that the draws for a derivative are independent of them.
_FOR_DERIVATIVES = 2


def log_likelihood(noise: Noise, model: VAR, system: System, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-likelihood in standard units, and its Monte Carlo error."""
    if model.innovations.nu is None:
        return system.log_likelihood(model, jnp.ones_like(system.values[:, 0])), jnp.zeros((), system.values.dtype)
    value, error = _bridged(*lax.stop_gradient((noise, model, system, tolerance)))
    return with_slope_of(_sampled_height, value, noise.fold(_FOR_DERIVATIVES), model, system), error


def _bridged(noise: Noise, model: VAR, system: System, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    ones, white, size = jnp.ones_like(system.values[:, 0]), Whitener.of(model), system.values.shape[1]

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


class _Draws(NamedTuple):
    weights: Float[Array, "chains moments time"]
    squares: Series
    """The squared length that each row's innovation typically has."""

    @classmethod
    def of(cls, noise: Noise, model: VAR, system: System) -> "_Draws":
        if (nu := model.innovations.nu) is None:
            return cls(kernel.walk(noise, model, system, 1)[None], jnp.zeros_like(system.values[:, 0]))
        weights = jax.vmap(lambda chain: kernel.walk(noise.fold(chain), model, system, _MOMENTS))(jnp.arange(CHAINS))
        return cls(weights, jnp.maximum((nu + system.observed) / weights.mean((0, 1)) - nu, 0) * (system.observed > 0))


def _local_likelihood(model: VAR, system: System, draws: _Draws) -> Scalar:
    """A function whose first two derivatives, in the model and the data, are the log-likelihood's at the draws."""
    if (nu := model.innovations.nu) is None:
        return system.log_likelihood(model, draws.weights[0, 0])

    def by_group(weights: Series) -> Series:
        weights, log_priors = kernel.followed(system, nu, weights, draws.squares)
        return system.group_logs(model, weights, log_priors, system.conditional(model, weights))[0]

    @jax.checkpoint
    def at_moment(weights: Array) -> Scalar:
        values = jax.vmap(by_group)(weights)
        # Zero, as is its slope; its curvature is the variance of the slopes, across independent chains.
        return (values.mean(0) + (values - lax.stop_gradient(values)).var(0, ddof=1) / 2).sum()

    return lax.map(at_moment, draws.weights.swapaxes(0, 1)).mean() * jnp.where(system.fits, 1, jnp.nan)


def _sampled_height(noise: Noise, model: VAR, system: System) -> Scalar:
    return _local_likelihood(model, system, without_derivative(_Draws.of, noise, model, system))


def _information(problem: VectorProblem, model: VAR, draws: _Draws) -> Matrix:
    """The information by Louis's identity over the weights alone."""
    system, nu, origin = problem.gaps, model.innovations.nu, jnp.zeros_like(flatten(model))

    def height(step: Vector, weights: Series) -> Scalar:
        near = moved(model, step)
        weights, log_priors = kernel.followed(system, near.innovations.nu, weights, draws.squares)
        return system.log_likelihood(near, weights) + log_priors.sum() + problem.log_prior(near)

    scores_at = jax.vmap(jax.grad(height), (None, 0))

    def column(axis: Vector) -> Vector:
        return jax.jvp(lambda step: scores_at(step, draws.weights[:, -1]).mean(0), (origin,), (axis,))[1]

    hessian = lax.map(column, jnp.diag(origin + 1))
    if nu is not None:
        scores = lax.map(partial(scores_at, origin), draws.weights.swapaxes(0, 1)).reshape(-1, len(origin))
        scores -= scores.mean(0)
        hessian += product("da,db->ab", scores, scores) / (len(scores) - 1)
    return -(hessian + hessian.T) / 2


def _inverse(problem: VectorProblem, model: VAR, draws: _Draws, bounded: Flag) -> tuple[Matrix, Flag]:
    """The inverse information among the free coordinates, without a `bounded` nu, and whether it is regular."""
    free = problem.free()
    inverse, pivot = invert(_information(problem, model, draws), free.at[-1].set(free[-1] & ~bounded))
    return inverse, pivot > 256 * jnp.finfo(pivot.dtype).eps


def covariance(
    layout: VectorLayout, key: PRNGKeyArray, estimate: VAR, seen: Observations, spec: VectorSpec, bounded: Flag
) -> tuple[Matrix]:
    """The estimate's covariance: NaN for a nu that is `bounded`, and throughout if the information is singular."""
    problem = VectorProblem.of(seen, spec, layout)
    model = problem.standard(estimate)
    inverse, regular = _inverse(problem, model, _Draws.of(Noise.of(key), model, problem.gaps), bounded)
    at_bound = jnp.zeros(len(inverse), bool).at[-1].set(bounded)
    jacobian = jax.jacfwd(lambda step: flatten(problem.report(moved(model, step))))(jnp.zeros_like(inverse[0]))
    unknown = at_bound[:, None] | at_bound | ~regular
    return (jnp.where(unknown, jnp.nan, product("ab,bc,dc->ad", jacobian, inverse, jacobian)),)


def summit(
    layout: VectorLayout, key: PRNGKeyArray, estimate: VAR, seen: Observations, spec: VectorSpec, bounded: Flag
) -> Summit:
    """The likelihood about an estimate, whose nu is held if it is `bounded`."""
    problem = VectorProblem.of(seen, spec, layout)
    model = problem.standard(estimate)
    draws = without_derivative(_Draws.of, Noise.of(key), model, problem.gaps)

    def near(step: Vector, spec: VectorSpec) -> VAR:
        stepped = moved(model, step)
        return stepped if spec.nu is None else eqx.tree_at(lambda model: model.innovations.nu, stepped, spec.nu)

    def height(step: Vector, seen: Observations, spec: VectorSpec) -> Scalar:
        problem = VectorProblem.of(seen, spec, layout)
        return _local_likelihood(near(step, spec), problem.gaps, draws) + problem.log_prior(near(step, spec))

    inverse, regular = _inverse(problem, model, draws, bounded)
    return Summit(height, jnp.where(regular, inverse, jnp.nan), lambda step, spec: problem.report(near(step, spec)))
