"""The E-step of a model with covariates, skipped lags or bounds: its score and curvature."""

import jax
import jax.numpy as jnp

from jaxar._engines.common.algebra import Matrix, Quadratic, Statistics, Vector, times
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.coordinates import regressors
from jaxar._engines.common.series import Columns, Series, lagged
from jaxar._engines.wide import kernel
from jaxar._engines.wide.iterative import least_squares
from jaxar._engines.wide.windows import Windows
from jaxar._models.ar import AR, linear


def _design(model: AR, windows: Windows, chains: Chain, mimicry: Columns) -> tuple[Columns, Series]:
    """The slopes of the innovations when the fill moves as `mimicry` says, and the chains' mean precisions."""
    family, recursion = model.innovations, windows.recursion(model)
    known = recursion.base if windows.limits is None else recursion.innovations(chains.fill[0])
    drawn, expected = family.given(chains.latent)[1].mean(0), family.expected_weights(known)[0]
    _, precision = kernel.gaussian_terms(windows, drawn, jnp.where(windows.complete, expected, drawn))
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
    model: AR, windows: Windows, chain: Chain, drawn: kernel.Conditional, gram: Matrix | None
) -> tuple[Statistics, Vector]:
    """One chain's statistics, and with censored values its score given the latents, whose variance they hide.

    The regression's score is the mean of those at the fill and at its mirror image, for less noise.
    """
    family, recursion, deviation = model.innovations, windows.recursion(model), chain.fill - drawn.centre
    if gram is None:
        lone, still = jax.tree.map(lambda part: part[None], chain), jnp.zeros((linear(model), len(deviation)))
        gram = gram_of(model, windows, lone, mimic(model, windows, lone, still.astype(deviation.dtype)))
    central = recursion.innovations(drawn.centre)
    pull = windows.recursive * drawn.precision * (central - drawn.mean)
    known = recursion.base if windows.limits is None else central
    pull = jnp.where(windows.complete, family.expected_weights(known)[1], pull)
    astray = windows.recursive * drawn.precision * recursion.apply(deviation)
    means = regressors(lagged(windows.remainder(model) + drawn.centre, model.lags))[1:]
    deviations = regressors(lagged(deviation, model.lags))[1:]
    score = jnp.stack([pull.sum(), *((pull * a + astray * b).sum() for a, b in zip(means, deviations, strict=True))])
    score = score if windows.exog is None else jnp.append(score, times(recursion.transposed(pull), windows.exog))
    # With censored values, `Engine.lost` takes what the gaps hide off the curvature too.
    counted = windows.scored if windows.limits is None else windows.recursive
    of_family = family.statistics(recursion.innovations(chain.fill), windows.recursive, counted)
    score, curvature = Quadratic(score, gram / family.bulk_variance()).beside(Quadratic(*of_family))
    quiet = score if windows.limits is None else score + _control(model, windows, chain.fill)
    whole = Statistics(jnp.where(windows.fits, quiet, jnp.nan), curvature, model, windows.scored.sum(dtype=score.dtype))
    return whole, score[:0] if windows.limits is None else score


def _control(model: AR, windows: Windows, fill: Series) -> Vector:
    assert windows.limits is not None
    family, recursion = model.innovations, windows.recursion(model)
    innovations = recursion.innovations(fill)
    slope = -recursion.transposed(jnp.where(windows.recursive, family.expected_weights(innovations)[1], innovations))
    return jnp.pad(family.control_beyond(fill, fill * slope, jnp.isinf(windows.limits).any(1)), (linear(model), 0))
