"""Positive band matrices in LAPACK's storage, several at a time.

SciPy's Python wrappers of the banded routines hold the interpreter's lock, so that threads would gain nothing. The same
routines are called here through the addresses that `scipy.linalg.cython_lapack` exports, which lets the lock go.
"""

import ctypes
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer
from scipy.linalg import cython_lapack  # pyright: ignore[reportAttributeAccessIssue]

PerGap = Float[np.ndarray, " missing"]
Corner = Float[np.ndarray, "band band"]

# This share of the diagonal keeps an explosive model's matrix positive in floating point.
_RIDGE = 1e-11
_LEAST_SQUARE, _ENTRIES_AT_ONCE = 64, 2**16


def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule, pointer, api = cython_lapack.__pyx_capi__[name], ctypes.c_void_p, ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(pointer, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, pointer)(("PyCapsule_GetPointer", api))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[pointer] * arguments)(address)


_pbtrf, _pbtrs, _tbtrs = _routine("dpbtrf", 6), _routine("dpbtrs", 9), _routine("dtbtrs", 11)
_trtri = _routine("dtrtri", 6)


class Bands(NamedTuple):
    """The diagonal blocks of one matrix. Each has its own width and its own calls, so no other affects its rounding."""

    entries: Float[np.ndarray, " entries"]
    """Block after block and column after column, each from the diagonal down."""
    counts: Integer[np.ndarray, " blocks"]
    """The number of each block's columns."""
    depths: Integer[np.ndarray, " blocks"]
    """The number of entries in each of a block's columns."""

    @property
    def size(self) -> int:
        return int(self.counts.sum())

    def blocks(self) -> Iterator[tuple[int, Float[np.ndarray, "columns depth"]]]:
        """Each block that is not empty, after the number of its first column."""
        first = start = 0
        for count, depth in zip(self.counts.tolist(), self.depths.tolist(), strict=True):
            if count:
                yield first, self.entries[start : start + count * depth].reshape(count, depth)
            first, start = first + count, start + count * depth


def _addresses(array: np.ndarray) -> range:
    """The address of each entry of a contiguous array of 8-byte numbers."""
    return range(start := array.ctypes.data, start + 8 * array.size, 8)


def cholesky(matrix: Bands) -> Bands:
    """The lower factor, in the matrix's place. A block that is not positive becomes NaN."""
    count, band, depth, failed = _addresses(numbers := np.zeros(4, np.int64))
    for _, block in matrix.blocks():
        block[:, 0] *= 1 + _RIDGE
        numbers[:] = len(block), block.shape[1] - 1, block.shape[1], 0
        _pbtrf(b"L", count, band, block.ctypes.data, depth, failed)
        if numbers[-1]:
            block[:] = np.nan
    return matrix


def _solved(routine: Callable[..., None], flags: tuple[bytes, ...], factor: Bands, sides: np.ndarray) -> np.ndarray:
    found = np.array(sides, float, order="F")
    if len(found) != factor.size:
        raise ValueError(f"a matrix of {factor.size} columns cannot take {len(found)} rows")
    count, band, depth, columns, rows, failed = _addresses(numbers := np.zeros(6, np.int64))
    numbers[3:5], places = (found[:1].size, len(found)), _addresses(found)
    for first, block in factor.blocks() if found.size else ():
        numbers[:3] = len(block), block.shape[1] - 1, block.shape[1]
        routine(*flags, count, band, columns, block.ctypes.data, depth, places[first], rows, failed)
    return found


def solve(factor: Bands, pull: PerGap) -> PerGap:
    """The inverse of the factored matrix, times `pull`."""
    return _solved(_pbtrs, (b"L",), factor, pull)


def deviations(factor: Bands, normal: Float[np.ndarray, "missing *draws"]) -> Float[np.ndarray, "missing *draws"]:
    """Draws with the factored matrix for their precision, from standard normal numbers."""
    return _solved(_tbtrs, (b"L", b"T", b"N"), factor, normal)


def variances(factor: Bands) -> PerGap:
    """The diagonal of the inverse, by Takahashi's recursion over dense squares."""
    found = np.empty(factor.size)
    for first, block in factor.blocks():
        band = block.shape[1] - 1
        size, later = max(band, _LEAST_SQUARE), np.zeros((band, band))
        step = size * max(_ENTRIES_AT_ONCE // size**2, 1)
        for start in reversed(range(0, len(block), step)):
            columns = block[start : start + step]
            diagonal, later = _diagonal(columns, size, later)
            found[first + start :][: len(columns)] = diagonal[: len(columns)]
    return found


def _diagonal(columns: np.ndarray, size: int, later: Corner) -> tuple[PerGap, Corner]:
    """The variances at some columns of a factor and the covariance of their first, from that of the `later` ones."""
    # Read with a stride that is one shorter, each column of the band starts a row further down.
    band, skewed = len(later), np.zeros((len(columns) + -len(columns) % size, size + len(later) + 1))
    skewed[: len(columns), : band + 1], skewed[len(columns) :, 0] = columns, 1
    upper = skewed.reshape(len(skewed) // size, -1)[:, : size * (size + band)].reshape(-1, size, size + band)
    inverses, (order, failed) = upper[..., :size].copy(), _addresses(_numbers := np.array([size, 0], np.int64))
    for address in _addresses(inverses)[:: size**2]:
        _trtri(b"L", b"N", order, address, order, failed)
    couplings = inverses[..., size - band :] @ upper[:, size - band :, size:]
    corners = inverses[:, :band] @ inverses[:, :band].swapaxes(1, 2)
    through = np.empty_like(couplings)
    for square in reversed(range(len(upper))):
        np.matmul(couplings[square], later, out=through[square])
        later = corners[square] + through[square, :band] @ couplings[square, :band].T
    return (np.vecdot(inverses, inverses) + np.vecdot(through, couplings)).ravel(), later
