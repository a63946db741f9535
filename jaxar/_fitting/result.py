"""The result of a fit."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from jaxar._data.data import Data
from jaxar._data.transforms import Transform
from jaxar._estimators.target import Target
from jaxar._fitting import hosts, programs, report, summary
from jaxar._fitting.filling import Filler
from jaxar._fitting.forecast import Forecast, predict
from jaxar._fitting.job import Job
from jaxar._fitting.outliers import Outliers, find_outliers, residuals
from jaxar._fitting.part import Part
from jaxar._fitting.workers import progress_bar
from jaxar._models.ar import AR, unflatten
from jaxar._models.status import FIRST_FAILURE, Status

_FAMILY_RANK = ("gaussian", "t", "t-mixture")


class Fit:
    """Fitted models, and what follows from them. Made by `jaxar.fit`, `jaxar.select` and `jaxar.load`.

    Values for each series are NumPy float64 with the batch shape. Values for each time come back in the
    type and with the labels of the data. A series that could not be fitted gives NaN.
    """

    def __init__(
        self, data: Data, parts: list[Part], notes: tuple[str, ...] = (), cautions: tuple[str, ...] = ()
    ) -> None:
        self._data, self._parts, self._notes, self._cautions = data, parts, notes, cautions
        self._fitted, self._options = parts[0].job.data, parts[0].job.options

    @classmethod
    def _run(cls, data: Data, jobs: list[Job], notes: tuple[str, ...], cautions: tuple[str, ...] = ()) -> "Fit":
        hosts.check_agreement("data", (values.tobytes() for values in data.values))
        parts = []
        with progress_bar(sum(map(len, jobs)), jobs[0].options.progress, "fitting") as bar:
            for job in jobs:
                if programs.in_a_hurry():
                    job.expect_summary()
                estimates = hosts.share(len(job), lambda own, job=job: job.take(own).estimate(bar))
                parts.append(Part(replace(job, target=replace(job.target, init=None)), estimates))
        heavy = [part.usable.job.members for part in parts if part.job.target.family != "gaussian"]
        return cls(data, parts, notes, cautions + (report.repeats(data, np.concatenate(heavy)) if heavy else ()))

    def _collect(self, values: Callable[[Part], Any], *shape: int, usable: bool = False, blank: Any = np.nan) -> Any:
        """One value per series, in a flat array."""
        collected = np.full((len(self._data), *shape), blank)
        for part in self._parts:
            part = part.usable if usable else part
            if len(part.job):
                collected[part.job.members] = values(part)
        return collected

    def _shaped(self, flat: np.ndarray) -> Any:
        return flat.reshape((*self._data.form.shape, *flat.shape[1:])).copy()[()]

    def _tree(self, flat: np.ndarray) -> AR:
        return unflatten(self._shaped(flat), self._widest.blank())

    @cached_property
    def _widest(self) -> Target:
        """A model that every part is a case of."""
        targets = [part.job.target for part in self._parts]
        family = max((target.family for target in targets), key=_FAMILY_RANK.index)
        return Target.of(max(target.order for target in targets), family, max(target.components for target in targets))

    @cached_property
    def _status(self) -> np.ndarray:
        return self._collect(lambda part: part.estimates.status, blank=0)

    @cached_property
    def _parameters(self) -> np.ndarray:
        return self._collect(lambda part: part.widened(part.parameters, self._widest), self._widest.size)

    def __getitem__(self, series: Any) -> "Fit":
        """The fit of one series of a batch, by its column name or its position."""
        position = self._data.form.locate(series)
        if self._status[position] >= FIRST_FAILURE:
            raise ValueError(report.failure(self, position))
        part = next(part for part in self._parts if position in part.job.members)
        part = part.take(np.flatnonzero(part.job.members == position))
        alone = part.moved(data=self._fitted.one(position), members=np.zeros(1, int), offset=position)
        return Fit(self._data.one(position), [alone], self._notes)

    @property
    def model(self) -> AR:
        """The estimates. Where a selection gave series different models, all are written as the widest."""
        return self._tree(self._parameters)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._widest.names

    @property
    def status(self) -> Any:
        """A `jaxar.Status`, or for a batch an array of its codes."""
        return self._shaped(self._status) if self._data.form.shape else Status(self._status[0])

    @property
    def converged(self) -> Any:
        """Whether the stopping rule was met, with nu at its bound or not."""
        return self._shaped(self._status <= Status.NU_AT_BOUND)

    @property
    def iterations(self) -> Any:
        return self._shaped(self._collect(lambda part: part.estimates.iterations, blank=0))

    @property
    def trace(self) -> AR:
        """The iterates, on an axis after the batch's: the start at 0, the estimate at `iterations`, then NaN."""
        length, widest = int(np.max(self.iterations)) + 1, self._widest
        return self._tree(
            self._collect(lambda part: part.widened(part.estimates.padded(length), widest), length, widest.size)
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data or the method, and what calls for care."""
        return (*self._data.notes, *self._notes, *self._cautions)

    def log_likelihood(self, *, return_error: bool = False) -> Any:
        """The maximised log-likelihood of the fitted (transformed) values, and on request its Monte Carlo error.

        It is conditional on the first p positions, except for `method="exact"`.
        """
        value, error = self._collect(lambda part: np.stack(part.likelihoods, 1), 2, usable=True).T
        return (self._shaped(value), self._shaped(error)) if return_error else self._shaped(value)

    def _criterion(self, penalty: Callable[[Part], Any]) -> Any:
        cost = self._collect(lambda part: part.job.target.identified().sum() * penalty(part), usable=True)
        return self._shaped(cost) - 2 * self.log_likelihood()

    def aic(self) -> Any:
        return self._criterion(lambda part: 2)

    def bic(self) -> Any:
        """With n the number of observed values that the likelihood counts."""
        return self._criterion(lambda part: np.log(part.scored()))

    @cached_property
    def _covariance(self) -> np.ndarray:
        size = self._widest.size

        def widened(part: Part) -> np.ndarray:
            wide, columns = np.zeros((len(part.job), size, size)), np.array(part.columns_in(self._widest))
            wide[:, columns[:, None], columns] = part.uncertainty.covariance
            return wide

        return self._collect(widened, size, size, usable=True)

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diagonal(self._covariance, axis1=1, axis2=2), 0))

    def covariance(self) -> np.ndarray:
        """The inverse of the observed information, in the order of `parameter_names`."""
        return self._shaped(self._covariance)

    def standard_errors(self) -> AR:
        """A tree like `model`: 0 for a fixed parameter, NaN for one at its bound or if the information is singular.

        The summary says which.
        """
        return self._tree(self._errors)

    def confidence_intervals(self, level: float = 0.95) -> tuple[AR, AR]:
        """Trees of lower and upper limits: Wald intervals, on scales that keep each parameter in its range."""
        lower, upper = summary.limits(self.parameter_names, self._parameters, self._errors, level)
        return self._tree(lower), self._tree(upper)

    def to_frame(self, *, inference: bool = True) -> Any:
        """One row per series. `inference` adds standard errors and likelihoods, which cost more than the fit."""
        return self._data.form.table(summary.frame(self, inference))

    def __str__(self) -> str:
        return summary.text(self)

    def __repr__(self) -> str:
        return f"<jaxar.Fit: {summary.title(self)}>"

    @cached_property
    def _filler(self) -> Filler:
        parts = [part.usable for part in self._parts if len(part.usable.job)]
        return Filler(self._data, parts, Transform.of(self._options.transform))

    def impute(self, *, edges: bool = False, statistic: Literal["mean", "median"] = "mean") -> Any:
        """The data with each gap at its conditional mean (that of the log, after a log transform), or its median.

        Observed values come back unchanged. `edges` fills leading and trailing gaps too.
        """
        return self._data.form.wrap(self._filler.impute(statistic, edges), with_text=True)

    def interval(
        self, level: float = 0.95, *, edges: bool = False, parameter_uncertainty: bool = False
    ) -> tuple[Any, Any]:
        """The lower and upper limits of a central interval for each gap. At an observed value both equal it."""
        filled = self._filler.summary(summary.tails(level), edges, parameter_uncertainty)
        lower, upper = (self._data.form.wrap([rows[side] for rows in filled]) for side in (1, 2))
        return lower, upper

    def sample(
        self, draws: int, *, edges: bool = False, parameter_uncertainty: bool = False, seed: int | None = None
    ) -> Any:
        """Independent multiple imputations: along a new first axis of an array, and otherwise as a list."""
        return self._data.form.wrap_draws(
            self._filler.sample(draws, edges, parameter_uncertainty, seed), with_text=True
        )

    def forecast(self, horizon: int, *, parameter_uncertainty: bool = False) -> Forecast:
        """The `horizon` steps after the last row, whether or not that row was observed."""
        return Forecast(self._filler, horizon, parameter_uncertainty)

    def predict(self, new: Any, *, freq: str | float | None = None) -> Any:
        """For data that follows on from the fitted series, each value's prediction from all before it."""
        return predict(self._filler, new, freq)

    def residuals(self, *, standardized: bool = False) -> Any:
        """Each observed value less its prediction from those before it, on the fitted scale.

        `standardized` gives normal scores, which allow for the tails and for any gap before the value.
        """
        return self._data.form.wrap(residuals(self._filler, standardized))

    def responsibilities(self) -> Any:
        """The chance that each innovation came from each component, with the components along a new first axis."""
        return self._data.form.wrap_draws(self._filler.responsibilities(self._widest.components))

    def outliers(self, level: float = 0.01) -> Outliers:
        """Each observation's tail probability, and whether those under `level` are spikes or lasting shocks."""
        return find_outliers(self._filler, level)

    def without_spikes(self, level: float = 0.01) -> "Fit":
        """The same models, fitted again with the spikes treated as missing."""
        spikes = find_outliers(self._filler, level)._spikes
        cleaned: Iterable[np.ndarray] = (np.where(own, np.nan, self._data.dense(i)) for i, own in enumerate(spikes))
        data = replace(self._data, values=list(cleaned), times=None, inserted=False)
        fitted, count = self._filler.transform.apply(data), sum(int(own.sum()) for own in spikes)
        note = f"{count:,} {'spike is' if count == 1 else 'spikes are'} treated as missing."
        return report.announce(
            Fit._run(data, [replace(part.job, data=fitted) for part in self._parts], (*self._notes, note))
        )

    def plot(self, kind: str = "series", *, ax: Any = None, **options: Any) -> Any:
        """A matplotlib Figure of the fit. A batch shows its first four series, or the one that `series=` names.

        The kinds are "series" (with the options level, edges, outliers, horizon, history and
        parameter_uncertainty), "forecast", "trace", "qq", "density", "acf" (with lags) and "spectrum".
        """
        from jaxar._plots.fit import plot

        return plot(self, kind, ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and labels, for `jaxar.load`."""
        from jaxar._files.saved.storage import save

        save(self, path)
