"""Parameters that the series of a batch share: how each series' own are eliminated, and the bias that those leave."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy  # Its parts load on first use: they are slow to import, and a fit does not need them.
from jaxtyping import Bool, Float

from jaxar._estimators.solver import Solver
from jaxar._models.spec import Spec

Vectors = Float[np.ndarray, "series parameters"]
Matrices = Float[np.ndarray, "series parameters parameters"]
Masks = Bool[np.ndarray, "series parameters"]

POOLED = ("intercept", "phi", "beta", "sigma2", "nu")


@dataclass(frozen=True, eq=False)
class Pool:
    names: tuple[str, ...]
    size: int = 0
    """How many series were pooled."""
    softening: np.ndarray | None = None
    """What the correction of the bias takes from the information on the shared parameters."""
    cohorts: tuple = ()
    """All the series that were pooled, as they were fitted."""
    known: dict[str, np.ndarray] = field(default_factory=dict)
    """Has the `covariance` of the shared parameters, once that has been worked out or loaded."""

    @classmethod
    def of(cls, names: str | Iterable[str] | None, spec: Spec, solver: Solver) -> "Pool | None":
        if not (names := (names,) if isinstance(names, str) else tuple(dict.fromkeys(names or ()))):
            return None
        if spec.law.has_components:
            raise ValueError("pool takes the families 't' and 'gaussian', since a mixture's components have no order")
        if spec.layered:
            raise ValueError("pool takes no volatility or noise")
        if not solver.maximises or solver.name == "saem-paper":
            raise ValueError(f"pool cannot be used with method {solver.name!r}")
        free = [kind for kind in POOLED if (spec.free() & cls((kind,)).shared(spec)).any()]
        for name in (name for name in names if name not in free):
            raise ValueError(f"pool names {name!r}, and what this model estimates is {', '.join(map(repr, free))}")
        return cls(names)

    def shared(self, spec: Spec) -> Bool[np.ndarray, " parameters"]:
        return np.isin([name.partition("[")[0] for name in spec.names], self.names)


def free_in(spec: Spec) -> Masks:
    """The parameters that each series of a cohort estimates."""
    free = np.tile(spec.free(), (len(spec.free_lags), 1))
    if spec.terms:
        free[:, 1 + spec.order :][:, : spec.terms] = spec.free_terms > 0
    return free


def inverse_on(matrices: Matrices, kept: Masks) -> Matrices:
    """The inverse of each matrix's block of these rows and columns, with zeros around it, or NaN if there is none."""
    inside, eye = kept[:, :, None] & kept[:, None], np.eye(kept.shape[1])
    blocks = np.where(inside, matrices, eye)
    sizes = np.sqrt(np.abs(np.diagonal(blocks, axis1=1, axis2=2))) + 1e-300
    with np.errstate(all="ignore"):
        blocks = blocks / sizes[:, :, None] / sizes[:, None]
        sound = (np.abs(np.linalg.det(blocks)) > 0)[:, None, None] & np.isfinite(blocks).all((1, 2), keepdims=True)
    return np.where(
        sound, np.linalg.inv(np.where(sound, blocks, eye)) * inside / sizes[:, :, None] / sizes[:, None], np.nan
    )


class Profile(NamedTuple):
    """Each series' quadratic in the shared parameters, with its own at their best for each value of those."""

    inverse: Matrices
    """The inverse of the curvature in its own parameters."""
    following: Matrices
    """How all its parameters move with the shared ones."""
    curvature: Matrices

    @classmethod
    def of(cls, curvature: Matrices, own: Masks, shared: Masks) -> "Profile":
        inverse = inverse_on(curvature, own)
        following = (np.eye(own.shape[1]) - inverse @ curvature) * shared[:, None]
        return cls(inverse, following, following.mT @ curvature @ following)


def bias_of_score(phi: np.ndarray, columns: Float[np.ndarray, "series time columns"], stationary: bool) -> np.ndarray:
    """How far below 0 each series' score in each lag's coefficient lies on average, once these columns are fitted.

    For the likelihood given the first values it is the trace of the projection on the columns, times the lagged impulse
    responses. For the stationary one it is the slope of what restricted maximum likelihood adds. Both are for a
    series without gaps. `phi` has every lag, and `columns` has rows of zeros after each series' end.
    """
    order, polynomial, inside = len(phi), np.r_[1, -phi], columns.any(2, keepdims=True)
    passed = scipy.signal.lfilter(polynomial, 1, columns, axis=1) * inside

    def later(rows: np.ndarray, lag: int) -> np.ndarray:
        return np.pad(rows, ((0, 0), (lag, 0), (0, 0)))[:, : rows.shape[1]] * inside

    def traces(gram: np.ndarray, across: Callable[[int], np.ndarray]) -> np.ndarray:
        inverse = np.linalg.pinv(gram, hermitian=True)
        return np.stack([(inverse * across(lag)).sum((1, 2)) for lag in range(1, order + 1)], 1)

    if not stationary:
        passed[:, :order] = 0
        carried = scipy.signal.lfilter([1], polynomial, passed, axis=1)
        return traces(passed.mT @ passed, lambda lag: passed.mT @ later(carried, lag))
    # The precision is that of the filter, less a corner for the first values (Gohberg and Semencul).
    first, corner = columns[:, :order], scipy.signal.lfilter(polynomial[:0:-1], 1, columns[:, :order], axis=1)

    def slope(lag: int) -> np.ndarray:
        moved = np.pad(first, ((0, 0), (order - lag, 0), (0, 0)))[:, :order]
        return passed.mT @ later(columns, lag) - corner.mT @ moved

    return traces(passed.mT @ passed - corner.mT @ corner, slope)
