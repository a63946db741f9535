"""Run a pure function of one series over a batch: in chunks, on every local device or core."""

import contextlib
import enum
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm import tqdm

from jaxar._fitting.programs import Program
from jaxar._models.mapping import mapped
from jaxar._runtime import fork

Item = TypeVar("Item")
Output = TypeVar("Output")

_AXIS = "series"
_BYTES_PER_CHUNK = 2**28
_BYTES_PER_SERIES = 2**34
# How many chains should run side by side: enough to fill the vector units, few enough to stay in cache.
# At a power of two, the successive rows of a chain would all compete for one set of the cache.
_CPU_WIDTH = 320
_ACCELERATOR_WIDTH = 2**16


class Purpose(enum.IntEnum):
    """Each use of randomness has keys of its own."""

    FIT = 0
    LIKELIHOOD = 1
    INFORMATION = 2
    MODELS = 3
    POSTERIOR = 4
    SAMPLE = 5
    PREDICTION = 6
    SIMULATION = 7


def key_data(seed: int, positions: np.ndarray, purpose: Purpose) -> np.ndarray:
    """A Threefry key per series, from the seed and its position, so that chunking cannot change it."""
    return np.stack([np.full(len(positions), seed), np.asarray(positions) * 16 + purpose], axis=1).astype(np.uint32)


def as_key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def joined(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def progress_bar(total: int, wanted: bool | None, description: str, unit: str = " series") -> tqdm:
    """By default it shows on a terminal, once the work has taken two seconds."""
    disable = None if wanted is None else not wanted
    return tqdm(total=total, desc=description, unit=unit, disable=disable, delay=0 if wanted else 2, leave=False)


@dataclass(frozen=True)
class Workers:
    """The local devices that can compute in a dtype."""

    devices: tuple[Any, ...]
    dtype: np.dtype
    brief: bool = False
    """Whether their work takes far less time than compiling it does."""

    @classmethod
    def of(cls, dtype: Any = np.float64) -> "Workers":
        fork.check()
        dtype = np.dtype(dtype)
        # A TPU has no float64.
        backend = "cpu" if jax.default_backend() == "tpu" and dtype == np.float64 else None
        return cls(tuple(jax.local_devices(backend=backend)), dtype)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def threads(self) -> int:
        """XLA gives one chunk's small loops one core, so a lone CPU device takes a chunk per core."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return cores if self.on_cpu and len(self.devices) == 1 else 1

    @property
    def sharding(self) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), (_AXIS,)), PartitionSpec(_AXIS))

    def chunk_size(self, count: int, width: int, numbers: int) -> int:
        """For `count` series that each run `width` chains and hold about this many numbers."""
        size = numbers * self.dtype.itemsize
        if size > _BYTES_PER_SERIES:
            raise ValueError(
                f"one series would need about {size / 2**30:,.0f} GiB, and the limit is {_BYTES_PER_SERIES // 2**30}; "
                "use a shorter series, a lower order, or fewer chains or draws"
            )
        wanted, memory = (_CPU_WIDTH, _BYTES_PER_CHUNK) if self.on_cpu else (_ACCELERATOR_WIDTH, 8 * _BYTES_PER_CHUNK)
        most = min(max(wanted // width, 1), 2 ** int(np.log2(max(memory / size, 1))))
        share = -(-count // (len(self.devices) * self.threads))
        return min(most, 4 ** int(np.ceil(np.log2(share) / 2))) * len(self.devices)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """JAX's settings for our work, in this thread alone, whatever the user's are."""
        with (
            jax.enable_x64(self.dtype == np.float64),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.threefry_partitionable(True),
            jax.default_device(self.devices[0]),
        ):
            try:
                yield
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                    raise
                raise MemoryError(f"the device is out of memory; take fewer series or draws ({error})") from error

    def batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` over a chunk, each device taking its own share."""
        if len(self.devices) == 1:
            return mapped(function)
        mesh, spec = self.sharding.mesh, self.sharding.spec
        return jax.shard_map(mapped(function), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)

    def compiled(self, function: Callable[..., Any], static: tuple) -> Program:
        """`function(*static, key, *arguments)` over a chunk, taking key data for the key."""
        return _compiled(self, function, static)

    def chunk(self, arguments: Any, start: int, size: int) -> Any:
        """A full chunk of host arrays, in which the last series stands in for any that are lacking."""
        index = np.minimum(np.arange(start, start + size), len(arguments[0]) - 1)
        return jax.tree.map(
            lambda leaf: leaf[index].astype(self.dtype) if leaf.dtype.kind == "f" else leaf[index], arguments
        )

    def each(
        self, function: Callable[[Item], Output], items: Iterable[Item], on_interrupt: Callable[[], None] = lambda: None
    ) -> list[Output]:
        def within_settings(item: Item) -> Output:
            with self.settings():
                return function(item)

        items = list(items)
        if min(self.threads, len(items)) <= 1:
            return [within_settings(item) for item in items]
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                return list(pool.map(within_settings, items))
            except BaseException:
                on_interrupt()
                raise

    def apply(
        self, function: Callable[..., Any], static: tuple, arguments: tuple, size: int, bar: tqdm | None = None
    ) -> Any:
        """The results for every series, on the host. `arguments` starts with the key data."""
        count, compiled = len(arguments[0]), self.compiled(function, static)

        def one(start: int) -> Any:
            real = min(size, count - start)
            result = take(jax.device_get(compiled(*self.chunk(arguments, start, size))), slice(real))
            if bar is not None:
                bar.update(real)
            return result

        return joined(self.each(one, range(0, count, size)))


@functools.lru_cache(maxsize=256)
def _compiled(workers: Workers, function: Callable[..., Any], static: tuple) -> Program:
    def of_one(key: jax.Array, *arguments: Any) -> Any:
        return function(*static, as_key(key), *arguments)

    return Program(workers.batched(of_one), (function, static), workers.devices, brief=workers.brief)
