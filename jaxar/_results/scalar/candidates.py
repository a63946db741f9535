"""Fit and score the candidates of a selection."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxar._data.data import Data
from jaxar._estimators.exact import STARTS, Exact
from jaxar._estimators.solver import offered
from jaxar._models.ar import is_subset
from jaxar._models.spec import Spec, family_named
from jaxar._models.status import can_compete
from jaxar._results.options import Options
from jaxar._results.scalar.assessment import ERROR_FOR_CHOOSING, likelihoods
from jaxar._results.scalar.estimation import estimate
from jaxar._results.scalar.record import Cohort
from jaxar._runtime import solving
from jaxar._runtime.compiler import one_job
from jaxar._runtime.threads import side_by_side
from jaxar._runtime.workers import Purpose, progress_bar

# With no more values than this in all the candidates' series, compiling takes longer than fitting.
_FEW_VALUES = 6000


@dataclass
class Contest:
    data: Data
    options: Options
    intercept: bool
    lags: tuple[int, ...]
    """The lags on offer: a candidate of order p has the first p of them."""
    min_order: int
    caps: np.ndarray
    """Each series' highest order. The conditional likelihoods of all its candidates start after that lag."""
    penalties: np.ndarray | None
    """Each series' penalty for a parameter, or None for that of BIC."""
    layers: dict[str, Any] = field(default_factory=dict)
    """The options `volatility` and `noise`, which all candidates share."""
    peaks: np.ndarray | None = field(default=None, init=False)
    """The exact Gaussian phi of each series and order."""

    def _spec(self, order: int, family: str, components: int | None = None) -> Spec:
        spec = Spec.of(1, family, components, self.intercept, lags=self.lags[:order], **self.layers)
        return spec.with_terms(len(self.data.terms.names) if self.data.terms else 0)

    def run(self, families: list[Any], max_components: int) -> pd.DataFrame:
        """A row per candidate, indexed by series. The criterion is NaN where a candidate cannot be used."""
        everyone, tables = np.arange(len(self.data)), []
        with progress_bar(0, self.options.progress, "selecting", " fits") as bar:
            if by_exact_likelihood(families, self.lags, self.data, self.layers):
                tables.append(self._stationary(families[0], bar))
            for family in families if not tables else ():
                improving, best = everyone, np.full(len(everyone), np.inf)
                for components in range(1, (max_components if family_named(family).has_components else 1) + 1):
                    tables.append(self._conditional(family, components, improving, bar))
                    lowest = tables[-1].criterion.groupby(level=0).min().reindex(everyone).to_numpy()
                    improving, best = np.flatnonzero(lowest < best), np.fmin(lowest, best)
                    if not len(improving):
                        break
        table = pd.concat(tables).sort_index(kind="stable")
        return table.assign(candidate=np.arange(len(table)))

    def final(self, winners: pd.DataFrame) -> list[Cohort]:
        """The series that chose one model, to be fitted with it on all their observations."""
        members, first = winners.index.to_numpy(), winners.iloc[0]
        spec = self._spec(int(first["order"]), first["family"], int(first["components"]))
        cohorts = Cohort.split(self.data, members, spec, self.options)
        if self.peaks is None:
            return cohorts
        phi = np.nan_to_num(self.peaks[members, spec.order, : spec.order])
        return [cohorts[0].starting_from(np.pad(phi, ((0, 0), (1, 1 + spec.terms)), constant_values=(0, 1)))]

    def _rows(self, members: np.ndarray, spec: Spec, status: Any, value: Any, error: Any, scored: Any) -> pd.DataFrame:
        parameters = spec.identified().sum() - ((~self.data.terms.free[members]).sum(1) if self.data.terms else 0)
        penalty = np.log(np.maximum(scored, 1)) if self.penalties is None else self.penalties[members]
        columns = {
            "family": spec.family,
            "order": spec.order,
            "components": spec.components,
            "parameters": parameters,
            "observations": scored,
            "log_likelihood": value,
            "error": error,
            "criterion": np.where(can_compete(status), penalty * parameters - 2 * value, np.nan),
            "status": status,
        }
        return pd.DataFrame(columns, members)

    def _stationary(self, family: str, bar: tqdm) -> pd.DataFrame:
        """The candidates' rows by the exact likelihood, which scores every observation at every order."""
        top, count, workers = int(self.caps.max()), len(self.data), self.options.workers(self.options.dtype)
        everyone = Cohort.of(self.data, np.arange(count), self._spec(top, family), Exact(), self.options)
        values, status, scored = np.empty((count, top + 1)), np.empty((count, top + 1), int), everyone.scored()
        self.peaks, bar.total = np.empty((count, top + 1, top)), count
        for places, engine, seen in everyone.shaped():
            group = everyone.take(places)
            found = solving.paths(workers, Exact(), STARTS, engine, group.keys(Purpose.FIT), seen, group.spec, bar)
            self.peaks[places], values[places], status[places] = found[0][..., 1 : top + 1], *found[1:3]
        for series, (code, _) in self.data.faults.items():
            values[series], status[series] = np.nan, code
        tables = []
        for order in range(self.min_order, top + 1):
            able, spec = np.flatnonzero(self.caps >= order), self._spec(order, family)
            tables.append(self._rows(able, spec, status[able, order], values[able, order], 0.0, scored[able]))
        return pd.concat(tables)

    def _conditional(self, family: str, components: int, entrants: np.ndarray, bar: tqdm) -> pd.DataFrame:
        top = int(self.caps[entrants].max())
        orders = range(self.min_order, top + 1)
        few = len(orders) * sum(len(self.data.values[series]) for series in entrants) <= _FEW_VALUES
        # A few orders carry all the others, with their last coefficients held at 0, to save compiling.
        carriers = (top,) if few else (top, -(-top // 2), -(-top // 5))

        def fitted(order: int) -> tuple[int, Cohort]:
            members = entrants[self.caps[entrants] >= order]
            bar.total += len(members)
            carrier = min(size for size in carriers if size >= order)
            spec = replace(self._spec(carrier, family, components), censored=bool(self.data.bounds))
            solver = next(kind for kind in offered(spec).values() if not kind.stationary).of(spec)
            presample, free_lags = np.r_[0.0, self.lags][self.caps[members]], np.full(len(members), float(order))
            cohort = Cohort.of(self.data, members, spec, solver, self.options, presample=presample, free_lags=free_lags)
            return order, replace(cohort, estimates=estimate(cohort, bar))

        def scored(candidate: tuple[int, Cohort]) -> pd.DataFrame:
            (order, cohort), found = candidate, np.full((len(candidate[1]), 2), np.nan)
            if len(usable := np.flatnonzero(cohort.estimates.usable)):
                found[usable] = likelihoods(cohort.take(usable), ERROR_FOR_CHOOSING)
            described, (values, errors) = self._spec(order, family, components), found.T
            return self._rows(cohort.members, described, cohort.estimates.status, values, errors, cohort.scored())

        if not few:
            return pd.concat([scored(fitted(order)) for order in orders])
        # The likelihood then compiles while the later candidates are fitted.
        with one_job(len(orders) * len(entrants)):
            return pd.concat(side_by_side(scored, map(fitted, orders), 2))


def by_exact_likelihood(families: list[Any], lags: tuple[int, ...], data: Data, layers: dict[str, Any]) -> bool:
    """Whether all the candidates have the exact likelihood, with which no other can be compared."""
    if len(families) != 1 or is_subset(lags) or data.bounds or any(layers.values()):
        return False
    return next(iter(offered(Spec.of(family=families[0])).values())) is Exact
