"""An imputer for scikit-learn's pipelines. It needs the extra `jaxar[sklearn]`."""

import warnings
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import pandas as pd

from jaxar._api.auto import auto
from jaxar._api.base import posterior_of, record_of
from jaxar._api.fit import fit
from jaxar._data.calendar import labels
from jaxar._data.extras import optional
from jaxar._models.status import FitWarning
from jaxar._models.terms import read_seasons
from jaxar._results.ask import check_statistic
from jaxar._results.points import points

if not TYPE_CHECKING:
    optional("sklearn", "jaxar.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["EXPECTED_FAILED_CHECKS", "ARImputer"]

EXPECTED_FAILED_CHECKS = dict.fromkeys(
    ["check_methods_sample_order_invariance", "check_methods_subset_invariance"], "a fill depends on the rows beside it"
)
"""The checks of scikit-learn's `check_estimator` that `ARImputer` is expected to fail, each with the reason."""


class ARImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each column from an autoregression that `fit` learns. Rows are successive times, or have dates as labels.

    With a trend or seasons, an index of numbers gives the times too, so that they go on where a later fold stands.
    `transform` keeps the parameters, and conditions on the rows that it is given, before and after each gap. A column
    that could not be fitted, or that comes without any value, gets the median that it had in `fit`, and 0 if none.

    Args:
        order: The number of lags. It and the arguments up to `random_walk` are those of `jaxar.fit`. With "auto",
            `jaxar.auto` finds the models, which take `seasons` and `seed` alone, and may lean on the other columns.
        scale: The transform to fit under, such as "log", which `jaxar.fit` calls `transform`.
        statistic: Whether a gap is filled with its "mean" or its "median", as in `Fit.impute`.
        causal: Whether a fill uses nothing after its own row.
        volatility: As for `jaxar.fit`, and so is `noise`.

    Attributes:
        fit_: The `jaxar.Fit` or `jaxar.Auto` of the columns.
        medians_: Each column's median in `fit`, which fills the gaps that its model cannot.
    """

    def __init__(
        self,
        order: int | Literal["auto"] = 1,
        *,
        family: str = "t",
        lags: Any = None,
        trend: int | None = None,
        seasons: Any = None,
        random_walk: bool = False,
        scale: Any = None,
        statistic: Any = "mean",
        seed: int = 0,
        causal: bool = False,
        volatility: bool = False,
        noise: str | None = None,
    ) -> None:
        self.order, self.family, self.lags, self.trend, self.seasons = order, family, lags, trend, seasons
        self.random_walk, self.scale, self.statistic, self.seed = random_walk, scale, statistic, seed
        self.causal, self.volatility, self.noise = causal, volatility, noise

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        values: Any = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        index = getattr(X, "index", None)
        if isinstance(index, pd.Index) and labels.holds_dates(index):
            return pd.DataFrame(values, index)
        if isinstance(index, pd.Index) and labels.is_numeric(index) and index.is_unique and self._follows_time():
            # With a name they are times, even if they count from 0.
            return pd.DataFrame(values, pd.Index(index.to_numpy(), name="row"))
        return pd.DataFrame(values)

    def _follows_time(self) -> bool:
        return bool(self.order == "auto" or self.trend or read_seasons(self.seasons))

    def _check_origin(self, table: pd.DataFrame) -> None:
        """Warn if the trend and the seasons must start again, on rows that are not the fitted ones."""
        known = record_of(self.fit_).data
        indexes = known.container.index, table.index
        # Found models have a trend in any case, but only their seasons make the place of a row matter.
        timed = self._follows_time() if self.order != "auto" else any(self.fit_.to_frame().seasons.fillna(""))
        if timed and any(isinstance(index, pd.RangeIndex) for index in indexes):
            shared = min(len(table), len(known.values[0]))
            if not np.array_equal(np.transpose(known.values)[:shared], table[:shared], equal_nan=True):
                text = (
                    "These rows or the fitted ones have no labels, so the trend and the seasons start again at the "
                    "first row. Give fit and transform tables whose index says where each row stands."
                )
                warnings.warn(text, FitWarning, stacklevel=3)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn each column's model. `y` is ignored."""
        check_statistic(self.statistic)
        table, options = self._table(X, reset=True), self.get_params()
        del options["statistic"], options["causal"]
        self.medians_ = np.nan_to_num(table.median().to_numpy())
        if self.order != "auto":
            self.fit_: Any = fit(table, transform=options.pop("scale"), **options)
            return self
        for name, default in ARImputer("auto", seasons=self.seasons, seed=self.seed).get_params().items():
            if name in options and not np.array_equal(options[name], default):
                raise ValueError(f"order='auto' finds the models by itself, and takes no {name}")
        self.fit_ = auto(table, seasons="auto" if self.seasons is None else self.seasons, seed=self.seed)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """`X` with its gaps filled, in its own rows."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        filled, gappy = table.to_numpy(copy=True), np.flatnonzero(table.isna().any())
        usable = np.array(list(posterior_of(self.fit_).lags()), int)
        if self.order != "auto":
            usable = np.intersect1d(usable, gappy[table.notna().any().to_numpy()[gappy]])
        if len(usable) and len(gappy):
            self._check_origin(table)
            posterior = posterior_of(self.fit_.apply(table[usable]))
            rows = posterior.data.placed[0] if posterior.data.placed else slice(None)
            filled[:, usable] = np.transpose(points(posterior, self.statistic, True, None, self.causal))[rows]
        if (left := np.isnan(filled)).any():
            names = ", ".join(map(str, np.asarray(self.get_feature_names_out())[left.any(0)][:5]))
            warnings.warn(f"No model can fill {names}, so the medians from fit stand in.", FitWarning, stacklevel=2)
        return np.where(left, self.medians_, filled)
