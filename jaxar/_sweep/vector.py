"""The replications of a cell whose model is a vector one."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from jaxar._engines.common.observations import Observations
from jaxar._engines.protocol import Load
from jaxar._engines.vector.system import VectorLayout
from jaxar._models.simulation import block_mask, simulate
from jaxar._models.var import VAR, VectorSpec
from jaxar._results.vector.record import solved
from jaxar._runtime.workers import Batch, Purpose, Workers, key_data, spread
from jaxar._sweep.config import Cell
from jaxar._sweep.scenario import Pattern


def _simulated(length: int, gaps: Pattern, key: PRNGKeyArray, model: VAR) -> tuple[Array]:
    """One simulated system. Each series has gaps of its own, but fixed positions take whole rows."""
    for_values, for_gaps = jax.random.split(key)
    values = jnp.asarray(simulate(for_values, model, length))
    deleted = jax.vmap(
        lambda series_key: block_mask(series_key, length, length, gaps.blocks(length), gaps.block, gaps.keep_first)
    )(jax.random.split(for_gaps, len(values)))
    return (jnp.where(deleted | np.isin(np.arange(length), gaps.positions), jnp.nan, values),)


def run_systems(cell: Cell, seed: int, replications: np.ndarray, bar: tqdm) -> list[dict[str, np.ndarray]]:
    """The results of each estimator."""
    scenario, count, results = cell.scenario, len(replications), []
    batch = Batch(Workers.of(quiet=True), count, Load(4, 100 * scenario.size, scenario.size))
    arguments = key_data(seed, replications, Purpose.SIMULATION), spread(scenario.truth.model, count)
    (values,) = batch.apply(_simulated, (scenario.size, scenario.gaps), arguments)
    for estimator in cell.estimators:
        spec = estimator.spec
        assert isinstance(spec, VectorSpec)
        layout, keys = VectorLayout.of(np.isnan(values), spec.lags), key_data(seed, replications, Purpose.FIT)
        found = solved(estimator.options, layout, keys, Observations(values), spread(spec, count), bar)
        columns = {
            "replication": replications,
            "observed": (~np.isnan(values)).sum((1, 2)),
            "order": np.full(count, spec.order),
        }
        columns |= {"status": found.status, "iterations": found.iterations}
        results.append(columns | dict(zip(spec.names, found.parameters.T, strict=True)))
    return results
