"""A result's fills and intervals ask for the same draws, and a small one is spared making them twice."""

import hashlib
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxar._runtime.workers import Batch

_MOST_BYTES = 2**23


class Recall:
    """The latest outputs of the programs that were run for a lone series or system, up to a few megabytes."""

    def __init__(self) -> None:
        self._kept: dict[bytes, tuple] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple:
        return Recall, ()

    def run(self, batch: Batch, function: Callable[..., Any], static: tuple, chunk: tuple, count: int) -> tuple:
        """Return what `batch.run` does, which must not be written to."""
        if batch.count > 1:
            return batch.run(function, static, chunk, count)
        leaves, structure = jax.tree.flatten(chunk)
        digest = hashlib.sha256(repr((function, static, structure, [*map(np.shape, leaves)])).encode())
        for leaf in leaves:
            digest.update(np.asarray(leaf).tobytes())
        if (results := self._kept.get(digest.digest())) is None:
            results = batch.run(function, static, chunk, count)
            with self._lock:
                self._kept[digest.digest()] = results
                while sum(part.nbytes for kept in self._kept.values() for part in kept) > _MOST_BYTES:
                    del self._kept[next(iter(self._kept))]
        return results
