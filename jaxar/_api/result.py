"""The results of fitting."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxar._api.base import BaseResult
from jaxar._models.checks import tails
from jaxar._models.status import Status, has_converged
from jaxar._results.assessment import Assessment, limits
from jaxar._results.scalar import estimation, summary
from jaxar._results.scalar.posterior import ScalarPosterior
from jaxar._results.vector import influence
from jaxar._results.vector import summary as vector_summary
from jaxar._results.vector.posterior import VectorPosterior


class Band(NamedTuple):
    """Something hidden at every time, and the limits of a central interval, each in the form of the data."""

    point: Any
    lower: Any
    upper: Any


class BaseFit(BaseResult):
    """Estimated models. A value for each series or system is NumPy float64 in the batch shape, NaN if it failed."""

    _summary: ClassVar[Any]
    """The module that writes the fit's `title`, `text`, `html`, `frame` and `facts`."""

    def __init__(self, record: Any) -> None:
        super().__init__(record)
        self._assessment: Assessment = self._whole.assessment

    @property
    def model(self) -> Any:
        """The estimates, as an `AR` or a `VAR`. Where a selection chose several, all are written as the widest."""
        return self._assessment.tree(self._record.parameters)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._record.names

    @property
    def status(self) -> Any:
        """A `jaxar.Status`, or for a batch an array of its codes."""
        return self._assessment.shaped(self._record.status) if self._record.shape else Status(self._record.status[0])

    @property
    def converged(self) -> Any:
        """Whether the stopping rule was met, with nu, the volatility or the noise at its bound or not."""
        return self._assessment.shaped(has_converged(self._record.status))

    @property
    def iterations(self) -> Any:
        return self._assessment.shaped(self._record.iterations)

    @property
    def trace(self) -> Any:
        """The iterates, on an axis after the batch's: the start at 0, the estimate at `iterations`, then NaN."""
        return self._assessment.tree(self._record.trace(), iteration=None)

    def log_likelihood(self, *, return_error: bool = False) -> Any:
        """The log-likelihood of the fitted (transformed) values, with no prior, and on request its Monte Carlo error.

        It is conditional on the positions up to the longest lag, except for `method="exact"`.
        """
        value, error = map(self._assessment.shaped, self._assessment.likelihoods.T)
        return (value, error) if return_error else value

    def aic(self) -> Any:
        return self._assessment.shaped(self._assessment.criterion("aic"))

    def bic(self) -> Any:
        """The Bayesian criterion, with n the number of values, or of a system's rows, that the likelihood counts."""
        return self._assessment.shaped(self._assessment.criterion("bic"))

    def covariance(self) -> np.ndarray:
        """The inverse of the observed information, in the order of `parameter_names`."""
        names = self.parameter_names
        return self._assessment.shaped(self._assessment.covariance, parameter=names, other=names)

    def standard_errors(self) -> Any:
        """A tree like `model`: 0 for a fixed parameter, NaN for one at its bound or if the information is singular."""
        return self._assessment.tree(self._assessment.errors)

    def confidence_intervals(self, level: float = 0.95) -> tuple[Any, Any]:
        """Trees of lower and upper Wald limits, on scales that keep each range. A `Fit` allows for its tails."""
        lower, upper = limits(self._record.names, self._record.parameters, self._assessment.reaches(level))
        return self._assessment.tree(lower), self._assessment.tree(upper)

    def decompose(self) -> Any:
        """A table of the trend, each season, the covariates and the rest, which sum to the values.

        It is on the fitted scale, and has a row for each series and time. A censored value stands at its mean.
        """
        parts = map(self._posterior.parts, range(len(self._posterior.data)))
        return self._container.table(self._container.stacked(list(parts)))

    def to_frame(self, *, inference: bool = True) -> Any:
        """A row per series or system. `inference` adds standard errors and likelihoods, dearer than the fit itself."""
        return self._container.table(self._summary.frame(self._assessment, inference))

    def to_xarray(self, *, inference: bool = True) -> Any:
        """The columns of `to_frame` as a Dataset: for a cube, maps over its other dimensions."""
        return self._assessment.dataset(self._summary.frame(self._assessment, inference))

    def _repr_html_(self) -> str:
        return self._summary.html(self._assessment)

    def __str__(self) -> str:
        return self._summary.text(self._assessment)

    def __repr__(self) -> str:
        return f"<jaxar.{type(self).__name__}: {self._summary.title(self._record)}>"


class Fit(BaseFit):
    """Models of one series each, and what follows from them. Made by `jaxar.fit`, `jaxar.select` and `jaxar.load`.

    For a cube, the values for each series are maps over its other dimensions.
    """

    _law, _summary = ScalarPosterior, summary

    def responsibilities(self) -> Any:
        """The chance that each innovation came from each component, with the components along a new first axis."""
        return self._container.wrap_draws(self._whole.responsibilities(), "component")

    def volatility(self, level: float = 0.9) -> Band:
        """The scale of the innovation at every time, given all the data, for a fit with `volatility=True`.

        It is the root of sigma2·exp(h) on the fitted scale, and its `point` is the geometric mean.
        """
        return self._band("volatility", level)

    def signal(self, level: float = 0.9) -> Band:
        """The series without its noise at every time, given all the data, for a fit with `noise`."""
        return self._band("signal", level)

    def _band(self, layer: str, level: float) -> Band:
        found = self._posterior.hidden(layer, tails(level))
        return Band(*(self._container.wrap(list(part)) for part in zip(*found, strict=True)))

    def without_spikes(self, level: float = 0.01) -> "Fit":
        """The same models, fitted again with the spikes treated as missing."""
        record, spikes = self._record, self._posterior.outliers(level).spikes
        cleaned = [np.where(marks, np.nan, record.data.dense(series)) for series, marks in enumerate(spikes)]
        data = replace(record.data.on_grid(), values=cleaned, inserted=False)
        bounds = {series: np.where(spikes[series], np.nan, pairs.T).T for series, pairs in data.bounds.items()}
        data = data.with_bounds(bounds)
        fitted, count = self._whole.laws.transform.apply(data), sum(int(marks.sum()) for marks in spikes)
        notes = *record.notes, f"{count:,} {'spike is' if count == 1 else 'spikes are'} treated as missing."
        cohorts = [replace(cohort, data=fitted, basis=None) for cohort in record.cohorts]
        return Fit(self._whole.announce(estimation.fitted(data, cohorts, notes)))


class VarFit(BaseFit):
    """Vector models, and what follows from them. Made by `jaxar.fit_var` and `jaxar.load`."""

    _law, _summary = VectorPosterior, vector_summary

    def impulse_response(
        self, horizon: int, *, level: float = 0.95, orthogonal: bool = False, seed: int | None = None
    ) -> influence.ImpulseResponse:
        """The response of each fitted series to a unit shock in each, with bands from the error of the estimates.

        Its `point`, `lower` and `upper` have shape (horizon + 1, response, shock). With `orthogonal` the shocks are
        the columns of the scatter's Cholesky factor, so that a series moves at once only those after it.
        """
        return influence.impulse_response(self._whole.assessment, horizon, level, orthogonal, seed)

    def granger(self, cause: Any, effect: Any) -> influence.Granger:
        """Test whether the past of `cause` helps to predict `effect`. Each is a name, a position or a list of them."""
        return influence.granger(self._whole.assessment, cause, effect)


def facts_of(fit: BaseFit) -> dict[str, Any]:
    """The estimates as plain values for JSON."""
    return fit._summary.facts(fit._assessment)
