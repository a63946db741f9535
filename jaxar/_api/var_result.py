"""The result of a vector fit."""

import os
from functools import partial
from typing import Any, Literal

import numpy as np

from jaxar._api.forecast import Forecast
from jaxar._models.checks import tails
from jaxar._models.status import Status
from jaxar._models.var import VAR
from jaxar._results.filling import check_statistic
from jaxar._results.outliers import Outliers
from jaxar._results.summary import as_html, limits, wald
from jaxar._results.vector import laws, summary, surprises
from jaxar._results.vector.laws import Ask
from jaxar._results.vector.record import VarRecord


class VarFit:
    """Fitted vector models, and what follows from them. Made by `jaxar.fit_var` and `jaxar.load`.

    Its members mean what those of a `Fit` do, with a system of series in the place of one series.
    """

    def __init__(self, record: VarRecord) -> None:
        self._record, self._container = record, record.data.container

    def _tree(self, flat: np.ndarray) -> VAR:
        return self._record.spec.model(self._record.shaped(flat))

    @property
    def model(self) -> VAR:
        return self._tree(self._record.estimates.parameters)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return self._record.names

    @property
    def status(self) -> Any:
        status = self._record.shaped(self._record.estimates.status)
        return status if self._record.shape else Status(status)

    @property
    def converged(self) -> Any:
        return self._record.shaped(self._record.estimates.status <= Status.NU_AT_BOUND)

    @property
    def iterations(self) -> Any:
        return self._record.shaped(self._record.estimates.iterations)

    @property
    def trace(self) -> VAR:
        return self._tree(self._record.estimates.padded(self._record.estimates.iterations.max() + 1))

    @property
    def notes(self) -> tuple[str, ...]:
        return self._record.data.notes

    def log_likelihood(self, *, return_error: bool = False) -> Any:
        """Conditional on the rows up to the longest lag, and without any prior."""
        value, error = map(self._record.shaped, self._record.likelihoods.T)
        return (value, error) if return_error else value

    def aic(self) -> Any:
        return self._record.shaped(self._record.criterion("aic"))

    def bic(self) -> Any:
        """With n the number of rows that the likelihood counts."""
        return self._record.shaped(self._record.criterion("bic"))

    def covariance(self) -> np.ndarray:
        return self._record.shaped(self._record.covariance)

    def standard_errors(self) -> VAR:
        return self._tree(self._record.errors)

    def confidence_intervals(self, level: float = 0.95) -> tuple[VAR, VAR]:
        lower, upper = limits(self._record.names, self._record.estimates.parameters, wald(self._record.errors, level))
        return self._tree(lower), self._tree(upper)

    def to_frame(self, *, inference: bool = True) -> Any:
        """One row per system."""
        return self._container.table(summary.frame(self._record, inference))

    def _repr_html_(self) -> str:
        table = summary.frame(self._record, False)
        return as_html(summary.title(self._record), table if self._record.shape else table.T, self.notes)

    def __str__(self) -> str:
        return summary.text(self._record)

    def __repr__(self) -> str:
        return f"<jaxar.VarFit: {summary.title(self._record)}>"

    def impute(self, *, edges: bool = False, statistic: Literal["mean", "median"] = "mean", max_gap: Any = None) -> Any:
        """`edges` fills each series before its own first value and after its last too."""
        filled = laws.fills(self._record, Ask.summary(check_statistic(statistic)), edges, max_gap)
        return self._container.wrap([rows[-1] for rows in filled], with_text=True)

    def interval(self, level: float = 0.95, *, edges: bool = False) -> tuple[Any, Any]:
        filled = laws.fills(self._record, Ask.summary(tails(level)), edges, None)
        lower, upper = (self._container.wrap([rows[side] for rows in filled]) for side in (1, 2))
        return lower, upper

    def sample(self, draws: int, *, edges: bool = False, seed: int | None = None) -> Any:
        """Each is a joint draw of all the gaps of a system."""
        ask = Ask.draws(self._record, draws, seed, self._record.values.shape[2])
        return self._container.wrap_draws(laws.fills(self._record, ask, edges, None), with_text=True)

    def forecast(self, horizon: int, *, exog: Any = None) -> Forecast:
        return Forecast(laws.VarAhead(self._record, horizon, exog), partial(self.plot, horizon=horizon, exog=exog))

    def residuals(self) -> Any:
        """Each observed value less its prediction from all earlier rows, on the fitted scale."""
        return self._container.wrap(surprises.residuals(self._record))

    def outliers(self, level: float = 0.01) -> Outliers:
        return Outliers(self._record.data, level, surprises.find_outliers(self._record, level))

    def plot(self, *, ax: Any = None, **options: Any) -> Any:
        """A matplotlib Figure of the first four series, or those that `series=` names, with their fills and bands.

        The other options are level, edges, max_gap, outliers, horizon, history and exog.
        """
        from jaxar._plots.panels import plot_var

        return plot_var(self._record, ax, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        from jaxar._saved.vector import save

        save(self._record, path)


def systems_of(fit: VarFit) -> VarRecord:
    return fit._record
