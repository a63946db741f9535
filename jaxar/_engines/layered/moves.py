"""Metropolis moves that give an outlier another explanation, which a draw of one thing at a time would never reach."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.law import group_numbers, group_sums
from jaxar._engines.common.series import Series, lagged
from jaxar._engines.layered.signal import Scales, damping
from jaxar._engines.layered.track import RowKinds, Track
from jaxar._engines.packed import banded
from jaxar._models.ar import AR, every_lag, longest
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise

# With a smaller coefficient, the next value says too little of this one to propose from.
_LEAST_PHI = 0.05


def rotated_weights(noise: Noise, model: AR, track: Track, scales: Scales, fill: Series) -> Series:
    """The weights, after a move that turns those of a gap and of the value after it round by a random number of places.

    The signal is held where there are values, and is integrated out in the gaps. So a jump can move within its gap.
    """
    (for_choice, for_turn, for_test), time, missing = noise.split(3), track.times, track.missing
    member = track.recursive & (missing | lagged(missing, 1)[1])
    opens = member & ~lagged(member & missing, 1)[1]
    closes = jnp.append((opens | ~member)[1:], True)
    first, last = lax.cummax(opens * time), lax.cummin(jnp.where(closes, time, len(time)), reverse=True)
    groups, size = group_numbers(missing, max(longest(model), 1)), jnp.maximum(last - first + 1, 1)
    # About one gap of each group moves at a time.
    chosen = member & (for_choice.at(first).uniform() * group_sums(opens.astype(jnp.float32), groups)[groups] < 1)
    place = time + (for_turn.at(first).uniform() * size).astype(jnp.int32)
    turned = scales.weights[jnp.where(chosen, place - size * (place > last), time)]
    residuals = track.innovations(model, track.observed * fill)

    def terms(weights: Series) -> Series:
        precision = jnp.where(track.recursive, scales._replace(weights=weights).precisions(model)[0], track.prior)
        kinds = RowKinds(track.recursive, missing)
        factor, costs = banded.anchored(every_lag(model), kinds, precision, residuals, None)
        return log(jnp.where(missing, factor.variance, 1)) / 2 - costs

    before, after = jax.vmap(terms)(lax.stop_gradient(jnp.stack([scales.weights, turned])))
    accepted = jnp.log(for_test.at(time).uniform()) < group_sums(after - before, groups)
    return jnp.where(accepted[groups], turned, scales.weights)


def relocated_fill(noise: Noise, model: AR, track: Track, levels: Series, fill: Series) -> Series:
    """The fill, after a move of values that share no window, with all the weights integrated out.

    Each is proposed near what its own innovation, the next one or its measurement would have it be. So a spike of the
    noise can become two jumps of the signal, and back.
    """
    assert model.noise is not None
    (for_phase, for_choice, for_step, for_test), span = noise.split(4), longest(model) + 1
    phase = (span * for_phase.at(jnp.zeros((), jnp.int32)).uniform()).astype(jnp.int32)
    windows, place = jnp.divmod(track.times + phase, span)
    innovations, damped = track.innovations(model, fill), damping(model, levels)
    scale = jnp.sqrt(model.innovations.bulk_variance()) / damped

    def instead(wanted: Array, centre: Series, spread: Array) -> tuple[Series, Series]:
        return jnp.where(wanted, centre, -innovations), jnp.where(wanted, spread, scale)

    options = [(-innovations, scale), instead(track.observed, -fill, jnp.sqrt(model.noise.sigma2))]
    if model.order:
        useful = jnp.abs(model.phi[0]) > _LEAST_PHI
        phi, (later, wide) = (
            jnp.where(useful, model.phi[0], 1),
            jnp.roll(jnp.stack([innovations, scale]), -model.lags[0], 1),
        )
        options.append(instead(useful & (track.times + model.lags[0] < len(fill)), later / phi, wide / jnp.abs(phi)))
    centres, spreads = (jnp.stack(part) for part in zip(*options, strict=True))
    choice = (len(options) * for_choice.uniform()).astype(jnp.int32) == jnp.arange(len(options))[:, None]
    step = (choice * (centres + spreads * jnp.tan(math.pi * (for_step.uniform() - 0.5)))).sum(0)
    step = jnp.where((place == 0) & track.recursive, step, 0)

    def terms(step: Series) -> Series:
        assert model.noise is not None
        proposal = (1 / (spreads + jnp.square(step - centres) / spreads)).sum(0)
        own = model.innovations.log_density(track.innovations(model, fill + step) * damped)
        return track.recursive * own + track.observed * model.noise.log_density(fill + step) - log(proposal)

    ratios = jax.ops.segment_sum(terms(step) - terms(0 * step), windows, len(fill) // span + 2, indices_are_sorted=True)
    accepted = jnp.log(for_test.at(jnp.arange(len(ratios))).uniform()) < ratios
    return fill + jnp.where(accepted[windows], step, 0)
