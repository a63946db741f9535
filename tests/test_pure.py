"""The pure fills beside the results' methods, and what each refuses. derivatives/ holds the studies."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxar
from jaxar import posterior

KEY = jax.random.key(0)
Y = oracles.simulate(0, 60, nu=None)[1]
MODEL = jaxar.AR(1.0, [0.5], jaxar.Gaussian(0.01))
SYSTEM = jaxar.VAR(np.zeros(2), np.zeros((1, 2, 2)), jaxar.Multivariate(np.eye(2)))


def test_the_pure_functions_give_what_a_fit_does():
    y = np.r_[np.nan, Y, np.nan]
    fit = jaxar.fit(y, family="gaussian", method="em")
    found, (lower, upper) = posterior.moments(KEY, fit.model, y), fit.interval(0.6826894921370859, edges=True)
    np.testing.assert_allclose(found.mean, fit.impute(edges=True))
    np.testing.assert_allclose(np.sqrt(found.variance), (upper - lower) / 2, atol=1e-9)
    np.testing.assert_allclose(y - posterior.one_step(KEY, fit.model, y).mean, fit.residuals())
    np.testing.assert_allclose(posterior.forecast(KEY, fit.model, y, 3).mean, fit.forecast(3).point)
    oracles.assert_mean(posterior.sample(KEY, fit.model, y, 200), found.mean, resolves=0.05)


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad, lambda function: lambda y: jax.vmap(function)(y[None])])
@pytest.mark.parametrize("name", ["fit", "fill", "auto", "select", "fit_var", "select_var"])
def test_a_function_of_the_host_names_the_pure_one(name, transformation):
    with pytest.raises(TypeError, match=r"jaxar\.saem\.run.*jaxar\.posterior\.moments"):
        transformation(getattr(jaxar, name))(jnp.stack([Y, Y]))


@pytest.mark.parametrize("option", ["exog", "fixed"])
def test_a_traced_option_of_fit_names_the_pure_function(option):
    with pytest.raises(TypeError, match=r"jaxar\.saem\.run"):
        jax.jit(lambda value: jaxar.fit(Y, **{option: value if option == "exog" else {"nu": value[0]}}))(Y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxar.log_density(MODEL, Y), "complete series.*log_likelihood"),
        (lambda: jaxar.log_density(MODEL, jaxar.Censored(Y, Y)), "Censored.*log_likelihood"),
        (lambda: jaxar.log_density(MODEL, [1.0]), "more values than the longest lag"),
        (lambda: jaxar.log_likelihood(SYSTEM, np.ones((2, 9)), stationary=True), "one series"),
        (lambda: posterior.moments(KEY, "ar", Y), "jaxar.AR or a jaxar.VAR"),
        (lambda: posterior.moments(KEY, jaxar.AR([0, 0], [[0.1], [0.2]], MODEL.innovations), Y), "vmap"),
        (lambda: posterior.moments(KEY, SYSTEM, np.ones((3, 9))), "these 3 series"),
        (lambda: posterior.moments(KEY, SYSTEM, jaxar.Censored(Y, Y)), "no censored values"),
        (lambda: posterior.moments(KEY, MODEL, Y, exog=Y), "0 values of beta"),
        (lambda: posterior.moments(KEY, MODEL, Y, chains=1), "chains"),
        (lambda: posterior.sample(KEY, MODEL, Y, 0), "draws"),
        (lambda: posterior.forecast(KEY, MODEL, Y, 0), "horizon"),
        (lambda: posterior.forecast(KEY, MODEL, Y, 2, exog=Y), "exog needs 62 rows"),
    ],
)
def test_a_wrong_call_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_layout_keeps_its_room_for_the_edges_as_a_pytree_and_in_a_pickle():
    y, model = np.r_[np.sin(np.arange(30.0)), np.full(400, np.nan)], jaxar.AR(0.0, np.array([0.5]), jaxar.Gaussian(1.0))
    layout, inner = jaxar.layout_of(y), jaxar.layout_of(y[:30])
    assert (len(layout), layout != inner) == (3, True)
    for same in (jax.tree.map(lambda leaf: leaf, layout), pickle.loads(pickle.dumps(layout))):
        assert (same, hash(same)) == (layout, hash(layout))
    variance = jax.jit(lambda y: posterior.moments(KEY, model, y, layout=same).variance)(y)
    np.testing.assert_allclose(variance[30:], (1 - 0.25 ** np.arange(1, 401)) / 0.75)
