"""Fit one series or a batch."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxar._api.result import Fit
from jaxar._data.calendar import Freq
from jaxar._data.data import Data
from jaxar._data.reading import Keys, read
from jaxar._data.regression import with_terms
from jaxar._data.transforms import Transform, TransformName
from jaxar._engines.common.observations import refuse_traced
from jaxar._models.ar import AR, flatten
from jaxar._models.spec import Spec
from jaxar._models.terms import Seasons
from jaxar._results.options import Options
from jaxar._results.scalar.estimation import fitted
from jaxar._results.scalar.pool import Pool
from jaxar._results.scalar.record import Cohort
from jaxar._results.scalar.report import announce


def fit(
    y: Any,
    order: int = 1,
    *,
    family: str = "t",
    components: int | None = None,
    intercept: bool = True,
    random_walk: bool = False,
    fixed: Mapping[str, Any] | None = None,
    method: str | None = None,
    init: AR | None = None,
    chains: int | None = None,
    iterations: int | None = None,
    tolerance: float | None = None,
    seed: int = 0,
    transform: TransformName | None = None,
    freq: Freq = None,
    times: Any = None,
    dtype: Any = None,
    progress: bool | None = None,
    lags: Iterable[int] | None = None,
    exog: Any = None,
    trend: int | None = None,
    seasons: Seasons = None,
    dim: Hashable = None,
    id: Any = None,
    time: Hashable = None,
    value: Any = None,
    pool: str | Iterable[str] | None = None,
    volatility: bool = False,
    noise: str | None = None,
) -> Fit:
    """Fit an autoregression by maximum likelihood to each series of `y`, in which NaN is a gap.

    Args:
        y: An array of shape (..., T), a list of series, or a pandas, polars or Arrow table with time down its rows.
            Or a `Censored` of two such. Text such as "<0.1" is read as a bound.
        order: The number of lags.
        family: The law of the innovations: "t", "gaussian" or "t-mixture".
        components: The size of a mixture, by default 2.
        intercept: False holds it at 0. In a mixture the locations carry the level either way.
        random_walk: Impose a unit root, so that phi sums to 1.
        fixed: Known values of "intercept", "phi", "sigma2" or "nu", or of such as "noise.sigma2".
        method: "saem" or "saem-paper" for t; "exact", "em", "ecm" or "ratio" for Gaussian. The first is the default.
            Censored values, volatility and noise take "saem" under any family.
        init: A model to start from, or one for each series.
        chains: SAEM's number of Markov chains, by default 8.
        iterations: The limit on iterations.
        tolerance: The Monte Carlo error, in standard errors, at which SAEM stops.
        seed: With a series' position in the batch, it decides all its random numbers.
        transform: Fit the logs, roots, differences or log returns. Fills and forecasts come back on y's scale.
        freq: The spacing of labelled rows, if it is not to be inferred, or "rows" to take them as they come.
        times: For very sparse data, the increasing integer time of each value.
        dtype: The precision of the estimator: float64, or on a TPU float32, by default.
        progress: Whether to show a bar. By default long work shows one on a terminal.
        lags: Any set of lags, in place of `order`.
        exog: Covariates: an array of shape (T, K) or (..., T, K), a table that is aligned by label, or a list of them.
        trend: The degree of a polynomial in the position, which counts from 0.
        seasons: Periods, in steps or as durations such as "1D" and "1Y". BIC chooses their harmonics for each series,
            unless they come as a mapping such as {24: 4}.
        dim: The time dimension of an xarray DataArray or Dataset. Results then keep its labels.
        id: In a long table, the column or columns that name each row's series. Nixtla's unique_id, ds and y need no
            naming, and nor does a MultiIndex of ids and times.
        time: Its column of times.
        value: Its column or columns of values, by default all others that hold numbers. `exog` may name more.
        pool: Those of "intercept", "phi", "beta", "sigma2" and "nu" that all the series share.
        volatility: Let the scale of the innovations change, with a logarithm that follows an AR(1).
        noise: The law of an error of measurement on top of the autoregression: "gaussian" or "t".

    Raises:
        ValueError: If an option is wrong, or if `y` is one series that cannot be fitted. In a batch
            such a series gets a status and NaN parameters, and a `FitWarning` counts them.
    """
    spec = Spec.of(order, family, components, intercept, random_walk, fixed, init, lags, volatility, noise)
    refuse_traced(init, *spec.known.values())
    effort = {"chains": chains, "iterations": iterations, "tolerance": tolerance}
    options = Options.of(seed=seed, transform=transform, dtype=dtype, progress=progress, **effort)
    data = read(y, freq, times, keys=Keys(dim, id, time, value))
    data = with_terms(data, Transform.of(transform), spec, exog, trend, seasons)
    spec = spec.with_terms(len(data.terms.names) if data.terms else 0)
    cohorts = Cohort.split(Transform.of(transform).apply(data), np.arange(len(data)), spec, options, method)
    cohorts = [replace(cohort, pool=Pool.of(pool, spec, cohort.solver)) for cohort in cohorts]
    if init is not None:
        starts = _starts(init, data)
        cohorts = [cohort.starting_from(starts[cohort.members]) for cohort in cohorts]
    return Fit(announce(fitted(data, cohorts, tuple(cohort.solver.note for cohort in cohorts if cohort.solver.note))))


def _starts(init: AR, data: Data) -> np.ndarray:
    parameters = np.asarray(flatten(jax.tree.map(np.asarray, init)), float)
    if parameters.shape[:-1] not in ((), data.container.shape):
        raise ValueError(f"init has batch shape {parameters.shape[:-1]}, and the data has {data.container.shape}")
    return np.broadcast_to(parameters, (*data.container.shape, parameters.shape[-1])).reshape(len(data), -1)
