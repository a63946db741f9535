"""What depends on the compiler, the device or the process."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxar
from jaxar._models import theory
from jaxar._runtime.workers import Workers


def run(script):
    """In a new process, under JAX's default compilation."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment, timeout=600)


def test_long_series_and_wide_batches_agree_with_numpy():
    done = run("""
import jax, numpy as np, jaxar
from scipy import stats
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
matrix, rows = rng.normal(size=(3, 3)), rng.normal(size=(16385, 3))
squares = jax.jit(lambda matrix, rows: jax.vmap(lambda row: ((matrix @ row) ** 2).sum())(rows))
np.testing.assert_allclose(squares(matrix, rows), ((rows @ matrix.T) ** 2).sum(1), rtol=1e-10)
total = jax.jit(lambda matrix, rows: (jax.vmap(lambda row: matrix @ row)(rows) ** 2).sum())
np.testing.assert_allclose(total(matrix, rows), ((rows @ matrix.T) ** 2).sum(), rtol=1e-10)

model = jaxar.AR(0.1, [0.5, 0.2, -0.1], jaxar.Gaussian(2.0))
for shape in [(16385, 6), (1, 65537)]:
    y = rng.normal(size=shape)
    innovations = y[:, 3:] - 0.1 - 0.5 * y[:, 2:-1] - 0.2 * y[:, 1:-2] + 0.1 * y[:, :-3]
    found = jax.jit(jax.vmap(lambda y: jaxar.log_likelihood(model, y)))(y)
    np.testing.assert_allclose(found, stats.norm.logpdf(innovations, scale=2**0.5).sum(1), rtol=1e-10)
""")
    assert done.returncode == 0, done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.parametrize("use", ["jaxar.acf(y, 1)", "jax.numpy.ones(3).sum()", "pass"])
def test_a_forked_worker_fails_at_once_if_jax_had_started(use):
    done = run(f"""
import multiprocessing, jax, jaxar
y = [1.0, 3.0, 2.0, 5.0]
{use}
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.apply_async(jaxar.acf, (y, 2)).get(100)
""")
    assert (done.returncode != 0) == ('Start workers with "spawn"' in done.stderr) == (use != "pass")


def test_a_full_device_is_a_memory_error():
    with pytest.raises(MemoryError, match="out of memory"), Workers.of().settings():
        jax.numpy.zeros(2**55).block_until_ready()


def test_roots_lower_for_a_tpu():
    roots = jax.jit(lambda phi: jaxar.AR(phi[0], phi, jaxar.Gaussian(phi[0])).roots())
    assert "custom_call" not in jax.export.export(roots, platforms=["tpu"])(np.ones(3, "f")).mlir_module()


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-9), ("float32", 1e-3)])
@pytest.mark.parametrize("order", [1, 2, 5, 100])
def test_the_roots_that_a_tpu_takes_are_numpys(order, dtype, error):
    phi = np.random.default_rng(order).normal(size=(20, order)).astype(dtype)
    phi[0], phi[1, -1] = 0, 0
    for own, found in zip(phi, jax.jit(jax.vmap(theory.aberth))(phi), strict=True):
        distances = np.abs(np.roots(np.r_[1, -own.astype(float)])[:, None] - found)
        assert max(distances.min(0).max(), distances.min(1).max()) < error
