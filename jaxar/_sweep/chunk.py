"""Some replications of one cell: simulated once, then fitted and measured by each estimator."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxar._engines.common.observations import is_censored
from jaxar._models.ar import flatten, unflatten
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.var import VAR
from jaxar._results.scalar.pooling import fit_pooled
from jaxar._results.scalar.posterior import ScalarPosterior
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime.workers import Batch, Purpose, joined, key_data, spread, take
from jaxar._sweep import inference
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.fitter import Fitter, Seen, home_workers
from jaxar._sweep.functions import flat
from jaxar._sweep.inference import OF_PARAMETERS, Columns
from jaxar._sweep.measures import MEASURES, measure
from jaxar._sweep.series import Simulated, simulated
from jaxar._sweep.vector import run_systems


class Chunk(Fitter):
    def run(self) -> list[Columns]:
        """The results of each estimator."""
        if isinstance(self.cell.scenario.truth.model, VAR):
            return run_systems(self.cell, self.seed, self.replications, self.bar)
        series = self._simulated(self.keys(Purpose.SIMULATION))
        with home_workers().settings():
            observed = np.asarray(_observed(series.values))[: len(self.replications)]
        shared = {"replication": self.replications, "observed": observed}
        return [shared | self._results(estimator, series) for estimator in self.cell.estimators]

    def _simulated(self, keys: np.ndarray) -> Simulated:
        return simulated(home_workers(), self.cell.scenario, self.shape()[0], keys)

    def _on_host(self, series: Simulated) -> Simulated:
        return take(jax.device_get(series), slice(len(self.replications)))

    def _results(self, estimator: Estimator, simulation: Simulated) -> Columns:
        cell, size = self.cell, self.cell.scenario.size
        series, cohort, truth = _taken_by(estimator, simulation), None, cell.truth(estimator)
        seen = cache(partial(self.prepared, series, estimator))
        host = cache(partial(self._on_host, series))
        if estimator.function:
            estimate = estimator.function.over(home_workers(), self.keys(Purpose.FIT), host().values[:, :size])
            columns, parameters = _as_fit(estimator, estimate)
            self.bar.update(len(parameters))
        else:
            columns, parameters, cohort = (
                self._pooled(estimator, host()) if estimator.pool else (*self.fit(estimator, seen()), None)
            )
            estimate = unflatten(parameters, estimator.spec.blank())
        found = dict(zip(estimator.names, parameters.T, strict=True))
        if estimator.outputs is not None:
            found |= inference.wald(found, cell.level, truth)
        else:
            found |= self._measured(estimator, columns, estimate, seen)
            if set(cell.measures) - MEASURES.keys():
                plain = inference.cohort_of(estimator, host(), size, self.seed, int(self.replications[0]))
                found |= self._inferred(inference.posterior_of(plain, columns, parameters), cohort, host(), truth)
        for function in cell.functions:
            arguments = estimate, host().values[:, :size], np.asarray(simulation.complete)[: len(parameters), :size]
            found |= flat(function.over(home_workers(), self.keys(Purpose.MEASURE), *arguments), function.name)
        wanted, failed = {*estimator.names, *cell.quantities(estimator)}, columns["status"] >= FIRST_FAILURE
        return columns | {name: np.where(failed, np.nan, values) for name, values in found.items() if name in wanted}

    def _measured(self, estimator: Estimator, columns: Columns, model: Any, seen: Callable[[], Seen]) -> Columns:
        """The measures that are pure functions of the model, unless the choice of an order has given them."""
        if not (wanted := tuple(name for name in self.cell.measures if name in MEASURES and name not in columns)):
            return {}
        spec, (workers, series, engine), count = estimator.spec, seen(), len(self.replications)
        filtered = "log_likelihood" in wanted
        load = engine.likelihood_load(series.values.shape, spec.order, filtered and spec.law.has_latents)
        arguments = self.keys(Purpose.LIKELIHOOD), model, spread(self.cell.scenario.truth.model, count), series
        measured = Batch(workers, count, load).apply(measure, (wanted, engine if filtered else None), arguments)
        return dict(zip(wanted, measured, strict=True))

    def _inferred(
        self, posterior: ScalarPosterior, panels: list[Cohort] | None, series: Simulated, truth: dict
    ) -> Columns:
        """The measures that take a whole result. A pooled fit's standard errors take each replication's panel."""
        cell, size, found = self.cell, self.cell.scenario.size, {}
        future, level = slice(size, size + cell.scenario.horizon), cell.level if "intervals" in cell.measures else None
        if not posterior.lags():
            return found
        assert series.complete is not None
        if OF_PARAMETERS.keys() & cell.measures:
            each = [ScalarPosterior(FitRecord(one.data, [one])) for one in panels] if panels else [posterior]
            found |= joined(inference.of_parameters(one, level, truth) for one in each)
        if "fills" in cell.measures:
            found |= inference.of_fills(posterior, cell.level, np.asarray(series.complete[:, :size]))
        if "forecasts" in cell.measures:
            exog = None if series.exog is None else np.asarray(series.exog[:, future])
            found |= inference.of_forecasts(posterior, cell.level, np.asarray(series.complete[:, future]), exog)
        return found

    def _pooled(self, estimator: Estimator, series: Simulated) -> tuple[Columns, np.ndarray, list[Cohort]]:
        """The fit of each replication's series in a panel of others, and that series' cohort."""
        firsts = []
        for place, replication in enumerate(self.replications.tolist()):
            seed = int(np.random.SeedSequence([self.seed, replication]).generate_state(1)[0])
            others = _taken_by(
                estimator, self._simulated(key_data(seed, np.arange(estimator.panel), Purpose.SIMULATION))
            )
            panel = joined([take(series, [place]), take(jax.device_get(others), slice(1, estimator.panel))])
            cohort = inference.cohort_of(estimator, panel, self.cell.scenario.size, seed, 0)
            (cohort,), _ = fit_pooled([replace(cohort, pool=estimator.pool)])
            firsts.append(replace(cohort.take(np.zeros(1, int)), data=cohort.data.one(0)))
            self.bar.update()
        found = joined(first.estimates for first in firsts)
        columns = {
            "status": found.status,
            "iterations": found.iterations,
            "order": np.full(len(firsts), estimator.spec.order),
        }
        return columns, found.parameters, firsts


def _as_fit(estimator: Estimator, estimate: Any) -> tuple[Columns, np.ndarray]:
    """What a function gave as a fit, which has failed if none of that is a number, or any of a model's is not."""
    assert estimator.function is not None
    if estimator.outputs is None:
        failed = ~np.isfinite(parameters := np.asarray(flatten(estimate), float)).all(1)
    else:
        failed = ~np.isfinite(parameters := np.transpose([*flat(estimate, estimator.function.name).values()])).any(1)
    status, none = np.where(failed, Status.NUMERICAL_FAILURE, Status.CONVERGED), np.zeros(len(parameters), int)
    return {"status": status, "iterations": none, "order": none + estimator.spec.order}, parameters


def _taken_by(estimator: Estimator, series: Simulated) -> Simulated:
    """The series with the estimator's columns, and with any shortcut that it takes for censored values."""
    with home_workers().settings():
        series = _with_terms(series, estimator)
        if series.limits is None or estimator.spec.censored:
            return series
        values = jnp.where(is_censored(series.limits) & (estimator.censored == "gap"), jnp.nan, series.values)
        return series._replace(values=values, limits=None)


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
