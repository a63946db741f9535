"""The derivatives of estimates in the data, in both modes, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import systems

import jaxar
from jaxar._models.ar import flatten

Y = oracles.simulate(0, 60, 0.3, (0.6,), 1.0, 4.0)[1]
SYSTEM = systems.simulated(0, 4.0, 80)[1][:2]
EXOG = np.cos(np.arange(80.0))
ESTIMATES = {
    "em.run": (lambda _, y: jaxar.em.run(y, 2), Y),
    "exact.run": (lambda _, y: jaxar.exact.run(y, 2), Y),
    "ratio.run": (lambda _, y: jaxar.ratio.run(y, 2), Y),
    "var.run": (
        lambda key, y: jaxar.var.run(key, y, family="gaussian", shrinkage=3, exog=EXOG, tolerance=1e-8),
        SYSTEM,
    ),
}


@pytest.mark.parametrize("name", ESTIMATES)
def test_an_exact_estimate_moves_as_differences_say(name):
    (run, y), step = ESTIMATES[name], 1e-5
    direction = np.random.default_rng(0).normal(size=y.shape)

    def estimate(move):
        return flatten(run(jax.random.key(0), y + move * direction).model)

    values, slopes = jax.jit(jax.vmap(lambda move: jax.jvp(estimate, (move,), (1.0,))))(step * jnp.arange(-1.0, 2))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / (2 * step), atol=1e-3)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda move: estimate(move).sum()))(0.0), slopes[1].sum())


def test_a_t_system_moves_as_differences_say():
    direction, layout, step = np.random.default_rng(0).normal(size=SYSTEM.shape), jaxar.var.layout_of(SYSTEM), 0.1

    def estimate(move, key):
        y = SYSTEM + move * direction
        return flatten(jaxar.var.run(key, y, fixed={"nu": 4 + move}, layout=layout).model)

    keys = jax.random.split(jax.random.key(0), 12)
    each = jax.jit(
        lambda move: jax.lax.map(lambda key: jax.jvp(lambda move: estimate(move, key), (move,), (1.0,)), keys)
    )
    (low, before), (_, slopes), (high, after) = (each(side * step) for side in (-1, 0, 1))
    oracles.assert_mean((high - low) / (2 * step) - (before + 4 * slopes + after) / 6, 0, sigmas=6, resolves=0.25)
