"""Causal fills, appended rows that revise nothing, and rounding, on every kind of result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jaxar
from tests.results.test_every_result import MAKERS, NEW, Y, same

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
every_kind = pytest.mark.parametrize("kind", MAKERS)


@cache
def learned(kind):
    return MAKERS[kind](Y)


@every_kind
@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.sampled_from([0.1, 5, 1e4]), st.sampled_from(["mean", "median"]), st.integers(0, 99))
def test_a_causal_fill_does_not_change_when_later_values_do(kind, row, size, statistic, seed):
    rng = np.random.default_rng(seed)
    one = Y[-80:].mask(rng.random((80, 3)) < 0.25)
    other = one.copy()
    other.iloc[row:] = (Y[-80:] + size * rng.random((80, 3))).mask(rng.random((80, 3)) < 0.3).iloc[row:]
    before, after = (learned(kind).apply(y).impute(causal=True, edges=True, statistic=statistic) for y in (one, other))
    assert before.notna().all().all()
    same(before.mask(one.isna()), one)
    same(after[:row], before[:row])


def test_a_causal_fill_is_the_kalman_filter_of_statsmodels():
    y = Y["a"].to_numpy()
    fit = jaxar.fit(y, 3, family="gaussian")
    model = fit.model
    peer = SARIMAX(y, order=(3, 0, 0), trend="c").filter(np.r_[model.intercept, model.phi, model.innovations.sigma2])
    same(fit.impute(causal=True), np.where(np.isnan(y), peer.fittedvalues, y), rtol=1e-7)


def test_a_causal_vector_fill_is_the_last_row_of_an_ordinary_one():
    fit = jaxar.fit_var(Y[1:], 2, family="gaussian", trend=1)
    causal = fit.impute(causal=True)
    for row in np.flatnonzero(Y.isna().any(axis=1))[-4:]:
        known = Y.copy()
        known.iloc[row + 1 :] = np.nan
        same(fit.apply(known[1:]).impute(edges=True).loc[Y.index[row]], causal.loc[Y.index[row]], rtol=1e-7)


def test_a_causal_fill_of_a_censored_value_is_the_mean_within_its_bounds():
    y = Y["a"].interpolate().to_numpy()
    fit, lower, upper = jaxar.fit(y, family="gaussian"), y.copy(), y.copy()
    lower[50], upper[50] = -np.inf, y[49] - 1
    centre, scale = fit.model.intercept + fit.model.phi[0] * y[49], fit.model.innovations.sigma2**0.5
    expected = stats.truncnorm.mean(-np.inf, (upper[50] - centre) / scale, centre, scale)
    same(fit.apply(jaxar.Censored(lower, upper)).impute(causal=True)[50], expected)


@pytest.mark.parametrize("options", [{"transform": "log-return"}, {"random_walk": True}, {"family": "t-mixture"}])
def test_after_an_observed_value_a_causal_fill_is_the_prediction(options):
    fit, new = jaxar.fit(Y["a"], **options), NEW["a"].mask(np.arange(12) == 5)
    same(fit.append(new).impute(causal=True)[new.index[5]], fit.predict(new).iloc[5], rtol=1e-6)


def test_the_causal_median_of_a_mixture_is_refused():
    with pytest.raises(ValueError, match="skewed"):
        jaxar.fit(Y["a"], family="t-mixture").impute(causal=True, statistic="median")


@every_kind
@pytest.mark.parametrize("refit", [False, True])
def test_closed_gaps_keep_their_fills(kind, refit, tmp_path):
    old = learned(kind).append(NEW[:3].mask(np.eye(3, dtype=bool)))
    first = old.append(NEW[3:8].mask(np.eye(5, 3, dtype=bool)) + 1, revise=False, refit=refit)
    first.save(tmp_path / "fit")
    second = jaxar.load(tmp_path / "fit").append(NEW[8:], revise=False)
    for statistic in ("mean", "median"):
        then, now, later = (one.impute(statistic=statistic) for one in (old, first, second))
        pd.testing.assert_frame_equal(now[: len(then) - 1], then[:-1], check_exact=True, check_freq=False)
        pd.testing.assert_frame_equal(later[: len(now)], now, check_exact=True, check_freq=False)
        pd.testing.assert_series_equal(second["b"].impute(statistic=statistic), later["b"], check_exact=True)
    # The last gap was still open, and now leans on the value after it.
    assert now["c"].iloc[len(then) - 1] != old.impute(edges=True, statistic="median")["c"].iloc[-1]


@every_kind
def test_fills_are_rounded(kind):
    y = Y.round({"a": 0, "b": 2})
    result = learned(kind).apply(y)
    exact = result.impute()
    same(result.impute(decimals=1), y.fillna(exact.round(1)), rtol=0)
    same(result.impute(decimals="auto"), exact.round({"a": 0, "b": 2}), rtol=0)
    for wrong in (-1, 1.5, "two"):
        with pytest.raises((ValueError, TypeError), match="decimals"):
            result.impute(decimals=wrong)


@pytest.mark.parametrize("kind", ["Fit", "Auto"])
def test_one_step_quantiles_when_only_some_ids_have_new_rows(kind):
    old, new = (y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y") for y in (Y, NEW))
    result = MAKERS[kind](old)
    whole, part = (result.predict(rows, quantiles=0.9) for rows in (new, new[new.unique_id == "a"]))
    same(part.y, whole.y[whole.unique_id == "a"])
