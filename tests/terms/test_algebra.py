"""Skipped lags and covariates in the pure functions, against dense linear algebra and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxar
from jaxar._engines.common.layout import Layout, WideLayout
from jaxar._engines.common.observations import Observations
from jaxar._engines.wide import gaussian
from jaxar._engines.wide.censored import period_of
from jaxar._engines.wide.iterative import least_squares
from jaxar._engines.wide.windows import find_windows
from jaxar._models.ar import cast, every_lag
from jaxar._results.explosion import largest_roots

KEYS = jax.random.split(jax.random.key(0), 2048)
LAGS, PHI = (1, 3, 12, 13), [0.7, 0.1, 0.6, -0.5]
MIXTURE = jaxar.StudentTMixture([0.3, 0.7], [-2.0, 1.0], [0.2, 0.5], [3.0, 8.0])


def dense(model):
    return jaxar.AR(model.intercept, every_lag(model), model.innovations)


@jax.jit
def law(model, y, precision):
    windows = find_windows(Observations(y), model.lags, WideLayout(Layout(1, 80), 5, 16))
    recursion = windows.recursion(model)
    fill = least_squares(recursion, windows, precision, recursion.base[None])[0]
    height = gaussian.log_likelihood(recursion, windows, 0 * precision, precision, windows.recursive)
    return windows.filled + fill, gaussian.variances(recursion, windows, precision).ravel(), height


@pytest.mark.parametrize(("lags", "phi"), [(LAGS, PHI), ((12,), [1.0]), ((1, 2), [1.4, -0.4])])
@given(seed=st.integers(0, 2**32 - 1), share=st.floats(0.02, 0.8))
def test_any_pattern_matches_dense_conditioning(lags, phi, seed, share):
    rng, model = np.random.default_rng(seed), jaxar.AR(0.3, phi, jaxar.Gaussian(1.0), lags=lags)
    y, precision = oracles.delete(rng, rng.normal(size=80), share, lags[-1]), rng.gamma(2, size=80)
    prior = oracles.dense_law(0.3, every_lag(model), 1 / precision, y[: lags[-1]])
    mean, covariance, density = oracles.condition(*prior, y, lags[-1])
    filled, variances, height = law(model, y, precision)
    np.testing.assert_allclose(filled[np.isnan(y)], mean, atol=1e-7)
    np.testing.assert_allclose(variances[: len(mean)], np.diag(covariance), rtol=1e-6)
    assert height == pytest.approx(density)


@given(st.sets(st.integers(1, 400), max_size=8))
def test_values_of_one_colour_share_no_window(lags):
    window = np.array([0, *sorted(lags)])
    assert np.count_nonzero((window[:, None] - window) % period_of(tuple(sorted(lags))) == 0) == len(window)


@pytest.mark.parametrize("family", [jaxar.Gaussian(0.5), jaxar.StudentT(0.5, 3.0), MIXTURE], ids=lambda own: own.name)
def test_the_likelihood_is_that_of_zeros_at_the_skipped_lags(family):
    model, x = jaxar.AR(0.2, PHI, family, lags=LAGS, beta=[2.0]), np.cos(np.arange(120.0) ** 2)
    y = oracles.delete(np.random.default_rng(0), np.array(jaxar.simulate(KEYS[0], model, 120, exog=x)), 0.15, 1)
    y[5], x[np.isnan(y)] = np.nan, np.nan
    found, error = jaxar.log_likelihood(model, y, exog=x, return_error=True)
    known, other = jaxar.log_likelihood(dense(model), y - 2 * x, tolerance=0.1, return_error=True)
    assert error < 0.25
    assert abs(found - known) < 4.5 * np.hypot(error, other) + 1e-8


@pytest.mark.parametrize("jump", [0, 30])
def test_the_bridges_match_quadrature(jump):
    model = jaxar.AR(0.3, [0.8, 0.15], jaxar.StudentT(0.5, 2.0), lags=[1, 9])
    y = np.array(jaxar.simulate(KEYS[1], model, 120))
    y += oracles.signal.lfilter([1], [1, *-every_lag(model)], jump * (np.arange(120) == 45))
    y[[20, 45, 70, 95]] = np.nan
    values, errors = jax.vmap(lambda key: jaxar.log_likelihood(model, y, key=key, return_error=True))(KEYS[:16])
    oracles.assert_mean(values, oracles.lone_gap_likelihood(dense(model), y), sigmas=5.3, resolves=0.2)
    assert 0.5 < errors.mean() / values.std(ddof=1) < 2


@pytest.mark.parametrize("family", [jaxar.StudentT(0.5, 2.0), MIXTURE], ids=lambda own: own.name)
def test_the_kernel_keeps_the_joint_distribution(family):
    """Start at the values that were deleted: the innovations must keep their law, though the values move."""
    model, x = (
        cast(jaxar.AR(0.2, [0.9, 0.4, -0.36], family, lags=[1, 10, 11], beta=[1.5]), float),
        np.sin(np.arange(36.0)),
    )
    gaps = np.isin(np.arange(36), [12, 13, 14, 22, 23, 30])
    layout = jaxar.layout_of(np.where(gaps, np.nan, 0), lags=model.lags)

    def one(key):
        for_series, for_start, for_steps = jax.random.split(key, 3)
        full = jaxar.simulate(for_series, model, 36, exog=x, initial=jnp.zeros(11))
        state = jaxar.gibbs.init(for_start, model, jnp.where(gaps, jnp.nan, full), series=full, exog=x, layout=layout)
        state, info = jax.lax.scan(
            lambda own, key: jaxar.gibbs.step(key, own, model), state, jax.random.split(for_steps, 6)
        )
        return full, state.series, info.swapped.mean()

    full, moved, swapped = jax.jit(jax.vmap(one))(KEYS)
    assert (full != moved)[:, gaps].all()
    assert swapped.mean() > 0.1
    scores = stats.norm.ppf(family.cdf(oracles.innovations(0.2, every_lag(model), np.asarray(moved) - 1.5 * x)))
    oracles.assert_mean(scores, 0)
    oracles.assert_mean(scores**2, 1)
    oracles.assert_mean(scores[:, 1:] * scores[:, :-1], 0)


def test_the_gradient_is_the_score():
    model, x = (
        jaxar.AR(0.3, [0.6, 0.3], jaxar.StudentT(0.5, 3.0), lags=[1, 9], beta=[1.0]),
        np.cos(np.arange(90.0) ** 2),
    )
    y = np.array(jaxar.simulate(KEYS[2], model, 90, exog=x))
    y[[20, 45, 70]] = np.nan

    def exact(vector):
        own = jaxar.AR(vector[0], vector[1:3], jaxar.StudentT(*vector[3:5]), lags=[1, 9])
        return oracles.lone_gap_likelihood(dense(own), y - vector[5] * x)

    slopes = jax.jit(jax.vmap(lambda key: jax.grad(jaxar.log_likelihood)(model, y, key=key, exog=x, tolerance=1)))(
        KEYS[:64]
    )
    found = np.column_stack(jax.tree.leaves(slopes))
    score, _ = oracles.derivatives(exact, np.array([0.3, 0.6, 0.3, 0.5, 3, 1]), np.full(6, 1e-4))
    oracles.assert_mean(found, score, sigmas=5.3, resolves=0.2)


@pytest.mark.parametrize(
    ("run", "options"),
    [(jaxar.em.run, {"lags": [1, 6]}), (jaxar.exact.run, {}), (jaxar.saem.run, {"lags": [1, 6], "fixed": {"nu": 4.0}})],
    ids=["em", "exact", "saem"],
)
def test_estimates_are_differentiable_in_the_values_and_the_covariates(run, options):
    """Adding a·x to y adds a to beta, and scaling x divides it, whatever the family."""
    x, (_, y) = np.random.default_rng(1).normal(size=100), oracles.simulate(0, 100, sigma=1, nu=4, keep=6)
    y, keys = y + 2 * x, (KEYS[0],) * (run is jaxar.saem.run)

    def beta(y, x):
        return run(*keys, y, exog=x, trend=1, **options).model.beta[0]

    value, (in_y, in_x) = jax.jit(jax.value_and_grad(beta, (0, 1)))(y, x)
    assert value == pytest.approx(2, abs=0.5)
    np.testing.assert_allclose([in_y @ x, in_x @ x, in_y @ np.arange(100) / 100], [1, -value, 0], atol=0.02)
    assert not np.asarray(in_y)[np.isnan(y)].any()


def test_run_composes_with_jit_and_vmap_in_float32_and_lowers_for_accelerators():
    model, options = (
        jaxar.AR(1.0, [0.5, 0.3], jaxar.StudentT(1.0, 4.0), lags=[1, 12], beta=[2.0, 1.0, -1.0]),
        {"seasons": {12: 1}},
    )
    x = np.random.default_rng(0).normal(size=(4, 200)).astype("f")
    y = jax.vmap(lambda key, x: jaxar.delete_at_random(key, jaxar.simulate(key, model, 200, exog=x, **options), 0.1))(
        KEYS[:4], x
    )
    x[2], x[3, np.flatnonzero(~np.isnan(y[3]))[50]] = 1, np.nan
    batched = jax.jit(jax.vmap(lambda key, y, x: jaxar.saem.run(key, y, lags=[1, 12], exog=x, **options)))
    result = batched(KEYS[:4], y.astype("f"), x)
    assert result.model.beta.dtype == np.float32
    assert result.converged[:2].all()
    assert result.status[2:].tolist() == [jaxar.Status.COLLINEAR, jaxar.Status.COVARIATE_MISSING]
    fit = jaxar.fit(y[0], lags=[1, 12], exog=x[0], **options)
    assert (np.abs(result.model.beta[0] - fit.model.beta) < 0.3 * fit.standard_errors().beta).all()
    assert (
        "callback"
        not in jax.export.export(batched, platforms=["cuda", "tpu"])(KEYS[:4], y.astype("f"), x).mlir_module()
    )


def test_a_model_answers_as_its_dense_form_does():
    model = jaxar.AR(0.2, PHI, jaxar.Gaussian(0.5), lags=LAGS)
    assert (model.lags, model.order, dense(model).lags, dense(model).beta) == (LAGS, 4, tuple(range(1, 14)), None)
    polynomial = np.zeros(14)
    polynomial[[0, *LAGS]] = 1, *-np.array(PHI)
    np.testing.assert_allclose(np.sort(np.abs(model.roots())), np.sort(np.abs(np.roots(polynomial))))
    np.testing.assert_allclose(model.spectrum([0.1]), 0.5 / np.abs(np.polyval(polynomial, np.exp(0.2j * np.pi))) ** 2)
    np.testing.assert_allclose(model.autocorrelation(30), dense(model).autocorrelation(30))
    assert "lags=(1, 3, 12, 13)" in repr(model)
    with pytest.raises(ValueError, match="increase"):
        jaxar.AR(0.0, [0.1, 0.2], jaxar.Gaussian(1.0), lags=[12, 1])
    with pytest.raises(ValueError, match="0 values of beta"):
        jaxar.simulate(KEYS[0], model, 10, trend=1)


def test_the_largest_root_of_a_long_lag():
    phi = np.zeros((3, 300))
    phi[:, [0, 298, 299]] = [[0.9, 0.9, -0.81], [0.9, 1.5, -1.35], [1.1, 0.5, -0.55]]
    np.testing.assert_allclose(largest_roots(phi), [1, 1.5 ** (1 / 299), 1.1], rtol=1e-5)
