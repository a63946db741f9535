"""Work without a derivative traces an accelerator's passes only when it is lowered for one."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxar._engines.common.passes import by_platform, without_derivative
from jaxar._runtime.internals import deferred

X = np.arange(6.0).reshape(2, 3)


@pytest.fixture
def traced(monkeypatch):
    """The paths that have been traced, and a function that tells them apart."""
    monkeypatch.delenv("JAXAR_PASSES")
    paths = set()

    def wave(x, height):
        serial, parallel = lambda: paths.add("serial") or jnp.sin(x), lambda: paths.add("parallel") or jnp.cos(x)
        return {"wave": height * by_platform(serial, parallel)}

    return paths, lambda x, height=2.0: x * without_derivative(wave, x, height)["wave"]


@pytest.mark.parametrize("registered", [True, False])
def test_it_is_a_constant_under_every_transformation(traced, monkeypatch, registered):
    if not registered:
        monkeypatch.setitem(sys.modules, "jax.extend.core", None)
        monkeypatch.setattr(deferred, "primitive", deferred.primitive.__wrapped__)
    paths, function = traced
    np.testing.assert_allclose(function(X), 2 * X * np.sin(X))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.vmap(jax.grad(function)), 1, 1))(X), 2 * np.sin(X))
    np.testing.assert_allclose(jax.jvp(jax.jit(function), (X,), (X,))[1], 2 * X * np.sin(X))
    np.testing.assert_allclose(jax.vmap(jax.jit(function), (None, 0))(1.0, X[0]), X[0] * np.sin(1))
    np.testing.assert_allclose(jax.vmap(lambda scale: scale * function(1.0))(X[0]), 2 * X[0] * np.sin(1))
    assert paths == ({"serial"} if registered else {"serial", "parallel"})


def test_an_accelerator_gets_its_own_passes(traced):
    function = jax.jit(jax.vmap(jax.vmap(jax.grad(traced[1]))))
    for platforms in (["cpu"], ["cuda"], ["tpu"], ["cpu", "cuda"]):
        exported = jax.export.export(function, platforms=platforms)(X)
        program = exported.mlir_module()
        assert ("stablehlo.sine" in program, "stablehlo.cosine" in program) == (
            "cpu" in platforms,
            platforms != ["cpu"],
        )
    np.testing.assert_allclose(exported.call(X), 2 * np.sin(X))


def test_it_can_be_sharded():
    script = """
import os
os.environ.pop("JAXAR_PASSES", None)
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxar._engines.common.passes import without_derivative
mesh, split, x = jax.sharding.Mesh(jax.devices(), "series"), jax.P("series"), np.arange(4, dtype="f")
scaled = jax.vmap(lambda x: without_derivative(lambda x, y: x * y, x, 3.0))
sharded = jax.jit(jax.shard_map(scaled, mesh=mesh, in_specs=split, out_specs=split))
assert sharded(x).tolist() == [0, 3, 6, 9]
assert "multiply" in sharded.trace(x).lower(lowering_platforms=("cuda",)).as_text()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
