"""Quick fits of a vector autoregression to neighbouring series, as `smoother` makes them for one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxar._auto import bands
from jaxar._auto.bands import Bands
from jaxar._auto.smoother import NU, local_mean

Rows = Float[np.ndarray, "time series"]
PerRow = Float[np.ndarray, " time"]

# Beyond this many standard deviations, a value gives up this share of its distance.
_REACH, _TAMING = 2.0, 0.7


class VectorCoefficients(NamedTuple):
    phi: Float[np.ndarray, "lags series series"]
    gamma: Float[np.ndarray, "series columns"]
    scatter: Float[np.ndarray, "series series"]


class VectorSmoother:
    def __init__(self, values: Rows, design: Float[np.ndarray, "time columns"], order: int) -> None:
        self.design, self.order, self.missing = design, order, np.isnan(values)
        self.times, self.series = np.nonzero(self.missing)
        reach = np.searchsorted(self.times, self.times + order, "right") - np.arange(len(self.times))
        self._depth, self._row = int(reach.max(initial=1)), np.arange(len(reach)).repeat(reach)
        # Every pair of missing values that share a window, in the order of the banded storage.
        offset = np.arange(len(self._row)) - (reach.cumsum() - reach).repeat(reach)
        self._cells, other, size = self._row * self._depth + offset, self._row + offset, values.shape[1]
        self._pairs = (
            (self.times[other] - self.times[self._row]) * size + self.series[self._row]
        ) * size + self.series[other]
        self._counted = np.arange(len(values)) >= order
        self._ridge, self._latest = 1.0, (np.empty(0), np.empty(0))

    def _columns(self, fill: Rows) -> np.ndarray:
        """The lags and the design. The latest are kept, since each fill is used several times and never changed."""
        if fill is not self._latest[0]:
            lags = (np.roll(fill, lag, 0) for lag in range(1, self.order + 1))
            self._latest = fill, np.hstack([*lags, self.design])
        return self._latest[1]

    def innovations(self, model: VectorCoefficients, fill: Rows) -> Rows:
        return fill - self._columns(fill) @ np.hstack([*model.phi, model.gamma]).T

    def _squares(self, model: VectorCoefficients, fill: Rows) -> tuple[PerRow, PerRow]:
        """The squared Mahalanobis length of each innovation, and about how many of its parts the data decide."""
        innovations = self.innovations(model, fill)
        squares = (innovations @ np.linalg.inv(model.scatter) * innovations).sum(1)
        return squares * self._counted, (~self.missing & ~np.roll(self.missing, 1, 0)).sum(1) * self._counted

    def scales(self, model: VectorCoefficients, fill: Rows) -> PerRow:
        return self._scales(*self._squares(model, fill))

    def _scales(self, squares: PerRow, counts: PerRow) -> PerRow:
        sizes, known = np.sqrt(squares / np.maximum(counts, 1)) + 0.01, counts / self.missing.shape[1]
        return local_mean(sizes[None] / (np.average(sizes, weights=known) if known.any() else 1), known[None])[0]

    def weights(self, model: VectorCoefficients, fill: Rows) -> PerRow:
        squares, counts = self._squares(model, fill)
        variances = np.square(self._scales(squares, counts))
        if not counts.any():
            return np.ones(len(fill))
        squares /= np.sum(squares / variances) / counts.sum() + 1e-300
        return (NU + fill.shape[1]) / ((NU + fill.shape[1] - counts) * variances + squares)

    def factor(self, model: VectorCoefficients, weights: PerRow) -> Bands:
        polynomial, inverse = np.stack([np.eye(len(model.scatter)), *-model.phi]), np.linalg.inv(model.scatter)
        entries, padded = np.zeros(len(self._row)), np.pad(weights * self._counted, (0, self.order))
        for lag in range(self.order + 1):
            # The window `lag` steps on joins a value to those from 0 to `lag` steps after it.
            blocks = np.zeros_like(polynomial)
            blocks[: lag + 1] = polynomial[lag].T @ inverse @ polynomial[lag::-1]
            entries += padded[self.times + lag][self._row] * blocks.ravel()[self._pairs]
        matrix = np.zeros((len(self.times), self._depth))
        matrix.ravel()[self._cells] = entries
        matrix[:, 0] += ~self._counted[self.times]
        return bands.cholesky(Bands(matrix.ravel(), *np.array(matrix.shape)[:, None]))

    def moved(self, fill: Rows, change: np.ndarray) -> Rows:
        moved = fill.copy()
        moved[self.missing] += np.nan_to_num(change).clip(-1e3, 1e3)
        return moved

    def _pull(self, model: VectorCoefficients, fill: Rows, weights: PerRow) -> Rows:
        """The slope of the negative log density in each value."""
        pull = (weights * self._counted)[:, None] * self.innovations(model, fill) @ np.linalg.inv(model.scatter)
        return pull - sum(np.roll(pull, -lag, 0) @ matrix for lag, matrix in enumerate(model.phi, 1))

    def centred(self, model: VectorCoefficients, fill: Rows, weights: PerRow, factor: Bands) -> Rows:
        return self.moved(fill, -bands.solve(factor, self._pull(model, fill, weights)[self.missing]))

    def _tamed(self, model: VectorCoefficients, fill: Rows, weights: PerRow) -> Rows:
        """The fill, with each observed value that stands far from what all the others say of it moved towards that.

        One weight for a whole row cannot discount one sensor's fault.
        """
        inverse, polynomial = np.linalg.inv(model.scatter), [np.eye(fill.shape[1]), *model.phi]
        parts = (
            np.outer(np.roll(weights, -lag), (inverse @ matrix * matrix).sum(0))
            for lag, matrix in enumerate(polynomial)
        )
        roots = np.sqrt(np.add.reduce(list(parts)))
        scores = ~self.missing * self._pull(model, fill, weights) / roots
        reach = _REACH * np.sqrt(np.mean(np.square(scores), where=~self.missing))
        return fill - _TAMING * (scores - scores.clip(-reach, reach)) / roots

    def _regress(self, fill: Rows, weights: PerRow) -> VectorCoefficients:
        """Regress each series on its own lags and the design, and then what is left on all columns under one ridge."""
        size, roots = fill.shape[1], np.sqrt(weights * self._counted * (~self.missing).any(1))[:, None]
        columns, targets, count = roots * self._columns(fill), roots * fill, np.count_nonzero(roots)
        gram, cross = columns.T @ columns, columns.T @ targets
        found = np.zeros_like(cross)
        series, own = np.arange(size)[:, None], np.r_[0 : size * self.order : size, size * self.order : len(gram)]
        kept = own + series * (own < size * self.order)
        grams = gram[kept[:, :, None], kept[:, None]] + 1e-6 * np.eye(len(own))
        found[kept, series] = np.linalg.solve(grams, cross[kept, series, None])[..., 0]
        values, vectors = np.linalg.eigh(gram)
        rest, variance = vectors.T @ (cross - gram @ found), np.square(targets - columns @ found).sum() / count
        for _ in range(8):
            change, used = rest / (values[:, None] + self._ridge), (values / (values + self._ridge)).sum()
            self._ridge = float(np.clip(variance * used / (np.square(change).sum() + 1e-300), 1e-6, 1e12))
        found += vectors @ (rest / (values[:, None] + self._ridge))
        errors = targets - columns @ found
        scatter = errors.T @ errors / count
        # As if a few more rows had shown no correlation.
        scatter += np.diag(np.diagonal(scatter) * min(0.1 * size / count + 1e-6, 1) + 1e-12)
        phi = found[: size * self.order].reshape(self.order, size, size).swapaxes(1, 2)
        # A saved model comes back in C order, and products round differently in another.
        return VectorCoefficients(*map(np.ascontiguousarray, (phi, found[size * self.order :].T, scatter)))

    def fit(self, fill: Rows, steps: int, rng: np.random.Generator) -> tuple[VectorCoefficients, Rows]:
        weights, drawn = np.ones(len(fill)), fill
        model = self._regress(drawn, weights)
        while True:
            weights = self.weights(model, fill)
            model = self._regress(drawn, weights)
            factor = self.factor(model, weights)
            fill = self.centred(model, fill, weights, factor)
            if not (steps := steps - 1):
                tamed = self.centred(model, self._tamed(model, fill, weights), weights, factor)
                return model, np.where(self.missing, tamed, fill)
            drawn = self.moved(fill, bands.deviations(factor, rng.standard_normal(factor.size)))

    def refilled(self, model: VectorCoefficients, fill: Rows) -> Rows:
        """The mean fill under a fixed model: first with equal weights, and then with those that this fill gives."""
        weights = np.ones(len(fill))
        fill = self.centred(model, fill, weights, self.factor(model, weights))
        if not self._squares(model, fill)[1].any():
            return fill
        weights = self.weights(model, fill)
        return self.centred(model, fill, weights, self.factor(model, weights))

    def spreads(self, model: VectorCoefficients, fill: Rows) -> tuple[Rows, Bands]:
        factor = self.factor(model, self.scales(model, fill) ** -2)
        found = np.zeros(fill.shape)
        found[self.missing] = np.sqrt(bands.variances(factor))
        return found, factor
