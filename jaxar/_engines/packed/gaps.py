"""Where the gaps are.

The window at time t is (y[t], …, y[t-p]). Those without a gap are *complete*. The others are packed,
in time order, into *rows*. Every missing value opens a row and is followed by its p successors, so a
missing value at lag k of a window always sits k rows back, and the packed rows obey the same
recursion as the series. A *group* is a run of rows that shares missing values; given the
parameters, groups are independent (Lemma 2 of Liu et al., AR(p)).
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Integer

from jaxar._engines.common.layout import Census, Layout, WideLayout
from jaxar._engines.common.observations import Bounds, Room, is_censored, is_traced, stand_ins
from jaxar._models.ar import AR, checked_lags, is_subset
from jaxar._models.logarithms import log

Series = Float[Array, " time"]
PerRow = Float[Array, "*lanes rows"]

# The prior of a missing value that the likelihood conditions on is this many typical steps wide.
_PRIOR_STEPS = 4.0


def lagged(values: Float[Array, "*lanes time"], lags: int | tuple[int, ...]) -> list[Float[Array, "*lanes time"]]:
    """The values at lag 0 and at these lags, or at all up to this one, with zeros before the start."""
    length, lags = values.shape[-1], (0, *(range(1, lags + 1) if isinstance(lags, int) else lags))
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(lags[-1], 0)])
    return [padded[..., lags[-1] - lag : lags[-1] - lag + length] for lag in lags]


def filtered(phi: Float[Array, " order"], window: list[Array]) -> Array:
    """The newest value of each window, less what the lags predict."""
    return window[0] - sum(phi[lag] * values for lag, values in enumerate(window[1:]))


def typical(values: Float[Array, "..."], counted: Bool[Array, "..."]) -> Float[Array, ""]:
    """The geometric mean of the nonzero magnitudes: a scale that exists under any tails, without a sort."""
    counted = counted & (values != 0)
    return jnp.exp(log(jnp.abs(jnp.where(counted, values, 1))).sum() / jnp.maximum(counted.sum(), 1))


def carry_forward(y: Series) -> tuple[Series, Integer[Array, " time"]]:
    """The series with each gap holding the value before it, and the time of that value."""
    observed = ~jnp.isnan(y)
    source = lax.cummax(jnp.where(observed, jnp.arange(len(y), dtype=jnp.int32), observed.argmax().astype(jnp.int32)))
    return jnp.where(observed, y, 0)[source], source


def typical_step(filled: Series) -> Float[Array, ""]:
    steps = jnp.diff(filled)
    return typical(steps, steps != 0)


def prior_variance(filled: Series) -> Float[Array, ""]:
    return jnp.square(_PRIOR_STEPS * typical_step(filled))


class Rows(NamedTuple):
    """The windows that touch a gap. Rows past the last are padding: neither missing nor scored."""

    times: Integer[Array, "*lanes rows"]
    missing: Bool[Array, "*lanes rows"]
    """Whether the window's newest value is missing."""
    scored: Bool[Array, "*lanes rows"]
    """Whether its innovation enters the likelihood, which is not so in the first p positions."""
    prior: PerRow
    """The precision of the prior of a value that is missing and not scored."""
    group: Integer[Array, "*lanes rows"]
    """The first row of the row's group."""
    span: tuple[Integer[Array, "*lanes rows"], Integer[Array, "*lanes rows"]]
    """The first scored row of the group, and the row after its last. An unscored row spans itself."""
    held: Float[Array, "*lanes order+1 rows"]
    """The values at lags 0 to p, with a placeholder for each missing one."""
    room: Float[Array, "*lanes rows 2"] | None = None
    """The bounds of each fill, where censored values count as missing. Only the particle filter heeds them."""

    @property
    def placeholders(self) -> PerRow:
        """Each row's newest value."""
        return self.held[..., 0, :]

    def windows(self, fill: PerRow) -> list[PerRow]:
        """The windows once `fill` is added to the placeholders."""
        window = jnp.unstack(self.held, axis=-2)
        return [held + added for held, added in zip(window, lagged(fill, len(window) - 1), strict=True)]

    def innovations(self, model: AR, fill: PerRow) -> PerRow:
        return jnp.where(self.scored, filtered(model.phi, self.windows(fill)) - model.intercept, 0)


class Gaps(eqx.Module):
    """A series, split into complete windows and packed rows."""

    filled: Series
    """The series with a placeholder in each gap."""
    complete: Bool[Array, " time"]
    scored: Bool[Array, " time"]
    """The observed values that the likelihood counts."""
    rows: Rows
    fits: Bool[Array, ""]
    """False if the layout is too small for these gaps."""

    @property
    def missing(self) -> Bool[Array, "lanes rows"]:
        return self.rows.missing

    def innovations(self, model: AR) -> Series:
        """The innovations of the complete windows, and 0 elsewhere."""
        return jnp.where(self.complete, filtered(model.phi, lagged(self.filled, model.order)) - model.intercept, 0)

    def unpack(self, values: PerRow, elsewhere: Series) -> Series:
        """Put the rows' values back at their times."""
        return elsewhere.at[self.rows.times].set(values, mode="drop")


class Ends(NamedTuple):
    """What it takes to cover a series from time 0 to `stop`: a prior for its first values."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]
    stop: Integer[Array, ""]


def layout_of(y: ArrayLike | Bounds, order: int = 1, *, lags: Iterable[int] | None = None) -> Any:
    """The smallest layout for a series or a batch of them, or one with room for any gaps if `y` is traced."""
    lags = tuple(range(1, order + 1)) if lags is None else tuple(sorted(checked_lags(lags)))
    return room_for(y, lags, not is_subset(lags))


def room_for(
    y: ArrayLike | Bounds, lags: tuple[int, ...], plain: bool, given: Layout | WideLayout | None = None
) -> Any:
    """The layout that a model needs, from the user's if there is one."""
    bounded, length = isinstance(y, Bounds), np.shape(y.lower if isinstance(y, Bounds) else y)[-1]
    plain &= not bounded
    if given is not None:
        wide = isinstance(given, WideLayout)
        if bounded != (wide and given.hidden is not None):
            raise ValueError("a censored series and a plain one need layouts of their own; use jaxar.layout_of(y)")
        if not bounded and wide != is_subset(lags):
            raise ValueError(f"this layout is for other lags; make it with jaxar.layout_of(y, lags={list(lags)})")
        return given if plain or isinstance(given, WideLayout) else WideLayout.for_any(length, lags, given)
    if is_traced(y):
        return Layout(1, length) if plain else WideLayout.for_any(length, lags, censored=bounded)
    if isinstance(y, Bounds):
        values, room = stand_ins(*(np.asarray(own, float).reshape(-1, length) for own in (y.lower, y.upper)))
        return WideLayout.of(np.isnan(values), lags, censored=np.asarray(is_censored(room)))
    missing = np.isnan(np.asarray(y, float)).reshape(-1, length)
    return Census.of(missing, len(lags)).layout() if plain else WideLayout.of(missing, lags)


@jax.jit(static_argnames=("order", "layout"))
def find_gaps(
    y: Series,
    order: int,
    layout: Layout,
    *,
    presample: ArrayLike | None = None,
    ends: Ends | None = None,
    room: Room | None = None,
) -> Gaps:
    """Split a series. Leading and trailing gaps carry no information, and are left out unless `ends` is given.

    The first `presample` positions (by default `order`) are conditioned on. One that is missing gets a
    fixed normal prior about the value before it, and one that is censored about its stand-in. A much wider prior
    would not be more neutral: it would put a spike in the likelihood at phi[p-1] = 0.
    """
    time = jnp.arange(len(y), dtype=jnp.int32)
    observed = ~jnp.isnan(y) if room is None else ~jnp.isnan(y) & ~is_censored(room)
    filled, source = carry_forward(y)
    variance = prior_variance(filled) * jnp.maximum(time - source, 1)
    start, stop = source[0], source[-1] + 1
    if ends is not None:
        filled = jnp.where(time < start, ends.mean, filled)
        variance = jnp.where(time < start, ends.variance, variance)
        start, stop = 0, ends.stop
    inside = (time >= start) & (time < stop)
    missing = inside & ~observed
    scored = inside & (time >= start + (order if presample is None else presample))

    latest = lax.cummax(jnp.where(missing, time, -order - 2))
    touched = inside & (time - latest <= order)
    opens = missing & (time - jnp.pad(latest[:-1], (1, 0), constant_values=-order - 2) > order)
    opened = lax.cummax(jnp.where(opens, time, 0))
    closed = lax.cummin(
        jnp.where(jnp.pad((opens | ~touched)[1:], (0, 1), constant_values=True), time, len(y)), reverse=True
    )
    times = _pack(touched, time - opened, layout)

    def at_rows(values: Array, padding: float = 0) -> Array:
        return values.at[..., times].get(mode="fill", fill_value=padding)

    row = jnp.arange(layout.rows, dtype=jnp.int32)
    first = jnp.where(scored, jnp.maximum(opened, scored.argmax().astype(jnp.int32)), time)
    rows = Rows(
        times=times,
        missing=at_rows(missing),
        scored=at_rows(scored),
        prior=at_rows(1 / variance, 1),
        group=row - at_rows(time - opened),
        span=(row - at_rows(time - first), row + 1 + at_rows(jnp.where(scored, closed - time, 0))),
        held=at_rows(jnp.stack(lagged(filled, order))).swapaxes(0, 1),
        room=None if room is None else jnp.moveaxis(at_rows(room.T), 0, -1),
    )
    return Gaps(filled, scored & ~touched, scored & observed, rows, (times < len(y)).sum() == touched.sum())


def _pack(
    touched: Bool[Array, " time"], into_group: Integer[Array, " time"], layout: Layout
) -> Integer[Array, "lanes rows"]:
    """The time of each row, or T for padding. A group stays in the lane in which it begins."""
    length = len(touched)
    row = jnp.cumsum(touched, dtype=jnp.int32) - 1
    lane = jnp.zeros_like(row)
    if layout.lanes > 1:
        lane = (row - into_group) // jnp.maximum(-(-(row[-1] + 1) // layout.lanes), 1)
        row = row - jax.ops.segment_min(jnp.where(touched, row, length), lane, layout.lanes)[lane]
    times = jnp.full((layout.lanes, layout.rows), length, jnp.int32)
    return times.at[lane, jnp.where(touched, row, layout.rows)].set(jnp.arange(length, dtype=jnp.int32), mode="drop")
