"""What depends on the compiler, the device or the process."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxar
from jaxar._models import logarithms, theory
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


def t(y, **options):
    return jaxar.AR(y[0], y[1:3], jaxar.StudentT(y[3], y[4]), **options)


def system(y):
    return jaxar.VAR(y[:2], y[:4].reshape(1, 2, 2), jaxar.Multivariate(jax.numpy.diag(y[:2]), y[4]))


def composed(key, y, model):
    chain, _ = jaxar.gibbs.step(key, jaxar.gibbs.init(key, model, y), model)
    fresh = jaxar.saem.penalize(jaxar.saem.statistics(chain), lambda model: (model.phi**2).sum())
    return jaxar.saem.maximize(jaxar.saem.approximate(fresh, fresh, 0.5))


def preconditioned(key, y):
    state = jaxar.saem.init(key, y, 2, init=t(y))
    return jaxar.saem.precondition(jaxar.saem.statistics(jaxar.gibbs.step(key, state.chains, state.standard)[0]), 1.0)


def theory_of(model):
    parts = model.reflection_coefficients(), model.roots(), model.is_stationary(), model.mean()
    return parts, model.autocovariance(3), model.autocorrelation(3), model.spectrum(model.phi)


# Each is named for the public functions that it calls.
PURE = {
    "saem.run": lambda key, y: jaxar.saem.run(key, y, 2),
    "saem.run, mixture": lambda key, y: jaxar.saem.run(key, y, family="t-mixture"),
    "saem.run, terms": lambda key, y: jaxar.saem.run(key, y, lags=[1, 12], trend=1),
    "saem.run, censored": lambda key, y: jaxar.saem.run(key, jaxar.Censored(y - 1, y)),
    "saem.init saem.step": lambda key, y: jaxar.saem.step(key, jaxar.saem.init(key, y, paper=True))[1],
    "gibbs.init gibbs.step saem.statistics saem.approximate saem.maximize": lambda key, y: composed(key, y, t(y)),
    "saem.precondition saem.penalize": lambda key, y: (preconditioned(key, y), composed(key, y, t(y))),
    "em.run": lambda _, y: jaxar.em.run(y, 2),
    "exact.run": lambda _, y: (jaxar.exact.run(y, 2), jaxar.exact.run(y, 2, times=y.astype(int))),
    "ratio.run": lambda _, y: jaxar.ratio.run(y, 2),
    "var.run": lambda key, y: jaxar.var.run(key, y.reshape(2, -1)),
    "var.log_likelihood": lambda key, y: jaxar.var.log_likelihood(system(y), y.reshape(2, -1), key=key),
    "log_likelihood": lambda key, y: [jaxar.log_likelihood(t(y, lags=lags), y, key=key) for lags in (None, (1, 12))],
    "log_density": lambda _, y: (jaxar.log_density(t(y), y), jaxar.log_density(system(y), y.reshape(2, -1))),
    "posterior.moments posterior.forecast": lambda key, y: jaxar.posterior.forecast(key, t(y), y, 2),
    "posterior.moments, censored": lambda key, y: jaxar.posterior.moments(key, t(y), jaxar.Censored(y - 1, y)),
    "posterior.sample": lambda key, y: jaxar.posterior.sample(key, t(y, lags=(1, 12)), y, 2),
    "posterior.sample, vector": lambda key, y: jaxar.posterior.sample(key, system(y), y.reshape(2, -1), 2),
    "posterior.one_step": lambda key, y: [
        jaxar.posterior.one_step(key, t(y, lags=lags), y) for lags in (None, (1, 12))
    ],
    "posterior.one_step, vector": lambda key, y: jaxar.posterior.one_step(key, system(y), y.reshape(2, -1)),
    "simulate": lambda key, y: (jaxar.simulate(key, t(y), 9), jaxar.simulate(key, system(y), 9)),
    "delete_at_random": lambda key, y: jaxar.delete_at_random(key, y, 0.1),
    "delete_blocks": lambda key, y: jaxar.delete_blocks(key, y, 0.1, 3),
    "plant_outliers": lambda key, y: jaxar.plant_outliers(key, y, y[:2]),
    "model_error": lambda _, y: (jaxar.model_error(t(y), t(y), 9), theory_of(t(y))),
}


def test_no_pure_function_is_left_out():
    on_the_host = "acf auto fill fit fit_var layout_of load pacf select select_var sweep var.layout_of"
    public = {name: getattr(jaxar, name) for name in jaxar.__all__}
    for name, module in [*public.items()]:
        public |= {f"{name}.{own}": getattr(module, own) for own in getattr(module, "__all__", ())}
    functions = {name for name, own in public.items() if callable(own) and not isinstance(own, type)}
    assert functions == {name for names in [*PURE, on_the_host] for name in names.partition(",")[0].split()}


@pytest.mark.parametrize("name", PURE)
def test_it_lowers_with_its_gradient_for_cuda_and_tpu(name, monkeypatch):
    def total(y, key):
        found = PURE[name](key, y)
        return sum(abs(leaf).sum() for leaf in jax.tree.leaves(found) if leaf.dtype.kind in "fc"), found

    monkeypatch.delenv("JAXAR_PASSES")
    with jax.enable_x64(False):
        traced = jax.jit(jax.grad(total, has_aux=True)).trace(np.ones(40, "f"), jax.random.key(0))
        for platform in ("cuda", "tpu"):
            program = traced.lower(lowering_platforms=(platform,)).as_text()
            assert not re.search("callback|lapack|f64", program)
            # By default an accelerator multiplies float32 matrices to about three digits.
            assert [line for line in re.findall("stablehlo.dot_general.*", program) if "HIGHEST" not in line] == []


@pytest.mark.parametrize(("ours", "native"), [(logarithms.log, "log"), (logarithms.log1p, "log_plus_one")])
def test_only_a_cpu_takes_our_own_logarithms(ours, native):
    traced = jax.jit(ours).trace(np.ones(3))
    for platform in ("cpu", "cuda"):
        program = traced.lower(lowering_platforms=(platform,)).as_text()
        assert (f"stablehlo.{native} " in program) == (platform != "cpu")


def test_the_platform_chooses_the_passes(monkeypatch):
    """A pass that takes one row at a time slices one of the 77."""
    monkeypatch.delenv("JAXAR_PASSES")
    model, y = jaxar.AR(0.0, [0.5], jaxar.StudentT(1.0, 3.0)), np.ones(77)
    traced = jax.jit(lambda key, y: composed(key, y, model)).trace(jax.random.key(0), y)
    row_by_row = re.compile(r"dynamic_slice .*\(tensor<77x")
    for platform in ("cpu", "cuda", "tpu"):
        assert bool(row_by_row.search(traced.lower(lowering_platforms=(platform,)).as_text())) == (platform == "cpu")
    monkeypatch.setenv("JAXAR_PASSES", "both")
    with pytest.raises(ValueError, match="JAXAR_PASSES must be"):
        jaxar.fit(np.sin(np.arange(50)))


@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-9), ("float32", 1e-3)])
@pytest.mark.parametrize("order", [1, 2, 5, 100])
def test_the_roots_that_a_tpu_takes_are_numpys(order, dtype, error):
    phi = np.random.default_rng(order).normal(size=(20, order)).astype(dtype)
    phi[0], phi[1, -1] = 0, 0
    for own, found in zip(phi, jax.jit(jax.vmap(theory.aberth))(phi), strict=True):
        distances = np.abs(np.roots(np.r_[1, -own.astype(float)])[:, None] - found)
        assert max(distances.min(0).max(), distances.min(1).max()) < error
