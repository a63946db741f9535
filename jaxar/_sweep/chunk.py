"""Some replications of one cell: simulated once, then fitted and measured by each estimator."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxar._estimators import exact
from jaxar._estimators.stationary_fits import ITERATIONS
from jaxar._fitting.methods import Shape, as_given, estimate, footprint
from jaxar._fitting.options import Options
from jaxar._fitting.workers import Purpose, Workers, key_data
from jaxar._gaps.schedule import Plan
from jaxar._models.ar import unflatten
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._sweep.config import Cell
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.measures import measure
from jaxar._sweep.series import Series, simulated
from jaxar._sweep.shapes import capacity_for, layout_for, plan_for

Columns = dict[str, np.ndarray]


class _Seen(NamedTuple):
    """The series as one estimator takes them."""

    workers: Workers
    series: Series
    shape: Shape


@dataclass
class Chunk:
    cell: Cell
    seed: int
    replications: np.ndarray
    bar: tqdm
    _paths: dict[tuple, exact.ExactPath] = field(default_factory=dict)

    def run(self) -> list[Columns]:
        """The results of each estimator."""
        home = Workers.of(Options.of().dtype)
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

    def _spread(self, tree: Any) -> Any:
        shape = self.replications.shape
        return jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(leaf, float), shape + np.shape(leaf)), tree)

    def _seen(self, home: Workers, series: Series, estimator: Estimator, coarse: bool) -> _Seen:
        workers, target = Workers.of(estimator.options.dtype), estimator.target
        with home.settings():
            if estimator.method == "exact":
                series = series if self.cell.scenario.sparse else _observed_first(series)
                shape = plan_for(series.values, series.times, target.order, coarse)
            else:
                shape = layout_for(series.values, target, coarse)
                shape = shape._replace(dense=shape.dense and estimator.method == "saem")
            if workers.devices != home.devices:
                return _Seen(workers, jax.device_get(series), shape)
            return _Seen(workers, series._replace(values=series.values.astype(workers.dtype)), shape)

    def _fit(self, estimator: Estimator, seen: _Seen) -> Columns:
        target, (workers, series, shape) = estimator.target, seen
        if estimator.orders is not None:
            columns, parameters = self._choose(estimator, estimator.orders, seen)
        else:
            times = (series.times,) if estimator.method == "exact" else ()
            arguments = self._keys(Purpose.FIT), series.values, self._spread(target), *times
            how = estimator.method, estimator.options, target, shape, series.values.shape[1]
            found = estimate(workers, as_given, (), *how, arguments, self.bar)
            order = np.full(len(found.status), target.order)
            columns = {"status": found.status, "iterations": found.iterations, "order": order}
            parameters = found.parameters
        if wanted := tuple(name for name in self.cell.measures if name not in columns):
            models = unflatten(parameters, target.blank()), self._spread(self.cell.scenario.truth.model)
            # Particle filters fill the vector units by themselves.
            width = 256 if "log_likelihood" in wanted and target.family != "gaussian" else 4
            arguments = self._keys(Purpose.LIKELIHOOD), *models, series
            size = self._size(seen, target.order, width)
            measured = workers.apply(measure, (wanted, shape if "log_likelihood" in wanted else None), arguments, size)
            failed = columns["status"] >= FIRST_FAILURE
            columns |= {name: np.where(failed, np.nan, values) for name, values in measured.items()}
        return columns | dict(zip(target.names, parameters.T, strict=True))

    def _size(self, seen: _Seen, order: int, width: int) -> int:
        needs = footprint(seen.shape, seen.series.values.shape[1], order, width)
        return seen.workers.chunk_size(len(self.replications), *needs)

    def _choose(self, estimator: Estimator, orders: range, seen: _Seen) -> tuple[Columns, np.ndarray]:
        path, rows = self._path(estimator, seen), np.arange(len(self.replications))
        criterion = estimator.penalty * np.array(orders) - 2 * path.log_likelihood[:, orders]
        # With no usable candidate the lowest is taken, and its status says what is wrong.
        usable = path.status[:, orders] <= Status.NOT_CONVERGED
        order = orders.start + np.where(usable, criterion, np.inf).argmin(1)
        best = exact.ExactPath(*(part[rows, order] for part in path))  # pyright: ignore[reportArgumentType]
        columns: dict[str, Any] = {"status": best.status, "iterations": best.iterations, "order": order}
        if "log_likelihood" in self.cell.measures:
            columns["log_likelihood"] = best.log_likelihood
        return columns, np.column_stack([best.intercept, best.phi, best.sigma2])

    def _path(self, estimator: Estimator, seen: _Seen) -> exact.ExactPath:
        """The fits of every order, which estimators that differ only in their choice share."""
        target, options = estimator.target, estimator.options
        name = (
            target.order,
            options,
            estimator.starts,
            *((key, float(value)) for key, value in target.known.items()),
        )
        if name not in self._paths:
            static = seen.shape, target.order, options.iterations or ITERATIONS, estimator.starts
            arguments = self._keys(Purpose.FIT), *seen.series[:2], self._spread(target.known)
            self._paths[name] = seen.workers.apply(
                _path, static, arguments, self._size(seen, target.order, 16), self.bar
            )
        else:
            self.bar.update(len(self.replications))
        return self._paths[name]


def _path(
    plan: Plan,
    top: int,
    iterations: int,
    starts: int,
    key: jax.Array,
    values: jax.Array,
    times: jax.Array,
    known: dict,
) -> exact.ExactPath:
    return exact.path(values, times, top, plan, starts=starts, iterations=iterations, **known)


@jax.jit
def _observed(values: jax.Array) -> jax.Array:
    return (~jnp.isnan(values)).sum(1)


@jax.jit
def _observed_first(series: Series) -> Series:
    places = jnp.argsort(jnp.isnan(series.values), axis=1, stable=True)
    return jax.tree.map(lambda part: jnp.take_along_axis(part, places, 1), series)
