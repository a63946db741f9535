"""A program compiles in the background, once for each shape, and is kept in memory and on disk.

It is compiled again at a higher effort, once it has been called often enough to earn that.
"""

import contextlib
import gc
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
from jax.sharding import make_single_device_sharding
from tqdm import tqdm

from jaxar._engines.common import passes
from jaxar._runtime import cache, compiler
from jaxar._runtime.compiler import Effort, Job
from jaxar._runtime.internals import executables, marked, memory, options
from jaxar._runtime.threads import awaited, in_background

# A CPU program takes up to a thousand memory maps, and Linux allows a process some 65,000.
MOST_KEPT = 48
# This many chains keep an accelerator busy on a single row, and the parallel passes would only move more bytes.
_ENOUGH_CHAINS = 2**15


@dataclass
class _Prepared:
    compiled: Future
    results: tuple[jax.ShapeDtypeStruct, ...]
    effort: Effort
    options: dict[str, Any]
    structure: Any = None
    """How the results nest, which is known only from tracing."""
    job: Job | None = None
    jobs: int = 0
    seconds: float = 0.0
    """The latest job that the program has served, how many it has, and how long it has run at this effort."""
    better: Future | None = None
    """The same program at a higher effort, once it has earned that."""


_kept: OrderedDict[tuple, _Prepared] = OrderedDict()
_tracing, _announcing, _counting = threading.RLock(), threading.Lock(), threading.Lock()


@dataclass(frozen=True)
class Program:
    """A program is a compiled function of trees of arrays. Its results come flat, so that loading needs no trace."""

    function: Callable[..., Any] = field(compare=False, repr=False)
    identity: str
    """A text that tells the function from every other, in any process."""
    devices: tuple[Any, ...]
    effort: Effort
    whole_passes: bool = False
    """Whether loops may be marked. No pass may then lie in a `jax.jit`, which would share its trace with others."""
    quiet: bool = field(default=False, compare=False, repr=False)
    chains: int = 1
    """How many recursions run side by side for each series, which are on the arguments' first axis."""
    path: passes.Path | None = field(default_factory=passes.preferred)
    job: Job = field(default_factory=Job, compare=False, repr=False)
    settings: Callable[[], Any] = field(default=contextlib.nullcontext, compare=False, repr=False)
    """Gives another thread the settings of JAX that the caller has."""

    def __call__(self, *arguments: Any) -> tuple[jax.Array, ...]:
        prepared, leaves, (device, *others) = self._prepare(arguments), jax.tree.leaves(arguments), self.devices
        try:
            with contextlib.nullcontext() if prepared.compiled.done() else self._announced():
                run = awaited(prepared.compiled)
            if others:
                # Any of these calls may compile.
                return awaited(self._aside(run, *leaves))
            if prepared.effort < Effort.FULL and device.platform == "cpu" and compiler.pinned() is None:
                return self._earning(prepared, arguments)
            return run(*leaves)
        except Exception:
            if not options.any_refused(prepared.options, device):
                raise
        return self(*arguments)

    def expect(self, *arguments: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
        """Start to compile for arguments of these shapes, and return the shapes of the results without waiting."""
        return self._prepare(arguments).results

    def structure(self, *arguments: Any) -> Any:
        known = self._prepare(arguments).structure
        return jax.tree.structure(jax.eval_shape(self.function, *arguments)) if known is None else known

    def _aside(self, function: Callable[..., Any], *arguments: Any) -> Future:
        def within_settings() -> Any:
            with self.settings():
                return function(*arguments)

        return in_background(within_settings)

    def _earning(self, prepared: _Prepared, arguments: tuple) -> tuple[jax.Array, ...]:
        """Run the program and count its use. A new job may begin to compile a better one, or else switch to that."""
        with _counting:
            if prepared.job is not self.job:
                prepared.job, prepared.jobs, better = self.job, prepared.jobs + 1, prepared.better
                if better is None and prepared.effort.outgrown(prepared.jobs, prepared.seconds):
                    again, shapes = replace(self, effort=Effort(prepared.effort + 1), quiet=True), _shapes(arguments)
                    prepared.better = self._aside(lambda: again._begin(*shapes).compiled.result())
                elif better is not None and better.done() and better.exception() is None:
                    prepared.compiled, prepared.effort = better, Effort(prepared.effort + 1)
                    prepared.better, prepared.seconds = None, 0.0
        run, began = awaited(prepared.compiled), time.perf_counter()
        results = jax.block_until_ready(run(*jax.tree.leaves(arguments)))
        prepared.seconds += time.perf_counter() - began
        return results

    def _prepare(self, arguments: tuple) -> _Prepared:
        # A program that was begun with an option which XLA has since refused is begun again.
        key = self, len(options.refused), *_shapes(arguments)
        if (prepared := _kept.get(key)) is None:
            with _tracing:
                prepared = _kept[key] = _kept.get(key) or self._begin(*key[2:])
                while len(_kept) > MOST_KEPT:
                    _kept.popitem(last=False)
        with contextlib.suppress(KeyError):
            _kept.move_to_end(key)
        return prepared

    def _begin(self, structure: Any, leaves: tuple) -> _Prepared:
        (device, *others), compiled, nested = self.devices, Future(), []
        call = repr((self, device.device_kind, device.client.platform_version, structure, leaves))
        path = cache.entry(call) if not others and jax.process_count() == 1 else None
        if path and (content := cache.read(path)) and (loaded := executables.from_bytes(content, device, len(leaves))):
            compiled.set_result(loaded)
            return _Prepared(compiled, loaded.out_info, self.effort, {})

        def flat(*leaves: Any) -> tuple:
            results, nesting = jax.tree.flatten(self.function(*structure.unflatten(leaves)))
            nested.append(nesting)
            return tuple(results)

        on_cpu, place = device.platform == "cpu", None if others else make_single_device_sharding(device)
        way = self._way(leaves)
        loops = marked.loops() if way == "serial" and self.whole_passes and not others else None
        double = any(dtype == "float64" for _, dtype in leaves)
        chosen = options.chosen(self.effort, loops is not None, double) if on_cpu else {}
        jitted = jax.jit(flat, compiler_options=chosen or None)
        with _tracing, self._announced(), passes.taking(way, loops), _garbage_left():
            traced = jitted.trace(*(jax.ShapeDtypeStruct(*leaf, sharding=place) for leaf in leaves))
            if others:
                # Sharded arguments may come placed in several ways, which only `jax.jit` can follow.
                compiled.set_result(jitted)
            else:
                in_background(_compile, traced.lower(), compiled, path)
        return _Prepared(compiled, traced.out_info, self.effort, chosen, nested[0])

    def _way(self, leaves: tuple) -> passes.Path:
        """The passes that suit the devices, for arguments of these shapes and types."""
        if self.devices[0].platform == "cpu":
            return self.path or "serial"
        (series, *_), _ = leaves[0]
        wide = self.chains * series >= _ENOUGH_CHAINS * len(self.devices)
        return "unrolled" if self.path == "serial" or (wide and self.path is None) else "parallel"

    @contextlib.contextmanager
    def _announced(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if not self.quiet and _announcing.acquire(blocking=False):
                stack.callback(_announcing.release)
                stack.enter_context(
                    tqdm(bar_format="jaxar is compiling for data of this shape", leave=False, disable=None)
                )
            yield


def _shapes(arguments: tuple) -> tuple[Any, tuple]:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


@contextlib.contextmanager
def _garbage_left() -> Iterator[None]:
    """Pause the garbage collector, since tracing makes millions of objects and little garbage."""
    with contextlib.ExitStack() as stack:
        if gc.isenabled():
            stack.callback(gc.enable)
            # An interrupt that arrives while the main thread collects is lost in JAX's callback.
            stack.callback(lambda: in_background(gc.collect, 0).result())
        gc.disable()
        yield


def _compile(lowered: Any, future: Future, path: Path | None) -> None:
    try:
        compiled, fresh = executables.compiled_from(lowered)
    except BaseException as error:
        future.set_exception(error)
        return
    future.set_result(compiled)
    if path and fresh and (content := executables.to_bytes(compiled)):
        cache.write(path, content)
    memory.release()
