"""Each method's estimator, run over many series of one shape."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from jaxar._estimators import em, saem, stationary_fits
from jaxar._estimators.iterate import Result
from jaxar._estimators.problem import Problem
from jaxar._estimators.target import Target
from jaxar._fitting.buckets import SMALL
from jaxar._fitting.estimates import Estimates
from jaxar._fitting.options import Options
from jaxar._fitting.settle import settle
from jaxar._fitting.workers import Workers, take
from jaxar._gaps.layout import Layout
from jaxar._gaps.schedule import Plan
from jaxar._models.ar import flatten

Shape = Layout | Plan

# With more rows than this a round outweighs the host's work on it, and half as many series keep closer to the cache.
_LONG_LANE = 256
# A small job of more series than this may be one chunk of a long sweep.
_FEW_SERIES = 8


def footprint(shape: Shape, length: int, order: int, chains: int) -> tuple[int, int]:
    """How many recursions one series runs side by side, and roughly how many numbers it holds."""
    if isinstance(shape, Plan):
        return chains, 8 * (length + (shape.steps or 0)) * (order + 2) ** 2
    return chains * shape.lanes, (order + 4) * (4 * length + 4 * chains * shape.lanes * shape.rows)


def round_size(workers: Workers, count: int, shape: Shape, length: int, order: int, chains: int) -> int:
    """How many series iterate side by side."""
    width, numbers = footprint(shape, length, order, chains)
    long = workers.on_cpu and isinstance(shape, Layout) and shape.rows > _LONG_LANE
    return workers.chunk_size(count, 2 * width if long else width, numbers)


def estimate(
    workers: Workers,
    source: Any,
    static: tuple,
    method: str,
    options: Options,
    target: Target,
    shape: Shape,
    length: int,
    arguments: tuple,
    bar: tqdm,
) -> Estimates:
    """Fit the series that `source(*static, key, *arguments)` gives on the device, with its key and target."""
    count, order = len(arguments[0]), target.order
    workers = replace(workers, brief=count <= _FEW_SERIES and count * length <= SMALL)
    if method in ("exact", "ratio"):
        limit = options.iterations or stationary_fits.ITERATIONS
        size = workers.chunk_size(count, *footprint(shape, length, order, 4))
        # Traces are padded to the iteration limit until they reach the host, so they come in blocks.
        block, pieces = size * 64, []
        for start in range(0, count, block):
            part = take(arguments, slice(start, start + block))
            outcome = workers.apply(_direct, (source, static, method, shape, limit), part, size, bar)
            pieces.append((np.arange(start, start + len(part[0])), Estimates.from_padded(*outcome)))
        return Estimates.merged(pieces)
    if method in ("em", "ecm"):
        begin, step, chains = _begin_em, _step_em, 2
        settings = options.iterations or em.ITERATIONS, method == "ecm"
    else:
        settings = saem.Settings.of(
            target, options.chains, options.iterations, options.tolerance, method == "saem-paper"
        )
        begin, step, chains = _begin_saem, _step_saem, settings.chains
    size = round_size(workers, count, shape, length, order, chains)
    return settle(workers, begin, (source, static, shape, settings), step, arguments, size, bar)


def as_given(key: jax.Array, *arguments: Any) -> tuple:
    return key, *arguments


def _direct(source: Any, static: tuple, method: str, shape: Any, limit: int, key: jax.Array, *arguments: Any) -> tuple:
    _, values, target, *times = source(*static, key, *arguments)
    result: Result
    if method == "exact":
        result = stationary_fits.exact_result(shape, limit, values, times[0], target)
    else:
        result = stationary_fits.ratio_result(target.order, "intercept" not in target.known, values)
    return result.status, result.iterations, flatten(result.trace)


def _begin_saem(
    source: Any, static: tuple, layout: Layout, settings: saem.Settings, key: jax.Array, *arguments: Any
) -> tuple:
    key, y, target = source(*static, key, *arguments)
    return key, saem.begin(key, y, target, settings, layout)


def _step_saem(key: jax.Array, state: saem.State, phase: jax.Array) -> saem.State:
    return saem.step_at(key, state, phase)[0]


def _begin_em(
    source: Any, static: tuple, layout: Layout, settings: tuple[int, bool], key: jax.Array, *arguments: Any
) -> tuple:
    key, y, target = source(*static, key, *arguments)
    return key, em.begin(Problem.of(y, target, layout), *settings)


def _step_em(key: jax.Array, state: em.State, phase: jax.Array) -> em.State:
    return em.step(state)
