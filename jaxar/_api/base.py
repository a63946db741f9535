"""The methods that every result has, each written once."""

import os
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from types import FunctionType
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from jaxar._api.forecast import Forecast
from jaxar._data.calendar.grid import Freq
from jaxar._data.gaps import table_of_gaps
from jaxar._data.reading import Keys, read_sequel
from jaxar._models.checks import tails
from jaxar._results.diagnostics import table_of_tests
from jaxar._results.excerpt import Excerpt
from jaxar._results.outliers import Outliers
from jaxar._results.points import Decimals, points, with_settled
from jaxar._results.posterior import Posterior
from jaxar._results.totals import table_of_totals, totals_by_series

Method = TypeVar("Method", bound=Callable[..., Any])


def with_defaults(method: Method, **defaults: Any) -> Method:
    """A copy of a method, in which these keyword arguments have other defaults."""
    copy: Any = FunctionType(method.__code__, method.__globals__, None, method.__defaults__, method.__closure__)
    copy.__kwdefaults__ = (method.__kwdefaults__ or {}) | defaults
    copy.__doc__, copy.__annotations__ = method.__doc__, method.__annotations__
    return copy


class BaseResult:
    """Models of some series, and what follows from them.

    Values for each time come back in the type and with the labels of the data. In every method, `edges` says whether
    leading and trailing gaps are filled too, and `max_gap` leaves those empty that are over that many steps, or a
    duration such as "3h". `parameter_uncertainty` allows for the error of the estimates.
    """

    _law: ClassVar[Callable[[Any], Any]]
    _keeps_whole: ClassVar[bool] = False
    """Whether a column of integers or booleans without a gap keeps its type."""
    _edges: ClassVar[bool] = False
    """Whether the result's plots fill the edges by default."""

    def __init__(self, record: Any) -> None:
        self._record, self._whole, chosen = record, type(self)._law(record), getattr(record, "chosen", None)
        self._posterior: Posterior = self._whole if chosen is None else Excerpt(self._whole, chosen)
        self._container = self._posterior.data.container

    def __reduce__(self) -> tuple:
        return type(self), (self._record,)

    def __getitem__(self, series: Any) -> Self:
        """The result for one series, by its name or its position. It still leans on any others that it did."""
        return type(self)(self._posterior.pick(series))

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed about the data or the method, and what calls for care."""
        return self._whole.notes

    def gaps(self) -> Any:
        """A table with a row for each run of missing values: its series, start, end and length."""
        return self._container.table(table_of_gaps(self._posterior.data))

    def impute(
        self,
        *,
        edges: bool = False,
        statistic: Literal["mean", "median"] = "mean",
        max_gap: Any = None,
        causal: bool = False,
        decimals: Decimals = None,
    ) -> Any:
        """The data with each gap at its conditional mean (that of the log or root, if fitted), or its median.

        Exact values come back unchanged, and censored ones are filled within their bounds. With `causal`, the models
        see nothing after a gap's own row. `decimals` rounds the fills, and "auto" to those that each series has.
        """
        filled = points(self._posterior, statistic, edges, max_gap, causal, decimals)
        return self._container.wrap(filled, with_text=True, with_whole=self._keeps_whole)

    def interval(
        self, level: float = 0.95, *, edges: bool = False, max_gap: Any = None, parameter_uncertainty: bool = False
    ) -> tuple[Any, Any]:
        """The lower and upper limits of a central interval for each gap. At an observed value both equal it."""
        filled = self._posterior.summary(tails(level), edges, max_gap, parameter_uncertainty)
        return self._container.wrap([rows[1] for rows in filled]), self._container.wrap([rows[2] for rows in filled])

    def sample(
        self,
        draws: int,
        *,
        edges: bool = False,
        max_gap: Any = None,
        parameter_uncertainty: bool = False,
        seed: int | None = None,
    ) -> Any:
        """Independent multiple imputations: along a new first axis of an array, and otherwise as a list."""
        filled = self._posterior.draws(draws, edges, max_gap, parameter_uncertainty, seed)
        return self._container.wrap_draws(filled, with_text=True, with_whole=self._keeps_whole)

    def totals(
        self, period: str | int, level: float = 0.9, *, max_gap: Any = None, draws: int = 400, seed: int | None = None
    ) -> Any:
        """A table of the sum over each period, such as "MS" or a number of steps, with the gaps at their means.

        Its columns are `total`, the `lower` and `upper` limits of an interval from `draws` joint draws, and the share
        of the values that were `filled`, under each series' name if there are several. A cumulative series gives its
        rise. A period has no total if `max_gap` leaves a gap in it.
        """
        frames = totals_by_series(self._posterior, period, level, max_gap, draws, seed)
        return self._container.table(table_of_totals(self._container, frames))

    def forecast(self, horizon: int, *, parameter_uncertainty: bool = False, exog: Any = None) -> Forecast:
        """The `horizon` steps after the last row, whether or not that row was observed.

        The trend and the seasons go on by themselves. `exog` gives any covariates for those steps.
        """
        draw = partial(self.plot, "forecast", horizon=horizon, parameter_uncertainty=parameter_uncertainty, exog=exog)
        return Forecast(self._posterior.ahead(horizon, parameter_uncertainty, exog), draw)

    def predict(
        self, new: Any, *, freq: Freq = None, exog: Any = None, quantiles: float | Sequence[float] | None = None
    ) -> Any:
        """For data that follows on from the fitted series, each value's prediction from all earlier rows.

        With a list of `quantiles` there is a result for each, as `sample` gives one for each draw.
        """
        levels = [] if quantiles is None else np.ravel(quantiles).tolist()
        if quantiles is not None and not (levels and all(0 < level < 1 for level in levels)):
            raise ValueError(f"quantiles must be levels between 0 and 1, not {quantiles!r}")
        data, found = self._posterior.predict(new, freq, exog, levels)
        if not np.ndim(quantiles):  # pyright: ignore[reportArgumentType]
            return data.container.wrap([rows[0] for rows in found])
        several = data.container.wrap_draws(found, "quantile")
        return several.assign_coords(quantile=levels) if data.container.cube else several

    def diagnose(self, lags: int | None = None) -> Any:
        """A table of three tests of each series' one-step normal scores: `statistic`, `df`, `p_value`, `advice`.

        "autocorrelation" and "variance" are Ljung and Box's, of the scores and of their squares, over `lags` or about
        ten. "law" is Jarque and Bera's, or that of the skewness alone if nu was estimated. All allow for gaps.
        """
        return self._container.table(table_of_tests(self._posterior, lags))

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
    ) -> Self:
        """The same models on other data, or with `refit` models that are estimated on it again.

        The model of one series serves any number. Otherwise series are matched by name, or failing names by position.
        Labelled rows go on the fit's step and into its time zone, and keep their place on its trend and seasons.
        The other options are those of `jaxar.fit`, and a cube or a long table is by default read as the fitted one was.

        Raises:
            ValueError: If the new times do not suit the fit's.
        """
        record = self._posterior.applied(other, Keys(dim, id, time, value), freq, exog, refit)
        return type(self)(self._whole.announce(record))

    def append(
        self, newer: Any, *, refit: bool = False, revise: bool = True, exog: Any = None, freq: Freq = None
    ) -> Self:
        """The same models on the data with later rows, or with `refit` models that are estimated on it all.

        `exog` has the covariates of the new rows. Times that they skip are gaps. Unless `revise`, the gaps that a
        value had already closed keep the fills that `impute` gave them.

        Raises:
            ValueError: If a new time is not after the fitted ones, or is off their grid.
        """
        old = self._posterior
        record = self._whole.announce(old.appended(*read_sequel(old.data.on_grid(), newer, freq), exog, refit, revise))
        return type(self)(record if revise else with_settled(record, old))

    def residuals(self, *, standardized: bool = False) -> Any:
        """Each observed value less its prediction from those before it, on the fitted scale.

        `standardized` gives normal scores, which allow for the tails and for any gap before the value. A value
        that is censored on one side has only that score, which is taken at a random place within its bounds.
        """
        return self._container.wrap(self._posterior.residuals(standardized))

    def outliers(self, level: float = 0.01) -> Outliers:
        """Each observation's tail probability, and whether those under `level` are spikes or lasting shocks."""
        return Outliers(self._posterior.data, level, self._posterior.outliers(level))

    def plot(self, kind: str = "series", *, ax: Any = None, **options: Any) -> Any:
        """A matplotlib Figure. A batch shows its first four series, or those that `series=` names.

        The kinds are "series" (with the options level, edges, max_gap, outliers, horizon, history, exog and
        parameter_uncertainty), "forecast" and "qq". A fit also has "decomposition", "trace", "density", "acf" (with
        lags) and "spectrum", and if its model has them "volatility" and "signal" (with level).
        """
        from jaxar._plots.fit import plot

        defaults = {"edges": self._edges} if kind in ("series", "forecast") else {}
        return plot(self._posterior, kind, ax, **defaults | options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the models, with the data and its labels, for `jaxar.load`."""
        from jaxar._saved.loading import save

        save(self._record, path)


def record_of(result: BaseResult) -> Any:
    """The plain data that a result is made from."""
    return result._record


def posterior_of(result: BaseResult) -> Posterior:
    return result._posterior
