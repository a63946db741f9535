"""The log-likelihood of a model with covariates, skipped lags or bounds, and its derivatives, from draws."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Matrix, Scalar, Vector, times
from jaxar._engines.common.bridge import Crossing, cross
from jaxar._engines.common.chain import THINNING, Chain
from jaxar._engines.common.coordinates import moved
from jaxar._engines.common.series import Series
from jaxar._engines.wide import censored, kernel
from jaxar._engines.wide.gaussian import gaussian_likelihood, log_likelihood
from jaxar._engines.wide.iterative import least_squares
from jaxar._engines.wide.windows import Windows
from jaxar._models.ar import AR, linear
from jaxar._models.family import Latent
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise

CHAINS = 32
# Over this many values of all the draws, a long series makes do with fewer of them.
_VALUES = 2**21
_COLUMNS = 384


def bridged(noise: Noise, model: AR, windows: Windows, tolerance: Scalar) -> tuple[Scalar, Scalar]:
    """The log-likelihood of heavy tails, by bridges to a Gaussian one, and its Monte Carlo error."""
    family, recursion, touched = model.innovations, windows.recursion(model), windows.recursive & ~windows.complete

    def sweep(noise: Noise, latent: Latent, terms: tuple, normal: tuple, loose: Array) -> tuple[Latent, Series]:
        (for_values, for_latent), (mean, precision) = noise.split(2), normal
        innovations = recursion.innovations(kernel.draw(for_values, recursion, windows, *terms, loose=loose))
        gaussian = (jnp.log(precision / (2 * math.pi)) - precision * jnp.square(innovations - mean)) / 2
        latent = family.redraw(kernel.over_time(for_latent, windows), innovations, latent)
        return latent, family.log_density(innovations) - gaussian

    def terms(latents: Latent) -> tuple[Series, Series]:
        return kernel.gaussian_terms(windows, *family.given(latents))

    bulk, count = kernel.bulk_terms(model, windows), windows.recursive.sum()
    crossing = Crossing(touched, count, bulk, lambda noise: kernel.settled(noise, model, windows).latent, terms, sweep)
    ratio, error, (mean, precision) = cross(noise, crossing, tolerance)
    gaussian = log_likelihood(recursion, windows, mean, precision, touched | windows.missing)
    return jnp.where(windows.complete, family.log_density(recursion.base), 0).sum() + gaussian + ratio, error


class Draws(NamedTuple):
    fills: Float[Array, "draws time"]
    precision: Series
    """A typical precision for each innovation."""


def _walk(noise: Noise, model: AR, windows: Windows, count: int) -> tuple[Float[Array, "moments chains time"], Series]:
    """The fills of new chains at `count` moments from the end of their burn-in, and their typical precisions there."""
    (for_start, for_moments), numbers = noise.split(2), jnp.arange(CHAINS)

    def moment(chains: Chain, index: Array) -> tuple[Chain, tuple[Array, Series]]:
        def advance(number: Array, chain: Chain) -> Chain:
            seeds = for_start.fold(number).fold(1).seed, for_moments.fold(index - 1).fold(number).seed
            source = noise._replace(seed=jnp.where(index == 0, *seeds))
            sweeps = jnp.where(index == 0, kernel.burn_in(windows), THINNING)
            return kernel.sweeps(source, model, windows, chain, sweeps)[0]

        chains = jax.vmap(advance)(numbers, chains)
        return chains, (chains.fill, jnp.exp(log(model.innovations.given(chains.latent)[1]).mean(0)))

    blank = jax.vmap(lambda number: kernel.blank_chain(for_start.fold(number).fold(0), model, windows))(numbers)
    fills, typical = lax.scan(moment, blank, jnp.arange(count))[1]
    return fills, kernel.gaussian_terms(windows, typical[0], typical[0])[1]


def snapshots(noise: Noise, model: AR, windows: Windows) -> Draws | None:
    """Draws to take derivatives over. A Gaussian law needs none."""
    if not windows.needs_draws(model):
        return None
    length = len(windows.filled)
    fills, precision = _walk(noise, model, windows, min(max(_VALUES // (CHAINS * length), 1), 16))
    return Draws(fills.reshape(-1, length), precision)


def _centre(model: AR, windows: Windows, precision: Series) -> Series:
    recursion, (mean, _) = windows.recursion(model), kernel.bulk_terms(model, windows)
    return least_squares(recursion, windows, precision, (recursion.base - mean)[None])[0]


def _complete_data(model: AR, windows: Windows, centre: Series, deviation: Series, shift: Array | int = 0) -> Scalar:
    """The log density of the series, with a fill that follows the model under differentiation.

    The fill keeps its place about a Gaussian conditional mean, in units of the scale. Any such change of variable
    leaves the derivatives unbiased, and this one takes most of the noise out of them.
    """
    scale = jnp.sqrt(model.innovations.bulk_variance())
    stretch = scale / lax.stop_gradient(scale)
    deviation, volumes = censored.followed(model.innovations, windows, deviation)
    volume = windows.missing.sum() * jnp.log(stretch) + volumes.sum()
    fill = centre + jnp.where(windows.missing, stretch, 1) * deviation
    innovations = windows.recursion(model).innovations(fill) + shift
    return kernel.log_densities(model, windows, innovations).sum() + volume


def local_likelihood(model: AR, windows: Windows, draws: Draws | None) -> Scalar:
    """A function whose first two derivatives, in the model and the data, are the log-likelihood's at the draws."""
    if draws is None:
        return gaussian_likelihood(model, windows)
    centre = _centre(model, windows, draws.precision)
    values = jax.vmap(partial(_complete_data, model, windows, centre))(draws.fills - lax.stop_gradient(centre))
    return values.mean() + (values - lax.stop_gradient(values)).var(ddof=1) / 2


def information(noise: Noise, model: AR, windows: Windows, origin: Vector) -> Matrix:
    """The negative Hessian by Louis's identity.

    The innovations' mixed derivative in beta and phi is left out. Its mean is zero, and where the lags nearly cancel a
    season it would turn a tenth of a standard error in the estimate into a negative eigenvalue.
    """
    count, size = min(max(_VALUES // (CHAINS * len(windows.filled)), 8), 64), len(origin)
    recursion, (fills, precision) = windows.recursion(model), _walk(noise, model, windows, 1 + count)
    of_beta, rest = slice(model.order + 1, linear(model)), np.r_[: model.order + 1, linear(model) : len(origin)]
    design = jnp.zeros((0, len(precision)), origin.dtype)
    if windows.exog is not None:
        design = jax.vmap(recursion.apply)(windows.exog.T)
        design += jax.vmap(recursion.apply)(least_squares(recursion, windows, precision, design))

    def at(in_rest: Vector) -> AR:
        return moved(model, origin.at[rest].set(in_rest))

    slopes, centre = jax.jacfwd(lambda step: (_centre(at(step), windows, precision),) * 2, has_aux=True)(origin[rest])

    def height(step: Vector, fill: Series) -> Scalar:
        in_rest, shift = step[rest], -times(step[of_beta], design)
        return _complete_data(at(in_rest), windows, centre + times(slopes, in_rest), fill - centre, shift)

    scores_at = jax.vmap(jax.grad(height), (None, 0))
    scores = lax.map(partial(scores_at, origin), fills[1:])
    # Where censoring hides most of the information, the two terms nearly cancel, and both need all the draws.
    fills = fills[:1] if windows.limits is None else fills[1 :: -(-count * size // _COLUMNS)]

    def column(index: Array) -> Vector:
        moment_fills, axis = fills[index // size], origin + (jnp.arange(size) == index % size)
        return jax.jvp(lambda step: scores_at(step, moment_fills).mean(0), (origin,), (axis,))[1]

    scores = (scores - scores.mean((0, 1))).reshape(-1, size)
    hessian = lax.map(column, jnp.arange(len(fills) * size)).reshape(-1, size, size).mean(0)
    hessian += times(scores.T, scores) / (len(scores) - 1)
    return -(hessian + hessian.T) / 2
