"""Static shapes that hold a chunk's series. Gaps are counted on the device, so none can overflow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxar._engines.choice import engine_for
from jaxar._engines.common.layout import Census, Layout, WideLayout, round_up
from jaxar._engines.layered.engine import LayeredEngine
from jaxar._engines.layered.track import LayeredLayout
from jaxar._engines.packed.engine import PackedEngine
from jaxar._engines.stationary.schedule import Plan, is_complete
from jaxar._engines.wide.engine import WideEngine
from jaxar._models.spec import Spec
from jaxar._runtime.buckets import rung

# A cell with fewer padded values than this takes coarse shapes, which it shares with its neighbours.
_SMALL = 2**24


def capacity_for(size: int, replications: int) -> tuple[int, bool]:
    """The padded size of a cell's series, and whether its shapes are coarse."""
    padded = rung(size, 512, 2) if size <= 2048 else round_up(size)
    return (padded, True) if padded * replications <= _SMALL else (round_up(size, 8), False)


def engine_on_grid(values: Array, censored: Array | None, spec: Spec, coarse: bool, heeds_dense: bool) -> Any:
    """The model's engine, with a layout that holds these series."""
    layouts = {
        PackedEngine: lambda: _packed_layout(values, spec, coarse, heeds_dense),
        WideEngine: lambda: WideLayout.of(np.isnan(values), spec.lags, censored=jax.device_get(censored)),
        LayeredEngine: lambda: LayeredLayout.of(np.isnan(values)),
    }
    kind: Any = engine_for(spec.blank(), spec.censored)
    return kind(layouts[kind]())


def _packed_layout(values: Array, spec: Spec, coarse: bool, heeds_dense: bool) -> Layout:
    census = Census(*jax.device_get(count_windows(values, spec.order)))
    lanes = int(census.lanes().min())
    rows = int(census.rows(lanes).max())
    dense = heeds_dense and bool(census.complete.min() >= spec.least_windows() + spec.order)
    return Layout(lanes, rung(rows, 128, 4) if coarse and rows > 1 else round_up(rows), dense)


def plan_for(values: Array, times: Array, order: int, coarse: bool) -> Plan:
    """The stationary engine's plan for crossing the gaps of these series, whose observed values come first."""
    if order == 0:
        return Plan(steps=0)
    steps, lengths, longest = (int(np.max(counts)) for counts in _count_steps(values, times, order))
    capacity = values.shape[1]
    # On a CPU one jump costs p + 2 steps of a walk, which at order 1 is not worth another compilation.
    if steps <= (order + 2) * capacity and not (coarse and order == 1):
        return Plan(steps=rung(steps, 768, 2) if coarse else round_up(steps, 2))
    # A gap that starts within the first p positions is jumped only in part, which may add a length.
    return Plan(gaps=min(rung(lengths + 1, 128, 8), capacity + order), bits=16 if longest < 2**16 else 31)


@jax.jit
def count_windows(values: Array, order: Array) -> tuple[Array, Array, Array]:
    """For each series, on the device: the windows that hold a gap, their longest run, and the complete windows."""
    time, observed = jnp.arange(values.shape[1]), ~jnp.isnan(values)
    before = jnp.cumsum(observed, 1)
    inside = (before > 0) & (before - observed < before[:, -1:])
    latest = lax.cummax(jnp.where(inside & ~observed, time, -order - 2), 1)
    touched = inside & (time - latest <= order)
    opens = touched & (time - jnp.roll(latest, 1, 1) > order)
    longest = ((time - lax.cummax(time * opens, 1) + 1) * touched).max(1)
    return touched.sum(1), longest, (inside & ~touched & (time >= observed.argmax(1)[:, None] + order)).sum(1)


@jax.jit(static_argnums=2)
def _count_steps(values: Array, times: Array, order: int) -> tuple[Array, Array, Array]:
    """For each series: the steps of a walk, the number of different gaps, and the longest."""

    def of(observed: Array, times: Array) -> tuple[Array, Array, Array]:
        gaps = jnp.where(observed, jnp.diff(times, prepend=times[0] - 1) - 1, 0)
        steps = gaps.sum() + observed.sum() - is_complete(observed, times, order).sum()
        return steps, 1 + jnp.count_nonzero(jnp.diff(jnp.sort(gaps))), gaps.max()

    return jax.vmap(of)(~jnp.isnan(values), times)
