import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxar._models.dense import roots


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_roots_have_two_derivatives_within_a_scan(outer):
    matrices, x = np.random.default_rng(0).normal(size=(3, 4, 4)), np.array([0.7, 1.3])

    def total(factor, x):
        def step(carry, own):
            lower, inverse = factor(x[0] * own @ own.T + x[1] * jnp.eye(4) + carry)
            return inverse @ inverse.T, jnp.sin(lower + inverse).sum()

        return jax.lax.scan(step, jnp.zeros((4, 4)), matrices)[1].sum()

    def plain(matrix):
        return (lower := jnp.linalg.cholesky(matrix)), jnp.linalg.inv(lower)

    found = outer(jax.grad(total, 1), 1)(roots, x)
    np.testing.assert_allclose(found, jax.hessian(total, 1)(plain, x), rtol=1e-9)
