"""The simulated data that the benchmarks share. It is made with NumPy, so jaxar has no hand in it."""

from typing import NamedTuple

import numpy as np
from scipy import signal


class Workload(NamedTuple):
    phi: tuple[float, ...]
    nu: float | None
    """The degrees of freedom, or None for Gaussian innovations."""
    length: int
    missing: float

    def complete(self, count: int, seed: int = 0) -> np.ndarray:
        """Series with intercept 1 and sigma2 0.01."""
        rng, size = np.random.default_rng(seed), (count, self.length + 200)
        shocks = rng.standard_normal(size) if self.nu is None else rng.standard_t(self.nu, size)
        return signal.lfilter([1], [1, *-np.array(self.phi)], 1 + 0.1 * shocks)[:, 200:]

    def series(self, count: int, seed: int = 0) -> np.ndarray:
        """Series with values deleted at random. The first p and the last stay, as some peers need."""
        y, rng = self.complete(count, seed), np.random.default_rng([seed, 1])
        for row in y:
            row[
                rng.choice(np.arange(len(self.phi), self.length - 1), round(self.missing * self.length), replace=False)
            ] = np.nan
        return y

    @property
    def options(self) -> dict:
        return {"order": len(self.phi), "family": "gaussian" if self.nu is None else "t"}

    def error(self, phi: np.ndarray) -> float:
        """The mean squared error of phi."""
        return float(np.mean((phi - self.phi) ** 2))


def returns(count: int, length: int = 1500, seed: int = 0) -> np.ndarray:
    """Daily returns in per cent, with nu 8 and a volatility of persistence 0.98 and sigma2 0.02."""
    rng, size = np.random.default_rng(seed), (count, length + 500)
    levels = signal.lfilter([1], [1, -0.98], np.sqrt(0.02) * rng.standard_normal(size))
    # With a generator of their own, the first series are the same for any count.
    shocks = np.random.default_rng([seed, 1]).standard_t(8, size)
    return (0.03 + np.exp(levels / 2) * shocks)[:, 500:]


WORKLOADS = {
    "A": Workload((0.5,), 2.5, 300, 0.1),
    "B": Workload((0.5,), 2.5, 500, 0.4),
    "C": Workload((0.9, 0.12, -0.16), 1.0, 500, 0.2),
    "D": Workload((0.9, 0.12, -0.16), None, 500, 0.2),
}
