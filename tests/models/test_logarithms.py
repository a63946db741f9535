import jax
import numpy as np
import pytest

from jaxar._models.logarithms import log, log1p


@pytest.mark.parametrize(("ours", "numpys", "shift"), [(log, np.log, 1), (log1p, np.log1p, 0)])
def test_logarithms_match_the_c_librarys_over_the_whole_range(ours, numpys, shift):
    rng = np.random.default_rng(0)
    near = rng.choice([-1, 1], 50_000) * 10.0 ** rng.uniform(-20, 0, 50_000)
    edges = np.outer(2.0 ** np.arange(-40, 40), np.sqrt(2) * (1 + np.arange(-3, 4) * 2.0**-52)).ravel() + shift - 1
    values = np.concatenate([10.0 ** rng.uniform(-307, 308, 50_000), near + shift, edges, [np.finfo(float).max]])
    np.testing.assert_array_max_ulp(np.asarray(ours(values)), numpys(values), 3)

    special = np.array([0.0, -0.0, -1.0, -2.0, np.inf, -np.inf, np.nan])
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(ours(special), numpys(special))
    assert ours(np.ones(1, np.float32)).dtype == np.float32


def test_they_have_derivatives_of_every_order():
    assert jax.grad(jax.grad(log))(4.0) == -1 / 16
    assert jax.grad(jax.grad(jax.grad(log1p)))(1.0) == 1 / 4
