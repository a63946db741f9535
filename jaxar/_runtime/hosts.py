"""Share work among the processes that `jax.distributed` has joined. With one process, nothing happens."""

import hashlib
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxar._runtime.estimates import Estimates


def gather(data: bytes) -> list[bytes]:
    """Every process's bytes, which travel unchanged whatever precision JAX is set to."""
    if jax.process_count() == 1:
        return [data]
    sizes = [int.from_bytes(size) for size in _gather_equal(len(data).to_bytes(8))]
    # Each new size compiles, so sizes are powers of 2.
    padded = _gather_equal(data.ljust(2 ** max(*sizes, 1024).bit_length()))
    return [content[:size] for content, size in zip(padded, sizes, strict=True)]


def _gather_equal(data: bytes) -> list[bytes]:
    return [row.tobytes() for row in multihost_utils.process_allgather(np.frombuffer(data, np.uint8))]


def from_first(work: Callable[[], bytes]) -> bytes:
    """What the first process makes. If it is refused, the others raise too, instead of waiting for ever."""
    if jax.process_index() > 0:
        if refusal := gather(b"")[0]:
            raise ValueError(refusal.decode())
        return gather(b"")[0]
    try:
        made = work()
    except (OSError, ValueError) as error:
        gather(f"on the first process: {error}".encode(errors="replace"))
        raise
    gather(b"")
    return gather(made)[0]


def check_agreement(what: str, parts: Iterable[bytes]) -> None:
    if jax.process_count() == 1:
        return
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8) + part)
    if len(set(gather(digest.digest()))) > 1:
        raise ValueError(f"under jax.distributed every process must be given the same {what}")


def own_share(count: int) -> np.ndarray:
    """Which of `count` items this process takes. It may be none."""
    return np.array_split(np.arange(count), jax.process_count())[jax.process_index()]


def share(count: int, estimate: Callable[[np.ndarray], Estimates]) -> Estimates:
    """Each process estimates its part of `count` series, and all get the whole."""
    local = estimate(own_share(count))
    if jax.process_count() == 1:
        return local

    def whole(part: np.ndarray, dtype: type) -> np.ndarray:
        data = bytearray().join(gather(part.astype(dtype).tobytes()))
        return np.frombuffer(data, dtype).reshape(-1, *part.shape[1:])

    return Estimates(whole(local.status, np.int32), whole(local.iterations, np.int32), whole(local.trace, np.float64))
