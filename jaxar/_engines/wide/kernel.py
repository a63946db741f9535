"""The Gibbs kernel for a model with covariates, skipped lags or bounds. Its chains run over time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.chain import THINNING, Chain
from jaxar._engines.common.series import Series, lagged
from jaxar._engines.wide import censored
from jaxar._engines.wide.iterative import allowance, least_squares
from jaxar._engines.wide.windows import Recursion, Windows, leading
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import Output
from jaxar._models.noise import Noise

BURN_IN = 20


def burn_in(windows: Windows) -> int:
    """How many sweeps a chain burns in for. Censored values start at their limits, and leave them step by step."""
    return BURN_IN if windows.limits is None else 4 * BURN_IN


class Conditional(NamedTuple):
    """The Gaussian law that a fill was drawn from."""

    centre: Series
    """The fill's mean."""
    mean: Series
    precision: Series
    """The mean and the precision of each innovation."""


def over_time(noise: Noise, windows: Windows) -> Noise:
    return noise.at(jnp.arange(len(windows.filled), dtype=jnp.int32))


def gaussian_terms(windows: Windows, mean: Array, precision: Array) -> tuple[Series, Series]:
    """The mean and precision of each innovation, with those of a prior where the family has no say."""
    return jnp.where(windows.recursive, mean, 0), jnp.where(windows.recursive, precision, 1)


def bulk_terms(model: AR, windows: Windows) -> tuple[Series, Series]:
    return gaussian_terms(windows, model.innovations.mean(), 1 / model.innovations.bulk_variance())


def log_densities(model: AR, windows: Windows, innovations: Series) -> Series:
    """The log density of each innovation, up to terms that depend on neither the model nor the fill."""
    return jnp.where(windows.recursive, model.innovations.log_density(innovations), -jnp.square(innovations) / 2)


def _perturbation(noise: Noise, windows: Windows, precision: Series) -> Series:
    return over_time(noise, windows).normal() * lax.rsqrt(precision)


def draw(
    noise: Noise, recursion: Recursion, windows: Windows, mean: Series, precision: Series, loose: Array | bool = False
) -> Series:
    """A draw of the fill. The one that best suits noisy innovations has exactly the right law."""
    residuals = recursion.base - mean + _perturbation(noise, windows, precision)
    return least_squares(recursion, windows, precision, residuals[None], allowance(windows, loose))[0]


def start_chain(noise: Noise, model: AR, windows: Windows, fill: Series | None = None) -> Chain:
    """This fill or one from the Gaussian law with the model's bulk variance, and latents to suit it."""
    (for_values, for_latent), recursion, informed = noise.split(2), windows.recursion(model), windows.recursive
    if fill is None:
        # After the last observed value, the latents have their prior.
        (mean, precision), informed = bulk_terms(model, windows), windows.informed
        fill = censored.move(noise.fold(2), recursion, windows, mean, precision, 0 * mean)
        fill += draw(for_values, recursion, windows, mean - recursion.apply(fill), precision)
    fill = jnp.where(windows.hidden, jnp.clip(fill, *windows.fill_limits), 0)
    return Chain(fill, model.innovations.draw(over_time(for_latent, windows), recursion.innovations(fill), informed))


def redraw(noise: Noise, model: AR, windows: Windows, chain: Chain, loose: bool) -> tuple[Chain, Conditional]:
    """The Gibbs draws: any censored values and then the missing ones given the latents, and then the reverse."""
    (for_values, for_latent), recursion, family = noise.split(2), windows.recursion(model), model.innovations
    mean, precision = gaussian_terms(windows, *family.given(chain.latent))
    fill = censored.move(noise.fold(2), recursion, windows, mean, precision, chain.fill)
    residuals = jnp.stack([recursion.innovations(fill) - mean, _perturbation(for_values, windows, precision)])
    change, deviation = least_squares(recursion, windows, precision, residuals, allowance(windows, loose))
    centre = fill + change
    latent = family.redraw(over_time(for_latent, windows), recursion.innovations(centre + deviation), chain.latent)
    return Chain(centre + deviation, latent), Conditional(centre, mean, precision)


def conditional(model: AR, windows: Windows, fill: Series, latent: Latent) -> Conditional:
    """The law of the missing values given these latents, and the censored values of this fill."""
    recursion, (mean, precision) = windows.recursion(model), gaussian_terms(windows, *model.innovations.given(latent))
    residuals = (recursion.innovations(fill) - mean)[None]
    (change,) = least_squares(recursion, windows, precision, residuals, allowance(windows))
    return Conditional(fill + change, mean, precision)


def swap_innovations(noise: Noise, model: AR, windows: Windows, chain: Chain) -> Chain:
    """A Metropolis move on the values with the latents integrated out, and then new latents.

    Each value proposes the change that exchanges its own innovation with that of a window which has it as a lag, but
    for the factor phi. The change undoes itself and keeps volume. It moves a jump along a gap.
    """
    family, recursion, period = model.innovations, windows.recursion(model), censored.period_of(model.lags)
    if not (model.order and family.has_latents):
        return chain
    (for_moves, for_latent), time = noise.split(2), jnp.arange(len(chain.fill))
    ordinary = windows.recursive & (recursion.gain == 1)

    def move(colour: Array, carry: tuple[Series, Series]) -> tuple[Series, Series]:
        (fill, densities), (for_lag, for_test) = carry, for_moves.fold(colour).split(2)
        place = jnp.argmax(jnp.abs(model.phi) * for_lag.at(jnp.arange(model.order)).uniform())
        lag, centred = jnp.array(model.lags)[place], recursion.innovations(fill) - family.mean()
        able = windows.hidden & ordinary & jnp.roll(ordinary, -lag) & (time + lag < len(time)) & (model.phi[place] != 0)
        able &= time % period == colour
        change = jnp.where(able, jnp.roll(centred, -lag) / jnp.where(able, model.phi[place], 1) - centred, 0)
        able &= jnp.clip(fill + change, *windows.fill_limits) == fill + change
        proposed = log_densities(model, windows, recursion.innovations(fill + change))
        gains = proposed - densities
        accepted = able & (gains + sum(leading(gains, model.lags)) > jnp.log(over_time(for_test, windows).uniform()))
        touched = sum(lagged(accepted.astype(jnp.int8), model.lags)) > 0
        return jnp.where(accepted, fill + change, fill), jnp.where(touched, proposed, densities)

    start = chain.fill, log_densities(model, windows, recursion.innovations(chain.fill))
    fill, _ = lax.fori_loop(0, period, move, start)
    return Chain(fill, family.draw(over_time(for_latent, windows), recursion.innovations(fill), windows.recursive))


def sweeps(
    noise: Noise, model: AR, windows: Windows, chain: Chain, count: Array | int, closing: Noise | None = None
) -> tuple[Chain, Latent]:
    """The chain after this many sweeps, every second with the swap move, and the latents that its fill was drawn under.

    With `closing`, one more sweep follows, which is `redraw` with those random numbers. All but the last are `loose`.
    """
    family, recursion = model.innovations, windows.recursion(model)
    total = count + (closing is not None)

    def one(number: Array, carry: tuple[Chain, Latent]) -> tuple[Chain, Latent]:
        (old, _), source, closes = carry, noise.fold(number), False
        if closing is not None:
            closes = number == count
            source = source._replace(seed=jnp.where(closes, closing.seed, source.seed))
        for_values, for_latent, for_censored = (source.fold(stream - closes) for stream in (1, 2, 3))
        swaps = number % 2 > closes
        fill, latent = lax.cond(swaps, lambda: swap_innovations(source.fold(0), model, windows, old), lambda: old)
        mean, precision = gaussian_terms(windows, *family.given(latent))
        fill = censored.move(for_censored, recursion, windows, mean, precision, fill)
        # From the last fill, the solver has less far to go.
        fill += draw(for_values, recursion, windows, mean - recursion.apply(fill), precision, number < total - 1)
        return Chain(fill, family.redraw(over_time(for_latent, windows), recursion.innovations(fill), latent)), latent

    return lax.fori_loop(0, total, one, (chain, chain.latent))


def blank_chain(noise: Noise, model: AR, windows: Windows) -> Chain:
    """A chain before any sweep, whose latents are those of innovations at their mean."""
    fill, family = jnp.zeros_like(windows.filled), model.innovations
    return Chain(fill, family.draw(over_time(noise, windows), fill + family.mean(), windows.informed))


def walk(noise: Noise, model: AR, windows: Windows, count: int, note: Callable[[Series, Latent], Output]) -> Output:
    """What is noted of a new chain's fill, and of the latents that it was drawn under, at `count` moments."""

    def moment(chain: Chain, index: Array) -> tuple[Chain, Output]:
        for_sweeps, for_draws = noise.fold(index + 1).split(2)
        between = jnp.where(index == 0, burn_in(windows), THINNING)
        chain, latent = sweeps(for_sweeps, model, windows, chain, between, closing=for_draws)
        return chain, note(chain.fill, latent)

    return lax.scan(moment, blank_chain(noise.fold(0), model, windows), jnp.arange(count))[1]


def settled(noise: Noise, model: AR, windows: Windows) -> Chain:
    """A new chain after its burn-in."""
    count = burn_in(windows) if windows.needs_draws(model) else 1
    return sweeps(noise.fold(1), model, windows, blank_chain(noise.fold(0), model, windows), count)[0]
