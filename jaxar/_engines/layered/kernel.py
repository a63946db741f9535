"""The Gibbs kernel: the signal given the scales, then the volatility and the weights given the signal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Integer

from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.chain import THINNING
from jaxar._engines.common.series import Series, lagged
from jaxar._engines.layered import moves, volatility
from jaxar._engines.layered.signal import Scales, damping, drawn_fill, factored
from jaxar._engines.layered.track import Track
from jaxar._engines.packed.banded import Factor
from jaxar._models.ar import AR, is_sampled
from jaxar._models.family import Family, Latent
from jaxar._models.noise import Noise

BURN_IN = 30
_PASSES_FOR_BOTH = 3


class Hidden(NamedTuple):
    """One draw of everything hidden."""

    fill: Series
    errors: Series
    """The errors of measurement, in the gaps too."""
    scales: Scales
    passes: Integer[Array, ""]


class Swept(NamedTuple):
    """The scales that a sweep drew the signal under, the signal's law given those, and that draw."""

    scales: Scales
    factor: Factor
    fill: Series


def _expected_weights(family: Family | None, values: Series) -> Series:
    return jnp.ones_like(values) if family is None else family.expected_weights(values)[0] * family.bulk_variance()


def start_chain(model: AR, track: Track) -> Hidden:
    """A chain at the mean volatility, which takes any lone spike for noise if the noise has heavy tails."""
    values = track.remainder(model)
    fill = zeros = jnp.zeros_like(values)
    if model.noise is not None and model.noise.has_latents:
        # The first value stands beside the third, and the last beside its own placeholder.
        earlier, later = lagged(values, 1)[1].at[0].set(values[2 % len(values)]), jnp.append(values[1:], values[-1])
        fill = jnp.clip(values, jnp.minimum(earlier, later), jnp.maximum(earlier, later)) - values
    weights = _expected_weights(model.innovations, track.innovations(model, fill))
    return Hidden(fill, -fill, Scales(zeros, weights, _expected_weights(model.noise, fill)), jnp.zeros((), jnp.int32))


def _reweighed(noise: Noise, family: Family, weights: Series, before: Series, after: Series) -> Series:
    """Weights that suit the values `after` a move in which they were integrated out.

    A weight over its expectation is independent of the value. So it can be carried along, for `redraw` to fall back on.
    """
    carried = weights * _expected_weights(family, after) / _expected_weights(family, before)
    return family.redraw(noise, after, Latent(carried)).weights


def passes_for(model: AR) -> int:
    """How many passes make a sweep. Under noise the volatility and the signal hold each other back."""
    return 1 if model.volatility is None or model.noise is None else _PASSES_FOR_BOTH


def enough(model: AR, sweeps: int) -> int:
    """How many sweeps do the work of this many that have one pass each."""
    return sweeps if passes_for(model) == 1 else sweeps // 2


def sweep(noise: Noise, model: AR, track: Track, chain: Hidden, swap: ArrayLike) -> tuple[Hidden, Swept, Scalar]:
    """The next chain, what it was drawn from, and the share of the weights that changed places."""
    if (count := passes_for(model)) == 1:
        return _pass(noise, model, track, chain, swap)

    def one(number: Array, state: tuple[Hidden, Swept, Scalar]) -> tuple[Hidden, Swept, Scalar]:
        *moved, share = _pass(noise.fold(number), model, track, state[0], swap & (number == 0))
        return *moved, state[2] + share  # pyright: ignore[reportReturnType]

    return lax.fori_loop(0, count, one, (chain, unswept(model, track), jnp.zeros((), chain.fill.dtype)))


def _pass(noise: Noise, model: AR, track: Track, chain: Hidden, swap: ArrayLike) -> tuple[Hidden, Swept, Scalar]:
    for_turn, for_fill, for_errors, for_places, for_levels, *for_weights = noise.at(track.times).split(7)
    family, scales, certain = model.innovations, chain.scales, track.is_certain(model)
    if family.has_latents and not track.gapless:
        rotated = lambda: moves.rotated_weights(for_turn, model, track, chain.scales, chain.fill)  # noqa: E731
        scales = scales._replace(weights=lax.cond(swap, rotated, lambda: chain.scales.weights))
    share = (scales.weights != chain.scales.weights).sum(dtype=chain.fill.dtype) / track.recursive.sum().clip(1)
    (levels, weights, noise_weights), (precision, sharpness) = scales, scales.precisions(model)
    factor, _ = factored(model, track, precision, sharpness)
    fill = drawn = drawn_fill(model, track, factor, for_fill.normal())
    errors = chain.errors

    if model.noise is not None and sharpness is not None:
        if family.has_latents or model.noise.has_latents:
            relocated = lambda: moves.relocated_fill(for_places, model, track, scales.levels, drawn)  # noqa: E731
            fill = lax.cond(swap, relocated, lambda: drawn)
        unseen = for_errors.normal().astype(fill.dtype) * lax.rsqrt(sharpness)
        before, errors = (jnp.where(track.observed, -part, unseen) for part in (drawn, fill))
        noise_weights = _reweighed(for_weights[0], model.noise, noise_weights, before, errors)
    innovations = track.innovations(model, fill)
    if model.volatility is not None:
        given = innovations, track.informed, levels, chain.passes
        levels = volatility.redrawn(for_levels, model.volatility, family, *given)
    if not certain:
        # An innovation after the last value was left out of the volatility's move, and keeps its standard size.
        before = track.innovations(model, drawn) * damping(model, scales.levels)
        after = innovations * damping(model, jnp.where(track.informed, levels, scales.levels))
        weights = _reweighed(for_weights[1], family, weights, before, after)
    moved = Hidden(fill, errors, Scales(levels, weights, noise_weights), chain.passes + 1)
    return moved, Swept(scales, factor, drawn), share


def unswept(model: AR, track: Track) -> Swept:
    """What stands for the last sweep before there is one."""
    unknown = jnp.full_like(track.filled, jnp.nan)
    factor = jax.eval_shape(lambda: factored(model, track, *Scales.unit(track).precisions(model))[0])
    return Swept(Scales.unit(track), jax.tree.map(lambda part: jnp.full_like(part, jnp.nan), factor), unknown)


def walk(noise: Noise, model: AR, track: Track, count: int) -> tuple[Hidden, Swept]:
    """A new chain, and what it was drawn from, at `count` moments after its burn-in, stacked."""

    def moment(state: tuple[Hidden, Swept], sweeps: Array) -> tuple[tuple[Hidden, Swept], tuple[Hidden, Swept]]:
        def one(_: Array, state: tuple[Hidden, Swept]) -> tuple[Hidden, Swept]:
            return sweep(noise.fold(state[0].passes), model, track, state[0], True)[:2]

        state = lax.fori_loop(0, sweeps, one, state)
        return state, state

    sweeps = jnp.where(jnp.arange(count) == 0, enough(model, BURN_IN), enough(model, THINNING))
    sweeps = sweeps if is_sampled(model) else jnp.ones_like(sweeps)
    return lax.scan(moment, (start_chain(model, track), unswept(model, track)), sweeps)[1]
