"""The pure functions of a vector model, against dense algebra, quadrature and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from statsmodels.tsa.statespace.varmax import VARMAX
from systems import PHI, SCATTER, conditioned, dense_likelihood, model_of, simulated

import jaxar
from jaxar._engines.common.observations import Observations
from jaxar._engines.vector.coordinates import moved
from jaxar._engines.vector.system import System, VectorLayout
from jaxar._models.ar import cast, flatten

KEYS = jax.random.split(jax.random.key(0), 2048)


@jax.jit
def law(model, y):
    system = System.of(Observations(y), model.lags, VectorLayout(6, 12))
    ones = jnp.ones(y.shape[1])
    return system.filled(model, system.conditional(model, ones)[0]).T, system.log_likelihood(model, ones)


@pytest.mark.parametrize("lags", [(1, 2), (1, 3)], ids=str)
@given(st.integers(0, 2**32 - 1), st.floats(0.0, 0.9))
def test_any_pattern_matches_dense_conditioning(lags, seed, share):
    model, rng = model_of(None, lags), np.random.default_rng(seed)
    y = rng.normal(size=(3, 25))
    y[:, 3:-1][rng.random((3, 21)) < share] = np.nan
    filled, height = law(model, y)
    np.testing.assert_allclose(filled, conditioned(model, y)[0], atol=1e-8)
    assert height == pytest.approx(dense_likelihood(model, y))


def test_the_score_from_a_kernels_own_factors_is_the_slope_of_the_dense_likelihood():
    model, y = cast(model_of(None), float), np.random.default_rng(0).normal(size=(3, 25))
    y[:, 3:-1][np.random.default_rng(1).random((3, 21)) < 0.5] = np.nan
    score = jax.jit(lambda: jaxar.saem.statistics(jaxar.gibbs.init(KEYS[0], model, y)).score)()
    steps = 1e-5 * np.eye(len(score))
    slopes = [dense_likelihood(moved(model, own), y) - dense_likelihood(moved(model, -own), y) for own in steps]
    np.testing.assert_allclose(score, np.array(slopes) / 2e-5, rtol=1e-6, atol=1e-6)


def test_the_gaussian_likelihood_is_that_of_varmax():
    model, (_, y) = model_of(None), simulated(0, None, 80)
    y[2, 50:] = np.nan
    root = np.linalg.cholesky(SCATTER)
    parameters = np.r_[model.intercept, np.hstack(PHI).ravel(), root[np.tril_indices(3)]]
    theirs = VARMAX(y.T, order=(2, 0)).loglikeobs(parameters)[2:].sum()
    assert tuple(jaxar.var.log_likelihood(model, y)) == pytest.approx((theirs, 0))


def test_the_t_likelihood_matches_quadrature():
    model, (y, _) = model_of(3.0), simulated(1, 3.0, 40)
    cells, nodes = [(0, 10), (2, 20), (1, 30)], np.sinh(np.linspace(-6, 6, 2001))

    def heights(values):
        errors = values[..., 2:] - model.intercept[:, None] - PHI[0] @ values[..., 1:-1] - PHI[1] @ values[..., :-2]
        return stats.multivariate_t(shape=SCATTER, df=3).logpdf(errors.swapaxes(-1, -2)).sum(-1)

    exact = heights(y)
    for series, time in cells:
        trials = np.tile(y, (len(nodes), 1, 1))
        trials[:, series, time] += nodes
        exact += np.log(np.trapezoid(np.exp(heights(trials) - heights(y)), nodes))
    y[tuple(zip(*cells, strict=True))] = np.nan
    values, errors = jax.vmap(lambda key: jaxar.var.log_likelihood(model, y, key=key))(KEYS[:16])
    oracles.assert_mean(values, exact, sigmas=5.3, resolves=0.1)
    assert 0.5 < errors.mean() / values.std(ddof=1) < 2


def test_the_kernel_keeps_the_joint_distribution():
    """Start at the values that were deleted: the innovations must keep their law, though the values move."""
    model, gaps = cast(model_of(3.0), float), np.zeros((3, 14), bool)
    gaps[0, 3:6] = gaps[:, 8] = gaps[1:, 9] = gaps[2, 11:] = True
    layout = jaxar.var.layout_of(np.where(gaps, np.nan, 0), 2)

    def one(key):
        for_series, for_start, for_steps = jax.random.split(key, 3)
        full = jaxar.simulate(for_series, model, 14, initial=jnp.zeros((3, 2)))
        state = jaxar.gibbs.init(for_start, model, jnp.where(gaps, jnp.nan, full), series=full, layout=layout)
        state, _ = jax.lax.scan(
            lambda own, key: jaxar.gibbs.step(key, own, model), state, jax.random.split(for_steps, 5)
        )
        return full, state.series

    full, drawn = map(np.asarray, jax.jit(jax.vmap(one))(KEYS))
    np.testing.assert_array_equal(full != drawn, np.broadcast_to(gaps, full.shape))
    errors = (
        drawn[..., 2:] - np.asarray(model.intercept)[:, None] - PHI[0] @ drawn[..., 1:-1] - PHI[1] @ drawn[..., :-2]
    )
    white = np.linalg.inv(np.linalg.cholesky(SCATTER)) @ errors
    for scores in (stats.norm.ppf(stats.t.cdf(white, 3)), stats.norm.ppf(stats.f.cdf(np.square(white).mean(1), 3, 3))):
        oracles.assert_mean(scores, 0)
        oracles.assert_mean(scores**2, 1)
        oracles.assert_mean(scores[..., 1:] * scores[..., :-1], 0)


def test_the_three_parts_compose_into_the_estimate_of_run():
    (_, y), start = (
        simulated(2, 5.0, 200),
        cast(jaxar.VAR(np.zeros(3), 0 * PHI, jaxar.Multivariate(np.eye(3), 4.0)), float),
    )

    def iteration(carry, drive):
        (chain, average, model), (key, size) = carry, drive
        chain, _ = jaxar.gibbs.step(key, chain, model)
        average = jaxar.saem.approximate(average, jaxar.saem.statistics(chain), size)
        return (chain, average, jaxar.saem.maximize(average)[0]), None

    chain, sizes = jaxar.gibbs.init(KEYS[0], start, y), 2 / np.maximum(np.arange(600) - 30, 2)
    (*_, model), _ = jax.lax.scan(iteration, (chain, jaxar.saem.statistics(chain), start), (KEYS[1:601], sizes))
    fit = jaxar.fit_var(y, 2)
    assert np.abs((flatten(model) - flatten(fit.model)) / flatten(fit.standard_errors())).max() < 4.5 * 0.05 * 2**0.5


def test_run_composes_with_jit_and_vmap_in_float32_and_lowers_for_accelerators():
    y = np.stack([simulated(seed, 5.0, 200)[1] for seed in (2, 3, 4)]).astype("f")
    y[2, 1] = np.nan
    batched = jax.jit(jax.vmap(lambda key, y: jaxar.var.run(key, y, 2)))
    result, fit = batched(KEYS[:3], y), jaxar.fit_var(simulated(2, 5.0, 200)[1], 2)
    assert (result.model.phi.dtype, result.status.tolist()) == (np.float32, [0, 0, jaxar.Status.ALL_MISSING])
    assert (
        np.abs((flatten(result.model)[0] - flatten(fit.model)) / flatten(fit.standard_errors())).max()
        < 4.5 * 0.05 * 2**0.5
    )
    assert "callback" not in jax.export.export(batched, platforms=["cuda", "tpu"])(KEYS[:3], y).mlir_module()


def test_a_model_checks_its_shapes_and_knows_its_roots():
    np.testing.assert_allclose(
        [np.linalg.det(root**2 * np.eye(3) - root * PHI[0] - PHI[1]) for root in model_of(None).roots()], 0, atol=1e-12
    )
    with pytest.raises(ValueError, match="positive definite"):
        jaxar.Multivariate([[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="matrix for each lag"):
        jaxar.VAR([0, 0], [0.5], jaxar.Multivariate(np.eye(2)))
