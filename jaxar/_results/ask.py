"""What is wanted of a law: quantiles or draws."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxar._data.data import MAX_VALUES
from jaxar._models.checks import MAX_DRAWS, count
from jaxar._runtime.workers import MAX_SEED

BySeries = Mapping[int, np.ndarray]
"""Some of a batch's series, by position."""


def check_draws(draws: int, seed: int | None, values: int) -> tuple[int, int | None]:
    if count("draws", draws, 1, MAX_DRAWS) * values > MAX_VALUES:
        raise ValueError(f"the limit is {MAX_VALUES:,} drawn values at a time; ask for fewer, with several seeds")
    return int(draws), None if seed is None else count("seed", seed, 0, MAX_SEED)


def check_statistic(statistic: str) -> list[float]:
    """The quantile levels that a statistic needs: 0.5 for the median, and none for the mean."""
    if statistic not in ("mean", "median"):
        raise ValueError(f"statistic must be 'mean' or 'median', not {statistic!r}")
    return [0.5] * (statistic == "median")


class Ask(NamedTuple):
    """Either the centre of a law and then these quantiles, or this many draws."""

    levels: Sequence[float] = ()
    uncertain: bool = False
    """Whether to allow for the error of the estimates."""
    draws: int = 0
    seed: int | None = None

    @property
    def rows(self) -> int:
        return self.draws or 1 + len(self.levels)
