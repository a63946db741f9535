"""Quick fits of many series at once. Those of one shape are stacked, so that each call of NumPy serves them all."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxar._auto.equations import PerTime
from jaxar._auto.smoother import Coefficients, Smoother, Stack, straight
from jaxar._runtime import cores

Key = TypeVar("Key", bound=Hashable)

# Larger stacks leave the cache, and with smaller ones the threads wait for the interpreter.
_VALUES_IN_A_STACK = 2**16


class Task(NamedTuple):
    """One set of lags to fit to the copies of a series."""

    stack: Stack
    lags: tuple[int, ...]
    steps: int
    """The number of Gaussian steps."""
    heavy: bool
    """Whether a fit with t innovations follows those."""
    start: PerTime | None = None
    """The fill to start from, or None for straight lines."""


class Fitted(NamedTuple):
    model: Coefficients
    fill: PerTime


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _run_alike(tasks: list[Task], seed: int) -> list[list[Fitted]]:
    (stack, lags, steps, heavy, start), copies = tasks[0], len(tasks[0].stack.values)
    values, designs, _, phases = map(list, zip(*(task.stack for task in tasks), strict=True))
    smoother = Smoother(Stack(_joined(values), _joined(designs), stack.groups, _joined(phases)), lags, copies)
    fill = straight(smoother.stack.values) if start is None else _joined([np.asarray(task.start) for task in tasks])
    fits = [smoother.fit(fill, steps, seed)]
    fits += [smoother.fit(fits[0][1], 2, seed, fits[0][0])] if heavy else []
    return [
        [Fitted(Coefficients(*(part[rows] for part in model)), fill[rows]) for model, fill in fits]
        for rows in (slice(first, first + copies) for first in range(0, len(fill), copies))
    ]


def run(tasks: Mapping[Key, Task], seed: int) -> dict[Key, list[Fitted]]:
    """Each task's Gaussian fit, and after it any heavy one. They are the same, to the last bit, beside any others."""
    alike = defaultdict(list)
    for key, (stack, lags, steps, heavy, start) in tasks.items():
        alike[stack.values.shape, stack.groups.tobytes(), lags, steps, heavy, start is None].append(key)
    stacks = [
        stacked
        for keys in alike.values()
        for stacked in cores.packs(keys, lambda key: tasks[key].stack.values.size, _VALUES_IN_A_STACK)
    ]
    # The dearest go first, so that the cores end together.
    stacks.sort(key=lambda keys: -len(keys) * tasks[keys[0]].stack.values.size * (len(tasks[keys[0]].lags) + 8))
    size = sum(task.stack.values.size for task in tasks.values())
    fits = cores.each(lambda keys: _run_alike([tasks[key] for key in keys], seed), stacks, size)
    found = {key: fit for keys, some in zip(stacks, fits, strict=True) for key, fit in zip(keys, some, strict=True)}
    return {key: found[key] for key in tasks}
