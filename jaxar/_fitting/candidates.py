"""Fit and score the candidates of a selection."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxar._data.data import Data
from jaxar._estimators import exact
from jaxar._estimators.target import Target
from jaxar._fitting.job import Job
from jaxar._fitting.methods import footprint
from jaxar._fitting.options import METHODS, Options
from jaxar._fitting.part import Part
from jaxar._fitting.workers import Purpose, Workers, progress_bar
from jaxar._gaps.schedule import Plan
from jaxar._models.status import Status

# Criteria that differ by less than twice this are a tie for any practical purpose.
_LIKELIHOOD_ERROR = 0.25


@dataclass
class Contest:
    data: Data
    options: Options
    intercept: bool
    min_order: int
    caps: np.ndarray
    """Each series' highest order. The conditional likelihoods of all its candidates start after that many values."""
    penalties: np.ndarray | None
    """None for BIC."""
    peaks: np.ndarray | None = field(default=None, init=False)
    """The exact Gaussian phi of each series and order."""

    def run(self, families: list[Any], max_components: int) -> pd.DataFrame:
        """A row per candidate, indexed by series. The criterion is NaN where a candidate cannot be used."""
        everyone, tables = np.arange(len(self.data)), []
        with progress_bar(0, self.options.progress, "selecting", " fits") as bar:
            if families == ["gaussian"]:
                tables.append(self._stationary(bar))
            for family in families if not tables else ():
                improving, best = everyone, np.full(len(everyone), np.inf)
                for components in range(1, (max_components if family == "t-mixture" else 1) + 1):
                    tables.append(self._conditional(family, components, improving, bar))
                    lowest = tables[-1].criterion.groupby(level=0).min().reindex(everyone).to_numpy()
                    improving, best = np.flatnonzero(lowest < best), np.fmin(lowest, best)
                    if not len(improving):
                        break
        table = pd.concat(tables).sort_index(kind="stable")
        return table.assign(candidate=np.arange(len(table)))

    def final(self, winners: pd.DataFrame) -> Job:
        """The job that fits one chosen model to all the observations of the series that chose it."""
        members, first = winners.index.to_numpy(), winners.iloc[0]
        order = int(first["order"])
        target = Target.of(order, first["family"], int(first["components"]), self.intercept)
        job = Job.of(self.data, members, target, METHODS[target.family][0], self.options)
        if self.peaks is None:
            return job
        starts = np.pad(np.nan_to_num(self.peaks[members, order, :order]), ((0, 0), (1, 1)), constant_values=(0, 1))
        return replace(job, target=replace(job.target, init=job.model(starts)))

    def _rows(
        self, members: np.ndarray, target: Target, status: Any, value: Any, error: Any, scored: Any
    ) -> pd.DataFrame:
        parameters = int(target.identified().sum())
        penalty = np.log(np.maximum(scored, 1)) if self.penalties is None else self.penalties[members]
        columns = {
            "family": target.family,
            "order": target.order,
            "components": target.components,
            "parameters": parameters,
            "observations": scored,
            "log_likelihood": value,
            "error": error,
            "criterion": np.where(status <= Status.NOT_CONVERGED, penalty * parameters - 2 * value, np.nan),
            "status": status,
        }
        return pd.DataFrame(columns, members)

    def _stationary(self, bar: tqdm) -> pd.DataFrame:
        """The exact likelihood scores every observation at every order."""
        top, count, workers = int(self.caps.max()), len(self.data), Workers.of(self.options.dtype)
        everyone = Job.of(self.data, np.arange(count), Target.of(top, "gaussian"), "exact", self.options)
        values, status, scored = (np.empty((count, top + 1)), np.empty((count, top + 1), int), np.empty(count, int))
        self.peaks, bar.total = np.empty((count, top + 1, top)), count
        for places, plan, arrays in everyone.shaped():
            size = workers.chunk_size(len(places), *footprint(plan, arrays[0].shape[1], top, 16))
            path = workers.apply(
                _path, (plan, top, self.intercept), (everyone.keys(Purpose.FIT)[places], *arrays), size, bar
            )
            values[places], status[places], self.peaks[places] = path.log_likelihood, path.status, path.phi
            scored[places] = (~np.isnan(arrays[0])).sum(1)
        for series, (code, _) in self.data.faults.items():
            values[series], status[series] = np.nan, code
        tables = []
        for order in range(self.min_order, top + 1):
            members, target = (
                np.flatnonzero(self.caps >= order),
                Target.of(order, "gaussian", intercept=self.intercept),
            )
            tables.append(
                self._rows(members, target, status[members, order], values[members, order], 0.0, scored[members])
            )
        return pd.concat(tables)

    def _conditional(self, family: str, components: int, entrants: np.ndarray, bar: tqdm) -> pd.DataFrame:
        top, tables = int(self.caps[entrants].max()), []
        for order in range(self.min_order, top + 1):
            members = entrants[self.caps[entrants] >= order]
            bar.total += len(members)
            # A few orders carry all the others, with their last coefficients held at 0, to save compiling.
            carrier = min(size for size in (top, -(-top // 2), -(-top // 5)) if size >= order)
            method = "em" if family == "gaussian" else "saem"
            job = Job.of(
                self.data, members, Target.of(carrier, family, components, self.intercept), method, self.options
            )
            target = replace(
                job.target, presample=self.caps[members].astype(float), lags=np.full(len(members), float(order))
            )
            job = replace(job, target=target)
            part = Part(job, job.estimate(bar))
            value, error = np.full((2, len(members)), np.nan)
            if len(part.usable.job):
                usable = part.estimates.usable
                value[usable], error[usable] = part.usable.job.likelihoods(
                    part.usable.parameters, _LIKELIHOOD_ERROR, None
                )
            described = Target.of(order, family, components, self.intercept)
            tables.append(self._rows(members, described, part.estimates.status, value, error, part.scored()))
        return pd.concat(tables)


def _path(
    plan: Plan, top: int, intercept: bool, key: jax.Array, values: jax.Array, times: jax.Array
) -> exact.ExactPath:
    return exact.path(values, times, top, plan, intercept=None if intercept else 0.0)
