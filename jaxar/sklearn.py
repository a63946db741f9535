"""An imputer for scikit-learn's pipelines. It needs the extra `jaxar[sklearn]`."""

import warnings
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxar._api.fit import fit
from jaxar._data.calendar import labels
from jaxar._data.extras import optional
from jaxar._models.status import FitWarning
from jaxar._results.filling import check_statistic

if not TYPE_CHECKING:
    optional("sklearn", "jaxar.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["EXPECTED_FAILED_CHECKS", "ARImputer"]

EXPECTED_FAILED_CHECKS = dict.fromkeys(
    ["check_methods_sample_order_invariance", "check_methods_subset_invariance"], "a fill depends on the rows beside it"
)
"""For `check_estimator`."""


class ARImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills each column from an autoregression that `fit` learns. Rows are successive times, or have dates as labels.

    `transform` keeps the parameters, and conditions on the rows that it is given, before and after each gap. A column
    that could not be fitted, or that comes without any value, gets the median that it had in `fit`, and 0 if none.

    Args:
        order: As for `jaxar.fit`, and so are all the others but these two.
        scale: What `jaxar.fit` calls `transform`.
        statistic: "mean" or "median", as for `Fit.impute`.

    Attributes:
        fit_: The `jaxar.Fit` of the columns.
        medians_: What stands in where that cannot.
    """

    def __init__(
        self,
        order: int = 1,
        *,
        family: str = "t",
        lags: Any = None,
        trend: int | None = None,
        seasons: Any = None,
        random_walk: bool = False,
        scale: Any = None,
        statistic: Any = "mean",
        seed: int = 0,
    ) -> None:
        self.order, self.family, self.lags, self.trend, self.seasons = order, family, lags, trend, seasons
        self.random_walk, self.scale, self.statistic, self.seed = random_walk, scale, statistic, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Any, reset: bool) -> pd.DataFrame:
        values: Any = validate_data(self, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan")
        index = getattr(X, "index", None)
        return pd.DataFrame(values, index if isinstance(index, pd.Index) and labels.holds_dates(index) else None)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn each column's model. `y` is ignored."""
        check_statistic(self.statistic)
        table, options = self._table(X, reset=True), self.get_params()
        options["transform"], _ = options.pop("scale"), options.pop("statistic")
        self.fit_, self.medians_ = fit(table, **options), np.nan_to_num(table.median().to_numpy())
        return self

    def transform(self, X: Any) -> np.ndarray:
        """`X` with its gaps filled, in its own rows."""
        check_is_fitted(self)
        table = self._table(X, reset=False)
        filled, gappy = table.to_numpy(copy=True), np.flatnonzero(table.isna().any())
        usable = gappy[np.isfinite(self.fit_.model.intercept[gappy]) & table.notna().any().to_numpy()[gappy]]
        if len(usable):
            found = self.fit_.apply(table[usable]).impute(edges=True, statistic=self.statistic)
            filled[:, usable] = found.loc[table.index]
        if (left := np.isnan(filled)).any():
            names = ", ".join(map(str, np.asarray(self.get_feature_names_out())[left.any(0)][:5]))
            warnings.warn(f"No model can fill {names}, so the medians from fit stand in.", FitWarning, stacklevel=2)
        return np.where(left, self.medians_, filled)
