"""Where the gaps are.

The window at time t is (y[t], …, y[t-p]). Those without a gap are *complete*. The others are packed,
in time order, into *rows*. Every missing value opens a row and is followed by its p successors, so a
missing value at lag k of a window always sits k rows back, and the packed rows obey the same
recursion as the series. A *group* is a run of rows that shares missing values; given the
parameters, groups are independent (Lemma 2 of Liu et al., AR(p)).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Integer

from jaxar._engines.common.layout import Layout
from jaxar._engines.common.observations import Limits, is_censored
from jaxar._engines.common.series import Mask, Series, Times, carry_forward, filtered, lagged, prior_variance
from jaxar._models.ar import AR

PerRow = Float[Array, "*lanes rows"]


class Rows(NamedTuple):
    """The windows that touch a gap. Rows past the last are padding: neither missing nor scored."""

    times: Integer[Array, "*lanes rows"]
    missing: Bool[Array, "*lanes rows"]
    """Whether the window's newest value is missing."""
    scored: Bool[Array, "*lanes rows"]
    """Whether the window's innovation enters the likelihood, which is not so in the first p positions."""
    prior: PerRow
    """The precision of the prior of a value that is missing and not scored."""
    group: Integer[Array, "*lanes rows"]
    """The first row of the row's group."""
    span: tuple[Integer[Array, "*lanes rows"], Integer[Array, "*lanes rows"]]
    """The first scored row of the group, and the row after its last. An unscored row spans itself."""
    held: Float[Array, "*lanes order+1 rows"]
    """The values at lags 0 to p, with a placeholder for each missing one."""
    limits: Float[Array, "*lanes rows 2"] | None = None
    """The limits of each fill, where censored values count as missing. Only the particle filter heeds them."""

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
    complete: Mask
    scored: Mask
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


@jax.jit(static_argnames=("order", "layout"))
def find_gaps(
    y: Series,
    order: int,
    layout: Layout,
    *,
    presample: ArrayLike | None = None,
    ends: Ends | None = None,
    limits: Limits | None = None,
) -> Gaps:
    """Split a series. Leading and trailing gaps carry no information, and are left out unless `ends` is given.

    The first `presample` positions (by default `order`) are conditioned on. One that is missing gets a
    fixed normal prior about the value before it, and one that is censored about its stand-in. A much wider prior
    would not be more neutral: it would put a spike in the likelihood at phi[p-1] = 0.
    """
    time = jnp.arange(len(y), dtype=jnp.int32)
    observed = ~jnp.isnan(y) if limits is None else ~jnp.isnan(y) & ~is_censored(limits)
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
    closes = jnp.pad((opens | ~touched)[1:], (0, 1), constant_values=True)
    closed = lax.cummin(jnp.where(closes, time, len(y)), reverse=True)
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
        limits=None if limits is None else jnp.moveaxis(at_rows(limits.T), 0, -1),
    )
    return Gaps(filled, scored & ~touched, scored & observed, rows, (times < len(y)).sum() == touched.sum())


def _pack(touched: Mask, into_group: Times, layout: Layout) -> Integer[Array, "lanes rows"]:
    """The time of each row, or T for padding. A group stays in the lane in which it begins."""
    length = len(touched)
    row = jnp.cumsum(touched, dtype=jnp.int32) - 1
    lane = jnp.zeros_like(row)
    if layout.lanes > 1:
        lane = (row - into_group) // jnp.maximum(-(-(row[-1] + 1) // layout.lanes), 1)
        row = row - jax.ops.segment_min(jnp.where(touched, row, length), lane, layout.lanes)[lane]
    times = jnp.full((layout.lanes, layout.rows), length, jnp.int32)
    return times.at[lane, jnp.where(touched, row, layout.rows)].set(jnp.arange(length, dtype=jnp.int32), mode="drop")
