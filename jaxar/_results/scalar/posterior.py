"""The posterior of models of one series."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxar._data.calendar.grid import Freq
from jaxar._data.data import Data
from jaxar._data.gaps import leave_gaps
from jaxar._models.ar import every_lag, is_layered, longest
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._models.theory import levinson_durbin
from jaxar._results.ahead import Ahead
from jaxar._results.ask import Ask
from jaxar._results.decomposition import decomposed
from jaxar._results.explosion import largest_roots
from jaxar._results.posterior import Marginal, Posterior, Spent
from jaxar._results.scalar import filling, forecast, report, reuse, stepwise
from jaxar._results.scalar.assessment import ScalarAssessment
from jaxar._results.scalar.gap_laws import GapLaws
from jaxar._results.scalar.record import FitRecord
from jaxar._results.steps import Steps
from jaxar._runtime.buckets import extent
from jaxar._runtime.workers import Workers


class ScalarPosterior(Posterior):
    record: FitRecord
    announce = staticmethod(report.announce)

    def __init__(self, record: FitRecord) -> None:
        super().__init__(record)
        self.assessment = ScalarAssessment(record)
        self.laws = GapLaws(self.assessment)

    def lags(self) -> dict[int, tuple[int, ...]]:
        return self.laws.lags()

    def spent(self) -> dict[int, Spent]:
        found = {}
        for cohort in self.record.usable:
            spec, estimates = cohort.spec, cohort.estimates
            own = {"phi", "nu"} - {*spec.known, *(cohort.pool.names if cohort.pool else ())} if not cohort.basis else ()
            heavy = "nu" in own and spec.law is StudentT
            tails = estimates.parameters[:, spec.names.index("nu")] if heavy else [None] * len(cohort)
            steady = not (spec.volatility or spec.censored)
            for member, free, status, nu in zip(
                cohort.members.tolist(), spec.free_lags, estimates.status, tails, strict=True
            ):
                lags = spec.lags[spec.random_walk : int(free)] * ("phi" in own)
                found[member] = Spent(lags, None if status == Status.NU_AT_BOUND else nu, steady)
        return found

    def only(self, positions: Collection[int]) -> Posterior:
        return self if len(positions) == len(self.data) else ScalarPosterior(self.record.only(positions))

    def pick(self, series: Any) -> FitRecord:
        if self.record.status[position := self.data.container.locate(series)] >= FIRST_FAILURE:
            raise ValueError(report.failure(self.record, position))
        return self.record.one(position)

    def fill(self, ask: Ask, edges: bool, max_gap: Any) -> list[np.ndarray]:
        return leave_gaps(self.data, filling.fill(self.laws, ask, edges), max_gap)

    def point(self, statistic: str, edges: bool, max_gap: Any) -> list[np.ndarray]:
        return filling.checked(self.laws, super().point(statistic, edges, max_gap), statistic)

    def causal(self, median: bool) -> list[np.ndarray]:
        return filling.causal(self.laws, median)

    def hidden(self, layer: str, levels: Sequence[float]) -> list[np.ndarray]:
        return filling.hidden(self.laws, layer, levels)

    def ahead(self, horizon: int, uncertain: bool, exog: Any) -> Ahead:
        return forecast.Outlook(self.laws, horizon, uncertain, exog)

    def one_step(self) -> Steps:
        laws, levels = self.laws, {member: self.laws.levels(member) for member in self.lags()}
        spans = {member: slice(*extent(values)) for member, values in levels.items()}
        all_limits = {member: limits[spans[member]] for member, limits in laws.all_limits.items() if member in spans}
        return Steps(
            self.data,
            levels={member: values[spans[member]] for member, values in levels.items()},
            predict=lambda asked, _: laws.one_step(asked, all_limits),
            restore=lambda member, values: laws.transform.undo(values + laws.offset(member)),
            spans=spans,
            all_limits=all_limits,
            presamples={member: max(lags, default=0) for member, lags in self.lags().items()},
            forgetful=set() if laws.transform.differenced else set(report.forgetful(self.record.usable)),
            seed=self.record.options.seed,
        )

    def predict(self, values: Any, freq: Freq, exog: Any, levels: Sequence[float]) -> tuple[Data, list[np.ndarray]]:
        if levels:
            return super().predict(values, freq, exog, levels)
        # Only the recent past matters, which spares a long series most of the work.
        return forecast.predict(self.laws, values, freq, exog)

    def step_quantiles(self, levels: Sequence[float], rows: list[int]) -> list[np.ndarray]:
        return stepwise.quantiles(self.laws, levels, rows)

    def carried(self, data: Data, picked: np.ndarray, starts: np.ndarray, refit: bool) -> FitRecord:
        return reuse.carried(self.record, data, picked, refit)

    def responsibilities(self) -> list[np.ndarray]:
        """The chance that each innovation came from each component, with the components down the rows."""
        steps, components = self.one_step(), self.record.widest.components
        found = self.laws.responsibilities(steps.levels, steps.all_limits).items()
        padded = {member: np.vstack([rows, *[0 * rows[0]] * (components - len(rows))]) for member, rows in found}
        return steps.placed(padded, components)

    def parts(self, series: int) -> pd.DataFrame:
        values = filling.completed(self.laws, series, drawn=False) + 0 * self.record.parameters[series, 0]
        return decomposed(self.record.fitted, series, values, self.laws.betas[series])

    def marginal(self, series: int) -> Marginal:
        alone = self.record.one(series)
        model, values = alone.tree(alone.parameters), filling.completed(self.laws, series, drawn=True)
        values = values if model.beta is None else values - alone.fitted.dense_design(0) @ model.beta
        window = [values[longest(model) - lag : len(values) - lag] for lag in (0, *model.lags)]

        def correlations(lags: int) -> Any:
            whole, partial_ones = model.autocorrelation(lags), np.r_[model.reflection_coefficients(), np.zeros(lags)]
            with Workers.of().settings():
                return whole[1:], partial_ones[:lags] if model.noise is None else np.asarray(levinson_durbin(whole)[1])

        stationary = largest_roots(every_lag(alone.cohorts[0].model()))[0] == 1 and model.phi.sum() < 1 - 1e-12
        theory: Any = (correlations, partial(model.spectrum, normalize=True)) if stationary else (None, None)
        if is_layered(model):
            # No innovation is seen as it is, so each value's normal score takes its place.
            return Marginal(values, ScalarPosterior(alone).residuals(True)[0], Gaussian(1.0), *theory)
        return Marginal(values, np.r_[1, -model.phi] @ window - model.intercept, model.innovations, *theory)

    def traces(self, series: int) -> dict[str, np.ndarray]:
        (cohort,) = self.record.one(series).cohorts
        kinds = np.array([name.partition("[")[0] for name in cohort.spec.names])
        # A mixture's locations carry the level.
        shown = [kind for kind in dict.fromkeys(kinds.tolist()) if kind != "intercept" or "loc" not in kinds]
        return {kind: cohort.estimates.trace[:, kinds == kind] for kind in shown}
