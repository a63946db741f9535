"""The exact likelihood of a stationary Gaussian AR series with gaps, by a Kalman filter (Jones, 1980).

The filter's state holds what the past contributes to each of the next p values, and its variances are in
units of sigma2. In this form a step is a shift and two outer products, and its gradient needs only O(p)
stored numbers. An accelerator takes blocks of steps side by side.
See `schedule` for how a series is given and for the static `Plan`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxar._engines.common.observations import Observations
from jaxar._engines.common.passes import by_depth, in_blocks, with_gradient
from jaxar._engines.packed.banded import older
from jaxar._engines.stationary import stretches
from jaxar._engines.stationary.schedule import ANY_SERIES, Jumps, Plan, Walk, arrange
from jaxar._models.ar import AR, every_lag
from jaxar._models.logarithms import log
from jaxar._models.theory import predictors, to_reflection, unexplained

_SMALL = 6
# Jumps are tabulated for each value of this many bits of a length.
_DIGIT = 8


def _matmul(left: Array, right: Array) -> Array:
    """A matrix product. Small ones fuse with their neighbours as plain sums, and a library's call would cost more."""
    if left.shape[-1] <= _SMALL:
        return sum(left[..., place, None] * right[..., None, place, :] for place in range(left.shape[-1]))  # pyright: ignore[reportReturnType]
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


class Whitened(NamedTuple):
    """A series as independent errors of variance sigma2, in the schedule's order, with 0 in unused places."""

    errors: Float[Array, "columns places"]
    log_determinant: Float[Array, ""]
    """The log determinant of the observations' covariance matrix when sigma2 is 1."""


class _Belief(NamedTuple):
    mean: Float[Array, "p columns"]
    covariance: Float[Array, "p p"]


class _Step(NamedTuple):
    values: Float[Array, "*steps columns"]
    observed: Bool[Array, "*steps"]
    influence: Float[Array, "*steps p"]
    """The weight of this value in each of the next p predictions."""
    noise: Float[Array, "*steps"]


class _Jump(NamedTuple):
    transition: Float[Array, "*jumps p p"]
    noise: Float[Array, "*jumps p p"]


def log_likelihood(
    intercept: Float[ArrayLike, ""],
    phi: Float[ArrayLike, " p"],
    sigma2: Float[ArrayLike, ""],
    values: Float[ArrayLike, " capacity"],
    times: Int[ArrayLike, " capacity"],
    plan: Plan = ANY_SERIES,
) -> Float[Array, ""]:
    """The log density of all the observed values. NaN when phi is not stationary.

    It has derivatives of every order in the parameters and the values; those in the padding are 0.
    """
    dtype = jnp.result_type(values, float)
    values, phi = jnp.asarray(values, dtype), jnp.asarray(phi, dtype)
    # The mean comes off afterwards, so that no derivative in the parameters passes through the arranging.
    columns = jnp.stack([values, jnp.ones_like(values)])
    schedule = arrange(columns, ~jnp.isnan(values), jnp.asarray(times), phi.size, plan)
    mean, both = jnp.asarray(intercept, dtype) / (1 - jnp.sum(phi)), schedule.values
    whitened = whiten(to_reflection(phi), schedule._replace(values=both[:1] - mean * both[1:]), plan)
    count = jnp.sum(~jnp.isnan(values), dtype=dtype)
    return log_density(jnp.sum(whitened.errors**2), whitened.log_determinant, count, jnp.asarray(sigma2, dtype))


def likelihood(model: AR, seen: Observations, plan: Plan = ANY_SERIES) -> Float[Array, ""]:
    assert seen.times is not None
    values, sigma2 = seen.less(model.beta).values, model.innovations.bulk_variance()
    value = log_likelihood(model.intercept, every_lag(model), sigma2, values, seen.times, plan)
    return value if model.beta is None else jnp.where(jnp.isfinite(seen.columns()).all(), value, jnp.nan)


def likelihood_at_phi(model: AR, seen: Observations, plan: Plan) -> Callable[[AR], Float[Array, ""]]:
    """The likelihood of any model with this one's phi, from the products of its whitened errors and regressors."""
    assert seen.times is not None
    phi, observed = every_lag(model), ~jnp.isnan(seen.values)

    def regression(model: AR) -> Array:
        return jnp.append(model.intercept / (1 - jnp.sum(phi)), phi[:0] if model.beta is None else model.beta)

    design = jnp.ones_like(seen.values)[None]
    design = design if seen.exog is None else jnp.vstack([design, seen.exog.T])
    columns = jnp.vstack([seen.less(model.beta).values - regression(model)[0], design])
    whitened = whiten(to_reflection(phi), arrange(columns, observed, seen.times, phi.size, plan), plan)
    products, count = _matmul(whitened.errors, whitened.errors.T), observed.sum(dtype=phi.dtype)

    def near(other: AR) -> Float[Array, ""]:
        mix = jnp.append(1, regression(model) - regression(other))
        squares = jnp.sum(mix[:, None] * products * mix)
        return log_density(squares, whitened.log_determinant, count, other.innovations.bulk_variance())

    return near


def log_density(squares: Array, log_determinant: Array, count: Array, sigma2: Array) -> Float[Array, ""]:
    """The log-likelihood of `count` observations, from the sum of their squared whitened errors."""
    return -(count * jnp.log(2 * jnp.pi * sigma2) + log_determinant + squares / sigma2) / 2


def whiten(reflection: Float[Array, " p"], schedule: Walk | Jumps, plan: Plan) -> Whitened:
    """Filter each column of a schedule as a zero-mean series with these reflection coefficients."""
    order, count = reflection.size, schedule.observed.size
    if order == 0 and isinstance(schedule, Walk):
        return Whitened(schedule.values[:, 0], jnp.zeros((), reflection.dtype))

    # The first p positions follow the predictors of orders 0 to p - 1. Starting from the stationary
    # covariance instead would subtract huge and nearly equal numbers when a pole is near the unit circle.
    rows = predictors(reflection)
    phi, lags = rows[-1], np.arange(order)
    influence = rows[np.minimum(lags[:, None] + lags + 1, order), lags]
    influence = jnp.concatenate([influence, jnp.broadcast_to(phi, (count - order, order))])
    noise = jnp.pad(1 / jnp.cumprod(unexplained(reflection)[::-1])[::-1], (0, count - order), constant_values=1)

    if isinstance(schedule, Walk):
        # What the observed values predict is taken off beforehand, which leaves the filter the missing ones.
        polynomials = jnp.pad(-rows, ((0, 0), (1, 0)), constant_values=1)
        opening = jnp.sum(polynomials[:-1].T * schedule.values[..., :order], axis=1)
        residuals = jnp.sum(polynomials[-1][:, None] * schedule.values, axis=1).at[:, :order].set(opening)
        steps = _Step(residuals[:, :count].T, schedule.observed, influence, noise)
        forecasts = _forecasts(_advance, residuals, order, steps)
        complete = residuals[:, count:]
    else:
        steps = _Step(schedule.values.T, schedule.observed, influence, noise)
        jumps = jax.tree.map(lambda table: table[schedule.gaps], jumps_over(phi, schedule.lengths, plan.bits))
        forecasts = _forecasts(_jump_and_advance, schedule.values, order, (jumps, steps))
        complete = schedule.values[:, :0]

    variances = jnp.where(schedule.observed, forecasts[:, -1] + noise, 1)
    errors = jnp.where(schedule.observed, (steps.values - forecasts[:, :-1]).T, 0) / jnp.sqrt(variances)
    defined = schedule.fits & jnp.all(jnp.abs(reflection) < 1)
    log_determinant = jnp.sum(log(variances)) * jnp.where(defined, 1, jnp.nan)
    return Whitened(jnp.concatenate([errors, complete], axis=1), log_determinant)


def _forecasts(step: Callable[[_Belief, Any], tuple[_Belief, Array]], values: Array, order: int, inputs: Any) -> Array:
    """Each step's forecast. Before the first position there is no past to contribute anything."""
    start = _Belief(jnp.zeros((order, len(values)), values.dtype), jnp.zeros((order, order), values.dtype))

    def serial() -> Array:
        # A marked pass keeps every belief for its gradient, and can call no library, so it suits only low orders.
        return with_gradient(step, start, inputs) if order <= _SMALL else jax.lax.scan(step, start, inputs)[1]

    def without_sums(carry: tuple[_Belief, None], row: Any) -> tuple[tuple[_Belief, None], Array]:
        belief, forecast = step(carry[0], row)
        return (belief, None), forecast

    def entering(blocks: Any) -> _Belief:
        return _Belief(*stretches.entering(jax.vmap(partial(_stretch, step, start))(blocks)))

    return by_depth(serial, lambda: in_blocks(without_sums, None, inputs, entering, order)[1])


def _stretch(step: Callable[[_Belief, Any], tuple[_Belief, Array]], zero: _Belief, block: Any) -> stretches.Stretch:
    """What a block does to any state. The filter finds that from a further column for each axis of the state."""
    (order, columns), steps = zero.mean.shape, block if isinstance(block, _Step) else block[1]
    wider = steps._replace(values=jnp.pad(steps.values, ((0, 0), (0, order))))
    start = zero._replace(mean=jnp.eye(order, columns + order, columns, dtype=zero.mean.dtype))
    (mean, covariance), forecasts = jax.lax.scan(step, start, wider if block is steps else (block[0], wider))
    errors, precisions = wider.values - forecasts[:, :-1], steps.observed / (forecasts[:, -1] + steps.noise)
    products = _matmul(errors[:, columns:].T * precisions, errors)
    return stretches.Stretch(
        mean[:, columns:], mean[:, :columns], covariance, products[:, columns:], -products[:, :columns]
    )


def _advance(belief: _Belief, step: _Step) -> tuple[_Belief, Float[Array, " columns+1"]]:
    """Move on by one position, giving each column's prediction there and then the variance of that."""
    mean, covariance = belief
    # One packed array, since each array that a scan stores costs a kernel at every step.
    front = jnp.concatenate([mean[0], covariance[0]])
    change = _change(front, step)
    return _Belief(older(mean) + change.mean, older(covariance, 2) + change.covariance), front[: len(step.values) + 1]


@partial(jax.checkpoint, prevent_cse=False)
def _change(front: Float[Array, " columns+p"], step: _Step) -> _Belief:
    """An observed value corrects the belief. A missing one, given as 0, passes its own uncertainty on."""
    columns = len(step.values)
    error, variance = step.values - front[:columns], front[columns] + step.noise
    cross = older(front[columns:])
    gain = jnp.where(step.observed, cross / variance, -step.influence)
    spread = jnp.where(step.observed, 0, cross + variance * step.influence)
    return _Belief(gain[:, None] * error, step.influence[:, None] * spread - cross[:, None] * gain)


@partial(jax.checkpoint, prevent_cse=False)
def _jump_and_advance(belief: _Belief, inputs: tuple[_Jump, _Step]) -> tuple[_Belief, Array]:
    if belief.mean.ndim > 2:
        return jax.vmap(_jump_and_advance, -1, -1)(belief, inputs)
    jump, step = inputs
    belief = _Belief(_matmul(jump.transition, belief.mean), _spread(belief.covariance, jump))
    belief, forecast = _advance(belief, step)
    return belief._replace(mean=belief.mean + step.influence[:, None] * step.values), forecast


def _spread(covariance: Float[Array, "*jumps p p"], jump: _Jump) -> Float[Array, "*jumps p p"]:
    return _matmul(_matmul(jump.transition, covariance), jump.transition.mT) + jump.noise


def jumps_over(phi: Float[Array, " p"], lengths: Int[Array, " gaps"], bits: int) -> _Jump:
    """The companion matrix to the power of each gap's length, and the noise gathered on the way, by squaring.

    The noise is a sum of positive terms. As a difference of stationary covariances it would cancel.
    """

    def compose(first: _Jump, second: _Jump) -> _Jump:
        return _Jump(_matmul(second.transition, first.transition), _spread(first.noise, second))

    def take_bit(bit: Array, jumps: _Jump, stride: _Jump) -> tuple[_Jump, _Jump]:
        takes = ((jnp.arange(2**_DIGIT) >> bit) & 1 == 1)[:, None, None]
        return jax.tree.map(partial(jnp.where, takes), compose(jumps, stride), jumps), compose(stride, stride)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(shift: Array, state: tuple[_Jump, _Jump], bit: Array) -> tuple[tuple[_Jump, _Jump], None]:
        # Powers that no gap needs would waste time, and could overflow.
        needed = jnp.any(lengths >> shift >> bit > 0)
        return jax.lax.cond(needed, partial(take_bit, bit), lambda *state: state, *state), None

    def digit(stride: _Jump, shift: Array) -> tuple[_Jump, _Jump]:
        """The stride of the next digit, and a jump for each value of this one."""
        staying = jnp.broadcast_to(identity, (2**_DIGIT, *identity.shape))
        start = _Jump(staying, jnp.zeros_like(staying)), stride
        (table, stride), _ = jax.lax.scan(partial(step, shift), start, jnp.arange(_DIGIT, dtype=lengths.dtype))
        return stride, table

    identity, shifts = jnp.eye(phi.size, dtype=phi.dtype), jnp.arange(0, bits, _DIGIT, dtype=lengths.dtype)
    unit = _Jump(jnp.concatenate([phi[None], identity[:-1]]).T, phi[:, None] * phi)
    tables = jax.lax.scan(digit, unit, shifts)[1]
    places = jnp.arange(len(shifts))[:, None], (lengths >> shifts[:, None]) % 2**_DIGIT
    parts = jax.tree.map(lambda table: table[places], tables)
    first, rest = (jax.tree.map(lambda part, digits=digits: part[digits], parts) for digits in (0, slice(1, None)))
    return jax.lax.scan(lambda jumps, part: (compose(jumps, part), None), first, rest)[0]
