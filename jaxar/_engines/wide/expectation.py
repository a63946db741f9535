"""The score, curvature and information of a model with covariates, skipped lags or bounds."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common import blocks
from jaxar._engines.common.chain import THINNING, Chain
from jaxar._engines.common.coordinates import Matrix, Quadratic, Statistics, Vector, moved, regressors, times
from jaxar._engines.packed.gaps import Series, lagged
from jaxar._engines.wide import kernel as wide
from jaxar._engines.wide.iterative import Columns, least_squares
from jaxar._engines.wide.windows import Windows
from jaxar._models.ar import AR, linear
from jaxar._models.noise import Noise

Scalar = Float[Array, ""]

CHAINS = 32
# Over this many values of all the draws, a long series makes do with fewer of them.
_VALUES = 2**21
_COLUMNS = 384


def _design(model: AR, windows: Windows, chains: Chain, mimicry: Columns) -> tuple[Columns, Series]:
    """The slopes of the innovations when the fill moves as `mimicry` says, and the chains' mean precisions."""
    family, recursion = model.innovations, windows.recursion(model)
    known = recursion.base if windows.room is None else recursion.innovations(chains.fill[0])
    drawn, expected = family.given(chains.latent)[1].mean(0), family.expected_weights(known)[0]
    _, precision = wide.gaussian_terms(windows, drawn, jnp.where(windows.complete, expected, drawn))
    of_lags = jnp.stack(regressors(lagged(windows.remainder(model) + chains.fill[0], model.lags)))
    moving = mimicry if windows.exog is None else mimicry.at[len(of_lags) :].add(windows.exog.T)
    return jax.vmap(recursion.apply)(moving).at[: len(of_lags)].add(of_lags * windows.recursive), precision


def mimic(model: AR, windows: Windows, chains: Chain, before: Columns) -> Columns:
    """For each coordinate of the regression, the change in the fill that best mimics a change in it."""
    design, precision = _design(model, windows, chains, before)
    sizes = jnp.sqrt(jnp.mean(precision * jnp.square(design), 1, keepdims=True, where=windows.recursive))
    units, allowed = design / jnp.where(sizes > 0, sizes, 1), 0.01 * windows.scored.sum(dtype=sizes.dtype)
    return before + sizes * least_squares(windows.recursion(model), windows, precision, units, allowed)


def gram_of(model: AR, windows: Windows, chains: Chain, mimicry: Columns) -> Matrix:
    """The regression's curvature less what the missing values could mimic, times the bulk variance.

    Where the lags nearly cancel a season, it changes manyfold in one step, so only `mimicry` may be stale. That can
    but add to it.
    """
    design, precision = _design(model, windows, chains, mimicry)
    return times(design * precision, design.T) * model.innovations.bulk_variance()


def statistics(
    model: AR, windows: Windows, chain: Chain, drawn: wide.Conditional, gram: Matrix | None
) -> tuple[Statistics, Vector]:
    """As `expect`. The regression's score is the mean of those at the fill and at its mirror image, for less noise."""
    family, recursion, deviation = model.innovations, windows.recursion(model), chain.fill - drawn.centre
    if gram is None:
        lone, still = jax.tree.map(lambda part: part[None], chain), jnp.zeros((linear(model), len(deviation)))
        gram = gram_of(model, windows, lone, mimic(model, windows, lone, still.astype(deviation.dtype)))
    central = recursion.innovations(drawn.centre)
    pull = windows.recursive * drawn.precision * (central - drawn.mean)
    known = recursion.base if windows.room is None else central
    pull = jnp.where(windows.complete, family.expected_weights(known)[1], pull)
    astray = windows.recursive * drawn.precision * recursion.apply(deviation)
    means, deviations = (
        regressors(lagged(own, model.lags))[1:] for own in (windows.remainder(model) + drawn.centre, deviation)
    )
    score = jnp.stack([pull.sum(), *((pull * a + astray * b).sum() for a, b in zip(means, deviations, strict=True))])
    score = score if windows.exog is None else jnp.append(score, times(recursion.transposed(pull), windows.exog))
    # With censored values, `lost_information` takes what the gaps hide off the curvature too.
    counted = windows.scored if windows.room is None else windows.recursive
    of_family = family.statistics(recursion.innovations(chain.fill), windows.recursive, counted)
    score, curvature = Quadratic(score, gram / family.bulk_variance()).beside(Quadratic(*of_family))
    quiet = jnp.where(
        windows.fits, score if windows.room is None else score + _control(model, windows, chain.fill), jnp.nan
    )
    return Statistics(quiet, curvature, model, windows.scored.sum(dtype=score.dtype)), score


def _control(model: AR, windows: Windows, fill: Series) -> Vector:
    assert windows.room is not None
    family, recursion = model.innovations, windows.recursion(model)
    innovations = recursion.innovations(fill)
    slope = -recursion.transposed(jnp.where(windows.recursive, family.expected_weights(innovations)[1], innovations))
    return jnp.pad(family.control_beyond(fill, fill * slope, jnp.isinf(windows.room).any(1)), (linear(model), 0))


def gaussian_likelihood(model: AR, windows: Windows) -> Scalar:
    terms = wide.bulk_terms(model, windows)
    return blocks.log_likelihood(windows.recursion(model), windows, *terms, windows.recursive | windows.missing)


class Draws(NamedTuple):
    fills: Float[Array, "draws time"]
    precision: Series
    """A typical one for each innovation."""


def _settled(noise: Noise, model: AR, windows: Windows) -> tuple[Chain, Series]:
    chains = jax.vmap(lambda number: wide.settled(noise.fold(number), model, windows))(jnp.arange(CHAINS))
    typical = jnp.exp(jnp.log(model.innovations.given(chains.latent)[1]).mean(0))
    return chains, wide.gaussian_terms(windows, typical, typical)[1]


def _advance(noise: Noise, model: AR, windows: Windows, chains: Chain, moment: Array) -> Chain:
    def one(number: Array, chain: Chain) -> Chain:
        return wide.sweeps(noise.fold(moment).fold(number), model, windows, chain, THINNING)

    return jax.vmap(one)(jnp.arange(CHAINS), chains)


def snapshots(noise: Noise, model: AR, windows: Windows) -> Draws | None:
    """Draws to take derivatives over. A Gaussian law needs none."""
    if not windows.needs_draws(model):
        return None
    (model, windows), (for_start, for_moments) = lax.stop_gradient((model, windows)), noise.split(2)
    chains, precision = _settled(for_start, model, windows)

    def moment(chains: Chain, number: Array) -> tuple[Chain, Array]:
        return _advance(for_moments, model, windows, chains, number), chains.fill

    count = min(max(_VALUES // (CHAINS * len(precision)), 1), 16)
    return Draws(lax.scan(moment, chains, jnp.arange(count))[1].reshape(-1, len(precision)), precision)


def _centre(model: AR, windows: Windows, precision: Series) -> Series:
    recursion = windows.recursion(model)
    return least_squares(recursion, windows, precision, (recursion.base - wide.bulk_terms(model, windows)[0])[None])[0]


def _complete_data(model: AR, windows: Windows, centre: Series, deviation: Series, shift: Array | int = 0) -> Scalar:
    """The log density of the series, with a fill that follows the model under differentiation.

    The fill keeps its place about a Gaussian conditional mean, in units of the scale. Any such change of variable
    leaves the derivatives unbiased, and this one takes most of the noise out of them.
    """
    scale = jnp.sqrt(model.innovations.bulk_variance())
    stretch = scale / lax.stop_gradient(scale)
    volume = windows.missing.sum() * jnp.log(stretch)
    if windows.room is not None:
        # A censored value keeps its place between its bounds.
        closed = windows.censored & jnp.isfinite(windows.room).all(1)
        width = jnp.diff(jnp.where(closed[:, None], windows.room, jnp.arange(2)))[:, 0]
        widening = width / lax.stop_gradient(width)
        stretch, volume = jnp.where(windows.missing, stretch, widening), volume + jnp.log(widening).sum()
        # One that is open on a side keeps about its quantile beyond the limit.
        open_, follow = jnp.isinf(windows.room).any(1), model.innovations.follow_excess
        excess, slope = jax.jvp(follow, (open_ * deviation,), (jnp.ones_like(deviation),))
        deviation, volume = jnp.where(open_, excess, deviation), volume + (open_ * jnp.log(slope)).sum()
    innovations = windows.recursion(model).innovations(centre + stretch * deviation) + shift
    return wide.log_densities(model, windows, innovations).sum() + volume


def local_likelihood(model: AR, windows: Windows, draws: Draws | None) -> Scalar:
    """As in `information`: its first two derivatives are the log-likelihood's."""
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
    (for_start, for_moments), recursion = noise.split(2), windows.recursion(model)
    chains, precision = _settled(for_start, model, windows)
    of_beta, rest = slice(model.order + 1, linear(model)), np.r_[: model.order + 1, linear(model) : len(origin)]
    design = jnp.zeros((0, len(precision)), origin.dtype)
    if windows.exog is not None:
        design = jax.vmap(recursion.apply)(windows.exog.T)
        design += jax.vmap(recursion.apply)(least_squares(recursion, windows, precision, design))

    def at(own: Vector) -> AR:
        return moved(model, origin.at[rest].set(own))

    slopes, centre = jax.jacfwd(lambda own: (_centre(at(own), windows, precision),) * 2, has_aux=True)(origin[rest])

    def height(step: Vector, fill: Series) -> Scalar:
        own, shift = step[rest], -times(step[of_beta], design)
        return _complete_data(at(own), windows, centre + times(slopes, own), fill - centre, shift)

    score = jax.grad(height)

    def moment(chains: Chain, number: Array) -> tuple[Chain, tuple]:
        chains = _advance(for_moments, model, windows, chains, number)
        return chains, (jax.vmap(partial(score, origin))(chains.fill), None if windows.room is None else chains.fill)

    count, size = min(max(_VALUES // (CHAINS * len(precision)), 8), 64), len(origin)
    scores, fills = lax.scan(moment, chains, jnp.arange(count))[1]
    # Where censoring hides most of the information, the two terms nearly cancel, and both need all the draws.
    fills = chains.fill[None] if fills is None else fills[:: -(-count * size // _COLUMNS)]

    def column(index: Array) -> Vector:
        own, axis = fills[index // size], origin + (jnp.arange(size) == index % size)
        return jax.jvp(lambda step: jax.vmap(partial(score, step))(own).mean(0), (origin,), (axis,))[1]

    scores = (scores - scores.mean((0, 1))).reshape(-1, size)
    hessian = lax.map(column, jnp.arange(len(fills) * size)).reshape(-1, size, size).mean(0)
    hessian += times(scores.T, scores) / (len(scores) - 1)
    return -(hessian + hessian.T) / 2
