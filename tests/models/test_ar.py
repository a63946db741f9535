import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats
from statsmodels.tsa.arima_process import arma_acovf

import jaxar

KEY = jax.random.key(0)
MODEL = jaxar.AR(1.0, [0.5, 0.3], jaxar.StudentT(0.25, 6.0))


def test_a_batch_answers_for_each_model_in_float64_whatever_the_settings():
    with jax.enable_x64(False):
        batch = jaxar.AR([[1.0, 0.0]], [[[0.5, 0.3], [1.2, 0.0]]], jaxar.Gaussian(2.0))
        covariances, stationary, means = batch.autocovariance(3), batch.is_stationary(), batch.mean()
    assert covariances.dtype == np.float64
    np.testing.assert_allclose(covariances[0, 0], arma_acovf([1, -0.5, -0.3], [1], 4, 2.0), rtol=1e-12)
    np.testing.assert_allclose(means, [[5, np.nan]])
    assert stationary.tolist() == [[True, False]]


def test_second_order_theory_uses_the_variance_of_the_innovations():
    variance = arma_acovf([1, -0.5, -0.3], [1], 1, 0.25 * 1.5)[0]
    grid = np.arange(-0.5, 0.5, 1 / 512)
    assert MODEL.spectrum(grid).mean() == pytest.approx(variance)
    assert MODEL.spectrum(grid, normalize=True).mean() == pytest.approx(1)
    assert MODEL.autocorrelation(1)[1] == pytest.approx(0.5 / 0.7)
    np.testing.assert_allclose(np.sort(MODEL.roots()), np.sort(np.roots([1, -0.5, -0.3])))
    rebuilt = jaxar.AR.from_reflection_coefficients(1.0, MODEL.reflection_coefficients(), MODEL.innovations)
    np.testing.assert_allclose(rebuilt.phi, MODEL.phi)
    white, truth = (jaxar.AR(0.0, phi, jaxar.Gaussian(1.0)) for phi in ([], [0.6]))
    assert jaxar.model_error(white, truth, 100) == pytest.approx(100 * (1 / 0.64 - 1))


def test_simulation_follows_the_recursion_from_given_values():
    y = np.concatenate([[40.0, 50.0], jaxar.simulate(KEY, MODEL, 5000, initial=[40.0, 50.0])])
    shocks = oracles.innovations(1.0, [0.5, 0.3], y)
    assert stats.kstest(shocks, "t", (6, 0, 0.5)).pvalue > 1e-4
    assert abs(shocks[0]) < stats.t.isf(1e-4, 6, scale=0.5)


def test_simulation_starts_stationary_even_next_to_a_unit_root():
    model = jaxar.AR(0.1, [0.999], jaxar.Gaussian(1.0))
    first = jax.vmap(lambda key: jaxar.simulate(key, model, 1)[0])(jax.random.split(KEY, 4000))
    oracles.assert_mean(first, 100)
    oracles.assert_mean((first - 100) ** 2, 1 / (1 - 0.999**2))


def test_simulation_follows_the_dtype_and_starts_a_random_walk_at_zero():
    walk = jax.tree.map(jnp.float32, jaxar.AR(2.0, [1.0], jaxar.Gaussian(1e-12)))
    y = jaxar.simulate(KEY, walk, 3)
    assert y.dtype == jnp.float32
    np.testing.assert_allclose(y, [2, 4, 6], atol=1e-4)


def test_deletion_is_exact_in_number_and_even_in_place():
    keys = jax.random.split(KEY, 3000)
    gaps = np.isnan(jax.vmap(lambda key: jaxar.delete_at_random(key, jnp.zeros(20), 0.25, keep_first=2))(keys))
    assert (gaps.sum(1) == 5).all()
    oracles.assert_mean(gaps, [0, 0, *[5 / 18] * 18])
    for row in np.isnan(
        jax.vmap(lambda key: jaxar.delete_blocks(key, jnp.zeros(40), 0.3, 4, keep_first=1))(keys[:200])
    ):
        runs = np.diff(np.flatnonzero(np.diff(np.r_[0, row, 0])))[::2]
        assert (runs.sum(), (runs % 4).max(), row[0]) == (12, 0, False)


def test_outliers_move_one_value_or_one_innovation():
    y, times = jaxar.plant_outliers(KEY, jnp.zeros(50), [5.0, -5.0])
    assert (y[times].tolist(), np.count_nonzero(y)) == ([5, -5], 2)
    shocked, _ = jaxar.plant_outliers(KEY, jnp.zeros(50), [5.0, -5.0], kind="innovation", model=MODEL)
    np.testing.assert_allclose(oracles.innovations(0, MODEL.phi, np.r_[0, 0, shocked]), y, atol=1e-12)
