"""Calendars through a whole fit, and the warning that a forecast explodes."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxar

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")

EM = {"family": "gaussian", "method": "em"}
NOISE = np.random.default_rng(0).normal(size=(3, 70))
SIX_DAYS = pd.offsets.CustomBusinessDay(weekmask="Mon Tue Wed Thu Fri Sat", holidays=["2022-03-16"])
BARS = pd.DatetimeIndex(pd.date_range("2022-03-07 09:00", periods=70, freq="bh", tz="America/New_York"), freq=None)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2022-01-03", periods=70, freq=SIX_DAYS),
        BARS,
        pd.date_range("2022-01-01", periods=70, freq="SMS").strftime("%d %b %Y"),
    ],
    ids=["offset", "trading hours", "text"],
)
def test_a_saved_fit_forecasts_and_predicts_on_its_calendar(tmp_path, index):
    y = pd.Series(NOISE[0], index)
    jaxar.fit(y[:60], **EM).save(tmp_path / "fit.jaxar")
    fit = jaxar.load(tmp_path / "fit.jaxar")
    assert fit.forecast(10).point.index.tolist() == index[60:].tolist()
    sparse, marked = fit.predict(y[61::2]), fit.predict(np.where(np.arange(10) % 2, y[60:], np.nan))
    assert sparse.index.tolist() == index[61:].tolist()
    np.testing.assert_allclose(sparse, marked[1:])


def warnings_of(fit, horizon):
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit.forecast(horizon)
    return [str(warning.message) for warning in caught if warning.category is jaxar.FitWarning]


def test_an_explosive_estimate_is_named_with_its_root():
    time = np.arange(60)
    growing, price = 1.08**time + 0.01 * NOISE[0, :60], 1.002**time + 1e-5 * NOISE[1, :60]
    fit = jaxar.fit(pd.DataFrame({"calm": NOISE[2, :60], "growing": growing, "price": price}), **EM)
    (near,), (far,) = warnings_of(fit, 30), warnings_of(fit, 1000)
    assert f"explosive for series 'growing' (a root of modulus {fit.model.phi[1, 0]:.5g}), so" in near
    assert "'price'" in far
    assert "'calm'" not in far


def test_an_imposed_unit_root_is_not_explosive():
    walk = NOISE[0, :60].cumsum()
    assert warnings_of(jaxar.fit(walk, **EM, random_walk=True), 10_000) == []
    assert warnings_of(jaxar.fit(walk, **EM, transform="diff"), 10_000) == []
