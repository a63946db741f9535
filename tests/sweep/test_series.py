"""The simulated series have the law that the config states, and the shapes chosen for them hold them."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxar
from jaxar._engines.common.layout import Census
from jaxar._runtime.workers import Purpose, Workers, key_data
from jaxar._sweep.config import Config
from jaxar._sweep.measures import measure
from jaxar._sweep.series import Simulated, simulated
from jaxar._sweep.shapes import count_windows

COUNT = 4096
MODEL = {"intercept": 1, "phi": [0.5], "sigma2": 1}


def draw(**grid):
    (cell,) = Config.of({"replications": 1, "models": MODEL, "estimators": {"family": "gaussian"}} | grid).cells
    keys = key_data(0, np.arange(COUNT), Purpose.SIMULATION)
    return jax.device_get(simulated(Workers.of(), cell.scenario, 32, keys))


def assert_mean(values, expected):
    np.testing.assert_array_less(np.abs(values.mean(0) - expected), 4.5 * stats.sem(values))


def test_random_gaps_have_an_exact_count_and_no_favourite_place():
    missing = np.isnan(draw(lengths=20, gaps={"kind": "random", "fraction": 0.3, "keep_first": 2}).values)
    assert missing[:, 20:].all()
    assert not missing[:, :2].any()
    assert (missing[:, :20].sum(1) == 6).all()
    assert_mean(missing[:, 2:20], 6 / 18)


def test_blocks_are_whole_and_reach_both_ends():
    missing = np.isnan(draw(lengths=30, gaps={"kind": "blocks", "fraction": 0.4, "length": 4}).values[:, :30])
    assert (missing.sum(1) == 12).all()
    _, edges = np.nonzero(np.diff(missing, prepend=False, append=False))
    assert ((edges[1::2] - edges[::2]) % 4 == 0).all()
    assert_mean(missing[:, [0, -1]], 3 / 21)


def test_fixed_gaps_delete_from_the_same_series():
    whole = draw(lengths=32).values
    whole = np.where(np.isin(np.arange(32), [3, 4]), np.nan, whole)
    np.testing.assert_array_equal(draw(lengths=32, gaps={"kind": "positions", "positions": [3, 4]}).values, whole)


@pytest.mark.parametrize(("kind", "carried"), [("additive", 0), ("innovation", 0.5)])
def test_outliers(kind, carried):
    series = draw(lengths=20, outliers={"kind": kind, "sizes": [5, -3]})
    change = (series.values - draw(lengths=20).values)[:, :20]
    shocks = change - carried * np.pad(change, ((0, 0), (1, 0)))[:, :-1]
    np.testing.assert_allclose(np.sort(shocks), np.tile([-3, *[0] * 18, 5], (COUNT, 1)), atol=1e-9)
    np.testing.assert_array_equal(series.outliers[:, :20], np.abs(shocks) > 1)


@pytest.mark.parametrize("fraction", [0, 0.8, 0.99999])
def test_sparse_series_have_the_models_covariance_at_their_times(fraction):
    model = jaxar.AR(1.0, [1.5, -0.7], jaxar.Gaussian(2.0))
    given = {"intercept": 1, "phi": [1.5, -0.7], "sigma2": 2}
    values, times, *_ = draw(observations=5, models=given, gaps={"kind": "random", "fraction": fraction})
    assert np.isnan(values[:, 5:]).all()
    values, times = values[:, :5] - model.mean(), times[:, :5]
    if fraction:
        assert_mean(np.diff(times), 1 / (1 - fraction))
    lags = np.minimum(np.abs(times[:, :, None] - times[:, None]), 300)
    white = np.linalg.solve(np.linalg.cholesky(model.autocovariance(300)[lags]), values[..., None])
    assert_mean(white[..., 0], 0)
    assert_mean(white * white.swapaxes(1, 2), np.eye(5))


@pytest.mark.parametrize("order", [0, 1, 3])
def test_windows_are_counted_on_the_device_as_on_the_host(order):
    values = draw(lengths=30, gaps={"kind": "random", "fraction": 0.3}).values
    np.testing.assert_array_equal(count_windows(values, order), Census.of(np.isnan(values), order))


def measured(name, model, truth, series):
    return jax.jit(lambda *given: measure((name,), None, None, *given))(model, truth, series)[0]


def test_density_error_is_the_total_variation_distance():
    truth = jaxar.AR(1.0, [0.5], jaxar.StudentTMixture([0.3, 0.7], [2.0, -1.0], [4.0, 1.0], [1.5, 5.0]))
    model = jaxar.AR(0.5, [0.5], jaxar.StudentT(2.0, 4.0))

    def distance(x):
        true = 0.3 * stats.t.pdf(x, 1.5, 3, 2) + 0.7 * stats.t.pdf(x, 5, 0, 1)
        return abs(true - stats.t.pdf(x, 4, 0.5, 2**0.5)) / 2

    expected = integrate.quad(distance, -np.inf, np.inf, epsabs=1e-6, limit=200)[0]
    assert measured("density_error", model, truth, None) == pytest.approx(expected, abs=1e-5)


def test_prediction_error_leaves_out_gaps_and_outliers():
    model = jaxar.AR(1.0, [0.5], jaxar.Gaussian(1.0))
    values, times = np.array([2.0, 3.0, np.nan, 4.0, 50.0, 28.0, 7.0]), np.array([0, 1, 2, 3, 4, 5, 9])
    assert measured("prediction_error", model, model, Simulated(values, times, values == 50)) == (1 + 4) / 2
