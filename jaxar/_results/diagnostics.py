"""Tests of a model on its one-step normal scores, which under the true one are independent across any gap."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.
from jaxtyping import Float

from jaxar._models.checks import count
from jaxar._models.family import Family
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._results.posterior import Posterior, Spent
from jaxar._runtime.workers import Workers

Scores = Float[np.ndarray, " time"]

TESTS = ("autocorrelation", "variance", "law")
_LAGS, _SPARE_LAGS, _MOST_LAGS, _LEAST_SCORES, _LEAST_PAIRS = 10, 5, 20_000, 8, 3
# A summary speaks of a test whose p-value is under this.
_BADLY = 1e-6
# The table says what to try if a p-value is under this.
_SUSPECT = 0.01
_REMEDIES = {"autocorrelation": "try a higher order, or seasons", "law": "try another family, or a transform"}
_FAULTS = {
    "autocorrelation": "are correlated",
    "variance": "come in calm and wild spells, so intervals will be too wide in some and too narrow in others",
    "law": "do not follow the fitted law",
}


class Outcome(NamedTuple):
    statistic: float = np.nan
    df: int = 0

    @property
    def p_value(self) -> float:
        return float(scipy.special.chdtrc(self.df, self.statistic)) if self.df > 0 else np.nan


def _ljung_box(values: Scores, lags: int, fitted: tuple[int, ...] = ()) -> Outcome:
    """Ljung and Box's test, in which each lag counts by its number of observed pairs. A fitted lag costs a degree."""
    seen = ~np.isnan(values)
    centred, size, ahead = (
        np.where(seen, values - values[seen].mean(), 0),
        seen.sum(),
        range(1, min(lags + 1, len(seen))),
    )
    sums, pairs = (np.array([part[lag:] @ part[:-lag] for lag in ahead]) for part in (centred, 1.0 * seen))
    used = pairs >= _LEAST_PAIRS
    statistic = size * (size + 2) * np.sum(np.square(sums[used] / (centred @ centred)) / pairs[used])
    return Outcome(float(statistic), max(int(used.sum()) - sum(lag <= lags for lag in fitted), 0))


def _kept_of_skewness(nu: float) -> float:
    """The share of the variance of the scores' skewness that is left once a t law's location has been estimated."""
    scores, weights = np.polynomial.hermite_e.hermegauss(60)
    values = np.sign(scores) * -scipy.special.stdtrit(nu, scipy.special.ndtr(-np.abs(scores)))
    pulls, weights = values / (nu + np.square(values)), weights / weights.sum()
    return 1 - (weights @ (pulls * (scores**3 - 3 * scores))) ** 2 / 6 / (weights @ np.square(pulls))


def _jarque_bera(scores: Scores, nu: float | None) -> Outcome:
    """Jarque and Bera's test. An estimate of nu takes up the kurtosis, which leaves the skewness alone to test."""
    standard = ((known := scores[~np.isnan(scores)]) - known.mean()) / known.std()
    skew, tails = len(known) * np.mean(standard**3) ** 2 / 6, len(known) * (np.mean(standard**4) - 3) ** 2 / 24
    return Outcome(skew + tails, 2) if nu is None else Outcome(skew / _kept_of_skewness(nu), 1)


def outcomes(scores: Scores, spent: Spent, lags: int | None = None) -> dict[str, Outcome]:
    known = scores[~np.isnan(scores)]
    if len(known) < _LEAST_SCORES or not np.ptp(np.abs(known)) > 0:
        return dict.fromkeys(TESTS, Outcome())
    lags = lags or max(min(_LAGS, len(known) // 5), len(spent.lags) + _SPARE_LAGS)
    found = _ljung_box(scores, lags, spent.lags), _ljung_box(np.square(scores), lags), _jarque_bera(scores, spent.nu)
    return dict(zip(TESTS, found, strict=True))


def _remedy(test: str, spent: Spent) -> str:
    return _REMEDIES.get(test, "try volatility=True" * spent.steady)


def table_of_tests(posterior: Posterior, lags: int | None) -> pd.DataFrame:
    lags, container = None if lags is None else count("lags", lags, 1, _MOST_LAGS), posterior.data.container
    spent, rows = posterior.spent(), []
    for series, scores in enumerate(posterior.residuals(True)):
        own = spent.get(series, Spent())
        for test, outcome in outcomes(scores, own, lags).items():
            rows.append((*outcome, outcome.p_value, _remedy(test, own) * (outcome.p_value < _SUSPECT)))
    table = pd.DataFrame(
        rows, pd.Index(TESTS * len(posterior.data), name="test"), pd.Index(["statistic", "df", "p_value", "advice"])
    )
    return container.stacked([table.iloc[first : first + len(TESTS)] for first in range(0, len(table), len(TESTS))])


def complaints(posterior: Posterior, shown: range) -> Iterator[str]:
    """A line for each test that some of these series fail badly. It takes only complete windows, on the host."""
    data, spent, failed = posterior.data, posterior.spent(), {test: [] for test in TESTS}
    for series in (series for series in shown if series in spent and series not in data.bounds and data.times is None):
        marginal = posterior.marginal(series)
        for test, outcome in outcomes(_normal_scores(marginal.innovations, marginal.family), spent[series]).items():
            failed[test] += [series] * (outcome.p_value < _BADLY)
    for test, series in ((test, series) for test, series in failed.items() if series):
        whose = f" of {data.container.describe(series[0])}" * (len(data) > 1) + " and others" * (len(series) > 1)
        remedy = _remedy(test, spent[series[0]])
        remedy = remedy and f"{remedy[0].upper()}{remedy[1:]}. "
        yield f"The innovations{whose} {_FAULTS[test]}. {remedy}See diagnose()."


def _normal_scores(innovations: Scores, family: Family) -> Scores:
    if isinstance(family, Gaussian):
        return innovations / np.sqrt(family.sigma2)
    if isinstance(family, StudentT):
        below, above = scipy.special.stdtr(family.nu, np.outer([1, -1], innovations / np.sqrt(family.sigma2)))
    else:
        with Workers.of().settings():
            below, above = np.array([family.cdf(innovations), family.scaled(np.array(-1.0)).cdf(-innovations)])  # pyright: ignore[reportArgumentType]
    return np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above).clip(1e-300))
