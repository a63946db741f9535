"""The result of a fit."""

import os
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxar._api.forecast import Forecast
from jaxar._data.calendar import Freq
from jaxar._data.reading import Keys
from jaxar._models.ar import AR
from jaxar._models.checks import tails
from jaxar._models.status import FIRST_FAILURE, Status
from jaxar._results import decomposition, estimation, filling, report, reuse, summary
from jaxar._results.assessment import Assessment
from jaxar._results.forecast import Outlook, predict
from jaxar._results.gap_laws import GapLaws
from jaxar._results.outliers import Outliers, find_outliers, residuals
from jaxar._results.record import FitRecord


class Fit:
    """Fitted models, and what follows from them. Made by `jaxar.fit`, `jaxar.select` and `jaxar.load`.

    Values for each series are NumPy float64 with the batch shape, or for a cube maps over its other dimensions. Values
    for each time come back in the type and with the labels of the data. A series that could not be fitted gives NaN.
    """

    def __init__(self, record: FitRecord) -> None:
        self._record, self._container, self._assessment = record, record.data.container, Assessment(record)
        self._laws = GapLaws(self._assessment)

    def __reduce__(self) -> tuple:
        return type(self), (self._record,)

    def _shaped(self, flat: np.ndarray, **axes: Any) -> Any:
        return self._container.maps(self._record.shaped(flat), **axes)

    def _tree(self, flat: np.ndarray, **axes: Any) -> AR:
        model, terms = self._record.tree(flat), self._record.data.terms
        if not self._container.cube:
            return model

        def mapped(path: tuple, leaf: Any) -> Any:
            own = {"phi": {"lag": model.lags}, "beta": {"term": terms and terms.names}}.get(
                path[-1].name, {"component": None}
            )
            return self._container.maps(leaf, **axes, **(own if leaf.ndim > model.intercept.ndim else {}))

        return jax.tree.map_with_path(mapped, model)

    def __getitem__(self, series: Any) -> "Fit":
        """The fit of one series of a batch, by its column name or its position."""
        position = self._container.locate(series)
        if self._record.status[position] >= FIRST_FAILURE:
            raise ValueError(report.failure(self._record, position))
        return Fit(self._record.one(position))

    @property
    def model(self) -> AR:
        """The estimates. Where a selection gave series different models, all are written as the widest."""
        return self._tree(self._record.parameters)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._record.names

    @property
    def status(self) -> Any:
        """A `jaxar.Status`, or for a batch an array of its codes."""
        return self._shaped(self._record.status) if self._container.shape else Status(self._record.status[0])

    @property
    def converged(self) -> Any:
        """Whether the stopping rule was met, with nu at its bound or not."""
        return self._shaped(self._record.status <= Status.NU_AT_BOUND)

    @property
    def iterations(self) -> Any:
        return self._shaped(self._record.iterations)

    @property
    def trace(self) -> AR:
        """The iterates, on an axis after the batch's: the start at 0, the estimate at `iterations`, then NaN."""
        record, length, widest = self._record, self._record.iterations.max() + 1, self._record.widest
        return self._tree(
            record.collect(lambda own: own.widened(own.estimates.padded(length), widest), length, widest.size),
            iteration=None,
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data or the method, and what calls for care."""
        return self._record.all_notes

    def log_likelihood(self, *, return_error: bool = False) -> Any:
        """The maximised log-likelihood of the fitted (transformed) values, and on request its Monte Carlo error.

        It is conditional on the positions up to the longest lag, except for `method="exact"`.
        """
        value, error = map(self._shaped, self._assessment.likelihoods.T)
        return (value, error) if return_error else value

    def aic(self) -> Any:
        return self._shaped(self._assessment.aic())

    def bic(self) -> Any:
        """With n the number of observed values that the likelihood counts."""
        return self._shaped(self._assessment.bic())

    def covariance(self) -> np.ndarray:
        """The inverse of the observed information, in the order of `parameter_names`."""
        return self._shaped(self._assessment.covariance, parameter=self.parameter_names, other=self.parameter_names)

    def standard_errors(self) -> AR:
        """A tree like `model`: 0 for a fixed parameter, NaN for one at its bound or if the information is singular.

        The summary says which.
        """
        return self._tree(self._assessment.errors)

    def confidence_intervals(self, level: float = 0.95) -> tuple[AR, AR]:
        """Trees of lower and upper limits: Wald intervals on scales that keep each range, widened for heavy tails."""
        lower, upper = summary.limits(self.parameter_names, self._record.parameters, self._assessment.reaches(level))
        return self._tree(lower), self._tree(upper)

    def to_frame(self, *, inference: bool = True) -> Any:
        """One row per series. `inference` adds standard errors and likelihoods, which cost more than the fit."""
        return self._container.table(summary.frame(self._assessment, inference))

    def to_xarray(self, *, inference: bool = True) -> Any:
        """The columns of `to_frame` as a Dataset: for a cube, maps over its other dimensions."""
        return summary.dataset(self._assessment, inference)

    def _repr_html_(self) -> str:
        return summary.html(self._assessment)

    def __str__(self) -> str:
        return summary.text(self._assessment)

    def __repr__(self) -> str:
        return f"<jaxar.Fit: {summary.title(self._record)}>"

    def impute(self, *, edges: bool = False, statistic: Literal["mean", "median"] = "mean", max_gap: Any = None) -> Any:
        """The data with each gap at its conditional mean (that of the log or root, if fitted), or its median.

        Exact values come back unchanged, and censored ones are filled within their bounds. `edges` fills leading and
        trailing gaps too. `max_gap` leaves those empty that are over that many steps, or a duration such as "3h".
        """
        return self._container.wrap(filling.impute(self._laws, statistic, edges, max_gap), with_text=True)

    def interval(
        self, level: float = 0.95, *, edges: bool = False, parameter_uncertainty: bool = False
    ) -> tuple[Any, Any]:
        """The lower and upper limits of a central interval for each gap. At an observed value both equal it."""
        filled = filling.summary(self._laws, tails(level), edges, parameter_uncertainty)
        lower, upper = (self._container.wrap([rows[side] for rows in filled]) for side in (1, 2))
        return lower, upper

    def sample(
        self, draws: int, *, edges: bool = False, parameter_uncertainty: bool = False, seed: int | None = None
    ) -> Any:
        """Independent multiple imputations: along a new first axis of an array, and otherwise as a list."""
        return self._container.wrap_draws(
            filling.sample(self._laws, draws, edges, parameter_uncertainty, seed), with_text=True
        )

    def forecast(self, horizon: int, *, parameter_uncertainty: bool = False, exog: Any = None) -> Forecast:
        """The `horizon` steps after the last row, whether or not that row was observed.

        The trend and the seasons go on by themselves. `exog` gives any covariates for those steps.
        """
        draw = partial(self.plot, "forecast", horizon=horizon, parameter_uncertainty=parameter_uncertainty, exog=exog)
        return Forecast(Outlook(self._laws, horizon, parameter_uncertainty, exog), draw)

    def predict(self, new: Any, *, freq: Freq = None, exog: Any = None) -> Any:
        """For data that follows on from the fitted series, each value's prediction from all before it."""
        return predict(self._laws, new, freq, exog)

    def apply(
        self,
        other: Any,
        *,
        refit: bool = False,
        exog: Any = None,
        freq: Freq = None,
        dim: Hashable = None,
        id: Any = None,
        time: Hashable = None,
        value: Any = None,
    ) -> "Fit":
        """The same parameters on other data, or with `refit` a fit of it that starts from them.

        The fit of one series serves any number. Otherwise series are matched by name, or failing names by position.
        Labelled rows go on the fit's step and into its time zone, and keep their place on its trend and seasons.
        The other options are those of `jaxar.fit`, and a cube or a long table is by default read as the fitted one was.

        Raises:
            ValueError: If the new times do not suit the fit's.
        """
        return Fit(report.announce(reuse.applied(self._record, other, Keys(dim, id, time, value), freq, exog, refit)))

    def append(self, newer: Any, *, refit: bool = False, exog: Any = None, freq: Freq = None) -> "Fit":
        """The same parameters on the data with later rows, or with `refit` a fit of it all that starts from them.

        `exog` has the covariates of the new rows. Times that they skip are gaps.

        Raises:
            ValueError: If a new time is not after the fitted ones, or is off their grid.
        """
        return Fit(report.announce(reuse.appended(self._record, newer, freq, exog, refit)))

    def decompose(self) -> Any:
        """A table of the trend, each season, the covariates and the rest, which sum to the values.

        It is on the fitted scale, and has a row for each series and time.
        """
        return self._container.table(self._container.stacked(decomposition.parts(self._laws)))

    def residuals(self, *, standardized: bool = False) -> Any:
        """Each observed value less its prediction from those before it, on the fitted scale.

        `standardized` gives normal scores, which allow for the tails and for any gap before the value. A value
        that is censored on one side has only that score, which is taken at a random place within its bounds.
        """
        return self._container.wrap(residuals(self._laws, standardized))

    def responsibilities(self) -> Any:
        """The chance that each innovation came from each component, with the components along a new first axis."""
        return self._container.wrap_draws(filling.responsibilities(self._laws), "component")

    def outliers(self, level: float = 0.01) -> Outliers:
        """Each observation's tail probability, and whether those under `level` are spikes or lasting shocks."""
        return Outliers(self._record.data, level, find_outliers(self._laws, level))

    def without_spikes(self, level: float = 0.01) -> "Fit":
        """The same models, fitted again with the spikes treated as missing."""
        record, spikes = self._record, find_outliers(self._laws, level).spikes
        cleaned = [np.where(own, np.nan, record.data.dense(series)) for series, own in enumerate(spikes)]
        data = replace(record.data.on_grid(), values=cleaned, inserted=False)
        data = data.with_bounds({own: np.where(spikes[own], np.nan, pairs.T).T for own, pairs in data.bounds.items()})
        fitted, count = self._laws.transform.apply(data), sum(int(own.sum()) for own in spikes)
        notes = *record.notes, f"{count:,} {'spike is' if count == 1 else 'spikes are'} treated as missing."
        return Fit(
            report.announce(
                estimation.fitted(data, [replace(own, data=fitted, basis=None) for own in record.cohorts], notes)
            )
        )

    def plot(self, kind: str = "series", *, ax: Any = None, **options: Any) -> Any:
        """A matplotlib Figure of the fit. A batch shows its first four series, or the one that `series=` names.

        The kinds are "series" (with the options level, edges, outliers, horizon, history, exog and
        parameter_uncertainty), "forecast", "decomposition", "trace", "qq", "density", "acf" (with lags) and "spectrum".
        """
        from jaxar._plots.fit import plot

        return plot(self._laws, kind, ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its data and labels, for `jaxar.load`."""
        from jaxar._saved.storage import save

        save(self._record, path)


def record_of(fit: Fit) -> FitRecord:
    return fit._record


def laws_of(fit: Fit) -> GapLaws:
    return fit._laws
