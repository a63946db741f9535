"""Functions that compile in the background, and are kept on disk once traced if the command line asks for that.

JAX's persistent cache spares a new process the compiling but not the tracing, which takes longer
than fitting one series does.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax

from jaxar._gaps.passes import as_whole_kernels

Options = dict[str, Any]

# Each core has a chunk of its own, and XLA's splitting of single operations among threads only gets in the way.
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False}
# These compile in about half the time, and their code takes up to twice as long.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


class _Prepared(NamedTuple):
    compiling: Future
    results: Any
    """Their shapes."""


_folder: Path | None = None
_hasty = False
_prepared: "WeakKeyDictionary[Program, dict[tuple, _Prepared]]" = WeakKeyDictionary()


def keep_in(folder: Path | None) -> None:
    """The folder is trusted as JAX's own cache is: whoever can write to it can run code as its reader."""
    global _folder
    _folder = folder


def hasty_options() -> Options:
    """Options under which XLA compiles for a CPU up to three times faster, and the code runs slower."""
    return {"xla_backend_optimization_level": 0, **_OLDER_EMITTERS}


def hurry(wanted: bool) -> None:
    """Say that a fit and its summary are coming, and that they will be over sooner than they can be compiled."""
    global _hasty
    _hasty = wanted


def in_a_hurry() -> bool:
    return _hasty and _disk() is not None


def _disk() -> Path | None:
    return _folder if jax.device_count() == 1 else None


def make_room(share: float = 0.7) -> None:
    """Drop JAX's compiled code if this share of the memory maps that Linux allows a process is in use.

    Each kernel of a CPU program takes maps of its own, so compiling would fail after some dozens of shapes.
    """
    with contextlib.suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if used > share * allowed:
            _prepared.clear()
            jax.clear_caches()
            gc.collect()


@functools.cache
def _build() -> list[Any]:
    """What decides a program, apart from its own arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [jax.__version__, jax.default_backend(), [(str(path), path.stat().st_mtime_ns) for path in sources]]


class Program:
    """A function of arrays on the given devices. `identity` is picklable, and tells it from every other.

    `brief` is for work that takes far less time than compiling it does.
    `whole_passes` is for a function whose passes lie in no `jax.jit`, which would share its trace with other callers.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        identity: Any,
        devices: tuple[Any, ...],
        *,
        brief: bool = False,
        whole_passes: bool = False,
    ) -> None:
        self._function, self._identity, self._lock = function, identity, threading.Lock()
        self._sharded, self._on_cpu = len(devices) > 1, devices[0].platform == "cpu"
        self._platform = "cpu" if self._on_cpu else jax.export.default_export_platform()
        self._options = _ONE_THREAD | (_OLDER_EMITTERS if brief else {})
        self._whole_passes = whole_passes and self._on_cpu and not self._sharded

    def __call__(self, *arguments: Any) -> Any:
        return self._prepare(arguments).compiling.result()(*jax.tree.leaves(arguments))

    def expect(self, *arguments: Any) -> Any:
        """Start to compile for arguments of these shapes, and return the shapes of the results without waiting."""
        return self._prepare(arguments).results

    def _prepare(self, arguments: tuple) -> _Prepared:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with self._lock:
            if (prepared := _prepared.get(self, {}).get(signature)) is None:
                make_room()
                prepared = _prepared.setdefault(self, {})[signature] = self._begin(*signature)
        return prepared

    def _begin(self, structure: Any, leaves: tuple) -> _Prepared:
        def flat(*leaves: Any) -> Any:
            return self._function(*structure.unflatten(leaves))

        function, shapes = flat, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves]
        options = self._options | (hasty_options() if in_a_hurry() else {}) if self._on_cpu else {}
        with as_whole_kernels(self._whole_passes) as needed:
            if (folder := _disk()) is not None:
                name = hashlib.sha256(
                    pickle.dumps([_build(), self._platform, self._identity, str((structure, leaves))])
                ).hexdigest()
                function = _kept(folder / f"{name}.traced", flat, shapes, self._platform)
            jitted = jax.jit(function, compiler_options=options | needed)
            traced, pool = jitted.trace(*shapes), ThreadPoolExecutor(1)
        # Sharded arguments may come placed in several ways, which only `jax.jit` can follow.
        compiling = pool.submit((lambda: jitted) if self._sharded else traced.lower().compile)
        pool.shutdown(wait=False)
        return _Prepared(compiling, traced.out_info)


def _kept(path: Path, function: Callable[..., Any], shapes: list[Any], platform: str) -> Callable[..., Any]:
    """The function as traced in the file, which is made if need be."""
    # An entry that is absent or damaged in any way is made again.
    with contextlib.suppress(Exception):
        return _revived(*pickle.loads(path.read_bytes()))

    jitted = jax.jit(function)
    # A module's tree structure survives neither exporting nor pickling, but a module survives pickling.
    example = jax.tree.map(lambda _: 0, jitted.trace(*shapes).out_info)
    serialised = jax.export.export(jax.jit(lambda *leaves: jax.tree.leaves(jitted(*leaves))), platforms=[platform])(
        *shapes
    ).serialize()
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            pickle.dump((serialised, example), file)
        os.replace(file.name, path)
    # From the bytes, as a later process will have it, so that both find the same compiled code.
    return _revived(serialised, example)


def _revived(serialised: bytearray, example: Any) -> Callable[..., Any]:
    exported, structure = jax.export.deserialize(serialised), jax.tree.structure(example)
    return lambda *leaves: structure.unflatten(exported.call(*leaves))
