"""A solver, run over many series of one shape."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxar._engines.common.observations import Observations
from jaxar._engines.protocol import Engine
from jaxar._estimators.exact import Exact
from jaxar._estimators.solver import DirectSolver, Solver
from jaxar._models.ar import flatten
from jaxar._models.spec import Spec
from jaxar._runtime.buckets import rung
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.settle import settle
from jaxar._runtime.workers import Batch, Workers, joined, take


def batch_for(workers: Workers, solver: Solver, engine: Engine, seen: Observations, order: int, count: int) -> Batch:
    load = engine.load(seen.values.shape, order, solver.width, engine.usual_iterations)
    load = load._replace(width=engine.chains_in_cache(load.width)) if workers.on_cpu else load
    return Batch(workers, count, load, "fit" in engine.whole_passes)


def estimate(
    workers: Workers, solver: Solver, engine: Engine, keys: np.ndarray, seen: Observations, spec: Any, bar: tqdm
) -> Estimates:
    """Fit each series. Every leaf of the arguments has the series on its first axis, on the host or the device."""
    batch, arguments = batch_for(workers, solver, engine, seen, spec.order, len(keys)), (keys, seen, spec)
    if not isinstance(solver, DirectSolver):
        return settle(batch, solver, engine, arguments, bar)

    def of_chunk(chunk: tuple, count: int) -> Estimates:
        status, iterations, trace = batch.program(_direct, (solver, engine))(*chunk)
        if not workers.on_cpu:
            # Most of a trace is padding, which takes as long to bring to the host as the fit takes.
            trace = trace[:, : rung(int(np.asarray(iterations).max()) + 1, 16, 2)]
        return Estimates.from_padded(*take(jax.device_get((status, iterations, trace)), slice(count)))

    return joined(batch.each(of_chunk, arguments, bar))


def paths(
    workers: Workers,
    solver: Exact,
    starts: int,
    engine: Engine,
    keys: np.ndarray,
    seen: Observations,
    spec: Spec,
    bar: tqdm,
) -> tuple:
    """The exact Gaussian fits of every order up to the spec's, for each series."""
    load = engine.load(seen.values.shape, spec.order, 16, engine.usual_iterations * (spec.order + 1))
    return Batch(workers, len(keys), load).apply(Exact.path, (solver, engine.layout, starts), (keys, seen, spec), bar)


def _direct(solver: Solver, engine: Engine, key: PRNGKeyArray, seen: Observations, spec: Spec) -> tuple[Array, ...]:
    result = solver.init(key, seen, spec, engine)
    return result.status, result.iterations, flatten(result.trace)
