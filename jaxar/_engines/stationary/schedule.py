"""Which positions the stationary filter visits, and how it crosses the gaps.

A series is its observed values with their increasing integer times, padded at the end with NaN values (the
times of the padding are ignored). There are two ways through it, with one answer:

- *Walking* visits the missing positions too, in O(p²) each. It passes over the *complete* observations,
  whose p predecessors are all observed, since their prediction needs no filter.
- *Jumping* visits the first p positions and then only the observations, in O(p³) each, whatever the span.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxar._engines.common.layout import round_up
from jaxar._engines.common.series import Columns, Mask, Times, lagged

# With more columns times lags, condensing costs more than it saves a search.
_MOST_CONDENSED = 16


class Plan(NamedTuple):
    """Static sizes for the filter. They decide its cost, not its answer, which is NaN if they are too small.

    `Plan()` jumps, and holds any series whose gaps are under 2**31. `Plan(steps=T)` walks, and holds any
    series that spans at most T positions. `choose_plan` finds the cheapest for the data at hand.
    """

    steps: int | None = None
    """The most steps of a walk, or None to jump."""
    gaps: int | None = None
    """The most gaps of different lengths to jump, or None to let them all differ."""
    bits: int = 31
    """The most binary digits in the length of a gap to jump."""


ANY_SERIES = Plan()


class Walk(NamedTuple):
    """A series arranged for walking."""

    observed: Bool[Array, " steps"]
    values: Float[Array, "columns p+1 steps+capacity"]
    """Each step's value and the p before it (0 if missing), then those of each complete observation."""
    fits: Bool[Array, ""]


class Jumps(NamedTuple):
    """A series arranged for jumping."""

    observed: Bool[Array, " steps"]
    values: Float[Array, "columns steps"]
    lengths: Int[Array, " gaps"]
    """The different lengths of the gaps."""
    gaps: Int[Array, " steps"]
    """Which of the `lengths` comes before each step."""
    fits: Bool[Array, ""]


def choose_plan(
    values: Float[ArrayLike, "*batch capacity"], times: Int[ArrayLike, "*batch capacity"], order: int, fineness: int = 2
) -> Plan:
    """The cheapest plan that holds every series of a batch, at this order or a lower one. Runs on the host.

    Sizes are rounded up to a few values, so that similar data share a compilation. A walk has `fineness` of them
    to a doubling.
    """
    observed = ~np.isnan(np.asarray(values))
    if order == 0 or observed.size == 0:
        return Plan(steps=0)
    times = np.broadcast_to(times, observed.shape).astype(np.int64)
    gaps = np.where(observed, np.diff(times, prepend=times[..., :1] - 1) - 1, 0)
    complete = observed[..., order:] & (times[..., order:] - times[..., :-order] == order)
    steps = int(np.max(gaps.sum(-1) + observed.sum(-1) - complete.sum(-1)))
    # On a CPU, one jump takes about as long as p + 2 steps of a walk.
    if steps <= (order + 2) * observed.shape[-1]:
        return Plan(steps=round_up(max(steps, 32), fineness))
    # A gap that starts within the first p positions is jumped only in part, which may add a length.
    lengths = 2 + int(np.count_nonzero(np.diff(np.sort(gaps)), axis=-1).max())
    return Plan(gaps=round_up(max(lengths, 32), 2), bits=8 * -(-int(gaps.max()).bit_length() // 8))


def arrange(columns: Columns, observed: Mask, times: Times, order: int, plan: Plan) -> Walk | Jumps:
    """Arrange the data and any regressors for the filter. A fit does this once, since it needs no model."""
    columns, times = jnp.where(observed, columns, 0), times - times[:1]
    if order == 0:
        return Walk(observed[:0], columns[:, None], jnp.array(True))
    if plan.steps is None:
        return _arrange_jumps(columns, observed, times, order, plan)
    return _arrange_walk(columns, observed, times, order, max(plan.steps, order))


def delayed(series: Array, lag: int) -> Array:
    """The series moved later along its last axis, with 0 before its start."""
    return jnp.pad(series, [(0, 0)] * (series.ndim - 1) + [(lag, 0)])[..., : series.shape[-1]]


def is_complete(observed: Bool[Array, " capacity"], times: Int[Array, " capacity"], order: int) -> Array:
    """Whether each observation directly follows `order` others."""
    return observed & (jnp.arange(observed.size) >= order) & (times - delayed(times, order) == order)


def condensed(schedule: Walk | Jumps) -> Walk | Jumps:
    """The schedule with a few windows in the place of the complete ones, whose errors have the same sums of products.

    They are the rows of a triangular factor, by modified Gram-Schmidt, which keeps the digits that the products of the
    windows themselves would lose. It repays a search, and has no derivative in the values.
    """
    if isinstance(schedule, Jumps):
        return schedule
    walked, complete = jnp.split(schedule.values, [schedule.observed.size], axis=-1)
    columns, lags, count = complete.shape
    if columns * lags > min(_MOST_CONDENSED, count):
        return schedule

    def step(rest: Array, place: Array) -> tuple[Array, Array]:
        products = (rest * rest[place]).sum(1)
        # Of a column that the others explain, only rounding is left, whose squares may underflow.
        shares = products / jnp.where(products[place] > jnp.finfo(rest.dtype).eps ** 4, products[place], jnp.inf)
        return rest - shares[:, None] * rest[place], shares * jnp.sqrt(products[place])

    _, factor = lax.scan(step, complete.reshape(-1, count), jnp.arange(columns * lags))
    return schedule._replace(values=jnp.concatenate([walked, factor.T.reshape(columns, lags, -1)], axis=-1))


def _arrange_walk(columns: Array, observed: Array, times: Array, order: int, steps: int) -> Walk:
    capacity = observed.size
    complete = is_complete(observed, times, order)
    visited = observed & ~complete
    step = times - jnp.cumsum(complete, dtype=times.dtype)
    # A step's position is its own number plus the complete observations that were passed over before it.
    passed = jnp.zeros(steps, times.dtype).at[jnp.where(complete, step + 1, steps)].add(1, mode="drop")
    positions = jnp.cumsum(passed + 1, dtype=times.dtype) - 1

    span = steps + capacity
    timeline = jnp.zeros((columns.shape[0], order + span), columns.dtype)
    timeline = timeline.at[:, order + jnp.where(observed, times, span)].set(columns, mode="drop")
    walked = timeline[:, order + positions - jnp.arange(order + 1, dtype=times.dtype)[:, None]]
    known = jnp.where(complete, jnp.stack(lagged(columns, order), axis=-2), 0)
    by_step = jnp.zeros(steps, bool).at[jnp.where(visited, step, steps)].set(True, mode="drop")
    return Walk(by_step, jnp.concatenate([walked, known], axis=-1), fits=jnp.all(~observed | (step < steps)))


def _arrange_jumps(columns: Array, observed: Array, times: Array, order: int, plan: Plan) -> Jumps:
    steps = order + observed.size
    later = observed & (times >= order)
    places = jnp.where(later, order - 1 + jnp.cumsum(later), jnp.where(observed, times, steps))

    def by_step(array: Array) -> Array:
        return jnp.zeros((*array.shape[:-1], steps), array.dtype).at[..., places].set(array, mode="drop")

    gaps = by_step(jnp.where(later, times - jnp.maximum(delayed(times, 1) + 1, order), 0))
    lengths, index = jnp.unique(gaps, return_inverse=True, size=min(plan.gaps or steps, steps), fill_value=0)
    fits = jnp.all((index < lengths.size) & (gaps >> plan.bits == 0))
    return Jumps(by_step(observed), by_step(columns), lengths, index, fits)
