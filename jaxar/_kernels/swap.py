"""A Metropolis move that exchanges weights within a group, with the missing values integrated out.

A jump hidden in a gap could have come at any of several steps, and plain Gibbs keeps it at the first
it finds. Here each group is cut into blocks of a random length, and each block proposes its weights
in reverse order, which for a block of two or three is one swap. Blocks are decided from the last
to the first, each given the values before it and with all later ones integrated out, so one pass
makes many moves even where the whole series is a single group.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Integer

from jaxar._gaps.banded import Message, PerRow, absorb, as_lags
from jaxar._gaps.passes import over_rows
from jaxar._gaps.windows import Rows
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.noise import Noise

Index = Integer[Array, " rows"]


def _blocks(noise: Noise, rows: Rows) -> tuple[Index, Index]:
    """The first and last row of each row's block. Groups are independent, so all may share these random numbers."""
    # XLA computes a power once, where it would repeat a bare hash for every row.
    reach, coin, shift = noise.at(jnp.arange(3)).uniform() ** jnp.array([4, 1, 1], jnp.float32)
    first, stop = rows.span
    # Mostly short blocks, which are often accepted, and now and then one that reaches across the group.
    # Floats hold these counts exactly, and divide much faster than integers.
    length = jnp.floor(2 + 2 * (stop - first).astype(jnp.float32) * reach)
    length = jnp.where(coin < 0.5, jnp.minimum(length, 2), length)
    phase = jnp.floor(shift * length)
    into = (jnp.arange(len(first), dtype=jnp.int32) - first).astype(jnp.float32)
    begins = first + (jnp.floor((into + phase + 0.5) / length) * length - phase).astype(jnp.int32)
    return jnp.maximum(begins, first), jnp.minimum(begins + length.astype(jnp.int32), stop) - 1


def _hold(held: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
    held = jnp.where(row[0], row[1], held)
    return held, held


def swapped_latents(noise: Noise, model: AR, rows: Rows, fill: PerRow, latent: Latent) -> Latent:
    """The latents of one lane after the move."""
    for_blocks, for_coin, for_proposal, for_test = noise.split(4)
    family, phi = model.innovations, as_lags(model.phi)
    row = jnp.arange(len(fill), dtype=jnp.int32)
    groups = rows.times - (row - rows.span[0])
    first, last = _blocks(for_blocks, rows)
    mirror = first + last - row
    mirrored = jax.tree.map(lambda values: jnp.take_along_axis(values, mirror, 0, mode="promise_in_bounds"), latent)
    proposal, log_prior_ratio = family.propose(for_proposal, latent, mirrored, for_coin.at(groups).uniform())
    innovations = rows.innovations(model, fill)
    rounding = jnp.finfo(fill.dtype).eps

    def cost(message: Message, latent: Latent, at: tuple[Array, ...]) -> tuple[Message, Array, Array, Array]:
        _, missing, innovation = at
        mean, precision = family.given(latent)
        message, factor, (added, taken) = absorb(message, phi, missing, precision, (innovation - mean)[None])
        return message, (added - taken)[0, 0], taken[0, 0], precision * jnp.where(missing, factor.variance, 1)

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, Array]:
        current, proposed, log_ratio, cancelled = carry
        at, old, new, prior_ratio, opens, threshold = inputs
        current, old_squares, _, old_volume = cost(current, old, at)
        proposed, new_squares, taken, new_volume = cost(proposed, new, at)
        log_ratio += prior_ratio + 0.5 * (jnp.log(new_volume / old_volume) - new_squares + old_squares)
        cancelled += taken
        # Where rounding has swallowed the ratio, stay: that slows the chain but does not mislead it.
        accepted = opens & at[0] & (log_ratio > threshold) & (cancelled * rounding < 0.05)
        current = jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposed, current)
        proposed = jax.tree.map(lambda a, b: jnp.where(opens, a, b), current, proposed)
        return (current, proposed, jnp.where(opens, 0, log_ratio), jnp.where(opens, 0, cancelled)), accepted

    blank, zero = Message.blank(phi, 1), jnp.zeros((), fill.dtype)
    at = rows.scored, rows.missing, innovations
    opens = row == first
    inputs = at, latent, proposal, log_prior_ratio, opens, jnp.log(for_test.uniform())
    verdicts = over_rows(step, (blank, blank, zero, zero), inputs, reverse=True)[1]
    # Each block's verdict stands at its first row.
    accepted = over_rows(_hold, jnp.array(False), (opens, verdicts))[1]
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), proposal, latent)
