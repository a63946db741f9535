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
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_folder: Path | None = None
_options: dict[str, Any] = {}
_clearings = 0


def keep_in(folder: Path | None) -> None:
    """The folder is trusted as JAX's own cache is: whoever can write to it can run code as its reader."""
    global _folder
    _folder = folder


def hasty_options() -> dict[str, Any]:
    """Options under which XLA compiles for a CPU up to three times faster, and the code runs slower."""
    older_emitters = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}
    return {"xla_backend_optimization_level": 0, **older_emitters}


def compile_hastily(wanted: bool) -> None:
    """For the programs that are kept on disk."""
    global _options
    _options = hasty_options() if wanted and jax.default_backend() == "cpu" else {}


def make_room(share: float = 0.7) -> None:
    """Drop JAX's compiled code if this share of the memory maps that Linux allows a process is in use.

    Each kernel of a CPU program takes maps of its own, so compiling would fail after some dozens of shapes.
    """
    global _clearings
    with contextlib.suppress(OSError):
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        if used > share * allowed:
            jax.clear_caches()
            gc.collect()
            _clearings += 1


@functools.cache
def _build() -> list[Any]:
    """What decides a program, apart from its own arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return [jax.__version__, jax.default_backend(), [(str(path), path.stat().st_mtime_ns) for path in sources]]


def jit(function: Callable[..., Any], identity: Any) -> Callable[..., Any]:
    """`identity` is picklable, and tells this function from every other."""
    plain, loaded, seen = jax.jit(function), {}, set()

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        if (_clearings, signature) not in seen:
            make_room()
            seen.add((_clearings, signature))
        if _folder is None or jax.device_count() > 1:
            return plain(*arguments)
        if signature not in loaded:
            name = hashlib.sha256(pickle.dumps([_build(), identity, str(signature)])).hexdigest()
            loaded[signature] = _load(_folder / f"{name}.traced", function, leaves, structure)
        program, outputs = loaded[signature]
        return outputs.unflatten(program(*leaves))

    return call


def _revive(serialised: bytearray) -> Any:
    return jax.jit(jax.export.deserialize(serialised).call, compiler_options=_options)


def _load(path: Path, function: Callable[..., Any], leaves: list[Any], structure: Any) -> tuple[Any, Any]:
    try:
        serialised, example = pickle.loads(path.read_bytes())
        return _revive(serialised), jax.tree.structure(example)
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
    return _revive(serialised), structures[0]
