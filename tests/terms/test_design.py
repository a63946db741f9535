"""Covariates by label, seasons by the clock, the choice of harmonics, and what is refused. Nothing here is fitted."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import signal

import jaxar
from jaxar._data.reading import read
from jaxar._data.regression import with_terms
from jaxar._data.transforms import Transform
from jaxar._models.spec import Spec

RNG = np.random.default_rng(0)
DAYS = pd.date_range("2023-01-01", periods=60)
Y, X = pd.Series(RNG.normal(size=60), DAYS), pd.DataFrame(RNG.normal(size=(60, 2)), DAYS, ["heat", "price"])


def prepared(y, exog=None, trend=None, seasons=None, **model):
    return with_terms(read(y), Transform.of(None), Spec.of(**model), exog, trend, seasons)


@pytest.mark.parametrize(
    "exog",
    [
        X,
        X[::-1],
        pd.concat([X, X.shift(60, "D")]),
        X.set_axis(DAYS.strftime("%Y-%m-%d")),
        X.to_numpy(),
        dict(X.items()),
        X.reset_index(names="date"),
        pl.from_pandas(X.reset_index(names="date")[::-1]),
        pl.from_pandas(X),
    ],
)
def test_covariates_meet_their_rows(exog):
    np.testing.assert_array_equal(prepared(Y, exog).design(0), X)


def test_an_array_follows_the_users_rows_where_they_are_reversed_or_absent():
    kept = np.delete(np.arange(60), [7, 8])[::-1]
    design = prepared(Y.iloc[kept], X.to_numpy()[kept], trend=2).design(0)
    np.testing.assert_array_equal(design[kept], np.c_[X, np.arange(60), np.arange(60) ** 2][kept])


def test_each_series_may_have_its_own():
    each = RNG.normal(size=(2, 3, 60, 2))
    np.testing.assert_array_equal(prepared(RNG.normal(size=(2, 3, 60)), each).design(4), each[1, 1])
    np.testing.assert_array_equal(prepared([Y, Y[:40]], [X, X[["price", "heat"]] + 1]).design(1), X[:40] + 1)


def test_a_day_follows_the_local_clock_across_daylight_saving():
    hours = pd.date_range("2024-03-25", periods=24 * 14, freq="h", tz="Europe/Berlin")
    data = prepared(pd.Series(RNG.normal(size=len(hours)), hours), seasons={"1D": 1, "1W": 7})
    assert data.terms.names[:3] == ("sin(1D, 1)", "cos(1D, 1)", "sin(1W, 1)")
    assert len(data.terms.names) == 2 + 2 * 6
    np.testing.assert_allclose(data.design(0)[:, 0], np.sin(2 * np.pi * hours.hour / 24), atol=1e-12)


def test_a_year_follows_the_calendar():
    days = pd.date_range("2019-01-01", "2024-12-31")
    cosine = prepared(pd.Series(RNG.normal(size=len(days)), days), seasons={"1Y": 1}).design(0)[:, 1]
    np.testing.assert_allclose(
        cosine, np.cos(2 * np.pi * (days.day_of_year - 1) / (365 + days.is_leap_year)), atol=1e-12
    )
    for months in (
        pd.date_range("2001-01-31", periods=60, freq="ME"),
        pd.period_range("2001-01", periods=60, freq="M"),
    ):
        design = prepared(Y.set_axis(months), seasons={"1Y": 6}).design(0)
        np.testing.assert_allclose(design, prepared(Y, seasons={12: 6}).design(0), atol=1e-12)
        assert design.shape == (60, 11)


def test_a_week_of_weekdays_has_four_terms():
    assert len(prepared(Y.set_axis(pd.bdate_range("2024-01-01", periods=60)), seasons={"1W": 3}).terms.names) == 4


def test_bic_chooses_each_series_own_harmonics():
    time, rng = np.arange(1500), np.random.default_rng(1)
    y = signal.lfilter([1], [1, -0.8], rng.standard_t(3, (3, 1500))) + 3 * np.sin(2 * np.pi * time / 24.5)
    y[1] += np.cos(2 * np.pi * 5 * time / 24.5)
    y[2] += 2 * np.cos(2 * np.pi * 3 * time / 100)
    y[:, 700] = -999
    terms = prepared(oracle_gaps(y, rng), seasons=[24.5, 100]).terms
    highest = [
        [
            max(w.harmonic for w, on in zip(terms.waves, own, strict=True) if on and w.period == period)
            for period in (24.5, 100)
        ]
        for own in terms.free
    ]
    assert highest == [[1, 1], [5, 1], [1, 3]]


def oracle_gaps(y, rng):
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": X.assign(flat=3.0)}, "'flat' is constant"),
        ({"exog": X.assign(both=X.heat - 2 * X.price + 5)}, "'both' is collinear with 'heat', 'price'"),
        ({"exog": X.assign(day=np.arange(60.0)), "trend": 1}, "'trend' is collinear with 'day'"),
        ({"trend": 1, "random_walk": True}, "'trend' is collinear with .the random walk's drift"),
        ({"exog": X.assign(price=X.price.mask(X.index == "2023-01-09"))}, "'price' has no finite value at 2023-01-09"),
        ({"exog": X[5:]}, "'heat' has no finite value at 2023-01-01"),
        ({"exog": X.assign(kind="a")}, "'kind' does not hold real numbers"),
        ({"exog": X.reset_index(drop=True)}, "none of the labels"),
        ({"exog": X.to_numpy().T}, r"60 values.*\(2, 60\)"),
        ({"exog": pd.concat([X, X[:1]])}, "several rows labelled 2023-01-01"),
        ({"seasons": "fortnight"}, "no duration"),
        ({"seasons": "12h"}, "shorter than two steps"),
        ({"seasons": 1}, "at least 2 steps"),
        ({"seasons": {7: 4}}, "harmonics of season 7"),
        ({"seasons": [7, 7.0]}, "twice"),
        ({"trend": -1}, "trend"),
        ({"lags": [0, 1]}, "lags"),
        ({"lags": [1, 1]}, "differ"),
        ({"lags": [1, 7], "order": 3}, "order or lags"),
        ({"lags": [1, 7], "family": "gaussian", "method": "ratio"}, "takes no exog"),
        ({"trend": 1, "method": "saem-paper"}, "takes no exog"),
        ({"trend": 1, "init": jaxar.AR(0.0, [0.5], jaxar.StudentT(1.0, 4.0))}, "value of beta"),
        ({"transform": "sqrt"}, "no square root"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxar.fit(Y, **options)


def test_a_duration_needs_dates_and_a_constant_is_a_covariate_without_an_intercept():
    with pytest.raises(ValueError, match="labelled with dates"):
        jaxar.fit(Y.to_numpy(), seasons="1D")
    assert not prepared(Y, X.assign(ones=1), intercept=False).faults
