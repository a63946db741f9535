"""The law of the hidden values under skipped lags, censoring, or models that differ in beta.

The functions take and give what those of the packed engine's `posterior` do.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.common.chain import THINNING, Chain
from jaxar._engines.common.layout import WideLayout
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.units import Units
from jaxar._engines.packed import posterior
from jaxar._engines.packed.particles import Prediction, unskipped
from jaxar._engines.packed.posterior import Output, PerDraw, Standard, Stop
from jaxar._engines.wide import kernel
from jaxar._engines.wide.gaussian import variances
from jaxar._engines.wide.iterative import least_squares
from jaxar._engines.wide.kalman import filter_windows
from jaxar._engines.wide.windows import Windows, find_windows
from jaxar._models.ar import AR, longest
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise


def _standard(layout: WideLayout, models: AR, seen: Observations, stop: Stop) -> Standard:
    units = Units.of(seen.values)
    scaled = units.seen(seen)._replace(exog=None if seen.exog is None else seen.exog / units.scale)
    return Standard(units, mapped(units.model)(models), find_windows(scaled, models.lags, layout, stop=stop))


def _values(standard: Standard, fills: Float[Array, "*draws blocks band"]) -> Float[Array, "*draws blocks band"]:
    windows = standard.gaps
    return standard.units.centre + standard.units.scale * (windows.at_places(windows.filled) + fills)


def _walk(
    noise: Noise, model: AR, windows: Windows, count: int, note: Callable[[Chain, kernel.Conditional], Output]
) -> Output:
    """What is noted of a new chain at `count` moments after its burn-in."""

    def moment(chain: Chain, index: Array) -> tuple[Chain, Output]:
        for_sweeps, for_draws = noise.fold(index + 1).split(2)
        chain = kernel.sweeps(
            for_sweeps, model, windows, chain, jnp.where(index == 0, kernel.burn_in(windows), THINNING), True
        )
        chain, drawn = kernel.redraw(for_draws, model, windows, chain, loose=False)
        return chain, note(chain, drawn)

    return lax.scan(moment, kernel.blank_chain(noise.fold(0), model, windows), jnp.arange(count))[1]


def sample(
    layout: WideLayout, chains: int, _: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> tuple[Array, Array]:
    standard = _standard(layout, models, seen, stop)
    fills = standard.over_chains(
        lambda noise, model: kernel.settled(noise, model, standard.gaps).fill, key, first, chains
    )
    return standard.gaps.places, _values(standard, standard.gaps.at_places(fills))


def moments(
    layout: Any, chains: int, count: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> tuple[Array, PerDraw, PerDraw]:
    """A Gaussian's are exact. Otherwise each value's law is given all the others, at each draw and at its mirror image.

    The mean of such a pair is that given the latents alone. A censored value's normal laws are yet to be truncated.
    """
    standard = _standard(layout, models, seen, stop)
    windows = standard.gaps

    def one(noise: Noise, model: AR) -> tuple[Array, Array]:
        recursion = windows.recursion(model)

        def note(chain: Chain, drawn: kernel.Conditional) -> tuple[Array, Array]:
            centre, deviation = drawn.centre, chain.fill - drawn.centre
            # The gap after a censored end is integrated out.
            precision = drawn.precision if windows.limits is None else drawn.precision * windows.informed
            diagonal = jnp.where(windows.missing, recursion.diagonal(drawn.precision), recursion.diagonal(precision))
            diagonal, pull = (
                jnp.where(windows.hidden, diagonal, 1),
                recursion.transposed(drawn.precision * recursion.apply(deviation)),
            )
            if windows.limits is not None:
                slope = recursion.transposed(precision * (recursion.innovations(centre) - drawn.mean))
                centre -= windows.censored * slope / diagonal
                pull = jnp.where(windows.censored, recursion.transposed(precision * recursion.apply(deviation)), pull)
            deviation -= pull / diagonal
            means = windows.at_places(jnp.stack([centre + deviation, centre - deviation]))
            return means, jnp.broadcast_to(windows.at_places(lax.rsqrt(diagonal)), means.shape)

        if windows.needs_draws(model):
            return jax.tree.map(jnp.concatenate, _walk(noise, model, windows, count, note))
        mean, precision = kernel.bulk_terms(model, windows)
        centre = least_squares(recursion, windows, precision, (recursion.base - mean)[None])
        return windows.at_places(centre), jnp.sqrt(variances(recursion, windows, precision))[None]

    means, scales = (part.swapaxes(0, 1) for part in standard.over_chains(one, key, first, chains))
    return windows.places, _values(standard, means), standard.units.scale * scales


def responsibilities(
    layout: Any, chains: int, count: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> Float[Array, "components time"]:
    standard = _standard(layout, models, seen, stop)
    windows = standard.gaps

    def one(noise: Noise, model: AR) -> Array:
        recursion, shares = windows.recursion(model), model.innovations.responsibilities
        return _walk(noise, model, windows, count, lambda chain, _: shares(recursion.innovations(chain.fill))).mean(0)

    whole = jnp.arange(len(windows.filled)) >= longest(models)
    return jnp.where(whole, standard.over_chains(one, key, first, chains).mean(0).T, jnp.nan)


def one_step(
    layout: Any, _: int, particles: int, key: PRNGKeyArray, models: AR, seen: Observations, stop: Stop, first: Stop
) -> Prediction:
    if layout.hidden is not None:
        return posterior.one_step(layout.hidden, 1, particles, key, unskipped(models), seen, stop, first)
    standard = _standard(layout, models, seen, stop)
    (centre, scale), windows = standard.units[:2], standard.gaps
    found = filter_windows(standard.model(0), windows)
    density, below, above = (jnp.where(windows.scored, part, jnp.nan) for part in (found.log_density, *found[2:]))
    return Prediction(density - jnp.log(scale), centre + scale * (windows.filled + found.mean), below, above)
