"""Some replications of one cell: simulated once, then fitted and measured by each estimator."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxar._engines.common.observations import Observations, is_censored
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._estimators.exact import Exact
from jaxar._models.ar import cast, unflatten
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.var import VAR
from jaxar._runtime import solving
from jaxar._runtime.workers import Batch, Purpose, Workers, key_data, spread
from jaxar._sweep.config import Cell
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.measures import measure
from jaxar._sweep.series import Simulated, simulated
from jaxar._sweep.shapes import capacity_for, engine_on_grid, plan_for
from jaxar._sweep.vector import run_systems

Columns = dict[str, np.ndarray]


class _Seen(NamedTuple):
    """The series as one estimator takes them."""

    workers: Workers
    series: Simulated
    engine: ScalarEngine


@dataclass
class Chunk:
    cell: Cell
    seed: int
    replications: np.ndarray
    bar: tqdm
    _paths: dict[tuple, tuple] = field(default_factory=dict)

    def run(self) -> list[Columns]:
        """The results of each estimator."""
        if isinstance(self.cell.scenario.truth.model, VAR):
            return run_systems(self.cell, self.seed, self.replications, self.bar)
        home = Workers.of(Workers.usual_dtype())
        capacity, coarse = capacity_for(self.cell.scenario.size, self.cell.replications)
        series = simulated(home, self.cell.scenario, capacity, self._keys(Purpose.SIMULATION))
        with home.settings():
            observed = np.asarray(_observed(series.values))[: len(self.replications)]
        shared = {"replication": self.replications, "observed": observed}
        return [
            shared | self._fit(estimator, self._seen(home, series, estimator, coarse))
            for estimator in self.cell.estimators
        ]

    def _keys(self, purpose: Purpose) -> np.ndarray:
        return key_data(self.seed, self.replications, purpose)

    def _arguments(self, estimator: Estimator, seen: _Seen) -> tuple[np.ndarray, Observations, Any]:
        observations = Observations(
            seen.series.values,
            seen.series.times if estimator.solver.stationary else None,
            seen.series.exog,
            seen.series.limits,
        )
        return self._keys(Purpose.FIT), observations, spread(estimator.spec, len(self.replications))

    def _seen(self, home: Workers, series: Simulated, estimator: Estimator, coarse: bool) -> _Seen:
        workers, spec = Workers.of(estimator.options.dtype, quiet=True), estimator.spec
        with home.settings():
            series = _with_terms(series, estimator)
            censored = None if series.limits is None else is_censored(series.limits)
            if censored is not None and not spec.censored:
                values = jnp.where(censored & (estimator.censored == "gap"), jnp.nan, series.values)
                series, censored = series._replace(values=values, limits=None), None
            if estimator.solver.stationary:
                series = series if self.cell.scenario.sparse else _observed_first(series)
                engine = StationaryEngine(plan_for(series.values, series.times, spec.order, coarse))
            else:
                engine = engine_on_grid(series.values, censored, spec, coarse, estimator.solver.heeds_dense)
            if workers.devices != home.devices:
                return _Seen(workers, jax.device_get(series), engine)
            return _Seen(
                workers,
                series._replace(**cast({"values": series.values, "limits": series.limits}, workers.dtype)),
                engine,
            )

    def _fit(self, estimator: Estimator, seen: _Seen) -> Columns:
        spec, (workers, series, engine), count = estimator.spec, seen, len(self.replications)
        if estimator.orders is not None:
            columns, parameters = self._choose(estimator, estimator.orders, seen)
        else:
            found = solving.estimate(workers, estimator.solver, engine, *self._arguments(estimator, seen), self.bar)
            columns = {"status": found.status, "iterations": found.iterations, "order": np.full(count, spec.order)}
            parameters = found.parameters
        if wanted := tuple(name for name in self.cell.measures if name not in columns):
            models = unflatten(parameters, spec.blank()), spread(self.cell.scenario.truth.model, count)
            filtered = "log_likelihood" in wanted
            load = engine.likelihood_load(series.values.shape, spec.order, filtered and spec.law.has_latents)
            arguments = self._keys(Purpose.LIKELIHOOD), *models, series
            measured = Batch(workers, count, load).apply(measure, (wanted, engine if filtered else None), arguments)
            failed = columns["status"] >= FIRST_FAILURE
            columns |= {name: np.where(failed, np.nan, values) for name, values in zip(wanted, measured, strict=True)}
        return columns | dict(zip(spec.names, parameters.T, strict=True))

    def _choose(self, estimator: Estimator, orders: range, seen: _Seen) -> tuple[Columns, np.ndarray]:
        _, heights, statuses, _ = path = self._path(estimator, seen)
        criterion = estimator.penalty * np.array(orders) - 2 * heights[:, orders]
        # With no usable candidate the lowest is taken, and its status says what is wrong.
        order = orders.start + np.where(statuses[:, orders] <= Status.NOT_CONVERGED, criterion, np.inf).argmin(1)
        parameters, height, status, iterations = (part[np.arange(len(order)), order] for part in path)
        columns = {"status": status, "iterations": iterations, "order": order}
        return columns | ({"log_likelihood": height} if "log_likelihood" in self.cell.measures else {}), parameters

    def _path(self, estimator: Estimator, seen: _Seen) -> tuple:
        """The fits of every order, which estimators that differ only in their choice share."""
        spec, solver, starts = estimator.spec, estimator.solver, estimator.starts
        name = (
            spec.order,
            estimator.options,
            repr(estimator.regression),
            starts,
            *((key, float(value)) for key, value in spec.known.items()),
        )
        if name in self._paths:
            self.bar.update(len(self.replications))
        else:
            assert isinstance(solver, Exact)
            arguments = self._arguments(estimator, seen)
            self._paths[name] = solving.paths(seen.workers, solver, starts, seen.engine, *arguments, self.bar)
        return self._paths[name]


def _with_terms(series: Simulated, estimator: Estimator) -> Simulated:
    """The series with the estimator's own columns in place of the simulated covariates."""
    regression, shape = estimator.regression, series.values.shape
    if not regression.size:
        return series._replace(exog=None)
    columns = jnp.broadcast_to(regression.columns(shape[1]), (*shape, regression.size - regression.exog))
    return series._replace(
        exog=columns if series.exog is None else jnp.concatenate([series.exog[..., : regression.exog], columns], -1)
    )


@jax.jit
def _observed(values: jax.Array) -> jax.Array:
    return (~jnp.isnan(values)).sum(1)


@jax.jit
def _observed_first(series: Simulated) -> Simulated:
    values, places, exog, _ = Observations(series.values, exog=series.exog).packed()
    assert places is not None
    return Simulated(values, places.astype(jnp.int32), jnp.take_along_axis(series.outliers, places, 1), exog)
