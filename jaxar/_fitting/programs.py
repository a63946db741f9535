"""`jax.jit`, with traced programs kept on disk if the command line asks for that.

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
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax

Options = dict[str, Any]

# Each core has a chunk of its own, and XLA's splitting of single operations among threads only gets in the way.
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False}

_folder: Path | None = None
_hasty = False
_rehearsing = ContextVar("rehearsing", default=False)
_ready: dict[Any, Callable[..., Any]] = {}


class _Compiled(Exception):
    pass


def keep_in(folder: Path | None) -> None:
    """The folder is trusted as JAX's own cache is: whoever can write to it can run code as its reader."""
    global _folder
    _folder = folder


def hasty_options() -> Options:
    """Options under which XLA compiles for a CPU up to three times faster, and the code runs slower."""
    older_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
    return {"xla_backend_optimization_level": 0, **older_emitters}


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
            _ready.clear()
            jax.clear_caches()
            gc.collect()


@functools.cache
def _build() -> list[Any]:
    """What decides a program, apart from its own arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [jax.__version__, jax.default_backend(), [(str(path), path.stat().st_mtime_ns) for path in sources]]


def jit(function: Callable[..., Any], identity: Any, on_cpu: bool) -> Callable[..., Any]:
    """`identity` is picklable, and tells this function from every other."""
    options, lock = _ONE_THREAD if on_cpu else {}, threading.Lock()
    plain = jax.jit(function, compiler_options=options)

    def from_disk(folder: Path, signature: Any, leaves: list[Any]) -> Callable[..., Any]:
        name = hashlib.sha256(pickle.dumps([_build(), identity, str(signature)])).hexdigest()
        traced, outputs = _traced(folder / f"{name}.traced", function, leaves, signature[0])
        haste = hasty_options() if _hasty and on_cpu else {}
        flat = jax.jit(traced.call).lower(*leaves).compile(options | haste)
        return lambda *arguments: outputs.unflatten(flat(*jax.tree.leaves(arguments)))

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        # Other threads wait, and do not trace and compile the same again.
        with lock:
            if (program := _ready.get((function, signature))) is None:
                make_room()
                if (folder := _disk()) is None:
                    _ready[function, signature] = plain
                    return plain(*arguments)
                program = _ready[function, signature] = from_disk(folder, signature, leaves)
        if _rehearsing.get():
            raise _Compiled
        return program(*arguments)

    return call


def rehearse(work: Callable[..., Any], *arguments: Any) -> None:
    """Begin `work`, and leave it once its first program is compiled."""
    token = _rehearsing.set(True)
    try:
        with contextlib.suppress(_Compiled):
            work(*arguments)
    finally:
        _rehearsing.reset(token)


def _traced(path: Path, function: Callable[..., Any], leaves: list[Any], structure: Any) -> tuple[Any, Any]:
    """The function of flat arguments, exported, and the structure of its results."""
    try:
        serialised, example = pickle.loads(path.read_bytes())
        return jax.export.deserialize(serialised), jax.tree.structure(example)
    except Exception:  # An entry that is absent or damaged in any way is made again.
        structures = []

    def flat(*leaves: Any) -> list[Any]:
        results, outputs = jax.tree.flatten(function(*structure.unflatten(leaves)))
        structures.append(outputs)
        return results

    serialised = jax.export.export(jax.jit(flat))(*leaves).serialize()
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            # A module's tree structure does not survive pickling, but a module does.
            pickle.dump((serialised, structures[0].unflatten([0] * structures[0].num_leaves)), file)
        os.replace(file.name, path)
    # From the bytes, as a later process will have it, so that both find the same compiled code.
    return jax.export.deserialize(serialised), structures[0]
