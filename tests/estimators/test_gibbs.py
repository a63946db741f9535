import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxar
from jaxar._engines.common.passes import taking

CHAINS = 20_000


def walk(model, y, steps, series=None):
    """The last state of one chain per series."""
    layout = jaxar.layout_of(y, model.order)

    def one(key, y, series):
        keys = jax.random.split(key, steps + 1)
        state = jaxar.gibbs.init(keys[0], model, y, series=series, layout=layout)
        state, _ = jax.lax.scan(lambda state, key: jaxar.gibbs.step(key, state, model), state, keys[1:])
        return state.series, state.weights

    return map(np.asarray, jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), len(y)), y, series))


@pytest.mark.parametrize(
    ("phi", "family"),
    [
        ([0.8], jaxar.StudentT(0.5, 2.5)),
        ([0.6, -0.3], jaxar.StudentT(0.5, 0.6)),
        ([0.7, 0.2], jaxar.StudentTMixture([0.3, 0.7], [-2.0, 1.0], [0.3, 1.0], [0.9, 12.0])),
    ],
    ids=["t", "nu below 1", "mixture"],
)
def test_the_kernel_preserves_the_joint_distribution(passes, phi, family):
    """Geweke's test: draw everything from the model, then run the kernel on the hidden part.

    If the kernel is right, the innovations are still independent with the family's law, and the weights
    still have their prior.
    """
    rng, order = np.random.default_rng(1), len(phi)
    gaps = np.array([0] * order + [1, 0, 0, 1, 1, 1, 0, 1, 0, 0], bool)
    shares, loc, sigma2, nu = (
        np.ravel(getattr(family, name, default))
        for name, default in (("weights", 1), ("loc", 0), ("sigma2", 1), ("nu", 1))
    )
    labels = rng.choice(len(shares), (CHAINS, len(gaps)), p=shares)
    shocks = loc[labels] + np.sqrt(sigma2[labels]) * rng.standard_t(nu[labels])
    full = np.zeros_like(shocks)
    for time in range(order, len(gaps)):
        full[:, time] = 0.2 + full[:, time - order : time] @ phi[::-1] + shocks[:, time]

    series, weights = walk(jaxar.AR(0.2, phi, family), np.where(gaps, np.nan, full), 8, full)

    assert (series[:, gaps] != full[:, gaps]).mean() > 0.999
    values = oracles.innovations(0.2, phi, series)
    uniform = (shares * stats.t.cdf(values[..., None], nu, loc, np.sqrt(sigma2))).sum(-1)
    sampled = weights[:, ~np.isnan(weights[0])]
    of_weights = (shares * stats.gamma.cdf(sampled[..., None], nu / 2, scale=2 / nu)).sum(-1)
    assert min(stats.kstest(column, "uniform").pvalue for column in np.hstack([uniform, of_weights]).T) > 1e-5
    for scores in (uniform - 0.5, np.abs(uniform - 0.5) - 0.25, of_weights - 0.5):
        first, second = np.triu_indices(scores.shape[1], 1)
        oracles.assert_mean(scores[:, first] * scores[:, second], 0)


@pytest.mark.parametrize(
    ("phi", "y"),
    [([1.0], [0, 0, np.nan, 100, 100]), ([0.7], [0, 0, np.nan, 100, 70]), ([0.0, 0.8], [0, 0, np.nan, 0, 100])],
    ids=["level shift", "decaying", "two steps apart"],
)
def test_a_jump_hidden_in_a_gap_gets_both_modes_in_their_exact_proportions(passes, phi, y):
    model, y = jaxar.AR(0.0, phi, jaxar.StudentT(1.0, 3.0)), np.array(y)
    nodes, masses = oracles.lone_gap(model, y, 2)
    exact = np.exp(masses - np.logaddexp.reduce(masses))[nodes > 60].sum()
    assert 0.1 < exact < 0.9
    # Every chain starts in the same mode.
    copies = np.tile(y, (4000, 1))
    series, _ = walk(model, copies, 60, np.nan_to_num(copies))
    oracles.assert_mean(series[:, 2] > 60, exact)


def test_a_jump_moves_freely_along_a_long_gap(passes):
    y = np.tile(np.r_[0, np.full(19, np.nan), 1000], (4000, 1))
    series, _ = walk(jaxar.AR(0.0, [1.0], jaxar.StudentT(1.0, 3.0)), y, 100, np.nan_to_num(y))
    assert stats.chisquare(np.bincount(np.diff(series).argmax(1), minlength=20)).pvalue > 1e-4


def test_an_accelerators_two_kinds_of_pass_give_the_same_chain():
    rng = np.random.default_rng(0)
    model, y = jaxar.AR(0.1, [0.6, 0.2], jaxar.StudentT(1.0, 2.0)), rng.standard_t(2, (8, 45))
    y[:, 2:-1][rng.random((8, 42)) < 0.4] = np.nan
    with taking("parallel"):
        series, weights = walk(model, y, 3)
    with taking("unrolled"):
        unrolled_series, unrolled_weights = walk(model, y, 3)
    np.testing.assert_allclose(unrolled_series, series, rtol=1e-9)
    np.testing.assert_allclose(unrolled_weights, weights, rtol=1e-9)


def test_observed_values_edges_and_dtype_are_kept():
    y = jnp.array([jnp.nan, 0.1, jnp.nan, 0.7, 0.3, jnp.nan], jnp.float32)
    model = jaxar.AR(0.0, [0.5], jaxar.Gaussian(1.0))
    series = jax.jit(lambda key: jaxar.gibbs.init(key, model, y).series)(jax.random.key(0))
    assert series.dtype == jnp.float32
    assert np.isfinite(series[2])
    np.testing.assert_array_equal(series.at[2].set(jnp.nan), y)
