"""The pure fills, forecasts and densities against dense algebra, quadrature, SciPy and the results' methods."""

import jax
import jax.numpy as jnp
import kinds
import numpy as np
import oracles
import pytest
import systems
from scipy import linalg, stats

import jaxar
from jaxar import posterior
from jaxar._engines.packed import kernel
from jaxar._models import truncated

KEY = jax.random.key(0)
STILL = np.zeros(4)


def dense_moments(model, y, exog):
    """By the covariance matrix of all the values after the longest lag, for a Gaussian series or system."""
    gaps, lags = np.isnan(jax.lax.stop_gradient(y)), model.lags
    rows, (size, length) = jnp.atleast_2d(jnp.where(gaps, 0, y)), np.atleast_2d(gaps).shape
    offset = 0 * rows if exog is None else jnp.atleast_2d(model.beta) @ exog.T
    scatter = model.innovations.scatter if size > 1 else model.innovations.sigma2 * jnp.eye(1)
    phi, first, rest = model.phi.reshape(-1, size, size), size * lags[-1], (rows - offset).T.ravel()
    steps = jnp.eye(rest.size) - sum(jnp.kron(np.eye(length, k=-lag), phi[place]) for place, lag in enumerate(lags))
    response = jnp.linalg.inv(steps[first:, first:])
    mean = response @ (jnp.tile(model.intercept, length - lags[-1]) - steps[first:, :first] @ rest[:first])
    covariance = response @ jnp.kron(np.eye(length - lags[-1]), scatter) @ response.T
    seen = ~gaps.T.ravel()[first:]
    gain = jnp.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    parts = mean + gain @ (rest[first:] - mean)[seen], jnp.diagonal(covariance - gain @ covariance[seen])
    mean, variance = (
        jnp.r_[start[:first], part].reshape(-1, size).T for start, part in zip((rest, 0 * rest), parts, strict=True)
    )
    return (mean + offset).reshape(y.shape), variance.reshape(y.shape)


@pytest.mark.parametrize("kind", kinds.EXACT)
def test_gaussian_moments_and_forecasts_and_their_derivatives_are_those_of_dense_algebra(kind):
    model, y, _, exog = kinds.case(kind, STILL)
    horizon, past = kinds.HORIZON, None if exog is None else exog[: kinds.LENGTH]

    def ours(model, y, exog):
        filled = posterior.moments(KEY, model, y, exog=None if past is None else exog[: kinds.LENGTH])
        ahead = posterior.forecast(KEY, model, y, horizon, exog=exog)
        return tuple(jnp.concatenate(pair, -1) for pair in zip(filled, ahead, strict=True))

    def dense(model, y, exog):
        return dense_moments(model, jnp.concatenate([y, jnp.nan * jnp.ones_like(y[..., :horizon])], -1), exog)

    def symmetric(function):
        def call(model, *data):
            return function(jax.tree.map(lambda a: (a + a.T) / 2 if a.shape == (2, 2) else a, model), *data)

        return call

    arguments = model, y, exog
    found = ours(*arguments), jax.jit(jax.jacrev(symmetric(ours), (0, 1, 2)))(*arguments)
    expected = dense(*arguments), jax.jacfwd(symmetric(dense), (0, 1, 2))(*arguments)
    for part, right in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(part, right, rtol=0, atol=1e-8)
    assert (found[0][0][..., :-horizon] == y)[~np.isnan(y)].all()
    assert (found[0][1][..., :-horizon][~np.isnan(y)] == 0).all()


def test_the_gaps_at_the_start_have_the_stationary_law_with_or_without_a_layout():
    model, y = kinds.case("gaussian", STILL)[:2]
    y = y.at[np.array([0, 1, 3])].set(np.nan)
    covariance, gaps = linalg.toeplitz(model.autocovariance(len(y) - 1)), np.isnan(y)
    mean, rest, _ = oracles.condition(np.full(len(y), model.mean()), covariance, np.asarray(y), 0)
    layout = jaxar.layout_of(y, 2)
    for found in (
        posterior.moments(KEY, model, y),
        jax.jit(lambda y: posterior.moments(KEY, model, y, layout=layout))(y),
    ):
        np.testing.assert_allclose(found.mean[gaps], mean, atol=1e-8)
        np.testing.assert_allclose(found.variance[gaps], np.diag(rest), atol=1e-8)


def lone_gap_moments(vector, y, time):
    nodes, logs = oracles.lone_gap(oracles.t_model(vector[:4]), np.r_[y[: time + 1], vector[4], y[time + 2 :]], time)
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    return np.array([mean := shares @ nodes, shares @ (nodes - mean) ** 2])


@pytest.mark.parametrize("jump", [1.0, 9.0])
def test_a_lone_t_gap_and_its_derivatives_are_those_of_quadrature(jump):
    y, at = np.array([0.3, -0.4, 0.5, np.nan, jump, 0.8 * jump]), np.array([0.1, 0.8, 1.3, 3.0, jump])

    def ours(vector, key):
        found = posterior.moments(key, oracles.t_model(vector[:4]), jnp.asarray(y).at[4].set(vector[4]))
        return (both := jnp.stack(found)[:, 3]), both

    slopes, values = jax.jit(jax.vmap(jax.jacrev(ours, has_aux=True), (None, 0)))(at, jax.random.split(KEY, 48))
    right = [lone_gap_moments(at + move, y, 3) - lone_gap_moments(at - move, y, 3) for move in 1e-4 * np.eye(5)]
    oracles.assert_mean(values, lone_gap_moments(at, y, 3), resolves=0.05 * jump)
    oracles.assert_mean(slopes, np.transpose(right) / 2e-4, resolves=0.15 * jump**2)


def test_censored_moments_and_one_step_chances_are_those_of_quadrature():
    model = jaxar.AR(0.1, [0.7], jaxar.StudentT(1.0, 6.0))
    lower = np.array([0.2, -np.inf, -np.inf, np.nan, 1.0, 2.5, 0.4])
    upper = np.array([0.2, -0.5, 0.0, np.nan, 1.8, np.inf, 0.4])
    total, nodes, chances = oracles.censored_ar1(model, lower, upper)
    means = [chance @ at for chance, at in zip(chances, nodes, strict=True)]
    variances = [chance @ (at - mean) ** 2 for chance, at, mean in zip(chances, nodes, means, strict=True)]
    y, keys = jaxar.Censored(lower, upper), jax.random.split(KEY, 24)
    found = jax.vmap(lambda key: posterior.moments(key, model, y, chains=4))(keys)
    oracles.assert_mean(found.mean, means, resolves=0.1)
    oracles.assert_mean(found.variance, variances, resolves=0.2)
    oracles.assert_mean(np.nansum(jax.vmap(lambda key: posterior.one_step(key, model, y))(keys).log_density, 1), total)
    draws = posterior.sample(KEY, model, y, 300)
    oracles.assert_mean(draws, means, resolves=0.4)
    assert not ((draws < lower) | (draws > upper)).any()


@pytest.mark.parametrize(("low", "high"), [(-np.inf, np.inf), (-1, 2), (0.3, 0.3001), (40, np.inf), (-np.inf, -9)])
def test_truncated_moments_are_scipys(low, high):
    mean, variance = truncated.moments(*jnp.array([0.2, 1.5, low, high]))
    if high - low < 0.01:
        right = (low + high) / 2, (high - low) ** 2 / 12
    else:
        right = stats.truncnorm.stats((low - 0.2) / 1.5, (high - 0.2) / 1.5, 0.2, 1.5)
    np.testing.assert_allclose([mean, variance], right, rtol=1e-6)


@pytest.mark.parametrize("nu", [1.5, 3.0])
@pytest.mark.parametrize("lags", [(1,), (1, 3)])
def test_a_forecast_has_the_variance_of_its_innovations_which_may_be_infinite(nu, lags):
    y, phi = np.sin(np.arange(12.0)), np.array([0.6, 0.0])[: len(lags)]
    found = posterior.forecast(KEY, jaxar.AR(0.0, phi, jaxar.StudentT(2.0, nu), lags=lags), y, 3, chains=2)
    np.testing.assert_allclose(found.mean, y[-1] * 0.6 ** np.arange(1, 4))
    np.testing.assert_allclose(found.variance, np.cumsum(0.36 ** np.arange(3)) * 2 * stats.t.var(nu))


def test_densities_and_one_step_laws_of_complete_data_are_scipys():
    for kind in ("gaussian", "t", "mixture"):
        model, _, y, _ = kinds.case(kind, STILL)
        errors = oracles.innovations(model.intercept, model.phi, y)
        found, right = posterior.one_step(KEY, model, y), oracles.log_density(model.innovations, errors)
        np.testing.assert_allclose(jaxar.log_density(model, y), right.sum())
        np.testing.assert_allclose(found.log_density, np.r_[np.nan, np.nan, right])
        np.testing.assert_allclose(found.mean[2:], y[2:] - errors + model.innovations.mean())
        np.testing.assert_allclose(found.cdf[2:], model.innovations.cdf(errors))
    model, (y, _) = systems.model_of(4.0), systems.simulated(0, 4.0, 30)
    errors = y[:, 2:].T - model.intercept - y[:, 1:-1].T @ systems.PHI[0].T - y[:, :-2].T @ systems.PHI[1].T
    right = stats.multivariate_t(shape=systems.SCATTER, df=4).logpdf(errors).sum()
    np.testing.assert_allclose([jaxar.log_density(model, y), jaxar.log_likelihood(model, y)], right)
    right = stats.t.cdf(errors / np.sqrt(np.diag(systems.SCATTER)), 4).T
    np.testing.assert_allclose(posterior.one_step(KEY, model, y).cdf[:, 2:], right)


@pytest.mark.parametrize("kind", kinds.EXACT)
def test_gaussian_one_step_laws_are_those_of_dense_algebra_after_any_leading_gap(kind):
    model, y, _, exog = kinds.case(kind, STILL)
    exog = None if exog is None else exog[: kinds.LENGTH]
    later = np.concatenate([np.nan * y[..., :3], y], -1)
    found = posterior.one_step(KEY, model, later, exog=None if exog is None else np.r_[exog[:3], exog])
    assert np.isnan(found.mean[..., : 3 + model.lags[-1]]).all()
    for time in (8, 9, 15, 16, 17, 23):
        mean, variance = dense_moments(model, np.where(np.arange(kinds.LENGTH) < time, y, np.nan), exog)
        law, value = stats.norm(mean[..., time], np.sqrt(variance[..., time])), y[..., time]
        np.testing.assert_allclose(
            [part[..., 3 + time] for part in found], [law.mean(), law.logpdf(value), law.cdf(value)]
        )


@pytest.mark.parametrize("kind", ["t", "t lags", "t vector"])
def test_a_traced_series_gives_the_same_in_single_precision(kind):
    model, y = kinds.case(kind, STILL)[:2]
    y = y.at[..., 0].set(np.nan)
    right = posterior.moments(KEY, model, y, chains=8)

    def total(model, y):
        found = posterior.moments(KEY, model, y, chains=8)
        return found.mean.sum() + found.variance.sum(), found

    slopes, found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(model, y.astype("float32"))
    assert {leaf.dtype for leaf in (*found, slopes[1])} == {np.dtype("float32")}
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    # Rounding may turn a verdict of the swap move, and so one draw in some hundreds.
    assert (np.abs(found.mean - right.mean) <= np.sqrt(right.variance / 128) + 1e-6).all()


@pytest.mark.parametrize("phi", [1.0, 1.1])
def test_a_model_that_is_not_stationary_has_finite_derivatives(phi):
    y = np.array([np.nan, 1.0, 2.0, np.nan, 2.5, np.nan])
    slope = jax.grad(lambda phi: posterior.moments(KEY, jaxar.AR(0.0, phi[None], jaxar.Gaussian(1.0)), y).mean[3])(phi)
    np.testing.assert_allclose(slope, 4.5 * (1 - phi**2) / (1 + phi**2) ** 2, atol=1e-9)


def test_the_memory_of_a_gradient_does_not_grow_with_the_sweeps(monkeypatch):
    model, y = kinds.case("t", STILL)[:2]

    def memory(sweeps):
        monkeypatch.setattr(kernel, "BURN_IN", sweeps)
        jax.clear_caches()
        slope = jax.jit(jax.grad(lambda model: posterior.moments(KEY, model, y).mean.sum())).lower(model)
        assert f"dense<{sweeps}>" in slope.as_text()
        return slope.compile().memory_analysis().temp_size_in_bytes

    assert memory(41) == memory(4001)
    jax.clear_caches()


def test_what_cannot_be_answered_is_nan():
    model, y, _, exog = kinds.case("covariates", STILL)
    model, exog = jaxar.AR(0.0, model.phi, jaxar.Gaussian(1.0), beta=model.beta), exog[: kinds.LENGTH]
    at_gap = posterior.moments(KEY, model, y, exog=exog.at[7].set(np.nan)).mean
    assert np.flatnonzero(np.isnan(at_gap)).tolist() == [7]
    small = {"exog": exog, "layout": jaxar.layout_of(np.ones(kinds.LENGTH), 2)}
    for values, options in (
        (y, {"exog": exog.at[6].set(np.nan)}),
        (y.at[2].set(np.inf), {"exog": exog}),
        (y.at[1::4].set(np.nan), small),
    ):
        for function in posterior.moments, posterior.one_step:
            assert np.isnan(function(KEY, model, values, **options).mean).all()
    assert np.isnan(posterior.moments(KEY, model, np.nan * y, exog=exog).mean).all()
