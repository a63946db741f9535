"""The Gaussian law of the missing values of a stack of series. In the list of those values, its precision is banded."""

from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Bool, Float, Integer

from jaxar._auto.bands import Bands, PerGap, cholesky

PerTime = Float[np.ndarray, "stack time"]
Polynomial = Float[np.ndarray, "stack lags+1"]

_STRETCH = 2048


def stretches(length: int) -> list[slice]:
    """Successive stretches of time, whose columns fit in the cache."""
    size = -(-length // -(-length // _STRETCH))
    return [slice(start, start + size) for start in range(0, length, size)]


@lru_cache(64)
def _pairs_of(lags: tuple[int, ...]) -> tuple[Integer[np.ndarray, " distances"], Integer[np.ndarray, "lags distances"]]:
    """The distances between lags, and the place of the lag that is shorter by each, or one past the last if none is."""
    places, distances = np.full(2 * lags[-1] + 1, len(lags)), np.unique(np.abs(np.subtract.outer(lags, lags)))
    places[list(lags)] = range(len(lags))
    return distances, places[np.subtract.outer(lags, distances)]


def _firsts(counts: np.ndarray) -> np.ndarray:
    return counts.cumsum() - counts


class Equations:
    """Which missing values share a window. The windows that reach before a series' first value do not count.

    Every `copies` rows of the stack make one block of the precision.
    """

    def __init__(self, missing: Bool[np.ndarray, "stack time"], lags: tuple[int, ...], copies: int) -> None:
        self.lags, self._missing = np.array([0, *lags]), missing
        self._distances, self._partners = _pairs_of((0, *lags))
        self._first, self._counts = missing.argmin(1), np.count_nonzero(missing, 1)
        self.counted = np.arange(missing.shape[1]) >= self._first[:, None] + self.lags[-1]
        self.places, self.block_sizes = np.flatnonzero(missing), self._counts.reshape(-1, copies).sum(1)
        # Each row's missing values go in bundles of one size, so that the products over their windows are BLAS's.
        self._bundle = min(max(missing.shape[1] // 8, 8), 256)
        bundles = -(-self._counts // self._bundle)
        self._rows = np.arange(len(missing)).repeat(bundles)
        self._slots = np.arange(len(self.places)) + (_firsts(bundles) * self._bundle - _firsts(self._counts)).repeat(
            self._counts
        )

    @cached_property
    def ranks(self) -> Integer[np.ndarray, " missing"]:
        """The number of each missing value within its block."""
        return np.arange(len(self.places)) - _firsts(self.block_sizes).repeat(self.block_sizes)

    def _padded(self, values: np.ndarray, blank: int = 0) -> np.ndarray:
        """The rows end to end, each followed by blanks for as far as a window reaches."""
        padded = np.empty((len(values), values.shape[1] + self.lags[-1] + 1), values.dtype)
        padded[:, : values.shape[1]], padded[:, values.shape[1] :] = values, blank
        return padded.ravel()

    @cached_property
    def _starts(self) -> Integer[np.ndarray, " slots"]:
        """Where each slot's value lies in `_padded`. A slot that has no value, or no window, points at blanks."""
        length = self._missing.shape[1]
        starts, rows = np.full(len(self._rows) * self._bundle, length), self.places // length
        reached = self.places - rows * length >= self._first[rows]
        starts[self._slots] = np.where(reached, self.places + rows * (self.lags[-1] + 1), length)
        return starts

    @cached_property
    def _windows(self) -> Integer[np.ndarray, "bundles bundle lags"]:
        return (self._starts[:, None] + self.lags).reshape(-1, self._bundle, len(self.lags))

    def _in_windows(self, values: PerTime) -> Float[np.ndarray, "bundles bundle lags"]:
        """The values at the newest time of each window that holds a missing value, or 0 if it does not count."""
        return self._padded(values * self.counted).take(self._windows, mode="clip")

    @cached_property
    def _storage(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each block's depth, each column's start, and for each pair of values its slot and distance, and its cell."""
        count, distances = len(self.places), self._distances
        numbers = np.full(self._missing.shape, -1, np.int32)
        numbers.ravel()[self.places] = np.arange(count)
        others = self._padded(numbers, -1).take(self._starts[:, None] + distances, mode="clip")
        pairs, values = np.flatnonzero(others >= 0), np.zeros(len(others), int)
        values[self._slots] = np.arange(count)
        earlier = values[pairs // len(distances)]
        offsets, depths = others.ravel()[pairs] - earlier, np.ones(len(self.block_sizes), int)
        firsts = np.searchsorted(earlier, _firsts(self.block_sizes))
        paired = np.diff(firsts, append=len(pairs)) > 0
        depths[paired] += np.maximum.reduceat(offsets, firsts[paired])
        columns = _firsts(depths.repeat(self.block_sizes))
        return depths, columns, pairs, columns[earlier] + offsets

    def lagged(self, values: PerTime) -> Iterator[tuple[slice, Float[np.ndarray, "stack lags+1 times"]]]:
        """Successive stretches of time, each with the values at every lag, and zeros before the first."""
        (rows, length), span = values.shape, self.lags[-1]
        padded = np.empty((rows, span + length))
        padded[:, :span], padded[:, span:] = 0, values
        every = np.ndarray((rows, span + 1, length), float, padded, 8 * span, (padded.strides[0], -8, 8))
        for times in stretches(length):
            yield times, every[:, self.lags, times]

    def filtered(self, polynomial: Polynomial, values: PerTime) -> PerTime:
        """Each row's polynomial of the lags, applied to its values."""
        found = np.empty(values.shape)
        for times, lagged in self.lagged(values):
            np.matmul(polynomial[:, None], lagged, out=found[:, None, times])
        return found

    def transposed(self, polynomial: Polynomial, values: PerTime) -> PerGap:
        """The transpose of `filtered`, at the missing values."""
        return (self._in_windows(values) @ polynomial[self._rows, :, None]).ravel()[self._slots]

    def factor(self, polynomial: Polynomial, precision: PerTime, prior: PerGap) -> Bands:
        """The lower Cholesky factor. `prior` is the precision of the values that have no window of their own."""
        depths, columns, pairs, cells = self._storage
        padded = np.concatenate([polynomial, np.zeros((len(polynomial), 1))], 1)
        products = polynomial[:, :, None] * padded[:, self._partners]
        entries = np.zeros(depths @ self.block_sizes)
        entries[cells] = (self._in_windows(precision) @ products[self._rows]).ravel()[pairs]
        entries[columns] += prior * ~self.counted.ravel()[self.places]
        return cholesky(Bands(entries, self.block_sizes, depths))
