"""Share work among the processes that `jax.distributed` has joined. With one process, nothing happens."""

import hashlib
from collections.abc import Callable, Iterable

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxar._fitting.estimates import Estimates


def gather(array: np.ndarray) -> list[np.ndarray]:
    """Every process's array, exactly. They may differ in length."""
    if jax.process_count() == 1:
        return [array]
    # Bytes travel unchanged whatever precision JAX is set to.
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    sizes = (
        np.asarray(multihost_utils.process_allgather(np.array([data.size]).view(np.uint8)))
        .view(np.int64)
        .ravel()
    )
    everything = np.asarray(
        multihost_utils.process_allgather(np.pad(data, (0, max(sizes.max(), 1) - data.size)))
    )
    return [
        own[:size].view(array.dtype).reshape(-1, *array.shape[1:])
        for own, size in zip(everything, sizes, strict=True)
    ]


def check_agreement(what: str, parts: Iterable[bytes]) -> None:
    if jax.process_count() == 1:
        return
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    if len({own.tobytes() for own in gather(np.frombuffer(digest.digest(), np.uint8))}) > 1:
        raise ValueError(f"under jax.distributed every process must be given the same {what}")


def share(count: int, estimate: Callable[[np.ndarray], Estimates]) -> Estimates:
    """Each process estimates its part of `count` series, and all get the whole."""
    shares = np.array_split(np.arange(count), jax.process_count())
    own = estimate(shares[jax.process_index()])
    if len(shares) == 1:
        return own
    return Estimates(*(np.concatenate(gather(part)) for part in own))
