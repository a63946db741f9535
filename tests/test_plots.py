import io
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxar
from jaxar._plots.fit import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::jaxar.FitWarning")

EM = {"family": "gaussian", "method": "em"}
NAME = r"_cost in $ \frac per $"
DAYS = pd.date_range("2024-01-01", periods=200)
Y = 10 + np.convolve(np.random.default_rng(0).normal(size=239), 0.7 ** np.arange(40), "valid")
Y[[20, 21, 90]], Y[150] = np.nan, 25


@pytest.fixture(scope="module")
def fit():
    return jaxar.fit(pd.Series(Y, DAYS, name=NAME), **EM)


def drawn(ax, label):
    return next(own for own in (*ax.lines, *ax.collections, *ax.patches) if own.get_label().startswith(label))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("volatility", "signal")])
def test_every_kind_renders_and_changes_no_global_state(fit, kind):
    settings, had_pyplot = mpl.rcParams.copy(), "matplotlib.pyplot" in sys.modules
    figure = fit.plot(kind)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.axes[0].get_title("left") == NAME
    assert dict.items(mpl.rcParams) == dict.items(settings)
    assert ("matplotlib.pyplot" in sys.modules) == had_pyplot


def test_the_series_shows_the_fits_own_numbers(fit):
    (ax,) = fit.plot(level=0.8, outliers=1e-6).axes
    near = [19, 20, 21, 22, 89, 90, 91]
    line = drawn(ax, "filled, 80%").get_ydata()
    assert np.flatnonzero(~np.isnan(line)).tolist() == near
    assert_allclose(line[near], fit.impute().iloc[near])
    band = ax.collections[0].get_paths()[1].vertices[:, 1]
    assert np.isin([limit.iloc[90] for limit in fit.interval(0.8)], band).all()
    assert drawn(ax, "spike").get_offsets()[:, 1].tolist() == [25]


def test_the_fan_follows_the_last_value(fit):
    forecast = fit.forecast(5)
    (ax,) = forecast.plot(history=30).axes
    times, values = drawn(ax, "forecast").get_data()
    assert_array_equal(times, pd.date_range(DAYS[-1], periods=6))
    assert_allclose(values, [Y[-1], *forecast.point])
    assert_allclose(ax.collections[-1].get_paths()[0].vertices[:, 1].max(), forecast.interval()[1].max())
    assert_array_equal(drawn(ax, "observed").get_ydata(), Y[-30:])


def test_the_checks_draw_the_model(fit):
    phi, scale = fit.model.phi[0], np.sqrt(fit.model.innovations.sigma2)
    acf, pacf = fit.plot("acf").axes
    assert_allclose(drawn(acf, "model").get_ydata(), phi ** np.arange(1, 21))
    assert_allclose(drawn(pacf, "model").get_ydata(), [phi] + [0] * 19)

    (ax,) = fit.plot("density").axes
    grid, density = drawn(ax, "model").get_data()
    assert_allclose(density, norm.pdf(grid, scale=scale))
    heights, bins, _ = drawn(ax, "innovations").get_data()
    assert (heights * np.diff(bins)).sum() == pytest.approx(1 - 2 / 194)

    (ax,) = fit.plot("spectrum").axes
    for label in ("sample", "model"):
        frequencies, power = drawn(ax, label).get_data()
        assert np.trapezoid(power, frequencies) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    "index",
    [
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period(),
        pd.Index(DAYS.date),
        DAYS - DAYS[0],
        pd.Index([f"$\\x{row}$" for row in range(200)], name=NAME),
        pd.MultiIndex.from_product([range(1971, 2021), range(1, 5)], names=["year", "quarter"]),
        None,
    ],
    ids=lambda index: type(index).__name__,
)
def test_any_labels_make_an_axis(index):
    figure = jaxar.fit(Y if index is None else pd.Series(Y, index), **EM).plot("forecast", horizon=5)
    figure.savefig(io.BytesIO(), dpi=30)
    past, future = (drawn(figure.axes[0], label).get_xdata() for label in ("observed", "forecast"))
    assert len(np.unique(np.diff(np.r_[past, future[1:]]))) == 1


def test_a_batch_gets_panels_and_skips_failures():
    fit = jaxar.fit(pd.DataFrame({2: np.nan * Y, 1: Y, 0: 100 + Y}), **EM)
    figure = fit.plot()
    assert [ax.get_title("left") for ax in figure.axes] == ["series 1", "series 0"]
    assert figure.get_suptitle() == "2 of 3 series"
    assert_array_equal(drawn(fit.plot(series=0).axes[0], "observed").get_ydata(), 100 + Y)
    with pytest.raises(ValueError, match="series 2 could not be fitted"):
        fit.plot(series=2)


def test_the_users_axes_are_drawn_on(fit):
    figure = Figure()
    first, *pair, last = figure.subplots(4)
    assert fit.plot("qq", ax=first) is fit.plot("acf", ax=pair) is fit.plot("trace", ax=last) is figure
    assert len(drawn(first, "residuals").get_xdata()) == 196
    assert pair[1].get_ylabel() == "partial autocorrelation"
    assert [ax.get_ylabel() for ax in last.child_axes] == ["intercept", "phi", "sigma2"]


def test_a_wrong_kind_or_option_is_named(fit):
    with pytest.raises(ValueError, match="'qq'"):
        fit.plot("pie")
    with pytest.raises(TypeError, match="no option 'level'"):
        fit.plot("qq", level=0.9)
