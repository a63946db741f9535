import jax
import numpy as np
import oracles
import pytest
from scipy import optimize

import jaxar
from jaxar._models.ar import flatten, unflatten

KEYS = jax.random.split(jax.random.key(0), 16)
MIXTURE = jaxar.StudentTMixture([0.3, 0.7], [-2.0, 1.0], [0.2, 0.5], [3.0, 8.0])


def lone_gaps(model, seed=0):
    y = np.array(jaxar.simulate(jax.random.key(seed), model, 60))
    y[[8, 20, 31, 45]] = np.nan
    return y


def assert_matches(model, y, exact):
    value, error = jaxar.log_likelihood(model, y, key=KEYS[0], return_error=True)
    assert 0 < error < 0.05
    assert abs(value - exact) < 4.5 * error


@pytest.mark.parametrize(
    "model",
    [
        jaxar.AR(0.3, [0.8], jaxar.StudentT(0.5, 3.0)),
        jaxar.AR(0.3, [0.8], jaxar.StudentT(0.5, 0.5)),
        jaxar.AR(0.3, [0.02, 0.3, 0.6], jaxar.StudentT(0.5, 3.0)),
        jaxar.AR(0.0, [0.6], MIXTURE),
    ],
    ids=["t", "nu below 1", "seasonal", "mixture"],
)
@pytest.mark.parametrize("jump", [None, 20, 21], ids=["plain", "jump in a gap", "jump after a gap"])
def test_it_matches_quadrature(model, jump):
    y = lone_gaps(model)
    if jump is not None:
        y += oracles.signal.lfilter([1], [1, *-model.phi], 1e4 * (np.arange(60) == jump))
    assert_matches(model, y, oracles.lone_gap_likelihood(model, y))


def test_gaps_in_a_cauchy_series_have_a_closed_form():
    """Sums of Cauchy innovations are Cauchy, however long the gap."""
    model = jaxar.AR(0.0, [0.9], jaxar.StudentT(1.0, 1.0))
    y = oracles.delete(np.random.default_rng(0), np.array(jaxar.simulate(KEYS[1], model, 60)), 0.7, 1)
    y[-1] += 1e5
    times = np.flatnonzero(~np.isnan(y))
    decay = 0.9 ** np.diff(times)
    assert_matches(model, y, oracles.stats.cauchy.logpdf(y[times[1:]], decay * y[times[:-1]], (1 - decay) / 0.1).sum())


def test_one_long_group_is_resampled_without_bias():
    """An AR(3) with two zero coefficients has an AR(1)'s likelihood, but its gaps all run together."""
    family = jaxar.StudentT(0.5, 2.0)
    y = np.array(jaxar.simulate(KEYS[2], jaxar.AR(0.3, [0.8], family), 60))
    y[4:-1:2] = np.nan
    assert_matches(
        jaxar.AR(0.3, [0.8, 0, 0], family), y, oracles.lone_gap_likelihood(jaxar.AR(0.3, [0.8], family), y[2:])
    )


def test_the_reported_error_is_the_true_one():
    model = jaxar.AR(0.3, [0.02, 0.3, 0.6], jaxar.StudentT(0.5, 1.0))
    y, keys = lone_gaps(model), jax.random.split(jax.random.key(0), 200)
    values, errors = jax.lax.map(lambda key: jaxar.log_likelihood(model, y, key=key, return_error=True), keys)
    misses = np.asarray(values - oracles.lone_gap_likelihood(model, y))
    oracles.assert_mean(misses, 0)
    oracles.assert_mean(misses**2 - np.square(errors), 0)


def test_it_is_exact_without_gaps():
    model = jaxar.AR(0.0, [0.6], MIXTURE)
    y = np.array(jaxar.simulate(KEYS[0], model, 60))
    value, error = jaxar.log_likelihood(model, y, return_error=True)
    assert (value, error) == pytest.approx((oracles.lone_gap_likelihood(model, y), 0), abs=1e-9)


def test_a_missing_first_value_does_not_blow_up_at_phi_zero():
    y = np.random.default_rng(0).normal(size=60)
    y[1] = np.nan
    at = [jaxar.log_likelihood(jaxar.AR(0.0, [0.0, last], jaxar.Gaussian(1.0)), y) for last in (0, 1e-9)]
    assert at == pytest.approx([oracles.stats.norm.logpdf(y[2:]).sum()] * 2)


@pytest.mark.parametrize(
    "model", [jaxar.AR(0.3, [0.8], jaxar.StudentT(0.5, 3.0)), jaxar.AR(0.0, [0.6], MIXTURE)], ids=["t", "mixture"]
)
def test_the_gradient_is_the_score(model):
    y, at = lone_gaps(model), flatten(model)
    gradients = jax.jit(jax.vmap(lambda key: jax.grad(jaxar.log_likelihood)(model, y, key=key)))(KEYS)
    moves = 1e-5 * np.eye(len(at))
    ends = [[oracles.lone_gap_likelihood(unflatten(at + sign * move, model), y) for move in moves] for sign in (1, -1)]
    # A t statistic with 15 degrees of freedom passes 5.3 once in 10,000.
    oracles.assert_mean(flatten(gradients), np.subtract(*ends) / 2e-5, sigmas=5.3)


def test_the_estimate_is_differentiable_in_the_data():
    y = lone_gaps(jaxar.AR(0.3, [0.6], jaxar.StudentT(0.5, 3.0)))

    def phi(y, key):
        return jaxar.saem.run(key, y, order=1, fixed={"nu": 3.0}, tolerance=0.01, iterations=20_000).model.phi[0]

    influences = jax.jit(jax.vmap(jax.grad(phi), (None, 0)))(y, KEYS)
    assert not np.asarray(influences)[:, np.isnan(y)].any()

    def exact(y):
        likelihood = lambda vector: oracles.lone_gap_likelihood(oracles.t_model([*vector, 3.0]), y)  # noqa: E731
        bounds = [(None, None), (None, None), (0.01, None)]
        at = optimize.minimize(lambda vector: -likelihood(vector), [0.3, 0.6, 0.5], bounds=bounds).x
        for _ in range(2):
            gradient, hessian = oracles.derivatives(likelihood, at, np.full(3, 1e-4))
            at -= np.linalg.solve(hessian, gradient)
        return at[1]

    times = [3, 19, 21]
    slopes = [(exact(y + move) - exact(y - move)) / 2e-3 for move in 1e-3 * np.eye(60)[times]]
    oracles.assert_mean(influences[:, times], slopes, sigmas=5.3)


@pytest.mark.parametrize("run", [jaxar.em.run, jaxar.exact.run], ids=["em", "exact"])
def test_gaussian_estimates_are_differentiable_in_the_data(run):
    y = lone_gaps(jaxar.AR(0.3, [0.6], jaxar.Gaussian(0.5)))
    both = jax.jit(jax.value_and_grad(lambda y: run(y, 1).model.phi[0]))
    slopes = [(both(y + move)[0] - both(y - move)[0]) / 0.02 for move in 0.01 * np.eye(60)]
    np.testing.assert_allclose(both(y)[1], slopes, atol=2e-4)
