"""Fit vector autoregressions, and choose their order."""

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxar._api.result import VarFit
from jaxar._data.calendar import Freq
from jaxar._data.data import Data
from jaxar._data.reading import read
from jaxar._data.regression import with_terms
from jaxar._data.transforms import Transform, TransformName
from jaxar._models.checks import count
from jaxar._models.spec import Spec
from jaxar._models.status import FitWarning, Status
from jaxar._models.terms import Seasons
from jaxar._models.var import VectorSpec
from jaxar._results.options import Options
from jaxar._results.vector.assessment import VectorAssessment
from jaxar._results.vector.posterior import for_each_series
from jaxar._results.vector.record import announce, fitted
from jaxar._runtime.workers import spread


def _prepared(
    y: Any, exog: Any, trend: int | None, seasons: Seasons, freq: Freq, **settings: Any
) -> tuple[Data, VectorSpec, Options]:
    """The data, the model of each system and the checked options, from all the arguments of `fit_var`."""
    model = {name: settings.pop(name) for name in ("order", "family", "fixed", "shrinkage", "lags")}
    options, data = Options.of(**settings), read(y, freq).refuse_bounds("a vector model")
    if data.container.kind == "list":
        raise ValueError("a vector model needs series on the same rows: a table, or an array of shape (..., N, T)")
    spec = VectorSpec.of(math.prod(data.container.shape[-1:]), **model)
    if data.container.kind == "array" and spec.series > (length := len(data.values[0])):
        hint = (
            f"This array has {spec.series:,} series of only {length:,} values, since an array is (..., N, T). "
            "If time runs down its rows, transpose it."
        )
        if not np.any(model["shrinkage"]):
            raise ValueError(f"{hint} If not, more series than rows need shrinkage.")
        warnings.warn(hint, FitWarning, stacklevel=3)
    options.saem(spec)
    data = with_terms(data, Transform.of(options.transform), Spec.of(), for_each_series(exog, data), trend, seasons)
    if data.terms:
        # Every series gets the harmonics that any of them chose.
        data = replace(data, terms=replace(data.terms, free=np.ones_like(data.terms.free)))
    spec = spec.with_terms(len(data.terms.names) if data.terms else 0)
    return data, spread(spec, len(data) // spec.series), options


def fit_var(
    y: Any,
    order: int = 1,
    *,
    family: str = "t",
    fixed: Mapping[str, Any] | None = None,
    shrinkage: float = 0.0,
    lags: Iterable[int] | None = None,
    exog: Any = None,
    trend: int | None = None,
    seasons: Seasons = None,
    transform: TransformName | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    freq: Freq = None,
    dtype: Any = None,
    progress: bool | None = None,
) -> VarFit:
    """Fit a vector autoregression by maximum likelihood to the series of `y`, in which NaN is a gap.

    Args:
        y: A pandas, polars or Arrow table with time down its rows, or an array of shape (..., N, T).
        family: "t" or "gaussian".
        fixed: A known "nu".
        shrinkage: A prior that is worth this many rows, in which the series are unrelated AR(1) series. With any,
            collinear series and more series than rows can be fitted.
        exog: Covariates that all series of a system share: (T, K), (..., T, K), or a table.

    The other options are those of `jaxar.fit`.

    Raises:
        ValueError: If an option is wrong, or if `y` is one system that cannot be fitted. In a batch such a system
            gets a status and NaN parameters.
    """
    return VarFit(announce(fitted(*_prepared(**locals()))))


@dataclass(frozen=True)
class VarChoice:
    """The outcome of `jaxar.select_var`."""

    order: Any
    """The order that each system chose, with the batch shape."""
    fit: VarFit
    """The fit at the highest order that any system chose, with zeros for the lags that one does without."""
    criterion: str
    table: Any
    """A row for each system and order."""

    def __str__(self) -> str:
        return f"Chosen by {self.criterion}\n{self.table}\n\n{self.fit}"


def select_var(
    y: Any, max_order: int = 4, *, min_order: int = 0, criterion: Literal["aic", "bic"] = "bic", **options: Any
) -> VarChoice:
    """Choose the order of a vector autoregression. The other options are those of `jaxar.fit_var`.

    Every order is scored on the rows after the longest lag. With `lags`, it tries the first 0, 1, 2, … of them.
    """
    if criterion not in ("aic", "bic"):
        raise ValueError(f"criterion must be 'aic' or 'bic', not {criterion!r}")
    options = (fit_var.__kwdefaults__ or {}) | options
    data, spec, settings = _prepared(y, order=max_order if options["lags"] is None else 1, **options)
    orders, ones = np.arange(count("min_order", min_order, 0, spec.order), spec.order + 1), np.ones(len(spec.free_lags))
    # All orders share the compiled code of the highest.
    tried = [VectorAssessment(fitted(data, replace(spec, free_lags=order * ones), settings)) for order in orders]
    values = [np.where(fit.record.status <= Status.NOT_CONVERGED, fit.criterion(criterion), np.inf) for fit in tried]
    best = orders[np.argmin(values, 0)]
    record = announce(fitted(data, replace(spec, lags=spec.lags[: best.max()], free_lags=best * ones), settings))
    tables = [
        pd.DataFrame({"system": range(len(best)), "order": order, "parameters": fit.sizes().astype(int)})
        .assign(log_likelihood=fit.likelihoods[:, 0], error=fit.likelihoods[:, 1])
        .assign(criterion=fit.criterion(criterion), chosen=best == order)
        for order, fit in zip(orders, tried, strict=True)
    ]
    table = pd.concat(tables).sort_values("system", kind="stable", ignore_index=True)
    table = table if record.shape else table.drop(columns="system")
    return VarChoice(tried[0].shaped(best), VarFit(record), criterion.upper(), data.container.table(table))
