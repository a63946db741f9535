"""Trends and seasons as columns of a regression."""

import datetime as dt
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxar._models.checks import count

MAX_TREND = 5
MAX_TERMS = 500

Period = float | str
"""A number of steps, or a duration."""
Seasons = Any
"""A period, several, or a mapping from each to its number of harmonics."""


class Wave(NamedTuple):
    period: Period
    harmonic: int
    sine: bool

    @property
    def name(self) -> str:
        return f"{'sin' if self.sine else 'cos'}({spelled(self.period)}, {self.harmonic})"

    def at(self, cycles: np.ndarray) -> np.ndarray:
        return (np.sin if self.sine else np.cos)(2 * np.pi * (self.harmonic * cycles % 1))


def spelled(period: Period) -> str:
    return period if isinstance(period, str) else f"{period:g}"


def check_columns(size: int) -> int:
    """The number of columns of a regression, if it is within the limit."""
    if size > MAX_TERMS:
        raise ValueError(f"the limit is {MAX_TERMS} columns of exog, trend and seasons, and these make {size:,}")
    return size


def read_trend(trend: Any) -> int:
    return 0 if trend is None else count("trend", trend, 0, MAX_TREND)


def read_seasons(seasons: Seasons) -> dict[Period, int | None]:
    """The harmonics of each period, or None where they are to be chosen."""
    if seasons is None:
        return {}
    several = isinstance(seasons, Iterable) and not isinstance(seasons, str)
    pairs = (
        seasons.items()
        if isinstance(seasons, Mapping)
        else [(period, None) for period in (seasons if several else [seasons])]
    )
    read: dict[Period, int | None] = {}
    for given, harmonics in pairs:
        if (period := _period(given)) in read:
            raise ValueError(f"the season {spelled(period)} is given twice")
        most = MAX_TERMS // 2 if isinstance(period, str) else min(int(period // 2), MAX_TERMS // 2)
        name = f"the number of harmonics of season {spelled(period)}"
        read[period] = None if harmonics is None else count(name, harmonics, 1, most)
    return read


def read_span(given: Any) -> Period:
    """A span as a number of steps or as the text of a duration, and NaN for what is neither."""
    if isinstance(given, dt.timedelta | np.timedelta64):
        return f"{np.timedelta64(given) / np.timedelta64(1, 's'):.12g}s"
    try:
        return float(given) if isinstance(given, numbers.Real | str) and not isinstance(given, bool) else math.nan
    except ValueError:
        return str(given).strip()


def _period(given: Any) -> Period:
    if not isinstance(period := read_span(given), str) and not 2 <= period < math.inf:
        raise ValueError(f"a season is a period of at least 2 steps, or a duration such as '1D', and not {given!r}")
    return period


def waves(harmonics: Mapping[Period, int]) -> list[Wave]:
    """A sine and a cosine for each harmonic, but for those that vanish or that a shorter season in steps has too."""

    def repeats(period: Period, harmonic: int, sine: bool) -> bool:
        if isinstance(period, str):
            return False
        shorter = (
            (harmonic * other / period, most)
            for other, most in harmonics.items()
            if not isinstance(other, str) and other < period
        )
        return (sine and 2 * harmonic == period) or any(
            abs(multiple - round(multiple)) < 1e-9 and multiple < most + 0.5 for multiple, most in shorter
        )

    every = (
        (period, harmonic, sine)
        for period, most in harmonics.items()
        for harmonic in range(1, most + 1)
        for sine in (True, False)
    )
    return [Wave(*wave) for wave in every if not repeats(*wave)]


def powers(positions: np.ndarray, trend: int) -> list[np.ndarray]:
    return [positions.astype(float) ** degree for degree in range(1, trend + 1)]


def by_steps(length: int, trend: Any, seasons: Seasons) -> Float[np.ndarray, "time terms"]:
    """The columns of a trend, and of seasons whose periods are in steps and whose harmonics are given."""
    positions, harmonics = np.arange(length), {}
    for period, most in read_seasons(seasons).items():
        if isinstance(period, str) or most is None:
            raise ValueError("here each season needs a period in steps and its harmonics, as in seasons={24: 3}")
        harmonics[period] = most
    columns = [wave.at(positions / float(wave.period)) for wave in waves(harmonics)]
    return np.reshape([*powers(positions, read_trend(trend)), *columns], (-1, length)).T


def covariates(like: Array, exog: ArrayLike | None, trend: Any, seasons: Seasons) -> Float[Array, "time terms"] | None:
    """The columns of `exog`, the trend and the seasons for the pure functions, with the length and dtype of `like`."""
    if exog is None and not trend and seasons is None:
        return None
    given = jnp.zeros((len(like), 0)) if exog is None else jnp.asarray(exog)
    if given.ndim not in (1, 2) or len(given) != len(like):
        raise ValueError(f"exog needs a row for each of the {len(like)} values, and has shape {given.shape}")
    parts = given[:, None] if given.ndim == 1 else given, by_steps(len(like), trend, seasons)
    whole = jnp.concatenate([jnp.asarray(part, like.dtype) for part in parts], axis=1)
    return whole if whole.size else None


def explained(beta: Array | None, exog: Float[Array, "time terms"] | None) -> Float[Array, "*series time"] | int:
    """What the regression explains of a series or a system, which is 0 if there is none."""
    return 0 if beta is None or exog is None else jnp.matmul(beta, exog.T, precision="highest")


def check_beta(beta: Any, exog: Array | None) -> None:
    has, given = (0 if array is None else array.shape[-1] for array in (beta, exog))
    if has != given or (beta is None) != (exog is None):
        raise ValueError(f"the model has {has} values of beta, and exog, trend and seasons give {given} columns")
