"""Iterate many series until each has settled, without the slow ones holding up the rest.

A chunk is a row of slots. After each short round, a slot whose series is done takes the next one from
a chunk in reserve. States stay on the device; only the iterates and the flags come back.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxar._estimators import saem
from jaxar._estimators.iterate import ROUND, advance
from jaxar._fitting.estimates import Estimates
from jaxar._fitting.programs import Program
from jaxar._fitting.workers import Workers, as_key, take
from jaxar._models.ar import flatten

Step = Callable[[jax.Array, Any, jax.Array], Any]

_IDLE = -1
# The last stragglers move to a narrower chunk, but only once they have cost more than compiling it might.
_NARROWING = 8
_PATIENCE = 12


def settle(
    workers: Workers, begin: Callable[..., Any], static: tuple, step: Step, arguments: tuple, size: int, bar: tqdm
) -> Estimates:
    """`begin(*static, key, *arguments)` makes a series' key and state, and `step(key, state, phase)` moves it."""
    count = len(arguments[0])
    starts, lock, stop = iter(range(0, count, size)), threading.Lock(), threading.Event()
    opening = workers.compiled(_begin, (begin, static))
    with workers.settings():
        states = opening.expect(*workers.chunk(arguments, 0, size))
        _compiled_round(workers, step).expect(states, states, np.zeros(size, np.int32))

    def chunks() -> Iterator[tuple[np.ndarray, Any]]:
        while not stop.is_set():
            with lock:
                start = next(starts, None)
            if start is None:
                return
            begun = opening(*workers.chunk(arguments, start, size))
            if step.__name__ == "_step_saem" and np.any(jax.jit(jax.vmap(saem.wants_search))(begun[1])):
                begun = _compiled_search(workers)(*begun)
            yield np.arange(start, min(start + size, count)), begun

    def work(_: int) -> list[tuple[np.ndarray, ...]]:
        return list(_rounds(workers, step, chunks(), size, bar, stop))

    threads = range(min(workers.threads, -(-count // size)))
    records = [record for own in workers.each(work, threads, on_interrupt=stop.set) for record in own]
    series, numbers, iterates, statuses = map(np.concatenate, zip(*records, strict=True))
    # A round repeats the iterate that the last one ended with, and the later copy has the later status.
    keys = series * (int(numbers.max()) + 1) + numbers
    kept = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
    lengths = np.bincount(series[kept], minlength=count)
    return Estimates(
        statuses[kept[np.cumsum(lengths) - 1]], (lengths - 1).astype(np.int32), iterates[kept].astype(np.float64)
    )


def _begin(begin: Callable[..., Any], static: tuple, key: jax.Array, *arguments: Any) -> tuple[jax.Array, Any]:
    key, state = begin(*static, key, *arguments)
    return jax.random.key_data(key), state


def _rounds(
    workers: Workers, step: Step, chunks: Iterator[tuple[np.ndarray, Any]], size: int, bar: tqdm, stop: threading.Event
) -> Iterator[tuple[np.ndarray, ...]]:
    """For each round: the series, number, value and status of every iterate in it."""
    run, slots, current = _compiled_round(workers, step), np.full(size, _IDLE), None
    waiting, reserve, used, wasted = np.empty(0, int), None, 0, 0
    while not stop.is_set():
        if used == len(waiting) and (chunk := next(chunks, None)) is not None:
            (waiting, reserve), used = chunk, 0
        source = np.arange(len(slots), dtype=np.int32)
        vacant = np.flatnonzero(slots == _IDLE)[: len(waiting) - used]
        source[vacant], slots[vacant] = (len(slots) + used + np.arange(len(vacant)), waiting[used : used + len(vacant)])
        used += len(vacant)
        live = slots != _IDLE
        if not live.any():
            return
        current = reserve if current is None else current

        narrow = size // _NARROWING
        wasted += len(slots) == size and live.sum() <= narrow
        if wasted > _PATIENCE and len(slots) == size and narrow % len(workers.devices) == 0 and used == len(waiting):
            order = np.argsort(~live, kind="stable")[:narrow]
            current = reserve = _gather(current, reserve, source[order])
            slots, live, source = slots[order], live[order], np.arange(narrow, dtype=np.int32)

        current, report = run(current, reserve, source)
        before, after, done, status, iterates = jax.device_get(report)
        numbers = before[:, None] + np.arange(iterates.shape[1])
        slot, within = np.nonzero(live[:, None] & (numbers <= after[:, None]))
        yield slots[slot], numbers[slot, within], iterates[slot, within], status[slot]
        bar.update(int((live & done).sum()))
        slots[done] = _IDLE


@functools.lru_cache(maxsize=16)
def _compiled_search(workers: Workers) -> Program:
    def one(pair: tuple[jax.Array, Any]) -> tuple[jax.Array, Any]:
        return pair[0], saem.searched(as_key(pair[0]), pair[1])

    return Program(lambda *pair: jax.lax.map(one, pair), saem.searched, workers.devices, brief=True, whole_passes=True)


@jax.jit
def _gather(current: Any, reserve: Any, source: jax.Array) -> Any:
    return take(jax.tree.map(lambda a, b: jnp.concatenate([a, b]), current, reserve), source)


@functools.lru_cache(maxsize=16)
def _compiled_round(workers: Workers, step: Step) -> Program:
    def one(key: jax.Array, state: Any) -> tuple[Any, Any]:
        moved, models = advance(functools.partial(step, as_key(key)), state, ROUND * (1 if workers.on_cpu else 4))
        iterates = jnp.concatenate([flatten(state.model)[None], flatten(models)])
        return (key, moved), (state.iteration, moved.iteration, moved.done, moved.status, iterates)

    def round_(current: Any, reserve: Any, source: jax.Array) -> Any:
        return workers.batched(one)(*_gather(current, reserve, source))

    return Program(round_, step, workers.devices, brief=workers.brief, whole_passes=True)
