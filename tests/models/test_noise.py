import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_mean
from scipy import stats

from jaxar._models.noise import Noise, gamma, log_gamma_acceptance, normal_quantile, propose_gamma

NOISE = Noise.of(jax.random.key(0), jnp.arange(200_000))


def test_variates_have_their_laws():
    assert stats.kstest(NOISE.uniform(), "uniform").pvalue > 1e-4
    assert stats.kstest(NOISE.normal(), "norm").pvalue > 1e-4


@pytest.mark.parametrize("other", ["neighbour", "far", "stream", "nested", "key"])
def test_pairs_are_independent(other):
    partner = {
        "neighbour": NOISE.at(NOISE.positions + 1),
        "far": NOISE.at(NOISE.positions + 2**20),
        "stream": NOISE.fold(0),
        "nested": NOISE.fold(1).fold(0),
        "key": Noise(NOISE.seed + np.uint32(1), NOISE.positions),
    }[other]
    own = NOISE.fold(0).fold(1) if other == "nested" else NOISE
    counts = np.histogram2d(own.uniform()[::2], partner.uniform()[::2], 32, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_successive_streams_at_one_position_are_independent():
    draws = jax.vmap(lambda stream: NOISE.at(jnp.array(7)).fold(stream).uniform())(jnp.arange(200_000))
    counts = np.histogram2d(draws[::2], draws[1::2], 32, [[0, 1], [0, 1]])[0]
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


@pytest.mark.parametrize("shape", [0.15, 0.55, 1.0, 1.75, 50.5])
def test_gamma_draws(shape):
    proposals, accepted = propose_gamma(NOISE, jnp.array(shape))
    assert stats.kstest(proposals[accepted], "gamma", (shape,)).pvalue > 1e-4
    assert stats.kstest(gamma(NOISE, jnp.array(shape)), "gamma", (shape,)).pvalue > 1e-4
    assert_mean(accepted, np.exp(log_gamma_acceptance(jnp.array(shape))))


def test_the_normal_quantile_is_scipys_at_every_level_that_is_drawn():
    levels = (np.arange(2**23) + 0.5) / 2**23
    found = jax.jit(normal_quantile)(levels.astype(np.float32))
    np.testing.assert_allclose(found, stats.norm.ppf(levels), rtol=2e-6)
