"""The options that say how to fit."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxar._data.transforms import Transform
from jaxar._estimators.saem import SAEM
from jaxar._estimators.solver import Solver, choose
from jaxar._models.checks import count
from jaxar._models.spec import Spec
from jaxar._runtime.workers import MAX_SEED, Workers


@dataclass(frozen=True)
class Options:
    """How to fit. Which model to fit is the business of `Spec.of`."""

    chains: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    seed: int = 0
    transform: str | None = None
    dtype: Any = None
    progress: bool | None = None

    @classmethod
    def of(cls, **options: Any) -> "Options":
        """The options as plain values, all checked except those that the solver checks."""
        given = cls(**options)
        Transform.of(given.transform)
        dtype = np.dtype(Workers.usual_dtype() if given.dtype is None else given.dtype).name
        if dtype not in ("float32", "float64"):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
        plain = {name: value.item() for name, value in options.items() if isinstance(value, np.generic | jax.Array)}
        return replace(given, **plain | {"seed": count("seed", given.seed, 0, MAX_SEED), "dtype": dtype})

    def solver(self, spec: Spec, method: str | None = None) -> Solver:
        if spec.noise and Transform.of(self.transform).differenced:
            raise ValueError(
                f"noise does not go with transform {self.transform!r}, since it lies on the values and not on their "
                "steps; use random_walk=True, with transform 'log' for returns"
            )
        return choose(spec, method, chains=self.chains, iterations=self.iterations, tolerance=self.tolerance)

    def saem(self, spec: Any) -> SAEM:
        """The solver of a model that has no other."""
        return SAEM.of(spec, chains=self.chains, iterations=self.iterations, tolerance=self.tolerance)

    def workers(self, dtype: Any = np.float64) -> Workers:
        return Workers.of(dtype, quiet=self.progress is False)
