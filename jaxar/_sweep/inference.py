"""The measures that take a whole result: standard errors, intervals, fills and forecasts, as `jaxar.fit` gives them."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist

import numpy as np

from jaxar._data.containers import Container
from jaxar._data.data import Data
from jaxar._data.terms import Terms
from jaxar._models.checks import tails
from jaxar._results.assessment import limits
from jaxar._results.scalar.posterior import ScalarPosterior
from jaxar._results.scalar.record import Cohort, FitRecord
from jaxar._runtime.estimates import Estimates
from jaxar._sweep.estimator import Estimator
from jaxar._sweep.series import Simulated

Columns = dict[str, np.ndarray]

OF_PARAMETERS = {"standard_errors": ("se",), "intervals": ("coverage", "width")}
OF_VALUES = {"fills": "fill", "forecasts": "forecast"}
_SCORES, _DRAWS = ("error", "coverage", "width", "crps"), 16


def names_of(measures: Iterable[str], parameters: Iterable[str]) -> list[str]:
    """The columns that these measures give."""
    stems = [stem for measure in measures for stem in OF_PARAMETERS.get(measure, ())]
    scores = [f"{OF_VALUES[measure]}_{score}" for measure in measures if measure in OF_VALUES for score in _SCORES]
    return [*(f"{stem}_{name}" for stem in stems for name in parameters), *scores]


def cohort_of(estimator: Estimator, series: Simulated, size: int, seed: int, first: int) -> Cohort:
    """Series on the host as a cohort without estimates, with the random numbers of replications from `first` on."""
    values, terms = np.asarray(series.values[:, :size], float), None
    if series.exog is not None:
        names = tuple(f"x{column}" for column in range(series.exog.shape[2]))
        terms = Terms(
            names, list(np.asarray(series.exog[:, :size], float)), 0, (), np.ones((len(values), len(names)), bool)
        )
    data = Data(list(values), Container("array", (len(values),)), terms=terms)
    if series.limits is not None:
        data = data.with_bounds(dict(enumerate(values[..., None] + np.asarray(series.limits[:, :size]))))
    options = replace(estimator.options, seed=seed, progress=False)
    return replace(Cohort.of(data, np.arange(len(values)), estimator.spec, estimator.solver, options), offset=first)


def posterior_of(cohort: Cohort, columns: Columns, parameters: np.ndarray) -> ScalarPosterior:
    """The posterior under estimates that have the `status` and the `order` in these columns."""
    estimates = Estimates(columns["status"].astype(np.int32), np.zeros(len(cohort), np.int32), parameters)
    spec = replace(cohort.spec, free_lags=columns["order"].astype(float))
    return ScalarPosterior(FitRecord(cohort.data, [replace(cohort, spec=spec, estimates=estimates)]))


def of_limits(names: Iterable[str], lower: np.ndarray, upper: np.ndarray, truth: dict[str, float]) -> Columns:
    found = {}
    for name, low, high in zip(names, lower.T, upper.T, strict=True):
        true = truth.get(name, np.nan)
        found[f"coverage_{name}"] = np.where(np.isnan(low) | np.isnan(true), np.nan, (low <= true) & (true <= high))
        found[f"width_{name}"] = np.where(np.isinf(high), np.nan, high - low)
    return found


def wald(columns: Columns, level: float, truth: dict[str, float]) -> Columns:
    """The coverage and the width of normal intervals, for each column that has its standard error beside it."""
    names = [name for name in columns if f"se_{name}" in columns]
    values, errors = (np.transpose([columns[stem + name] for name in names]) for stem in ("", "se_"))
    reach = NormalDist().inv_cdf(tails(level)[1]) * errors
    return of_limits(names, values - reach, values + reach, truth)


def of_parameters(posterior: ScalarPosterior, level: float | None, truth: dict[str, float]) -> Columns:
    """The standard errors, and with a level the intervals' coverage and width."""
    assessment, names = posterior.assessment, posterior.record.widest.names
    found = {f"se_{name}": errors for name, errors in zip(names, assessment.errors.T, strict=True)}
    return found | (
        of_limits(names, *limits(names, posterior.record.parameters, assessment.reaches(level)), truth) if level else {}
    )


def _scores(stem: str, truth: np.ndarray, summary: list[np.ndarray], draws: list[np.ndarray]) -> Columns:
    """Each series' mean scores over the values that `truth` has. The CRPS of draws is unbiased for their law's."""
    (centre, lower, upper), ranked = np.stack(summary, 1), np.sort(np.stack(draws, 1), 0)
    apart = np.tensordot(2 * np.arange(_DRAWS) + 1 - _DRAWS, ranked, 1) / (_DRAWS * (_DRAWS - 1))
    each = (
        np.abs(centre - truth),
        (lower <= truth) & (truth <= upper),
        upper - lower,
        np.abs(ranked - truth).mean(0) - apart,
    )
    counted = ~np.isnan(truth + centre)
    with np.errstate(invalid="ignore"):
        return {
            f"{stem}_{name}": np.sum(part, 1, where=counted) / counted.sum(1)
            for name, part in zip(_SCORES, each, strict=True)
        }


def of_fills(posterior: ScalarPosterior, level: float, complete: np.ndarray) -> Columns:
    hidden = np.isnan([posterior.data.exact(series) for series in range(len(complete))])
    summary, draws = posterior.summary(tails(level), True, None), posterior.draws(_DRAWS, True, None, False, None)
    return _scores("fill", np.where(hidden, complete, np.nan), summary, draws)


def of_forecasts(posterior: ScalarPosterior, level: float, future: np.ndarray, exog: np.ndarray | None) -> Columns:
    with warnings.catch_warnings(action="ignore"):
        ahead = posterior.ahead(future.shape[1], False, exog)
    summary = list(map(np.vstack, zip(ahead.point, ahead.quantiles(tails(level)), strict=True)))
    return _scores("forecast", future, summary, ahead.paths(_DRAWS, None))
