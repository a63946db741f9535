import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxar._runtime.compiler import Effort
from jaxar._runtime.internals import options

jax.config.update("jax_enable_x64", True)
# Nearly all of the suite's time is compilation, and its series are short.
_FLAGS = [f"--{name}={str(value).lower()}" for name, value in options.chosen(Effort.LEAST).items()]
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *_FLAGS]).strip()
# Tracing makes millions of objects and little garbage.
gc.set_threshold(200_000, 10, 10)
os.environ.pop("JAXAR_NO_CACHE", None)
# This spares each pure function the tracing of an accelerator's passes, which have tests of their own.
os.environ["JAXAR_PASSES"] = "serial"
os.environ["JAXAR_EFFORT"] = "least"

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


# Statistical studies, and tests that compile many programs of their own. test_features.py touches what they cover.
SLOW = ("estimators", "fitting", "gaps", "inference", "vector", "sweep/test_devices", "sweep/test_results")
SLOW += ("censored/test_fits", "censored/test_kernel", "terms/test_algebra", "terms/test_fits", "cli/test_commands")
SLOW += ("gaussian/test_exact", "gaussian/test_moments", "gaussian/test_stationary", "runtime/test_programs")
SLOW += ("test_docs", "test_experiments", "test_first_answer", "test_platforms", "test_plots", "test_storage")
SLOW += ("pipelines/test_fits", "results/test_vector", "sweep/test_series", "test_program_sizes", "derivatives")
SLOW += ("layers/slow",)


def pytest_itemcollected(item):
    if item.path.relative_to(Path(__file__).parent).as_posix().startswith(SLOW):
        item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code(tmp_path_factory):
    """Tracing and compiling take most of the time, so the workers and subprocesses of one run share their programs."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    jax.config.update("jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder)))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Each kernel that JAX keeps takes memory maps, of which Linux allows a process about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(params=["serial", "parallel"])
def passes(request, monkeypatch):
    """A CPU's passes, or an accelerator's. Only a function that is jitted anew can tell them apart."""
    monkeypatch.setenv("JAXAR_PASSES", request.param)
    return request.param


@pytest.fixture(scope="session")
def shared():
    """The folder of reference answers and real series, which is kept beside the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("there is no shared/ folder beside the project")
    return folder
