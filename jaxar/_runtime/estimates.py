"""The estimates of many series, as host arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from jaxar._models.status import FIRST_FAILURE


class Estimates(NamedTuple):
    """Each series has `iterations + 1` rows of `trace`, from its start to its estimate, one after another."""

    status: Integer[np.ndarray, " series"]
    iterations: Integer[np.ndarray, " series"]
    trace: Float[np.ndarray, "iterates parameters"]

    @classmethod
    def failed(cls, status: np.ndarray, parameters: int) -> "Estimates":
        return cls(status.astype(np.int32), np.zeros(len(status), np.int32), np.full((len(status), parameters), np.nan))

    @classmethod
    def from_padded(cls, status: np.ndarray, iterations: np.ndarray, trace: np.ndarray) -> "Estimates":
        reached = np.arange(trace.shape[1]) <= iterations[:, None]
        return cls(status.astype(np.int32), iterations.astype(np.int32), trace[reached].astype(np.float64))

    @classmethod
    def merged(cls, pieces: Sequence[tuple[np.ndarray, "Estimates"]]) -> "Estimates":
        """Pieces, each with the positions of its series, put together in the order of the positions."""
        whole = cls(*map(np.concatenate, zip(*(piece for _, piece in pieces), strict=True)))
        return whole.take(np.argsort(np.concatenate([positions for positions, _ in pieces])))

    @property
    def parameters(self) -> Float[np.ndarray, "series parameters"]:
        return np.where(self.usable[:, None], self.trace[np.cumsum(self.iterations + 1) - 1], np.nan)

    @property
    def usable(self) -> np.ndarray:
        return self.status < FIRST_FAILURE

    def take(self, index: np.ndarray) -> "Estimates":
        lengths = self.iterations.astype(np.int64) + 1
        shifts = (np.cumsum(lengths) - lengths)[index] - (np.cumsum(lengths[index]) - lengths[index])
        rows = np.arange(lengths[index].sum()) + np.repeat(shifts, lengths[index])
        return Estimates(self.status[index], self.iterations[index], self.trace[rows])

    def padded(self, length: int) -> Float[np.ndarray, "series length parameters"]:
        trace = np.full((len(self.status), length, self.trace.shape[1]), np.nan)
        trace[np.arange(length) <= self.iterations[:, None]] = self.trace
        return trace

    def failing(self, codes: np.ndarray) -> "Estimates":
        """The same estimates, but for a failure wherever `codes` has a status other than 0."""
        sound, failed = np.flatnonzero(codes == 0), np.flatnonzero(codes)
        return self.merged([(sound, self.take(sound)), (failed, self.failed(codes[failed], self.trace.shape[1]))])
