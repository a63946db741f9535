"""Run a pure function of one series over a batch: in chunks, on every local device or core."""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from tqdm import tqdm

from jaxar._engines.protocol import Load
from jaxar._models.mapping import mapped
from jaxar._runtime import cores, fork
from jaxar._runtime.blas import single_threaded
from jaxar._runtime.buckets import rung
from jaxar._runtime.compiler import Job
from jaxar._runtime.programs import Program
from jaxar._runtime.threads import side_by_side

Item = TypeVar("Item")
Output = TypeVar("Output")

MAX_SEED = 2**32 - 1
_AXIS = "series"
_BYTES_PER_CHUNK = 2**28
_BYTES_PER_SERIES = 2**34
# How many chains should run side by side: enough to fill the vector units, few enough to stay in cache.
# At a power of two, the successive rows of a chain would all compete for one set of the cache.
CPU_WIDTH = 336
# An accelerator's kernels take some microseconds to launch, so narrower chunks leave it idle.
_ACCELERATOR_WIDTH = 2**18
_SHARE_OF_MEMORY = 1 / 4
# Padding an accelerator's chunk up to this many series costs next to no time.
_FREE_PADDING = 1024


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
    TRUTH = 8
    GAPS = 9
    MEASURE = 10


def key_data(seed: int, positions: np.ndarray, purpose: Purpose) -> np.ndarray:
    """A Threefry key per series, from the seed and its position, so that chunking cannot change it."""
    return np.stack([np.full(len(positions), seed), np.asarray(positions) * 16 + purpose], axis=1).astype(np.uint32)


def as_key(data: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def spread(tree: Any, count: int) -> Any:
    """The same float64 values for each of `count` series."""
    return jax.tree.map(lambda leaf: np.broadcast_to(np.asarray(leaf, float), (count, *np.shape(leaf))), tree)


def joined(trees: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *trees)


def progress_bar(total: int, wanted: bool | None, description: str, unit: str = " series") -> tqdm:
    """A progress bar, which by default shows on a terminal once the work has taken two seconds."""
    disable = None if wanted is None else not wanted
    return tqdm(total=total, desc=description, unit=unit, disable=disable, delay=0 if wanted else 2, leave=False)


@dataclass(frozen=True)
class Workers:
    """The local devices that can compute in a dtype."""

    devices: tuple[Any, ...]
    dtype: np.dtype
    quiet: bool = False
    job: Job = field(default_factory=Job.current, compare=False)

    @classmethod
    def of(cls, dtype: Any = np.float64, *, quiet: bool = False) -> "Workers":
        fork.check()
        backend = "cpu" if np.dtype(dtype).itemsize > np.dtype(cls.usual_dtype()).itemsize else None
        return cls(tuple(jax.local_devices(backend=backend)), np.dtype(dtype), quiet)

    @staticmethod
    def usual_dtype() -> str:
        """The default precision: float64, except on a TPU, which has none."""
        return "float32" if jax.default_backend() == "tpu" else "float64"

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def bytes_per_chunk(self) -> float:
        """The memory that a chunk may take on each device."""
        if self.on_cpu:
            return _BYTES_PER_CHUNK
        return _SHARE_OF_MEMORY * (self.devices[0].memory_stats() or {}).get("bytes_limit", 2**33)

    @property
    def threads(self) -> int:
        """How many chunks run at once. XLA gives one chunk's small loops one core, so a lone CPU takes one per core."""
        return cores.available() if self.on_cpu and len(self.devices) == 1 else 1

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

    def batched(self, function: Callable[..., Any], *, one_by_one: bool = False) -> Callable[..., Any]:
        """`function` over a chunk, each device taking its own share. One by one, a series can skip a branch."""
        over = (
            (lambda *chunk: jax.lax.map(lambda arguments: function(*arguments), chunk))
            if one_by_one
            else mapped(function)
        )
        if len(self.devices) == 1:
            return over
        mesh, split = Mesh(np.array(self.devices), (_AXIS,)), PartitionSpec(_AXIS)
        return jax.shard_map(over, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)

    def program(self, function: Callable[..., Any], identity: str, series: int, load: Load, whole: bool) -> Program:
        """`function` at the effort that suits this many series with this load each, and `whole` passes or not."""
        effort, chains = self.job.effort(series, load.work), 1 if self.on_cpu else load.width
        return Program(
            function, identity, self.devices, effort, whole, self.quiet, chains, job=self.job, settings=self.settings
        )

    def each(
        self,
        function: Callable[[Item], Output],
        items: Iterable[Item],
        on_interrupt: Callable[[], None] = lambda: None,
        spare: int = 0,
    ) -> list[Output]:
        def within_settings(item: Item) -> Output:
            with self.settings():
                return function(item)

        items = list(items)
        if min(self.threads, len(items)) <= 1:
            return [within_settings(item) for item in items]
        with single_threaded():
            return side_by_side(within_settings, items, min(self.threads + spare, len(items)), on_interrupt)


@dataclass(frozen=True)
class Batch:
    """Series of one shape. Functions are called as `function(*static, key, *arguments)`, and give flat results."""

    workers: Workers
    count: int
    load: Load
    whole_passes: bool = False
    """Whether its programs may have marked loops, which XLA compiles as one kernel each."""

    @functools.cached_property
    def size(self) -> int:
        """The number of series in a chunk."""
        workers, held = self.workers, self.load.numbers * self.workers.dtype.itemsize
        if held > _BYTES_PER_SERIES:
            raise ValueError(
                f"one series would need about {held / 2**30:,.0f} GiB, and the limit is {_BYTES_PER_SERIES // 2**30}; "
                "use a shorter series, a lower order, or fewer chains or draws"
            )
        wide = CPU_WIDTH if workers.on_cpu else _ACCELERATOR_WIDTH
        most = min(max(wide // self.load.width, 1), 2 ** int(np.log2(max(workers.bytes_per_chunk / held, 1))))
        share = -(-self.count // (len(workers.devices) * workers.threads))
        return min(most, rung(share, 1, 4) if share <= _FREE_PADDING else rung(share, 1, 2)) * len(workers.devices)

    def program(self, function: Callable[..., Any], static: tuple) -> Program:
        over = self.workers.batched(lambda key, *arguments: function(*static, as_key(key), *arguments))
        identity = f"{function.__module__}.{function.__qualname__}{static!r}"
        return self.workers.program(over, identity, self.count, self.load, self.whole_passes)

    def chunk(self, arguments: Any, start: int) -> tuple:
        """A full chunk, in which the last series stands in for any that are lacking. Key data comes first."""

        def cut(leaf: Any) -> Any:
            if isinstance(leaf, np.ndarray) and start + self.size <= len(leaf):
                return leaf[start : start + self.size]
            return leaf[np.arange(start, start + self.size).clip(max=len(leaf) - 1)]

        return self.cast(jax.tree.map(cut, arguments))

    def cast(self, arguments: Any) -> Any:
        """The arguments with their floats in the workers' precision."""
        dtype = self.workers.dtype
        return jax.tree.map(lambda leaf: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf, arguments)

    def run(self, function: Callable[..., Any], static: tuple, chunk: tuple, count: int) -> tuple:
        """The results for the first `count` series of a chunk, on the host."""
        return take(jax.device_get(self.program(function, static)(*chunk)), slice(count))

    def blocks(self, task: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
        """`task` for each part of a chunk's work. The parts of a lone chunk run side by side, if memory allows."""
        light = self.size * self.load.numbers * self.workers.dtype.itemsize <= _BYTES_PER_CHUNK
        return self.workers.each(task, items) if light and self.count <= self.size else [task(item) for item in items]

    def each(self, task: Callable[[Any, int], Output], arguments: Any, bar: tqdm | None = None) -> list[Output]:
        """`task(chunk, how many of its series are real)` for every chunk."""

        def one(start: int) -> Output:
            result = task(self.chunk(arguments, start), real := min(self.size, self.count - start))
            if bar is not None:
                bar.update(real)
            return result

        return self.workers.each(one, range(0, self.count, self.size))

    def apply(self, function: Callable[..., Any], static: tuple, arguments: tuple, bar: tqdm | None = None) -> tuple:
        """The results for every series, on the host."""
        return joined(self.each(functools.partial(self.run, function, static), arguments, bar))
