"""The Gibbs kernel: swap weights, draw the missing values given the weights, then the weights given them."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from jaxar._engines.common.chain import BURN_IN, THINNING, Chain
from jaxar._engines.common.layout import WideLayout
from jaxar._engines.common.observations import Bounds, Observations
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Gaps, PerRow, Rows, Series, find_gaps, lagged, room_for
from jaxar._engines.packed.swap import swapped_latents
from jaxar._engines.vector import kernel as vector
from jaxar._engines.vector.system import VectorLayout
from jaxar._engines.wide import kernel as wide
from jaxar._engines.wide.windows import Windows, find_windows
from jaxar._models.ar import AR, cast, is_plain
from jaxar._models.family import Latent
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise
from jaxar._models.terms import Seasons, check_beta, covariates
from jaxar._models.var import VAR, as_system


class Drawn(NamedTuple):
    """The Gaussian law from which a fill was drawn, and the latents that set it. The E-step needs them."""

    latent: Latent
    factor: banded.Factor


def gaussian_terms(model: AR, rows: Rows, chain: Chain) -> tuple[PerRow, PerRow]:
    """Each row's precision and residual, given its latent."""
    mean, precision = model.innovations.given(chain.latent)
    residuals = rows.innovations(model, chain.fill) - mean
    return jnp.where(rows.scored, precision, rows.prior), jnp.where(rows.scored, residuals, chain.fill)


def _factor(model: AR, rows: Rows, latent: Latent) -> banded.Factor:
    return banded.eliminate(model.phi, rows, *gaussian_terms(model, rows, Chain(jnp.zeros_like(rows.prior), latent)))[0]


def conditional_moments(model: AR, rows: Rows, latent: Latent) -> tuple[PerRow, banded.Factor]:
    """The mean fill of one lane given its latents, and the factor that holds its covariance."""
    factor = _factor(model, rows, latent)
    return banded.substitute(factor, factor.offset), factor


def start_chain(noise: Noise, model: AR, rows: Rows, precision: PerRow | None = None) -> Chain:
    """A draw from the Gaussian law with these precisions or the model's bulk variance, and latents to suit it."""

    def lane(rows: Rows, given: PerRow | None) -> Chain:
        for_values, for_latent = noise.at(rows.times).split(2)
        family, empty = model.innovations, jnp.zeros_like(rows.prior)
        precision = jnp.where(rows.scored, 1 / family.bulk_variance() if given is None else given, rows.prior)
        residuals = jnp.where(rows.scored, rows.innovations(model, empty) - family.mean(), 0)
        factor, _ = banded.eliminate(model.phi, rows, precision, residuals)
        fill = banded.draw(factor, for_values.normal())
        informed = ~rows.missing | (factor.future > 0)
        return Chain(fill, family.draw(for_latent, rows.innovations(model, fill), informed))

    return mapped(lane)(rows, precision)


def swap_weights(noise: Noise, model: AR, rows: Rows, chain: Chain) -> Chain:
    """The Metropolis move on every lane. It leaves the fill stale, so `redraw` must follow."""

    def lane(rows: Rows, chain: Chain) -> Chain:
        return Chain(chain.fill, swapped_latents(noise.at(rows.times), model, rows, *chain))

    return mapped(lane)(rows, chain)


def redraw(noise: Noise, model: AR, rows: Rows, latent: Latent) -> tuple[Chain, Drawn]:
    """The two Gibbs draws on every lane: the missing values given the latents, then the reverse."""

    def lane(rows: Rows, latent: Latent) -> tuple[Chain, Drawn]:
        for_values, for_latent = noise.at(rows.times).split(2)
        factor = _factor(model, rows, latent)
        fill = banded.draw(factor, for_values.normal())
        redrawn = model.innovations.redraw(for_latent, rows.innovations(model, fill), latent)
        return Chain(fill, redrawn), Drawn(latent, factor)

    return mapped(lane)(rows, latent)


def walk(noise: Noise, model: AR, rows: Rows, count: int) -> Chain:
    """A new chain's state at `count` moments after its burn-in, stacked."""
    # With nothing observed after the gaps, as in most forecasts, the start has exact latents already.
    burn_in = jnp.where((rows.scored & ~rows.missing).any(), BURN_IN, THINNING)

    def moment(chain: Chain, index: Array) -> tuple[Chain, Chain]:
        def one(number: Array, chain: Chain) -> Chain:
            for_swap, for_draws = noise.fold(index + 1).fold(number).split(2)
            return redraw(for_draws, model, rows, swap_weights(for_swap, model, rows, chain).latent)[0]

        chain = lax.fori_loop(0, jnp.where(index == 0, burn_in, THINNING), one, chain)
        return chain, chain

    start = start_chain(noise.fold(0), model, rows)
    if count == 1 and not model.innovations.has_latents:
        # Without latents the first draw is already exact.
        return jax.tree.map(lambda part: part[None], start)
    return lax.scan(moment, start, jnp.arange(count))[1]


class State(eqx.Module):
    """One Markov chain over the missing values of a series and the weights of their windows."""

    _gaps: Gaps | Windows
    _chain: Chain
    _seen: Observations
    _last: tuple[AR, Any] | None

    @property
    def series(self) -> Series:
        """The series with the current draw in its gaps and censored values. Leading and trailing gaps stay NaN."""
        gaps, y = self._gaps, self._seen.values
        if isinstance(gaps, Windows):
            drawn = jnp.where(
                gaps.missing, _placeholders(gaps, last_pass(self).model, self._seen) + self._chain.fill, y
            )
            y = jnp.where(gaps.censored, jnp.where(gaps.fits, y + self._chain.fill, jnp.nan), y)
        else:
            drawn = gaps.unpack(gaps.rows.placeholders + self._chain.fill, y)
        return jnp.where(jnp.isnan(y) & gaps.fits, drawn, y)

    @property
    def weights(self) -> Series:
        """The current weight (tau) of each window that touches a gap, and NaN for the others."""
        gaps, weights = self._gaps, self._chain.latent.weights
        if isinstance(gaps, Windows):
            touched = sum(lagged(gaps.hidden.astype(jnp.int8), last_pass(self).model.lags)) > 0
            return jnp.where(gaps.recursive & touched, weights, jnp.nan)
        return gaps.unpack(jnp.where(gaps.rows.scored, weights, jnp.nan), jnp.full_like(gaps.filled, jnp.nan))


def _placeholders(windows: Windows, model: AR, seen: Observations) -> Series:
    """With each time's own covariates."""
    return windows.remainder(model) + (
        0 if model.beta is None or seen.exog is None else (seen.exog * model.beta).sum(1)
    )


class Info(NamedTuple):
    """What happened in one step."""

    swapped: Float[Array, ""]
    """The share of the sampled weights that the Metropolis move changed."""


class Streams(NamedTuple):
    """A step's random numbers, from a caller that would rather not pay for a key for each chain.

    Such a caller only averages scores, so an iterative solver may stop early for it.
    """

    for_swap: Noise
    for_draws: Noise


class Pass(NamedTuple):
    gaps: Any
    model: AR
    chain: Chain
    drawn: Any
    """`Drawn` for `Gaps`, and `wide.Conditional` for `Windows`."""


def resume(gaps: Gaps | Windows, chain: Chain) -> State:
    """A state for `step` alone, from a caller that keeps many chains over the same gaps."""
    return State(gaps, chain, Observations(gaps.filled), None)


def last_pass(state: State) -> Pass:
    assert state._last is not None
    return Pass(state._gaps, state._last[0], state._chain, state._last[1])


def init(
    key: PRNGKeyArray,
    model: Any,
    y: Any,
    *,
    series: ArrayLike | None = None,
    layout: Any = None,
    exog: ArrayLike | None = None,
    trend: int | None = None,
    seasons: Seasons = None,
) -> Any:
    """Start a chain for the gaps of `y`, at the values that `series` has there if it is given.

    `y` may be `Censored`. For a `VAR` it is an array of shape (N, T).
    """
    if isinstance(model, VAR):
        if isinstance(y, Bounds):
            raise TypeError("a vector model takes no censored values")
        layout, y = VectorLayout.for_system(y, model.lags, layout), as_system(y)
        check_beta(model.beta, columns := covariates(y[0], exog, trend, seasons))
        series = None if series is None else jnp.asarray(series, y.dtype)
        return vector.start(Noise.of(key), cast(model, y.dtype), Observations(y, exog=columns), layout, series)
    layout = room_for(y, model.lags, is_plain(model), layout)
    seen, noise = Observations.of(y, exog, trend, seasons), Noise.of(key)
    y, model = seen.values, cast(model, seen.values.dtype)
    check_beta(model.beta, seen.exog)
    if isinstance(layout, WideLayout):
        windows = find_windows(seen, model.lags, layout)
        given = None if series is None else jnp.asarray(series, y.dtype) - _placeholders(windows, model, seen)
        chain = wide.start_chain(noise, model, windows, given)
        return State(windows, chain, seen, (model, wide.Conditional(*[jnp.full_like(y, jnp.nan)] * 3)))
    gaps = find_gaps(y, model.order, layout)
    rows, none = gaps.rows, jnp.full_like(gaps.rows.prior, jnp.nan)
    if series is None:
        chain = start_chain(noise, model, rows)
    else:
        fill = jnp.where(rows.missing, jnp.asarray(series, y.dtype)[rows.times] - rows.placeholders, 0)
        chain = Chain(fill, model.innovations.draw(noise.at(rows.times), rows.innovations(model, fill), rows.scored))
    unknown = banded.Factor(none[..., None].repeat(max(model.order, 1), -1), none, none, none)
    return State(gaps, chain, seen, (model, Drawn(chain.latent, unknown)))


def step(key: PRNGKeyArray | Streams, state: Any, model: Any, *, swap: ArrayLike = True) -> tuple[Any, Info]:
    """One sweep, which leaves the law of the missing values given the observed ones unchanged.

    So it does with `swap` false, at half the cost, but a jump that hides in a gap then stays where it is. A vector
    model has no such move.
    """
    if isinstance(state, vector.VectorState):
        assert not isinstance(key, Streams)
        moved = vector.step(Noise.of(key), cast(model, state.fill.dtype), state.system, state.fill)
        return moved, Info(jnp.zeros((), state.fill.dtype))
    gaps, dtype, old = state._gaps, state._gaps.filled.dtype, state._chain
    model, (for_swap, for_draws) = cast(model, dtype), key if isinstance(key, Streams) else Noise.of(key).split(2)
    if isinstance(gaps, Windows):
        swapped = lax.cond(swap, lambda: wide.swap_innovations(for_swap, model, gaps, old), lambda: old)
        changed, sampled = swapped.fill != old.fill, gaps.hidden
        chain, drawn = wide.redraw(for_draws, model, gaps, swapped, loose=isinstance(key, Streams))
    else:
        swapped = lax.cond(swap, lambda: swap_weights(for_swap, model, gaps.rows, old), lambda: old)
        changed, sampled = swapped.latent.weights != old.latent.weights, gaps.rows.scored
        chain, drawn = redraw(for_draws, model, gaps.rows, swapped.latent)
    info = Info(changed.sum(dtype=dtype) / jnp.maximum(sampled.sum(), 1))
    return replace(state, _chain=chain, _last=(model, drawn)), info
