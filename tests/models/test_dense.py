import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxar._models.dense import roots


@pytest.mark.parametrize("size", [1, 5, 16, 17])
def test_roots_read_the_lower_triangle_and_refuse_what_is_not_positive(size):
    matrices = np.random.default_rng(0).normal(size=(4, size, size + 2))
    matrices = matrices @ matrices.mT
    matrices[2, 0, 0], matrices[3, -1, -1] = 0, -1
    lower, inverse = jax.jit(jax.vmap(roots))(np.tril(matrices))
    np.testing.assert_allclose(lower[:2], np.linalg.cholesky(matrices[:2]), atol=1e-12)
    np.testing.assert_allclose(inverse[:2], np.linalg.inv(np.linalg.cholesky(matrices[:2])), atol=1e-10)
    assert np.isnan([lower[2:, :, 0], inverse[2:, :, 0]]).all()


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
