"""Pure functions in a config: the user's own, and the truths and gaps that are built in as such."""

import functools
import hashlib
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxar._runtime.workers import Workers, as_key, joined, take
from jaxar._sweep.entries import Entry

# The series that a CPU core takes at a time.
_BLOCK = 256
# The functions whose compiled code is kept for the next chunk, or the next sweep.
_KEPT = 64


@dataclass(frozen=True, eq=False)
class Function:
    name: str
    call: Callable[..., Any]

    @classmethod
    def of(cls, entry: Entry, *others: str) -> "Function":
        """The function of an entry, whose keys but for the `others` are its keyword arguments."""
        if not isinstance(function := entry["function"], Function):
            raise ValueError("function must be a Python function; a config file cannot name code")
        options = {key: value for key, value in entry.items() if key not in ("function", *others)}
        return cls(function.name, functools.partial(function.call, **options)) if options else function

    def shapes(self, *arguments: Any, static: tuple = ()) -> Any:
        """The shapes of the results, for one series."""
        with Workers.of(Workers.usual_dtype()).settings():
            return jax.eval_shape(lambda *rest: self.call(jax.random.key(0), *rest, *static), *arguments)

    def over(self, workers: Workers, keys: np.ndarray, *arguments: Any, static: tuple = ()) -> Any:
        """The results for each key and row of the arguments, on the host. Blocks of one size share their code.

        That code is not kept on disk, since a name does not tell what a function does.
        """
        compiled = _compiled(_Identity(self.call), workers.devices, workers.dtype, static)
        share = -(-len(keys) // (len(workers.devices) * workers.threads))
        size = min(_BLOCK if workers.on_cpu else len(keys), 2 ** (share - 1).bit_length()) * len(workers.devices)

        def block(start: int) -> Any:
            rows = np.arange(start, start + size).clip(max=len(keys) - 1)
            return jax.device_get(compiled(*take((keys, *arguments), rows)))

        starts = range(0, len(keys), size)
        # The first block is alone, so that the others do not compile it again.
        return take(joined(workers.each(block, starts[:1]) + workers.each(block, starts[1:])), slice(len(keys)))


class _Identity:
    """A function as a key, which changes when a value that it refers to does."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self.call, self.digest = call, _digest(call)

    def __hash__(self) -> int:
        return id(self.call)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.call is self.call and other.digest == self.digest


@functools.lru_cache(_KEPT)
def _compiled(function: _Identity, devices: tuple, dtype: np.dtype, static: tuple) -> Callable[..., Any]:
    return jax.jit(Workers(devices, dtype).batched(lambda key, *rest: function.call(as_key(key), *rest, *static)))


def flat(result: Any, name: str) -> dict[str, Any]:
    """A function's results for a batch as columns. An array's parts are numbered, as in phi[0]."""
    columns = {}
    for key, values in result.items() if isinstance(result, Mapping) else [(name, result)]:
        if not hasattr(values, "shape") or len(values.shape) > 2:
            raise ValueError(f"{name} must give a number, a vector, or a dict of those, and gives {key!r} as {values}")
        parts = np.asarray(values, float).T
        columns |= (
            {f"{key}[{place}]": part for place, part in enumerate(parts)} if parts.ndim > 1 else {str(key): parts}
        )
    return columns


def names_of(shapes: Any, name: str) -> list[str]:
    return list(flat(jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape)), shapes), name))


def _digest(function: Any) -> str:
    """What tells a function from another of its name: its source, and the numbers and arrays that it refers to."""
    held = []
    while isinstance(function, functools.partial) or hasattr(function, "__wrapped__"):
        held += [*getattr(function, "args", ()), *getattr(function, "keywords", {}).items()]
        function = getattr(function, "func", None) or function.__wrapped__  # pyright: ignore[reportAttributeAccessIssue]
    if inspect.isfunction(function):
        outer = inspect.getclosurevars(function)
        held += [value for value in (outer.nonlocals | outer.globals).values() if not isinstance(value, list | dict)]  # pyright: ignore[reportOperatorIssue]
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = repr((code := getattr(function, "__code__", None)) and (code.co_code, code.co_names))
        held += code.co_consts if code else ()
    plain = [leaf for leaf in jax.tree.leaves(held) if isinstance(leaf, int | float | str | np.ndarray | jax.Array)]
    return hashlib.sha256(repr((source, [np.asarray(leaf).tolist() for leaf in plain])).encode()).hexdigest()[:16]


def as_plain_data(source: Mapping[str, Any]) -> tuple[Entry, Entry]:
    """A config as the store records it, with a name and a digest for each function, and the same with `Function`s."""
    functions: dict[tuple, Function] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, Mapping | range):
            return dict(value) if isinstance(value, Mapping) else list(value)
        if not callable(value):
            raise ValueError(f"a config holds numbers, text, lists and tables, or functions, not {value!r}")
        name = getattr(getattr(value, "func", value), "__name__", type(value).__name__)
        mark = {"python": name, "digest": _digest(value)}
        # Two that cannot be told apart, such as lambdas on one line, are numbered.
        while functions.setdefault(tuple(mark.values()), Function(name, value)).call is not value:
            mark["digest"] += "+"
        return mark

    def restored(table: Entry) -> Any:
        return functions.get(tuple(map(str, table.values())), table) if [*table] == ["python", "digest"] else table

    text = json.dumps(source, default=plain)
    return json.loads(text), json.loads(text, object_hook=restored)
