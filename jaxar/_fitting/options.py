"""How to fit, checked."""

from dataclasses import dataclass
from typing import Any, Literal

import jax
import numpy as np

from jaxar._data.transforms import Transform
from jaxar._estimators.iterate import MAX_ITERATIONS
from jaxar._estimators.saem import Settings
from jaxar._estimators.stationary_fits import MOST_ITERATIONS
from jaxar._estimators.target import Target, count

MethodName = Literal["saem", "saem-paper", "exact", "em", "ecm", "ratio"]

METHODS = {"t": ("saem", "saem-paper"), "t-mixture": ("saem",), "gaussian": ("exact", "em", "ecm", "ratio")}
MAX_SEED = 2**32 - 1


@dataclass(frozen=True)
class Options:
    chains: int | None = None
    iterations: int | None = None
    tolerance: float | None = None
    seed: int = 0
    transform: str | None = None
    dtype: str = "float64"
    progress: bool | None = None

    @classmethod
    def of(
        cls,
        chains: int | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        seed: int = 0,
        transform: str | None = None,
        dtype: Any = None,
        progress: bool | None = None,
    ) -> "Options":
        Transform.of(transform)
        usual = "float32" if jax.default_backend() == "tpu" else "float64"
        dtype = np.dtype(usual if dtype is None else dtype).name
        if dtype not in ("float32", "float64"):
            raise ValueError(f"dtype must be 'float64' or 'float32', not {dtype!r}")
        return cls(
            None if chains is None else count("chains", chains, 1, 10_000),
            None if iterations is None else count("iterations", iterations, 1, MAX_ITERATIONS),
            None if tolerance is None else float(tolerance),
            count("seed", seed, 0, MAX_SEED),
            transform,
            dtype,
            progress,
        )


def choose_method(method: str | None, target: Target, options: Options) -> tuple[str, tuple[str, ...]]:
    """The method to run, and a note if it is not the one asked for."""
    offered = METHODS[target.family]
    method = offered[0] if method is None else method
    if method not in offered:
        raise ValueError(f"family {target.family!r} is fitted by {' or '.join(map(repr, offered))}, not {method!r}")
    if method.startswith("saem"):
        Settings.of(target, options.chains, options.iterations, options.tolerance, method == "saem-paper")
    elif options.chains is not None or options.tolerance is not None:
        raise ValueError(f"chains and tolerance are options of SAEM, and method {method!r} draws nothing")
    if method == "ratio":
        known = set(target.known) - {"intercept"} or np.any(target.known.get("intercept", 0))
        if known or target.random_walk or target.init is not None:
            raise ValueError("method 'ratio' takes no fixed, init or random_walk")
    if method == "exact" and (target.random_walk or "phi" in target.known):
        cause = "A random walk has no stationary law" if target.random_walk else "With phi fixed there is no search"
        return "em", (f"{cause}, so EM maximised the likelihood conditional on the first values.",)
    if method == "exact" and options.iterations is not None:
        count("iterations", options.iterations, 1, MOST_ITERATIONS)
    return method, ()
