"""Fit the simulated series of a chunk on the device, at one order or at each of several."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxar._engines.common.observations import Observations, is_censored
from jaxar._engines.scalar import ScalarEngine
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._estimators.exact import Exact
from jaxar._estimators.likelihood import TOLERANCE, likelihood
from jaxar._models.ar import cast, unflatten
from jaxar._models.status import can_compete
from jaxar._results.scalar.assessment import ERROR_FOR_CHOOSING
from jaxar._runtime import solving
from jaxar._runtime.workers import Batch, Purpose, Workers, key_data, spread
from jaxar._sweep.config import Cell
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.inference import Columns
from jaxar._sweep.series import Simulated
from jaxar._sweep.shapes import capacity_for, engine_on_grid, plan_for


class Seen(NamedTuple):
    """The series as one estimator takes them."""

    workers: Workers
    series: Simulated
    engine: ScalarEngine


@dataclass
class Fitter:
    """The fits of some replications of one cell."""

    cell: Cell
    seed: int
    replications: np.ndarray
    bar: tqdm
    _paths: dict[tuple, tuple] = field(default_factory=dict)

    def shape(self) -> tuple[int, bool]:
        return capacity_for(self.cell.scenario.size + self.cell.scenario.horizon, self.cell.replications)

    def keys(self, purpose: Purpose) -> np.ndarray:
        return key_data(self.seed, self.replications, purpose)

    def _arguments(self, estimator: Estimator, seen: Seen) -> tuple[np.ndarray, Observations, Any]:
        observations = Observations(
            seen.series.values,
            seen.series.times if estimator.solver.stationary else None,
            seen.series.exog,
            seen.series.limits,
        )
        return self.keys(Purpose.FIT), observations, spread(estimator.spec, len(self.replications))

    def prepared(self, series: Simulated, estimator: Estimator) -> Seen:
        workers, spec, home = Workers.of(estimator.options.dtype, quiet=True), estimator.spec, home_workers()
        series, coarse = series._replace(complete=None), self.shape()[1]
        with home.settings():
            censored = None if series.limits is None else is_censored(series.limits)
            if estimator.solver.stationary:
                series = series if self.cell.scenario.sparse else _observed_first(series)
                engine = StationaryEngine(plan_for(series.values, series.times, spec.order, coarse))
            else:
                engine = engine_on_grid(series.values, censored, spec, coarse, estimator.solver.heeds_dense)
            if workers.devices != home.devices:
                return Seen(workers, jax.device_get(series), engine)
            return Seen(
                workers,
                series._replace(**cast({"values": series.values, "limits": series.limits}, workers.dtype)),
                engine,
            )

    def fit(self, estimator: Estimator, seen: Seen) -> tuple[Columns, np.ndarray]:
        if estimator.orders is not None:
            return self._choose(estimator, estimator.orders, seen)
        found = solving.estimate(
            seen.workers, estimator.solver, seen.engine, *self._arguments(estimator, seen), self.bar
        )
        order = np.full(len(self.replications), estimator.spec.order)
        return {"status": found.status, "iterations": found.iterations, "order": order}, found.parameters

    def _choose(self, estimator: Estimator, orders: range, seen: Seen) -> tuple[Columns, np.ndarray]:
        _, heights, statuses, _ = path = self._path(estimator, seen)
        criterion = estimator.penalty * np.array(orders) - 2 * heights[:, orders]
        # With no usable candidate the lowest is taken, and its status says what is wrong.
        order = orders.start + np.where(can_compete(statuses[:, orders]), criterion, np.inf).argmin(1)
        parameters, height, status, iterations = (part[np.arange(len(order)), order] for part in path)
        columns = {"status": status, "iterations": iterations, "order": order}
        return columns | ({"log_likelihood": height} if "log_likelihood" in self.cell.measures else {}), parameters

    def _path(self, estimator: Estimator, seen: Seen) -> tuple:
        """The fits of every order, which estimators that differ only in their choice share."""
        spec, solver, starts = estimator.spec, estimator.solver, estimator.starts
        name = (
            spec.order,
            spec.family,
            spec.components,
            spec.volatility,
            spec.noise,
            estimator.censored,
            estimator.options,
            repr(estimator.regression),
            starts,
            *((key, float(value)) for key, value in spec.known.items()),
        )
        if name in self._paths:
            self.bar.update(len(self.replications))
        elif not isinstance(solver, Exact):
            self._paths[name] = self._sampled_path(estimator, seen)
        else:
            arguments = self._arguments(estimator, seen)
            self._paths[name] = solving.paths(seen.workers, solver, starts, seen.engine, *arguments, self.bar)
        return self._paths[name]

    def _sampled_path(self, estimator: Estimator, seen: Seen) -> tuple:
        """SAEM's fits of every order, and their likelihoods, all given the values up to the highest."""
        (keys, observations, spec), (workers, series, engine), found = self._arguments(estimator, seen), seen, []
        batch = Batch(workers, len(keys), engine.likelihood_load(series.values.shape, spec.order, True))
        for order in range(spec.order + 1):
            held = replace(spec, free_lags=0 * spec.free_lags + order)
            bar = self.bar if order == spec.order else tqdm(disable=True)
            fits = solving.estimate(workers, estimator.solver, engine, keys, observations, held, bar)
            tolerance = np.full(len(keys), TOLERANCE if "log_likelihood" in self.cell.measures else ERROR_FOR_CHOOSING)
            arguments = unflatten(fits.parameters, estimator.spec.blank()), observations, spec.presample, tolerance
            heights, _ = batch.apply(likelihood, (engine,), (self.keys(Purpose.LIKELIHOOD), *arguments))
            found.append((fits.parameters, heights, fits.status, fits.iterations))
        return tuple(np.stack(part, 1) for part in zip(*found, strict=True))


def home_workers() -> Workers:
    return Workers.of(Workers.usual_dtype())


@jax.jit
def _observed_first(series: Simulated) -> Simulated:
    values, places, exog, _ = Observations(series.values, exog=series.exog).packed()
    assert places is not None
    return Simulated(values, places.astype(jnp.int32), jnp.take_along_axis(series.outliers, places, 1), exog)
