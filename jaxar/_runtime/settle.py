"""Iterate many series until each has settled, without the slow ones holding up the rest.

A chunk is a row of slots. After each short round, a slot whose series is done takes the next one from
two chunks in reserve. States stay on the device; only the iterates and the flags come back.
"""

import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from jaxar._engines.protocol import Engine
from jaxar._estimators.solver import ROUND, Solver, advance
from jaxar._models.ar import flatten
from jaxar._runtime.compiler import Effort
from jaxar._runtime.estimates import Estimates
from jaxar._runtime.programs import Program
from jaxar._runtime.workers import Batch, as_key, take

_IDLE = -1
# The last stragglers move to a narrower chunk, but only once they have cost more than compiling it might.
_NARROWING = 8
_PATIENCE, _PATIENCE_OF_SMALL_JOBS = 12, 96
# The work of the start and of the search, relative to a fit's. A batch may be called again, and counts on the worst. A
# job of known size counts on the usual, which is that few series need the search.
_SHARES, _SHARES_IN_A_JOB = (1, 3), (1 / 8, 1 / 8)
# From this many series on, an accelerator's time follows the width of a chunk. Its stragglers then move without delay,
# and so do the few series that need the search.
_WIDE = 4096


def settle(batch: Batch, solver: Solver, engine: Engine, arguments: tuple, bar: tqdm) -> Estimates:
    """Iterate a solver until every series is done. `arguments` are the series' keys, observations and specs."""
    workers, count, size = batch.workers, batch.count, batch.size
    starts, lock, stop = iter(range(0, count, size)), threading.Lock(), threading.Event()
    start_share, search_share = _SHARES if workers.job.fits is None else _SHARES_IN_A_JOB
    opening = replace(batch, load=batch.load._replace(work=start_share * batch.load.work)).program(
        _begin, (solver, engine)
    )

    def nested(leaves: list) -> tuple[jax.Array, Any]:
        return opening.structure(*first).children()[0].unflatten(leaves)

    def round_(pool: list[list], source: jax.Array) -> Any:
        return workers.batched(partial(_round, solver))(*nested(_gather(pool, source)))

    def searched(leaves: list) -> Any:
        return workers.batched(partial(_search, solver), one_by_one=workers.on_cpu)(*nested(leaves))

    # The start is no part of a state, so these two serve fits with and without one.
    identity = repr((solver, engine.after_start(), jax.tree.structure(replace(arguments[2], init=None))))
    run = workers.program(round_, f"round {identity}", count, batch.load, True)
    search_load = batch.load._replace(width=1, work=search_share * batch.load.work)
    search = workers.program(searched, f"search {identity}", count, search_load, True)
    with workers.settings():
        first = batch.chunk(arguments, 0)
        *states, _ = opening.expect(*first)
        for width in _widths(run, size):
            narrowed = [jax.ShapeDtypeStruct((width, *leaf.shape[1:]), leaf.dtype) for leaf in states]
            run.expect([narrowed] * 3, np.zeros(width, np.int32))

    def chunks() -> Iterator[tuple[np.ndarray, list]]:
        while not stop.is_set():
            with lock:
                start = next(starts, None)
            if start is None:
                return
            *begun, wanted = opening(*batch.chunk(arguments, start))
            yield np.arange(start, min(start + size, count)), _searched(search, begun, np.flatnonzero(wanted), size)

    def work(_: int) -> list[tuple[np.ndarray, ...]]:
        return list(_rounds(run, chunks(), size, bar, stop))

    # A spare thread has a round ready while another is busy in Python.
    spare = int(workers.threads > 1)
    threads = range(min(workers.threads + spare, -(-count // size)))
    records = [record for of_thread in workers.each(work, threads, stop.set, spare) for record in of_thread]
    series, numbers, iterates, statuses = map(np.concatenate, zip(*records, strict=True))
    # A round repeats the iterate that the last one ended with, and the later copy has the later status.
    keys = series * (int(numbers.max()) + 1) + numbers
    kept = len(keys) - 1 - np.unique(keys[::-1], return_index=True)[1]
    lengths = np.bincount(series[kept], minlength=count)
    return Estimates(
        statuses[kept[np.cumsum(lengths) - 1]], (lengths - 1).astype(np.int32), iterates[kept].astype(np.float64)
    )


def _is_wide(program: Program, size: int) -> bool:
    return len(program.devices) == 1 and program.devices[0].platform != "cpu" and size >= _WIDE


def _widths(run: Program, size: int) -> list[int]:
    """The chunk's width, and those that its series move to without delay."""
    return [size, *(_widths(run, size // _NARROWING) if _is_wide(run, size) else ())]


def _searched(search: Program, states: list, wanted: np.ndarray, size: int) -> list:
    """A chunk's states, after a search for the series at the `wanted` places."""
    if not len(wanted):
        return states
    narrow = min(width for width in _widths(search, size) if width >= len(wanted))
    if narrow == size:
        return list(search(states))
    places = np.resize(wanted, narrow).astype(np.int32)
    return _scatter(states, places, list(search(_gather([states], places))))


def _begin(
    solver: Solver, engine: Engine, key: jax.Array, seen: Any, spec: Any
) -> tuple[tuple[jax.Array, Any], jax.Array]:
    state = solver.init(key, seen, spec, engine)
    return (jax.random.key_data(key), state), solver.wants_search(state)


def _search(solver: Solver, key: jax.Array, state: Any) -> tuple[jax.Array, Any]:
    return key, solver.search(as_key(key), state)


def _round(solver: Solver, key: jax.Array, state: Any) -> tuple[tuple[jax.Array, Any], tuple]:
    moved, models = advance(solver, as_key(key), state, ROUND)
    result = solver.result(moved)
    iterates = jnp.concatenate([flatten(models), flatten(result.trace)])
    return (key, moved), (state.iteration, result.iterations, solver.done(moved), result.status, iterates)


def _rounds(
    run: Program, chunks: Iterator[tuple[np.ndarray, list]], size: int, bar: tqdm, stop: threading.Event
) -> Iterator[tuple[np.ndarray, ...]]:
    """Run the rounds, and give for each the series, number, value and status of every iterate in it."""
    # The states in the slots and in reserve, and the series at each place among them.
    pool, places, wasted = [], np.full((3, size), _IDLE), 0
    patience = _PATIENCE if run.effort == Effort.FULL else _PATIENCE_OF_SMALL_JOBS
    while not stop.is_set():
        slots = places[0]
        if (places != _IDLE).sum() < len(slots) == size and (chunk := next(chunks, None)) is not None:
            spent = 1 + (places[1] != _IDLE).any()
            pool = pool or [chunk[1]] * 3
            places[spent, : len(chunk[0])], pool[spent] = chunk
            continue
        # The emptier reserve goes first, so that one is always spent when the next chunk comes.
        waiting = len(slots) + np.flatnonzero(places[1:] != _IDLE)
        waiting = waiting[:: 1 if (places[1] != _IDLE).sum() <= (places[2] != _IDLE).sum() else -1]
        source, vacant = np.arange(len(slots), dtype=np.int32), np.flatnonzero(slots == _IDLE)[: len(waiting)]
        source[vacant] = waiting[: len(vacant)]
        slots[vacant], places.flat[source[vacant]] = places.flat[source[vacant]], _IDLE
        live = slots != _IDLE
        if not live.any():
            return

        narrow = len(slots) // _NARROWING
        wasted += live.sum() <= narrow
        overdue = wasted > patience and len(slots) == size and narrow % len(run.devices) == 0
        if live.sum() <= narrow and (overdue or _is_wide(run, len(slots))):
            order = np.argsort(~live, kind="stable")[:narrow]
            pool, places = [_gather(pool, source[order])] * 3, np.vstack([slots[order], np.full((2, narrow), _IDLE)])
            slots, live, source = places[0], live[order], np.arange(narrow, dtype=np.int32)

        results = run(pool, source)
        pool[0], (before, after, done, status, iterates) = list(results[:-5]), jax.device_get(results[-5:])
        numbers = before[:, None] + np.arange(iterates.shape[1])
        slot, within = np.nonzero(live[:, None] & (numbers <= after[:, None]))
        yield slots[slot], numbers[slot, within], iterates[slot, within], status[slot]
        bar.update(int((live & done).sum()))
        slots[done] = _IDLE


@jax.jit
def _gather(pool: list[list], source: jax.Array) -> list:
    return take([jnp.concatenate(leaves) for leaves in zip(*pool, strict=True)], source)


@jax.jit
def _scatter(states: list, places: jax.Array, rows: list) -> list:
    return [leaf.at[places].set(new) for leaf, new in zip(states, rows, strict=True)]
