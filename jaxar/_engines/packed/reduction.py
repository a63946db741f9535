"""The state that enters each block of a pass, in a depth that grows with the logarithm of their number.

A *stretch* of rows is summarised by what it does to any state, and two stretches join into one. Every block's stretch
then doubles its reach back until it takes in the start (Hillis and Steele's scan). A tree would do less arithmetic, but
each of its levels has a shape of its own to compile, and here blocks of several windows keep the excess small.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

Stretch = TypeVar("Stretch")
Square = Float[Array, "blocks lags lags"]
Columns = Float[Array, "blocks lags columns"]


def from_start(join: Callable[[Stretch, Stretch], Stretch], stretches: Stretch) -> Stretch:
    """For a stack of successive stretches, those from the start to the end of each."""
    place = jnp.arange(len(jax.tree.leaves(stretches)[0]))

    def double(stretches: Stretch, reach: Array) -> tuple[Stretch, None]:
        joined = join(jax.tree.map(lambda leaf: leaf[jnp.maximum(place - reach, 0)], stretches), stretches)
        return jax.tree.map(lambda new, old: jnp.where(place >= reach, new.T, old.T).T, joined, stretches), None

    levels = (len(place) - 1).bit_length()
    return lax.scan(double, stretches, 2 ** jnp.arange(levels), unroll=3)[0]


def entering(leaving: Array) -> Array:
    """The state that enters each block, from those that leave them. The first is zero."""
    return jnp.concatenate([jnp.zeros_like(leaving[:1]), leaving[:-1]])


def _times(left: Array, right: Array) -> Array:
    """The product of small matrices, in full precision on any device."""
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def linear(transitions: Square, shifts: Float[Array, "blocks lags"]) -> Float[Array, "blocks lags"]:
    """The state that enters each block, if a block takes a state x to transition·x + shift."""

    def join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return _times(second[0], first[0]), _times(second[0], first[1]) + second[1]

    return entering(from_start(join, (transitions, shifts[..., None]))[1])[..., 0]


def spread(transitions: Square, noises: Square) -> Square:
    """The covariance that enters each block, if a block takes a covariance S to transition·S·transitionᵀ + noise."""

    def join(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return _times(second[0], first[0]), _times(_times(second[0], first[1]), second[0].mT) + second[1]

    return entering(from_start(join, (transitions, noises))[1])


class _Cost(NamedTuple):
    """The cost of a stretch, in its newest p values and the p before it, with those between integrated out."""

    form: Float[Array, "*stretches twice_lags twice_lags+columns"]
    """The precision matrix, and beside it the pull of each column."""
    missing: Bool[Array, "*stretches lags"]
    """Which of the newest values are missing."""


def _integrated(form: Float[Array, "stretches size width"], missing: Bool[Array, "stretches lags"]) -> Array:
    """The Schur complement that takes out the first p values. It is bounded by the diagonal, and so cannot overflow."""
    lags, size = missing.shape[1], form.shape[1]
    floors = jnp.finfo(form.dtype).eps * form[:, jnp.arange(lags), jnp.arange(lags)]

    def sweep(form: Array, pivot: tuple[Any, ...]) -> tuple[Array, None]:
        (place, absent, floor), row = pivot, form[:, pivot[0]]
        variance = absent / jnp.where(absent, jnp.maximum(row[:, place], floor), 1)
        return form - (variance[:, None] * row[:, :size])[..., None] * row[:, None], None

    return lax.scan(sweep, form, (jnp.arange(lags), missing.T, floors.T), unroll=min(lags, 3))[0][:, lags:, lags:]


@jax.jit
def _join(later: _Cost, earlier: _Cost) -> _Cost:
    lags = later.missing.shape[1]

    def placed(form: Array, newest: int, before: int) -> Array:
        """The form among the values that the two stretches share, the later's newest, and those before the earlier."""
        for axis in (1, 2):
            first, second, rest = jnp.split(form, [lags, 2 * lags], axis)
            parts = [{newest: first, before: second}.get(place, jnp.zeros_like(first)) for place in range(3)]
            form = jnp.concatenate([*parts, rest], axis)
        return form

    return _Cost(_integrated(placed(later.form, 1, 0) + placed(earlier.form, 0, 2), earlier.missing), later.missing)


@jax.jit
def messages(
    phi: Float[Array, " lags"],
    scored: Bool[Array, "blocks rows"],
    missing: Bool[Array, "blocks rows"],
    precision: Float[Array, "blocks rows"],
    residuals: Float[Array, "blocks rows columns"],
    anchors: tuple[Float[Array, "blocks rows"], Float[Array, "blocks rows"]] | None = None,
) -> tuple[Square, Columns]:
    """What later rows say of each block's newest values, as a precision and a pull. Rows run from the last one back."""
    lags, place = len(phi), jnp.arange(missing.size).reshape(missing.shape)
    # Rows with nothing observed after them say exactly nothing. An explosive model would magnify their rounding.
    telling = scored & ~missing if anchors is None else (scored & ~missing) | (anchors[0] != 0) | (anchors[1] != 0)
    heard = place >= jnp.where(telling, place, place.size).min()
    scored, missing, precision, residuals, anchors = jax.tree.map(
        lambda part: part.reshape(len(part), -1, lags, *part.shape[2:]).swapaxes(0, 1),
        (scored, missing & heard, precision * heard, residuals, anchors),
    )
    polynomials = jnp.stack([jnp.pad(phi, (row + 1, lags - row - 1)) for row in range(lags)])
    design = jnp.eye(lags, 2 * lags, dtype=phi.dtype) - scored[..., None] * polynomials
    form = _times((precision[..., None] * design).mT, jnp.concatenate([design, -residuals], -1))
    if anchors is not None:
        own = jnp.arange(lags)
        form = form.at[..., own, own].add(anchors[0]).at[..., own, 2 * lags].add(anchors[1])
    first, rest = _Cost(form[0], missing[0]), _Cost(form[1:], missing[1:])
    blocks = lax.scan(lambda later, earlier: (_join(later, earlier), None), first, rest, unroll=True)[0]
    found = entering(_integrated(*from_start(_join, blocks)))
    return found[..., :lags], found[..., lags:]
