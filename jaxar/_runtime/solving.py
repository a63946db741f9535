"""A solver, run over many series of one shape."""

import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxar._engines.common.layout import Layout
from jaxar._engines.common.observations import Observations
from jaxar._engines.stationary.schedule import Plan, Shape
from jaxar._estimators.exact import Exact
from jaxar._estimators.solver import DirectSolver, Solver
from jaxar._models.ar import flatten
from jaxar._models.spec import Spec
from jaxar._runtime.buckets import load_of
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.settle import settle
from jaxar._runtime.workers import Batch, Workers, joined

USUAL_ITERATIONS = 20
# A round holds many arrays of every row, so its chunks are narrower for each this many, to stay in the cache.
_ROWS_IN_CACHE = 96


def batch_for(workers: Workers, solver: Solver, shape: Shape, seen: Observations, order: int, count: int) -> Batch:
    load = load_of(shape, seen.values.shape[1], order, solver.width, USUAL_ITERATIONS)
    if workers.on_cpu and isinstance(shape, Layout):
        load = load._replace(width=load.width * min(-(-shape.rows // _ROWS_IN_CACHE), 4))
    return Batch(workers, count, load, isinstance(shape, Plan))


def estimate(
    workers: Workers, solver: Solver, shape: Shape, keys: np.ndarray, seen: Observations, spec: Spec, bar: tqdm
) -> Estimates:
    """Every leaf of the arguments has the series on its first axis, and may be on the host or the device."""
    batch, arguments = batch_for(workers, solver, shape, seen, spec.order, len(keys)), (keys, seen, spec)
    if not isinstance(solver, DirectSolver):
        return settle(batch, solver, shape, arguments, bar)

    def of_chunk(chunk: tuple, count: int) -> Estimates:
        return Estimates.from_padded(*batch.run(_direct, (solver, shape), chunk, count))

    return joined(batch.each(of_chunk, arguments, bar))


def paths(
    workers: Workers,
    solver: Exact,
    starts: int,
    plan: Shape,
    keys: np.ndarray,
    seen: Observations,
    spec: Spec,
    bar: tqdm,
) -> tuple:
    """`Exact.path` for each series."""
    load = load_of(plan, seen.values.shape[1], spec.order, 16, USUAL_ITERATIONS * (spec.order + 1))
    return Batch(workers, len(keys), load).apply(Exact.path, (solver, plan, starts), (keys, seen, spec), bar)


def _direct(solver: Solver, shape: Shape, key: PRNGKeyArray, seen: Observations, spec: Spec) -> tuple[Array, ...]:
    result = solver.init(key, seen, spec, shape)
    return result.status, result.iterations, flatten(result.trace)
