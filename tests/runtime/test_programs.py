import gc
import io
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxar._engines.common.passes import in_sequence
from jaxar._runtime import cache, programs
from jaxar._runtime.compiler import Effort
from jaxar._runtime.internals import executables

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def _nothing_on_disk(monkeypatch):
    monkeypatch.setenv("JAXAR_NO_CACHE", "1")


def program(function, identity, **options):
    return programs.Program(function, identity, (jax.devices()[0],), Effort.LEAST, **options)


def test_a_program_is_traced_once_whether_or_not_it_was_expected():
    traces = []

    def doubled(parts):
        traces.append(parts["x"].shape)
        return {"twice": 2 * parts["x"]}

    doubling = program(doubled, "doubled")
    assert doubling.expect({"x": jax.ShapeDtypeStruct((3,), np.dtype(float))})[0].shape == (3,)
    for size in (3, 3, 2, 2):
        assert doubling({"x": np.ones(size)})[0].tolist() == [2] * size
    assert doubling.structure({"x": np.ones(2)}) == jax.tree.structure({"twice": 0})
    assert traces == [(3,), (2,)]
    assert gc.isenabled()


@pytest.mark.parametrize("reverse", [False, True])
def test_a_whole_pass_may_hold_sums_large_enough_for_a_library(reverse):
    def step(total, row):
        total += (row * row).sum(1)
        return total, total

    def running(rows):
        return in_sequence(step, jax.numpy.zeros(rows.shape[1]), rows, reverse=reverse)[1]

    rows, direction = np.random.default_rng(0).normal(size=(200, 5, 24, 24)), -1 if reverse else 1
    (found,) = program(jax.vmap(running), f"running {reverse}", whole_passes=True)(rows)
    np.testing.assert_allclose(found, np.square(rows).sum(3)[:, ::direction].cumsum(1)[:, ::direction], rtol=1e-12)


@pytest.mark.skipif(not MAPS.exists(), reason="the limit on memory maps is Linux's")
def test_old_programs_give_up_their_memory_maps_and_the_users_keep_theirs(monkeypatch):
    def maps_after(sizes):
        for size in sizes:
            assert summing(np.ones(size))[0][-1] == size == users(np.ones(3))[0] + size - 1
        gc.collect()
        return MAPS.read_bytes().count(b"\n")

    traces, summing = [], program(lambda x: jax.numpy.sort(x).cumsum(), "example")
    users = jax.jit(lambda x: traces.append(x) or x)
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "MOST_KEPT", 2)
    first, bounded = maps_after(range(2, 22)), maps_after(range(22, 42))
    monkeypatch.setattr(programs, "MOST_KEPT", 48)
    assert bounded - first < (maps_after(range(42, 62)) - bounded) / 2
    assert len(traces) == 1


def test_compiling_is_announced_on_a_terminal_alone(monkeypatch):
    def said(terminal, quiet):
        stream = type("Stream", (io.StringIO,), {"isatty": lambda _: terminal})()
        monkeypatch.setattr("sys.stderr", stream)
        program(jax.numpy.negative, f"announced {terminal} {quiet}", quiet=quiet)(np.ones(2))
        return stream.getvalue()

    assert "compiling" in said(True, False)
    assert said(False, False) == said(True, True) == ""


def test_a_program_runs_on_its_own_device_and_is_loaded_for_it(tmp_path):
    """As float64 work does on the host of a TPU, which is not the default device."""
    script = """
import jax, numpy as np
from jaxar._runtime.compiler import Effort
from jaxar._runtime.programs import Program
for device in jax.devices()[::-1]:
    assert Program(jax.numpy.negative, "negative", (device,), Effort.LEAST)(np.ones(2, "f"))[0].devices() == {device}
"""
    for _ in range(2):
        assert start(script, tmp_path, JAX_NUM_CPU_DEVICES="2").communicate() == ("", "")
    assert len(list(tmp_path.glob("jaxar/*"))) == 2


FIT = """
import jax, numpy as np
before, compiled = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
import jaxar
y = np.sin(np.arange(50.0) ** 2)
y[5::10] = np.nan
print(jaxar.fit(y, family="gaussian", method="em").model.phi, sum(compiled))
assert jax.config.values.items() >= before.items()
"""


def start(script, home, **settings):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_COMP", "JAXAR"))}
    environment |= {"XDG_CACHE_HOME": str(home), "LOCALAPPDATA": str(home), **settings}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", script], env=environment, text=True, **pipes)


def test_later_processes_load_what_two_at_once_compiled_and_mend_what_is_damaged(tmp_path):
    first, second = (process.communicate() for process in [start(FIT, tmp_path), start(FIT, tmp_path)])
    phi, entries = first[0].split()[0], sorted((tmp_path / "jaxar").iterdir())
    assert (second[0].split()[0], first[1], second[1], len(entries)) == (phi, "", "", 2)
    assert start(FIT, tmp_path).communicate() == (f"{phi} 0\n", "")
    for entry in entries:
        content = entry.read_bytes()
        entry.write_bytes(content[:5000] + bytes([content[5000] ^ 1]) + content[5001:])
        assert start(FIT, tmp_path).communicate() == (f"{phi} 1\n", "")


def test_a_later_process_can_run_a_program_that_calls_lapack(tmp_path):
    script = """
import jax, numpy as np
from jaxar._runtime import compiler, programs
root = programs.Program(jax.numpy.linalg.cholesky, "root", (jax.devices()[0],), compiler.Effort.FULL)
print(root(np.float32([[4, 2], [2, 10]]))[0].tolist())
"""
    for _ in range(2):
        assert start(script, tmp_path).communicate() == ("[[2.0, 0.0], [1.0, 3.0]]\n", "")
        assert len(list((tmp_path / "jaxar").iterdir())) == 1


def test_loading_holds_back_only_the_false_alarm(capfd):
    alarm = "E cpu_aot_loader.cc:195] Target machine feature +{} is not  supported on the host machine.\n"
    with executables.without_false_alarms():
        os.write(2, (alarm.format("prefer-no-gather") + alarm.format("avx512f")).encode())
    os.write(2, b"later")
    assert capfd.readouterr().err == alarm.format("avx512f") + "later"


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("JAXAR_NO_CACHE", "JAX_COMPILATION_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    return tmp_path


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_the_cache_is_private(home):
    cache.write(entry := cache.entry("a"), b"content")
    assert (entry.parent, entry.parent.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (
        home / "jaxar",
        0o700,
        0o600,
    )
    entry.parent.chmod(0o777)
    assert cache.entry("a") is None


def test_the_cache_can_be_moved_off_or_impossible(home, monkeypatch):
    (home / "jaxar").touch()
    assert cache.entry("a") is None
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(home / "elsewhere"))
    assert cache.entry("a").parent == home / "elsewhere/jaxar"
    monkeypatch.setenv("JAXAR_NO_CACHE", "1")
    assert cache.entry("a") is None


def test_another_release_has_entries_of_its_own(home, monkeypatch):
    monkeypatch.setattr(cache, "_build", cache._build.__wrapped__)
    entry = cache.entry("a")
    assert cache.entry("a") == entry
    monkeypatch.setattr(cache, "__version__", "99.0")
    assert cache.entry("a") != entry


def test_a_read_only_cache_is_read(home, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    cache.write(cache.entry("a"), b"content")
    for name in ("os.utime", "tempfile.NamedTemporaryFile"):
        monkeypatch.setattr(name, refuse)
    cache.write(cache.entry("b"), b"content")
    assert (cache.read(cache.entry("a")), cache.read(cache.entry("b"))) == (b"content", None)


def test_the_entries_unused_for_longest_make_room(home, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        cache.write(cache.entry(name), bytes(1000))
        os.utime(cache.entry(name), (age, age))
    cache.read(cache.entry("a"))
    cache.write(cache.entry("d"), bytes(1000))
    assert [name for name in "abcd" if cache.entry(name).exists()] == ["a", "c", "d"]


def test_a_program_that_jax_took_from_its_own_cache_is_not_kept_without_its_code(tmp_path):
    script = """
import jax, numpy as np
from jaxar._runtime import compiler, programs
sums = programs.Program(lambda x: jax.numpy.abs(x).cumsum(), "NAME", (jax.devices()[0],), compiler.Effort.FULL)
print(sums(np.float32([-1, 2, -3]))[0].tolist())
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for name in ("first", "second", "second"):
        assert start(script.replace("NAME", name), tmp_path, **settings).communicate()[0] == "[1.0, 3.0, 6.0]\n"
