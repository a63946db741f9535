"""On a JAX that lacks an option, a pass or an interface, the plain way gives the same results."""

import ast
import ctypes
import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxar
from jaxar._engines.common import passes
from jaxar._runtime import programs
from jaxar._runtime.compiler import Effort
from jaxar._runtime.internals import marked, memory, options

early = pytest.mark.skipif(not options.EARLY, reason="later releases of JAX take no marked loops")
ROWS = np.random.default_rng(0).normal(size=(3, 9))


@pytest.fixture(autouse=True)
def _nothing_known(monkeypatch):
    monkeypatch.setenv("JAXAR_NO_CACHE", "1")
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(options, "refused", set())
    monkeypatch.setattr(marked, "_traceable", functools.cache(marked._traceable.__wrapped__))


def cost(rows):
    def step(level, row):
        return level / 2 + jnp.sin(row), level * row

    return passes.with_gradient(step, jnp.zeros(()), rows).sum()


def check_slopes(effort=Effort.LEAST):
    """Check a program's gradients against plain JAX's, and say whether its loops were marked."""
    loops = []

    def slopes(rows):
        loops.append(passes._loops.get())
        return jax.vmap(jax.grad(cost))(rows)

    program = programs.Program(slopes, "slopes", (jax.devices()[0],), effort, whole_passes=True)
    program.expect(ROWS)
    np.testing.assert_allclose(program(ROWS)[0], jax.vmap(jax.grad(cost))(ROWS), rtol=1e-12)
    return loops[-1] is not None


def change_options(monkeypatch, change):
    chosen = options.chosen
    monkeypatch.setattr(
        options,
        "chosen",
        lambda *given: {name: value for name, value in change(chosen(*given)).items() if name not in options.refused},
    )


@pytest.mark.parametrize("effort", Effort)
def test_this_jax_takes_every_option_and_none_is_tried_alone(effort, monkeypatch):
    monkeypatch.delattr(options, "_compiles")
    assert check_slopes(effort) == options.EARLY


@pytest.mark.parametrize("lacking", [{"xla_cpu_no_such_option": True}, {"xla_backend_optimization_level": "none"}])
def test_an_unknown_option_or_value_is_left_out_and_the_others_stay(lacking, monkeypatch):
    change_options(monkeypatch, lambda chosen: chosen | lacking)
    assert check_slopes() == options.EARLY
    assert options.refused == set(lacking)


def test_an_unknown_pass_is_ignored(monkeypatch):
    change_options(monkeypatch, lambda chosen: chosen | {"xla_disable_hlo_passes": "no-such-pass"})
    check_slopes()


@early
def test_loops_are_plain_if_they_cannot_be_kept_from_calling_a_library(monkeypatch):
    monkeypatch.setattr(options, "NO_LIBRARY_CALLS", "xla_cpu_no_such_option")
    assert not check_slopes()


@early
@pytest.mark.parametrize("module", ["jax.experimental.xla_metadata", "jax.extend.core"])
def test_loops_are_plain_without_a_module(module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    assert not check_slopes()


@early
@pytest.mark.parametrize("name", ["jax.experimental.xla_metadata.set_xla_metadata", "jax.custom_batching.custom_vmap"])
def test_loops_are_plain_if_an_interface_has_changed(name, monkeypatch):
    monkeypatch.setattr(name, lambda: None)
    assert not check_slopes()


def test_a_failure_that_no_option_caused_is_raised(monkeypatch):
    def fail(_):
        raise RuntimeError("no compiler")

    monkeypatch.setattr(options, "_compiles", options._compiles.__wrapped__)
    monkeypatch.setattr(jax.stages.Lowered, "compile", fail)
    with pytest.raises(RuntimeError, match="no compiler"):
        check_slopes()
    assert not options.refused


def test_a_program_is_compiled_again_if_it_cannot_be_loaded_or_written(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.serialize_executable", None)
    monkeypatch.setattr(programs.cache, "entry", lambda _: tmp_path / "entry")
    programs.cache.write(tmp_path / "entry", b"a program")
    check_slopes()
    assert programs.executables.to_bytes(jax.jit(lambda: (0,)).lower().compile()) is None


def test_memory_is_left_alone_without_glibc(monkeypatch):
    monkeypatch.setattr(ctypes, "CDLL", lambda _: object())
    memory.release()


def test_no_other_folder_imports_the_internals_of_jax():
    source, found = Path(jaxar.__file__).parent, set()
    for path in source.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{alias.name}".lstrip(".") for alias in node.names]
                if any(name.startswith(("jax._src", "jax.extend", "jax.experimental")) for name in names):
                    found.add(path.relative_to(source).as_posix())
    # Gathering from several hosts has no other interface, and is no speed-up.
    assert {path for path in found if not path.startswith("_runtime/internals/")} <= {"_runtime/hosts.py"}
