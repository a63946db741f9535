"""The Gaussian law of the missing values of a stack of series, in LAPACK's banded storage.

In the list of all missing values the precision is banded, so one factorisation serves the whole stack.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

PerTime = Float[np.ndarray, "stack time"]
PerGap = Float[np.ndarray, " missing"]
Polynomial = Float[np.ndarray, "stack lags+1"]
Factor = Float[np.ndarray, "band+1 missing"]

# This share of the diagonal keeps an explosive model's matrix positive in floating point.
_RIDGE = 1e-11
_LEAST_BLOCK = 48
_pbtrf, _pbtrs, _tbtrs, _trtri = linalg.get_lapack_funcs(("pbtrf", "pbtrs", "tbtrs", "trtri"), dtype=float)


class Equations:
    """Which missing values share a window. The windows that reach before a series' first value do not count."""

    def __init__(self, missing: Bool[np.ndarray, "stack time"], lags: tuple[int, ...]) -> None:
        self.lags, length = np.array([0, *lags]), missing.shape[1]
        self.counted = np.arange(length) >= missing.argmin(1)[:, None] + self.lags[-1]
        self.places = np.flatnonzero(missing)
        self._series, times = np.divmod(self.places, length)
        # The windows that hold each missing value, one for each lag.
        inside = times[:, None] + self.lags < length
        self._windows = inside * (self.places[:, None] + self.lags)
        self._held = inside & self.counted.ravel()[self._windows]
        ranks, rows, offsets, terms = np.cumsum(missing, dtype=np.int32) - 1, [], [], []
        for longer in range(len(self.lags)):
            others = self._windows[:, longer, None] - self.lags[: longer + 1]
            row, shorter = np.nonzero(self._held[:, longer, None] & missing.ravel().take(others, mode="clip"))
            rows.append(row.astype(np.int32))
            offsets.append(ranks[others[row, shorter]] - rows[-1])
            terms.append((row * len(self.lags) + np.stack([0 * shorter + longer, shorter])).astype(np.int32))
        self.band = int(max(distances.max(initial=0) for distances in offsets))
        self._cells = np.concatenate(rows) * np.int64(self.band + 1) + np.concatenate(offsets)
        self._left, self._right = np.concatenate(terms, 1)

    def filtered(self, polynomial: Polynomial, values: PerTime) -> PerTime:
        result = polynomial[:, :1] * values
        for coefficient, lag in zip(polynomial.T[1:], self.lags[1:], strict=True):
            result[:, lag:] += coefficient[:, None] * values[:, :-lag]
        return result

    def transposed(self, polynomial: Polynomial, values: PerTime) -> PerGap:
        return (polynomial[self._series] * self._held * values.ravel()[self._windows]).sum(1)

    def factor(self, polynomial: Polynomial, precision: PerTime, prior: PerGap) -> Factor:
        """The lower Cholesky factor. `prior` is the precision of the values that have no window of their own."""
        coefficients = polynomial[self._series]
        entries = (coefficients * precision.ravel()[self._windows]).ravel()[self._left] * coefficients.ravel()[
            self._right
        ]
        matrix = np.bincount(self._cells, entries, len(prior) * (self.band + 1)).astype(float, copy=False)
        matrix = matrix.reshape(len(prior), self.band + 1).T
        matrix[0] += prior * ~self._held[:, 0]
        return cholesky(matrix)


def cholesky(matrix: Factor) -> Factor:
    matrix[0] *= 1 + _RIDGE
    factor, failed = _pbtrf(matrix, lower=1, overwrite_ab=1)
    return np.full_like(factor, np.nan) if failed else factor


def solve(factor: Factor, pull: PerGap) -> PerGap:
    return _pbtrs(factor, pull, lower=1)[0] if len(pull) else pull


def deviations(factor: Factor, normal: Float[np.ndarray, "missing *draws"]) -> Float[np.ndarray, "missing *draws"]:
    """Draws about the mean, from standard normal numbers."""
    return _tbtrs(factor, normal, uplo="L", trans="T")[0] if len(normal) else normal


def variances(factor: Factor) -> PerGap:
    """The diagonal of the inverse, by Takahashi's recursion over dense blocks."""
    (depth, count), size = factor.shape, max(len(factor) - 1, _LEAST_BLOCK)
    found, later = np.empty(count), np.zeros((0, 0))
    for start in range((count - 1) // size * size, -1, -size):
        width = min(size, count - start)
        # Read with a stride that is one shorter, each column of the band starts a row further down.
        skewed = np.zeros((width, 2 * size + 1))
        skewed[:, :depth] = factor[:, start : start + width].T
        upper = skewed.ravel()[: width * 2 * size].reshape(width, -1)
        inverse = _trtri(upper[:, :width])[0]
        coupling = inverse @ upper[:, width : width + len(later)]
        later = inverse @ inverse.T + coupling @ later @ coupling.T
        found[start : start + width] = np.diagonal(later)
    return found
