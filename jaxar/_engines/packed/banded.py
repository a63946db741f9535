"""The Gaussian law of the missing values, given each innovation's mean and precision.

Their precision matrix is banded. `eliminate` factors it as LDLᵀ from the last row to the first, which
leaves each missing value's law given the p values before it; a forward pass then gives draws, means,
variances or the likelihood. In this direction no pivot is smaller than its own row's precision, so
neither a long gap, an explosive model nor a weight of 1e-20 can break it.

Everything here is for one lane, and solves for the *change* to the fill at which the residuals were taken.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.common.passes import over_rows, unrolling
from jaxar._engines.packed import reduction
from jaxar._engines.packed.gaps import PerRow, Rows
from jaxar._models.slopes import root

Lags = Float[Array, " lags"]


class Marks(Protocol):
    """What a pass needs to know of its rows."""

    @property
    def scored(self) -> Bool[Array, " rows"]:
        """Whether the row follows the recursion."""
        ...

    @property
    def missing(self) -> Bool[Array, " rows"]:
        """Whether the row's value is unknown."""
        ...


class Anchors(NamedTuple):
    """What is seen of each unknown value x directly: a cost of ½·precision·x² − pull·x."""

    precision: PerRow
    pull: PerRow


class Message(NamedTuple):
    """What later rows say of the last p values x: a cost of ½ xᵀ·precision·x − pullᵀ·x for each column."""

    precision: Float[Array, "lags lags"]
    pull: Float[Array, "lags columns"]

    @classmethod
    def blank(cls, phi: Lags, columns: int) -> "Message":
        return cls(jnp.zeros((len(phi), len(phi)), phi.dtype), jnp.zeros((len(phi), columns), phi.dtype))


class Factor(NamedTuple):
    """Each row's value is N(gainᵀ·(the p before it) + offset, variance), which is 0 if it is observed."""

    gain: Float[Array, "*rows lags"]
    offset: Float[Array, "*rows"]
    variance: Float[Array, "*rows"]
    future: Float[Array, "*rows"]
    """The precision that later rows alone give the value."""


def as_lags(phi: Float[Array, " order"]) -> Lags:
    """The coefficients for a pass, in which order 0 runs as order 1 with a zero coefficient."""
    return phi if len(phi) else jnp.zeros(1, phi.dtype)


def push(value: Scalar, lags: Lags) -> Lags:
    return jnp.concatenate([value[None], lags[:-1]])


def older(values: Array, axes: int = 1) -> Array:
    """Drop the newest lag, and add an oldest one about which nothing is known."""
    return jnp.pad(values[(slice(1, None),) * axes], [(0, 1)] * axes + [(0, 0)] * (values.ndim - axes))


def _not_negative(value: Scalar) -> Scalar:
    """The value or 0, in one instruction where `jnp.maximum` takes three."""
    return jnp.where(value < 0, 0, value)


@jax.jit
def absorb(
    message: Message, phi: Lags, missing: Flag, precision: Scalar, residuals: Float[Array, " columns"]
) -> tuple[Message, Factor, tuple[Float[Array, "columns columns"], Float[Array, "columns columns"]]]:
    """Add one row to the message, and integrate its value out if that is missing.

    Also returns what the row adds to, and what integrating takes from, the weighted sums of squares.
    """
    future, coupling, pull = _not_negative(message.precision[0, 0]), older(message.precision[0]), message.pull[0]
    variance = jnp.where(missing, 1 / (precision + future), 0)
    share = precision * variance
    kept = jnp.where(missing, share * future, precision)
    gain = share * phi - variance * coupling
    offset = variance * pull - share * residuals

    earlier = Message(
        older(message.precision, 2) + jnp.outer(coupling, gain) + jnp.outer(phi, kept * phi + share * coupling),
        older(message.pull) - jnp.outer(coupling, offset) + jnp.outer(phi, kept * residuals + share * pull),
    )
    added = jnp.outer(residuals, kept * residuals + share * pull) + share * jnp.outer(pull, residuals)
    return earlier, Factor(gain, offset[0], variance, future), (added, variance * jnp.outer(pull, pull))


def _backward(
    phi: Lags, rows: Marks, precision: PerRow, columns: Array, sums: Any, note: Callable, anchors: Anchors | None = None
) -> tuple[Any, Any]:
    """A pass that absorbs each row. From the sums so far and what that gives, `note` makes new sums and an output."""

    def step(carry: tuple[Message, Any], row: tuple[Any, ...]) -> tuple[tuple[Message, Any], Any]:
        (scored, missing, weight, residuals, anchor), message = row, carry[0]
        if anchor is not None:
            newest = jnp.arange(len(phi)) == 0
            held = message.precision + jnp.where(newest[:, None] & newest, anchor[0], 0)
            message = Message(held, message.pull + jnp.where(newest[:, None], anchor[1], 0))
        message, factor, (added, taken) = absorb(message, scored * phi, missing, weight, residuals)
        sums, output = note(carry[1], factor, added, taken)
        return (message, sums), output

    start = Message.blank(phi, columns.shape[1]), sums
    inputs = rows.scored, rows.missing, precision, columns, anchors
    return over_rows(step, start, inputs, lambda cut: Message(*reduction.messages(phi, *cut)), len(phi), reverse=True)


def _forward(lags: Lags, gain: Lags, drive: Scalar | float) -> Lags:
    return push((gain * lags).sum() + drive, lags)


def _over_blocks(advance: Callable[[Any, Any], Any], start: Any, blocks: Any) -> Any:
    """The state that leaves each block, if all begin with `start`."""
    unroll = unrolling(blocks[0].shape[1])
    through = partial(lax.scan, lambda state, row: (advance(state, row), None), start, unroll=unroll)
    return jax.vmap(through)(blocks)[0]


@partial(jax.jit, static_argnums=0)
def _linear(advance: Callable[[Lags, Lags, Scalar | float], Lags], blocks: tuple[Array, Array]) -> Array:
    """The state that enters each block of a linear recursion, from its gains and its drive."""
    each, identity = jax.vmap(advance, (1, None, None), 1), jnp.eye(blocks[0].shape[-1], dtype=blocks[0].dtype)

    def both(stretch: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Array, Array]:
        return each(stretch[0], row[0], 0), advance(stretch[1], *row)

    return reduction.linear(*_over_blocks(both, (identity, 0 * identity[0]), blocks))


def eliminate(
    phi: Float[Array, " order"], rows: Rows, precision: PerRow, residuals: PerRow, *regressors: PerRow
) -> tuple[Factor, Float[Array, "regressors regressors"]]:
    """Factor the precision matrix in O(rows·p²).

    Also returns the weighted Gram matrix of the regressors, less what the missing values could mimic.
    """
    # Rounding must not take more from the Gram matrix than was put in.
    safety = 1 - 64 * jnp.finfo(phi.dtype).eps

    def note(gram: Array, factor: Factor, added: Array, taken: Array) -> tuple[Array, Factor]:
        return gram + (added - safety * taken)[1:, 1:], factor

    columns, empty = jnp.stack([residuals, *regressors], axis=1), jnp.zeros((len(regressors),) * 2, phi.dtype)
    gram, factor = _backward(as_lags(phi), rows, precision, columns, empty, note)
    return factor, gram


def anchored(
    phi: Float[Array, " order"], rows: Marks, precision: PerRow, residuals: PerRow, anchors: Anchors | None
) -> tuple[Factor, PerRow]:
    """Factor a precision matrix to whose diagonal the anchors add. Also returns each row's part in the least cost."""

    def note(_: None, factor: Factor, added: Array, taken: Array) -> tuple[None, tuple[Factor, Scalar]]:
        return None, (factor, (added - taken)[0, 0] / 2)

    return _backward(as_lags(phi), rows, precision, residuals[:, None], None, note, anchors)[1]


def substitute(factor: Factor, drive: PerRow) -> PerRow:
    """The forward pass. Driven by `factor.offset` it gives the means."""

    def step(carry: tuple[Lags, None], row: tuple[Array, Array]) -> tuple[tuple[Lags, None], Scalar]:
        value = (row[0] * carry[0]).sum() + row[1]
        return (push(value, carry[0]), None), value

    zeros = jnp.zeros_like(factor.gain[0])
    return over_rows(step, (zeros, None), (factor.gain, drive), partial(_linear, _forward), len(zeros))[1]


def _gathered(later: Lags, gain: Lags, pull: Scalar | float) -> Lags:
    """One step of the forward pass's transpose, which gathers the pulls of later rows."""
    return older(later) + gain * (pull + later[0])


def solve(factor: Factor, pull: PerRow) -> PerRow:
    """The covariance matrix of the missing values, times `pull`."""

    def step(carry: tuple[Lags, None], row: tuple[Array, Array]) -> tuple[tuple[Lags, None], Scalar]:
        return (_gathered(carry[0], *row), None), row[1] + carry[0][0]

    zeros, inputs = jnp.zeros_like(factor.gain[0]), (factor.gain, pull)
    _, totals = over_rows(step, (zeros, None), inputs, partial(_linear, _gathered), len(zeros), reverse=True)
    return substitute(factor, factor.variance * totals)


def draw(factor: Factor, normals: PerRow) -> PerRow:
    return substitute(factor, factor.offset + root(factor.variance) * normals)


class Covariances(NamedTuple):
    variances: PerRow
    of_innovations: PerRow
    with_innovation: Float[Array, "rows lags"]
    """The covariance of each window's lags with its innovation."""
    total: Float[Array, "lags+1 reach+1"]
    """The covariance of each window with the values up to `reach` back, summed over the scored rows."""


def covariances(phi: Float[Array, " order"], rows: Marks, factor: Factor, reach: int = 0) -> Covariances:
    phi = as_lags(phi)

    def step(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        (lags, total), (gain, noise, scored) = carry, row
        across = (lags * gain[:, None]).sum(0)
        variance = _not_negative((gain * across[:size]).sum()) + noise
        window = jnp.block([[variance[None, None], across[None]], [across[:size, None], lags]])
        # How the innovation leans on the lags. Taking this difference first keeps large variances from cancelling.
        lean = gain - phi
        joint = (lags[:, :size] * lean).sum(1)
        outputs = variance, _not_negative((lean * joint).sum()) + noise, joint
        return (window[:-1, :-1], total + scored * window), outputs

    def entering(blocks: tuple[Array, ...]) -> Array:
        return _spreads(jnp.pad(blocks[0], ((0, 0), (0, 0), (0, width - size))), blocks[1])[:, :size]

    size, dtype = factor.gain.shape[1], factor.gain.dtype
    width = max(size, reach)
    start = jnp.zeros((size, width), dtype), jnp.zeros((size + 1, width + 1), dtype)
    total, each = over_rows(step, start, (factor.gain, factor.variance, rows.scored), entering, width)
    return Covariances(*each, total=total)


@jax.jit
def _spreads(gains: Float[Array, "blocks rows lags"], variances: Float[Array, "blocks rows"]) -> Array:
    """The covariance of the p values before each block."""
    each, identity = jax.vmap(_forward, (1, None, None), 1), jnp.eye(gains.shape[-1], dtype=gains.dtype)

    def advance(stretch: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Array, Array]:
        (transition, noise), (gain, variance) = stretch, row
        return each(transition, gain, 0), each(each(noise, gain, 0).T, gain, 0).at[0, 0].add(variance)

    return reduction.spread(*_over_blocks(advance, (identity, 0 * identity), (gains, variances)))


def absorbed(phi: Float[Array, " order"], rows: Rows, precision: PerRow, residuals: PerRow) -> tuple[PerRow, ...]:
    """Each row's variance, its net part in the weighted sum of squares, and what integrating took from that part."""

    def note(_: None, factor: Factor, added: Array, taken: Array) -> tuple[None, tuple[Scalar, ...]]:
        return None, (factor.variance, (added - taken)[0, 0], taken[0, 0])

    return _backward(as_lags(phi), rows, precision, residuals[:, None], None, note)[1]


def log_likelihoods(phi: Float[Array, " order"], rows: Rows, precision: PerRow, residuals: PerRow) -> PerRow:
    """Terms that sum, over each group, to the log density of its observed values.

    The sum is the same at any fill, but only a likely one keeps its terms from cancelling.
    """
    variances, squares, _ = absorbed(phi, rows, precision, residuals)
    terms = jnp.log(precision * jnp.where(rows.missing, variances, 0.5 / math.pi)) - squares
    return 0.5 * jnp.where(rows.scored | rows.missing, terms, 0)
