"""Simulate a scenario on the device. Only the padded size is static, so that cells share compiled code."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Integer, PRNGKeyArray

from jaxar._data.limits import RULES
from jaxar._engines.common.observations import Limits, stand_ins
from jaxar._engines.protocol import Load
from jaxar._engines.stationary.stationary import jumps_over
from jaxar._models.ar import AR, every_lag
from jaxar._models.simulation import block_mask, shuffled, simulate, with_outliers
from jaxar._runtime.workers import Purpose, Workers, as_key
from jaxar._sweep.scenario import Scenario

_BITS = 31
# The work of simulating one value.
_WORK = 16

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
_jumps_over = jax.jit(jumps_over, static_argnums=2)


class Simulated(NamedTuple):
    """Values at increasing times. Gaps and padding are NaN."""

    values: Float[Array, "*batch capacity"]
    times: Integer[Array, "*batch capacity"]
    outliers: Bool[Array, "*batch capacity"]
    exog: Float[Array, "*batch capacity terms"] | None = None
    limits: Limits | None = None
    complete: Float[Array, "*batch capacity"] | None = None
    """The values before any was deleted or censored, which go on after the series. Sparse series have none."""


class _Dense(NamedTuple):
    model: AR
    length: Any
    keep_first: Any
    blocks: Any
    block: Any
    deleted: Any
    sizes: Any
    carrier: Any
    """The phi that carries an outlier forward, which is 0 for an additive one."""
    columns: Any
    """The columns of the trend and the seasons, of shape (capacity, terms)."""
    own: Any
    """Whether the model makes the values. If a function does, they are here only the regression and the outliers."""


class _Sparse(NamedTuple):
    mean: Any
    observations: Any
    keep_first: Any
    log_fraction: Any
    powers: Any
    """The companion matrix to the powers 1, 2, 4, …"""
    roots: Any
    """Square roots of the covariance that the state gathers in 1, 2, 4, … steps."""


def simulated(workers: Workers, scenario: Scenario, capacity: int, keys: np.ndarray) -> Simulated:
    """A series for each key, shared among the devices. The last is repeated up to a round number."""
    devices = len(workers.devices)
    size = devices * 2 ** (-(-len(keys) // devices) - 1).bit_length()
    draw, inputs = (_sparse, _for_sparse(scenario)) if scenario.sparse else (_dense, _for_dense(scenario, capacity))
    arguments = keys[np.minimum(np.arange(size), len(keys) - 1)], jax.tree.map(np.asarray, inputs)

    def batch(keys: Array, inputs: Any) -> Simulated:
        return workers.batched(lambda key: draw(as_key(key), jnp.arange(capacity, dtype=jnp.int32), inputs))(keys)

    load = Load(1, capacity, _WORK * capacity)
    program = workers.program(batch, f"simulate {draw.__name__} {capacity}", size, load, False)
    with workers.settings():
        # A program gives only the leaves.
        values, times, outliers, *rest = program(*arguments)
        complete, exog, *_ = *rest[::-1], None, None
        series = _with_functions(
            workers, scenario, arguments[0], Simulated(values, times, outliers, exog, None, complete)
        )
        return _censored(series, scenario.gaps.limits) if scenario.gaps.limits else series


def _with_functions(workers: Workers, scenario: Scenario, keys: np.ndarray, series: Simulated) -> Simulated:
    """The series with the values and the gaps that the scenario's functions give, if it has any."""
    truth, gaps, size = scenario.truth.function, scenario.gaps.function, scenario.size
    if not (truth or gaps):
        return series
    complete, missing = np.array(series.complete), np.isnan(series.values)
    own_keys = (
        keys + np.array([0, purpose - Purpose.SIMULATION], np.uint32) for purpose in (Purpose.TRUTH, Purpose.GAPS)
    )
    for_truth, for_gaps = own_keys
    if truth:
        complete[:, : size + scenario.horizon] += truth.over(workers, for_truth, static=(size + scenario.horizon,))
    values = np.where(missing, np.nan, complete)
    if gaps:
        found, kept = gaps.over(workers, for_gaps, complete[:, :size]), slice(scenario.gaps.keep_first, size)
        values[:, kept] = (np.where(found, np.nan, values[:, :size]) if found.dtype == bool else found)[:, kept]
    return series._replace(values=jnp.asarray(values), complete=jnp.asarray(complete))


@jax.jit
def _censored(series: Simulated, rules: dict[str, Array]) -> Simulated:
    values, step = jnp.clip(series.values, rules.get("floor"), rules.get("ceiling")), rules.get("rounded")
    pairs: Any = jnp.stack([values if step is None else jnp.round(values / step) * step] * 2, -1)
    for rule in filter(rules.__contains__, RULES):
        pairs = RULES[rule](pairs, rules[rule])  # pyright: ignore[reportArgumentType]
    values, limits = stand_ins(pairs[..., 0], pairs[..., 1])
    return series._replace(values=values, limits=limits)


def _for_dense(scenario: Scenario, capacity: int) -> _Dense:
    model, gaps, outliers = scenario.truth.model, scenario.gaps, scenario.outliers
    deleted = np.arange(capacity) >= scenario.size
    deleted[list(gaps.positions)] = True
    counts = scenario.size, gaps.keep_first, gaps.blocks(scenario.size), gaps.block
    return _Dense(
        model,
        *counts,
        deleted,
        np.array(outliers.sizes),
        every_lag(model) * (outliers.kind == "innovation"),
        scenario.truth.regression.columns(capacity),
        scenario.truth.function is None,
    )


def _dense(key: PRNGKeyArray, time: Array, given: _Dense) -> Simulated:
    for_values, for_outliers, for_gaps = jax.random.split(key, 3)
    exog = columns = None
    if given.model.beta is not None:
        size = len(given.model.beta) - given.columns.shape[1]
        exog = jax.random.normal(jax.random.fold_in(key, 3), (len(time), size), given.columns.dtype)
        columns = jnp.hstack([exog, given.columns])
    values, outliers = simulate(for_values, given.model, len(time), exog=columns), jnp.zeros(len(time), bool)
    regression = 0 if columns is None or given.model.beta is None else (columns * given.model.beta).sum(1)
    values = jnp.where(given.own, values, regression)
    if given.sizes.size:
        places = shuffled(for_outliers, len(time), given.length)[: given.sizes.size]
        values, outliers = (
            with_outliers(values, places, given.sizes, given.carrier),
            outliers.at[places].set(given.sizes != 0),
        )
    blocks = block_mask(for_gaps, len(time), given.length, given.blocks, given.block, given.keep_first)
    return Simulated(jnp.where(given.deleted | blocks, jnp.nan, values), time, outliers, exog, complete=values)


def _for_sparse(scenario: Scenario) -> _Sparse:
    model, gaps = scenario.truth.model, scenario.gaps
    phi = model.phi if model.order else np.zeros(1)
    with Workers.of().settings():
        powers = np.asarray(_jumps_over(phi, 2 ** np.arange(_BITS), _BITS).transition).swapaxes(1, 2)
    roots = [np.diag(np.eye(len(phi))[0] * np.sqrt(model.innovations.bulk_variance()))]
    for power in powers[:-1]:
        roots.append(np.linalg.qr(np.hstack([power @ roots[-1], roots[-1]]).T)[1].T)
    log_fraction = np.log(max(gaps.fraction, 1e-30))
    mean = model.intercept / (1 - phi.sum())
    return _Sparse(mean, scenario.size, gaps.keep_first, log_fraction, powers, np.array(roots))


def _sparse(key: PRNGKeyArray, place: Array, given: _Sparse) -> Simulated:
    """Simulate only a series' observed values. Each geometric gap is crossed exactly, so the span costs nothing."""
    for_start, for_values, for_gaps = jax.random.split(key, 3)
    wanted, order = place < given.observations, given.powers.shape[-1]
    gaps = (jax.random.exponential(for_gaps, place.shape) / -given.log_fraction).astype(jnp.int32)
    steps = 1 + jnp.where(wanted & (place >= given.keep_first), gaps, 0)

    def stride(bit: Array, jumps: tuple[Array, Array]) -> tuple[Array, Array]:
        (transition, noise), power, taken = jumps, given.powers[bit], (steps >> bit) & 1 == 1
        fresh = _matmul(jax.random.normal(jax.random.fold_in(for_values, bit), noise.shape), given.roots[bit].T)
        return (
            jnp.where(taken[:, None, None], _matmul(power, transition), transition),
            jnp.where(taken[:, None], _matmul(noise, power.T) + fresh, noise),
        )

    def advance(state: Array, jump: tuple[Array, Array]) -> tuple[Array, Array]:
        state = (jump[0] * state).sum(1) + jump[1]
        return state, state[0]

    staying = jnp.broadcast_to(jnp.eye(order), (len(place), order, order)), jnp.zeros((len(place), order))
    jumps = lax.fori_loop(jnp.int32(0), 32 - lax.clz(steps.max()), stride, staying)
    start = _matmul(given.roots[-1], jax.random.normal(for_start, (order,)))
    values = given.mean + lax.scan(advance, start, jumps)[1]
    return Simulated(jnp.where(wanted, values, jnp.nan), jnp.cumsum(steps) - 1, jnp.zeros_like(wanted))
