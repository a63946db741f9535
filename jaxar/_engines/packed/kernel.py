"""The Gibbs kernel: swap weights, draw the missing values given the weights, then the weights given them.

The swap is a Metropolis move that exchanges weights within a group, with the missing values integrated out. A jump
hidden in a gap could have come at any of several steps, and plain Gibbs keeps it at the first it finds. Here each group
is cut into blocks of a random length, and each block proposes its weights in reverse order, which for a block of two or
three is one swap. Blocks are decided from the last to the first, each given the values before it and with all later
ones integrated out, so one pass makes many moves even where the whole series is a single group.

That order cannot be kept in logarithmic depth. There each block ends in a tail that keeps its weights, and the
block's last p values are held at their draws. Blocks are then independent, and are decided all at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Integer

from jaxar._engines.common.chain import BURN_IN, THINNING, Chain
from jaxar._engines.common.passes import Output, by_platform, in_sequence
from jaxar._engines.packed.banded import Factor, Message, absorb, absorbed, as_lags, draw, eliminate, substitute
from jaxar._engines.packed.gaps import PerRow, Rows
from jaxar._models.ar import AR
from jaxar._models.family import Family, Latent
from jaxar._models.logarithms import log
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

Index = Integer[Array, " rows"]

# Where rounding has swallowed this much of a log ratio, stay: that slows the chain but does not mislead it.
_MOST_ROUNDING = 0.05


class Drawn(NamedTuple):
    """The Gaussian law from which a fill was drawn, and the latents that set it. The E-step needs them."""

    latent: Latent
    factor: Factor


def gaussian_terms(model: AR, rows: Rows, chain: Chain) -> tuple[PerRow, PerRow]:
    """Each row's precision and residual, given its latent."""
    mean, precision = model.innovations.given(chain.latent)
    residuals = rows.innovations(model, chain.fill) - mean
    return jnp.where(rows.scored, precision, rows.prior), jnp.where(rows.scored, residuals, chain.fill)


def _factor(model: AR, rows: Rows, latent: Latent) -> Factor:
    return eliminate(model.phi, rows, *gaussian_terms(model, rows, Chain(jnp.zeros_like(rows.prior), latent)))[0]


def conditional_moments(model: AR, rows: Rows, latent: Latent) -> tuple[PerRow, Factor]:
    """The mean fill of one lane given its latents, and the factor that holds its covariance."""
    factor = _factor(model, rows, latent)
    return substitute(factor, factor.offset), factor


def start_chain(noise: Noise, model: AR, rows: Rows, precision: PerRow | None = None) -> Chain:
    """A draw from the Gaussian law with these precisions or the model's bulk variance, and latents to suit it."""

    def lane(rows: Rows, given: PerRow | None) -> Chain:
        for_values, for_latent = noise.at(rows.times).split(2)
        family, empty = model.innovations, jnp.zeros_like(rows.prior)
        precision = jnp.where(rows.scored, 1 / family.bulk_variance() if given is None else given, rows.prior)
        residuals = jnp.where(rows.scored, rows.innovations(model, empty) - family.mean(), 0)
        factor, _ = eliminate(model.phi, rows, precision, residuals)
        fill = draw(factor, for_values.normal())
        informed = ~rows.missing | (factor.future > 0)
        return Chain(fill, family.draw(for_latent, rows.innovations(model, fill), informed))

    return mapped(lane)(rows, precision)


def redraw(noise: Noise, model: AR, rows: Rows, latent: Latent) -> tuple[Chain, Drawn]:
    """The two Gibbs draws on every lane: the missing values given the latents, then the reverse."""

    def lane(rows: Rows, latent: Latent) -> tuple[Chain, Drawn]:
        for_values, for_latent = noise.at(rows.times).split(2)
        factor = _factor(model, rows, latent)
        fill = draw(factor, for_values.normal())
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
            return redraw(for_draws, model, rows, swap_weights(for_swap, model, rows, chain))[0]

        chain = lax.fori_loop(0, jnp.where(index == 0, burn_in, THINNING), one, chain)
        return chain, chain

    start = start_chain(noise.fold(0), model, rows)
    if count == 1 and not model.innovations.has_latents:
        # Without latents the first draw is already exact.
        return jax.tree.map(lambda part: part[None], start)
    return lax.scan(moment, start, jnp.arange(count))[1]


def _blocks(noise: Noise, rows: Rows, least_tail: int = 0) -> tuple[Index, Index, Index]:
    """The first row of each row's block, the last before its tail, and the last of all.

    Groups are independent, so all may share these random numbers.
    """
    # XLA computes a power once, where it would repeat a bare hash for every row.
    reach, coin, shift, trail = noise.at(jnp.arange(4)).uniform() ** jnp.array([4, 1, 1, 4], jnp.float32)
    first, stop = rows.span
    # Mostly short blocks, which are often accepted, and now and then one that reaches across the group.
    # Floats hold these counts exactly, and divide much faster than integers.
    length = jnp.floor(2 + 2 * (stop - first).astype(jnp.float32) * reach)
    length = jnp.where(coin < 0.5, jnp.minimum(length, 2), length)
    # Above order 1 a jump that moves changes the values after it too, so a tail is sometimes long.
    whole = length + least_tail + jnp.floor(2 * (stop - first).astype(jnp.float32) * trail) if least_tail else length
    phase = jnp.floor(shift * whole)
    into = (jnp.arange(len(first), dtype=jnp.int32) - first).astype(jnp.float32)
    begins = first + (jnp.floor((into + phase + 0.5) / whole) * whole - phase).astype(jnp.int32)
    last, end = (jnp.minimum(begins + size.astype(jnp.int32), stop) - 1 for size in (length, whole))
    return jnp.maximum(begins, first), last, end


def _proposal(noise: Noise, family: Family, rows: Rows, latent: Latent, mirror: Index) -> tuple[Latent, PerRow]:
    """The proposed latents, and the log of each one's prior and proposal ratio."""
    groups = rows.times - (jnp.arange(len(mirror), dtype=jnp.int32) - rows.span[0])
    mirrored = jax.tree.map(lambda values: jnp.take_along_axis(values, mirror, 0, mode="promise_in_bounds"), latent)
    return family.propose(noise.fold(2), latent, mirrored, noise.fold(1).at(groups).uniform())


def _chosen(accepted: Bool[Array, "..."], new: Output, old: Output) -> Output:
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old)


def _hold(held: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
    held = jnp.where(row[0], row[1], held)
    return held, held


def swap_weights(noise: Noise, model: AR, rows: Rows, chain: Chain) -> Latent:
    """The latents after the Metropolis move on every lane. The fill is then stale, so `redraw` must follow."""

    def lane(rows: Rows, chain: Chain) -> Latent:
        arguments = noise.at(rows.times), model, rows, chain.fill, chain.latent
        return by_platform(lambda: _in_turn(*arguments), lambda: _at_once(*arguments))

    return mapped(lane)(rows, chain)


def _at_once(noise: Noise, model: AR, rows: Rows, fill: PerRow, latent: Latent) -> Latent:
    family, lags, row = model.innovations, max(model.order, 1), jnp.arange(len(fill), dtype=jnp.int32)
    first, last, end = _blocks(noise.fold(0), rows, lags - 1)
    moves, free = rows.scored & (row <= last), rows.scored & rows.missing & (row <= end - lags)
    proposal, log_prior_ratio = _proposal(noise, family, rows, latent, jnp.where(moves, first + last - row, row))
    proposal, innovations = _chosen(moves, proposal, latent), rows.innovations(model, fill)

    def weigh(latent: Latent) -> tuple[PerRow, ...]:
        mean, precision = family.given(latent)
        variances, squares, taken = absorbed(model.phi, rows._replace(missing=free), precision, innovations - mean)
        return precision * jnp.where(free, variances, 1), squares, taken

    volumes, squares, taken = jax.vmap(weigh)(jax.tree.map(lambda *pair: jnp.stack(pair), latent, proposal))
    terms = jnp.where(moves, log_prior_ratio, 0) + 0.5 * (jnp.log(volumes[1] / volumes[0]) - squares[1] + squares[0])
    sums = jax.ops.segment_sum(jnp.stack([terms, taken[1]], 1), first, len(row), indices_are_sorted=True)
    sound = sums[:, 1] * jnp.finfo(fill.dtype).eps < _MOST_ROUNDING
    return _chosen((sound & (sums[:, 0] > jnp.log(noise.fold(3).uniform())))[first], proposal, latent)


def _in_turn(noise: Noise, model: AR, rows: Rows, fill: PerRow, latent: Latent) -> Latent:
    family, phi = model.innovations, lax.stop_gradient(as_lags(model.phi))
    row = jnp.arange(len(fill), dtype=jnp.int32)
    first, last, _ = _blocks(noise.fold(0), rows)
    proposal, log_prior_ratio = _proposal(noise, family, rows, latent, first + last - row)
    innovations = rows.innovations(model, fill)
    rounding = jnp.finfo(fill.dtype).eps

    def cost(message: Message, missing: Array, precision: Array, residual: Array) -> tuple[Message, *tuple[Array, ...]]:
        message, factor, (added, taken) = absorb(message, phi, missing, precision, residual[None])
        return message, (added - taken)[0, 0], taken[0, 0], precision * jnp.where(missing, factor.variance, 1)

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        current, proposed, sums, accepted, opened = carry
        scored, missing, old, new, prior_ratio, opens, threshold = inputs
        # A verdict takes effect one row late. Within its own row, XLA would work it out again for every number chosen.
        current, proposed = _chosen(accepted, proposed, current), _chosen(opened & ~accepted, current, proposed)
        log_ratio, cancelled = (jnp.where(opened, 0, total) for total in sums)
        current, old_squares, _, old_volume = cost(current, missing, *old)
        proposed, new_squares, taken, new_volume = cost(proposed, missing, *new)
        log_ratio += prior_ratio + 0.5 * (log(new_volume / old_volume) - new_squares + old_squares)
        cancelled += taken
        accepted = opens & scored & (log_ratio > threshold) & (cancelled * rounding < _MOST_ROUNDING)
        return (current, proposed, (log_ratio, cancelled), accepted, opens), accepted

    blank, zero, no, opens = Message.blank(phi, 1), jnp.zeros((), fill.dtype), jnp.array(False), row == first
    laws = [(precision, innovations - mean) for mean, precision in map(family.given, (latent, proposal))]
    inputs = rows.scored, rows.missing, *laws, log_prior_ratio, opens, jnp.log(noise.fold(3).uniform())
    verdicts = in_sequence(step, (blank, blank, (zero, zero), no, no), lax.stop_gradient(inputs), reverse=True)[1]
    # Each block's verdict stands at its first row.
    return _chosen(in_sequence(_hold, no, (opens, verdicts))[1], proposal, latent)
