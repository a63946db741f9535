from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxar
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.layout import Census, Layout
from jaxar._engines.common.passes import taking
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Ends, find_gaps
from jaxar._engines.packed.kernel import conditional_moments, gaussian_terms
from jaxar._engines.packed.likelihood import complete_likelihood
from jaxar._models.family import Latent


@partial(jax.jit, static_argnums=(3, 4))
def law(model, y, weights, layout, passes):
    """The sampler's mean, covariance and variances over time, and the likelihood, given the weights."""
    gaps = find_gaps(y, model.order, layout)

    def lane(rows):
        latent = Latent(weights[rows.times])
        mean, factor = conditional_moments(model, rows, latent)
        # A draw is linear in its normals, so these are the columns of a square root of its covariance.
        units = 1.0 * (rows.times == jnp.arange(len(y))[:, None])
        root = jax.vmap(lambda unit: banded.draw(factor, unit) - mean)(units)
        terms = banded.log_likelihoods(model.phi, rows, *gaussian_terms(model, rows, Chain(mean, latent)))
        spreads = banded.covariances(model.phi, rows, factor)
        return rows.placeholders + mean, root.T, jnp.stack(spreads[:2], 1), terms.sum()

    with taking(passes):
        mean, root, variances, terms = jax.vmap(lane)(gaps.rows)
    root = gaps.unpack(root, jnp.zeros((len(y), len(y))))
    density = terms.sum() + complete_likelihood(model, gaps)
    return gaps.unpack(mean, y), root @ root.T, gaps.unpack(variances, jnp.zeros((len(y), 2))), density


@pytest.mark.parametrize("passes", ["serial", "parallel"])
@pytest.mark.parametrize(("order", "lanes"), [(0, 1), (1, 3), (3, 1), (3, 2)])
@given(seed=st.integers(0, 2**32 - 1), share=st.floats(0.05, 0.9))
def test_any_pattern_matches_dense_conditioning(passes, order, lanes, seed, share):
    rng = np.random.default_rng(seed)
    phi = rng.uniform(-1.1, 1.1, order) / max(order / 2, 1)
    y = oracles.delete(rng, rng.normal(size=24), share, max(order, 1))
    touched = np.convolve(np.isnan(y), np.ones(order + 1))[:24] > 0
    weights, gaps = np.where(touched, rng.gamma(1.0, size=24) + 0.01, 1), np.isnan(y)
    model = jaxar.AR(0.3, phi, jaxar.Gaussian(0.7))
    mean, covariance, variances, density = law(model, y, weights, Layout(lanes, 24), passes)
    wanted = oracles.condition(*oracles.dense_law(0.3, phi, 0.7 / weights, y[:order]), y, order)
    np.testing.assert_allclose(mean[gaps], wanted[0], atol=1e-6)
    np.testing.assert_allclose(covariance[np.ix_(gaps, gaps)], wanted[1], atol=1e-6)
    np.testing.assert_allclose(variances[gaps, 0], np.diag(wanted[1]), atol=1e-6)
    filters = (np.eye(24) - sum(own * np.eye(24, k=-lag) for lag, own in enumerate(phi, 1)))[:, gaps]
    np.testing.assert_allclose(variances[:, 1], np.diag(filters @ wanted[1] @ filters.T), atol=1e-6)
    assert density == pytest.approx(wanted[2], abs=1e-6)


def test_one_gap_matches_equations_29_and_30(passes):
    intercept, phi, sigma2, n = 0.4, 0.7, 0.3, 5
    y = np.r_[1.3, np.full(n, np.nan), -0.8, np.zeros(17)]
    tau = np.random.default_rng(0).gamma(2.0, size=24)
    mean, covariance, _, _ = law(jaxar.AR(intercept, [phi], jaxar.Gaussian(sigma2)), y, tau, Layout(3, 24), passes)

    def total(upto, power):
        return sum(phi ** (power - 2 * q) / tau[q] for q in range(1, upto + 1))

    def drift(steps):
        return sum(phi**q * intercept for q in range(steps)) + phi**steps * y[0]

    for i in range(1, n + 1):
        assert mean[i] == pytest.approx(drift(i) + total(i, i) / total(n + 1, n + 1) * (y[n + 1] - drift(n + 1)))
        for j in range(1, n + 1):
            wanted = total(min(i, j), i + j) - total(i, i) * total(j, j) / total(n + 1, 0)
            assert covariance[i, j] == pytest.approx(sigma2 * wanted)


def test_a_long_gap_in_a_random_walk_is_a_brownian_bridge(passes):
    y = jnp.full(10_001, jnp.nan).at[0].set(0).at[-1].set(5)
    model = jaxar.AR(jnp.zeros(()), jnp.ones(1), jaxar.Gaussian(jnp.ones(())))

    @jax.jit
    def moments():
        rows = jax.tree.map(lambda part: part[0], find_gaps(y, 1, Layout(1, 10_000)).rows)
        mean, factor = conditional_moments(model, rows, Latent(jnp.ones(10_000)))
        return mean[:-1], banded.covariances(model.phi, rows, factor)[0][:-1]

    time = np.arange(1, 10_000)
    np.testing.assert_allclose(moments(), [5 * time / 10_000, time * (1 - time / 10_000)], rtol=1e-8)


def every_pass(phi, rows, precision, residuals):
    factor, gram = banded.eliminate(phi, rows, precision, residuals, *(rows.scored * rows.held[:2]))
    terms = precision, residuals
    return {
        "factor": factor._replace(future=rows.missing * factor.future),
        "gram": gram,
        "solved": banded.solve(factor, residuals),
        "drawn": banded.draw(factor, jnp.cos(residuals)),
        "covariances": banded.covariances(phi, rows, factor, len(phi) + 2),
        "slope": jax.grad(lambda phi: banded.log_likelihoods(phi, rows, *terms).sum())(phi),
    }


@pytest.mark.parametrize("phi", [[1.05], [1.3, -0.3], [0.5, 0.2, -0.3, 0.1, 0.0]], ids=["explosive", "unit root", "5"])
def test_the_parallel_passes_give_what_the_serial_ones_do(phi):
    """With a first value missing, weights from 1e-20 up, one long gap, and a long one at the end."""
    rng = np.random.default_rng(0)
    y = np.where(rng.random(403) < 0.3, np.nan, rng.normal(size=403))
    y[0], y[1], y[100:140], y[-200:] = 0, np.nan, np.nan, np.nan
    ends = Ends(*np.ones(2), np.int32(403))
    rows = jax.tree.map(lambda part: part[0], find_gaps(y, len(phi), Layout(1, 401), ends=ends).rows)
    weights = rng.gamma(2.0, size=401)
    weights[[20, 60, 100]] = 1e-20, 1e-9, 1e-4
    arguments = np.array(phi), rows, weights, rng.normal(size=401)

    def run(path, dtype):
        rounded = jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, arguments)
        return jax.tree.leaves(jax.jit(taking(path)(every_pass))(*rounded))

    wanted = run("serial", "float64")
    if len(phi) > 2:
        for found, own in zip(run("parallel", "float64"), wanted, strict=True):
            np.testing.assert_allclose(found, own, rtol=1e-9, atol=1e-9, equal_nan=False)
        return
    # Either path loses digits here. The parallel one also feels the condition of the long gap's precision matrix.
    condition = 4 * 40**2
    for *both, own in zip(run("serial", "float32"), run("parallel", "float32"), wanted, strict=True):
        serial, parallel = (np.max(np.abs(found - own) / (1 + np.abs(own))) for found in both)
        assert parallel < max(10 * serial, condition * np.finfo("f").eps)


PACK = jax.jit(find_gaps, static_argnums=(1, 2))


@given(st.lists(st.booleans(), min_size=40, max_size=40).filter(lambda gaps: not all(gaps)))
def test_the_census_promises_what_packing_needs(missing):
    y = np.where(missing, np.nan, np.arange(40.0))
    census, gaps = Census.of(np.isnan(y)[None], 2), PACK(y, 2, Layout(4, 40))
    used = (np.asarray(gaps.rows.times) < 40).sum(1)
    assert (used.sum(), gaps.complete.sum()) == (census.touched[0], census.complete[0])
    assert used.max() <= census.rows(4)[0]
