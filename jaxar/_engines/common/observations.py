"""What was seen of a series."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer

from jaxar._models.simulation import as_series
from jaxar._models.terms import Seasons, covariates

Limits = Float[Array, "*batch time 2"]
"""How far below and above its stand-in each value may lie: 0 for one that is exact or missing."""


class Bounds(eqx.Module):
    """What the pure functions need of `jaxar.Censored`."""

    lower: Any
    upper: Any


def stand_ins(lower: Any, upper: Any) -> tuple[Any, Any]:
    """A value within each pair of bounds, which is the middle or the only finite one, and the limits about it."""
    xp: Any = jnp if isinstance(lower, jax.Array) else np
    below, above = xp.isfinite(lower), xp.isfinite(upper)
    low, high = xp.where(below, lower, 0), xp.where(above, upper, 0)
    values = xp.where(below & above, low + (high / 2 - low / 2), low + high)
    given = below | above | (xp.isnan(lower) != xp.isnan(upper))
    limits = xp.where(given[..., None], xp.stack([lower - values, upper - values], -1), 0)
    return xp.where(below | above, values, xp.where(lower == upper, lower, xp.nan)), limits


def is_censored(limits: Any) -> Bool[Array, "*batch time"]:
    return limits[..., 0] != limits[..., 1]


def check_bounds(lower: np.ndarray, upper: np.ndarray, where: Any = "position {}".format) -> None:
    """Refuse bounds that cross, or of which only one is NaN. `where` names a position in the message."""
    crossed = "the lower bound {:g} is above the upper bound {:g}"
    lone = "the bounds are {:g} and {:g}; an open bound is infinite, a gap is NaN in both, and ND needs a limit"
    for wrong, fault in ((lower > upper, crossed), (np.isnan(lower) != np.isnan(upper), lone)):
        for first in np.flatnonzero(wrong)[:1]:
            raise ValueError(f"at {where(first)}, {fault.format(lower[first], upper[first])}")


def scaled(limits: Limits, factor: ArrayLike) -> Limits:
    """The limits times a factor. Arithmetic on the infinite ones would leak into gradients."""
    return jnp.where(jnp.isinf(limits), limits, jnp.where(jnp.isinf(limits), 0, limits) * factor)


class Observations(NamedTuple):
    """Values on a grid with NaN in the gaps, or with `times` the observed values followed by NaN."""

    values: Float[Array, "*batch time"]
    times: Integer[Array, "*batch time"] | None = None
    exog: Float[Array, "*batch time terms"] | None = None
    """The covariates, trend and seasons. Where a value is missing they may be too."""
    limits: Limits | None = None
    """The limits of a censored series, whose `values` then hold stand-ins."""

    @classmethod
    def of(cls, y: ArrayLike | Bounds, exog: ArrayLike | None, trend: Any, seasons: Seasons) -> "Observations":
        """The observations in the arguments of a pure function."""
        values, limits = _bounded(y) if isinstance(y, Bounds) else (as_series(y), None)
        return cls(values, exog=covariates(values, exog, trend, seasons), limits=limits)

    def columns(self) -> Float[Array, "time terms"]:
        """The covariates, with zeros where there is no value."""
        assert self.exog is not None
        return jnp.where(jnp.isnan(self.values)[:, None], 0, self.exog)

    def less(self, beta: Float[Array, " terms"] | None) -> "Observations":
        """What the regression with these coefficients leaves of the values."""
        if beta is None:
            return self
        return self._replace(values=self.values - jnp.matmul(self.columns(), beta, precision="highest"), exog=None)

    def followed_by_gaps(self, count: int) -> "Observations":
        """The values and the limits, with this many empty rows after them."""
        if not count:
            return self
        values = jnp.pad(self.values, [(0, 0)] * (self.values.ndim - 1) + [(0, count)], constant_values=jnp.nan)
        return Observations(values, limits=None if self.limits is None else jnp.pad(self.limits, ((0, count), (0, 0))))

    def packed(self) -> "Observations":
        """The observed values first, with their times, as the stationary likelihood takes them."""
        places = jnp.argsort(jnp.isnan(self.values), stable=True)
        times = places if self.times is None else jnp.take_along_axis(self.times, places, -1)
        exog = None if self.exog is None else jnp.take_along_axis(self.exog, places[..., None], -2)
        return Observations(jnp.take_along_axis(self.values, places, -1), times, exog)


def is_traced(y: Any) -> bool:
    leaves = jax.tree.leaves(y, is_leaf=lambda part: isinstance(part, dict))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # pyright: ignore[reportAttributeAccessIssue]


def refuse_traced(*arguments: Any) -> None:
    """Refuse what `jit`, `vmap` or `grad` has traced, on behalf of a function that works on the host."""
    if is_traced(arguments):
        raise TypeError(
            "fit, fit_var, select, fill, auto and their results work on the host, and not under jit, vmap or grad. "
            "To fit there use jaxar.saem.run, jaxar.em.run or jaxar.var.run, and to fill or forecast "
            "jaxar.posterior.moments, jaxar.posterior.sample or jaxar.posterior.forecast"
        )


def _bounded(y: Bounds) -> tuple[Float[Array, " time"], Limits]:
    lower, upper = as_series(y.lower), as_series(y.upper)
    if lower.shape != upper.shape:
        raise ValueError(f"there are {len(lower)} lower bounds and {len(upper)} upper ones")
    if not is_traced(y):
        check_bounds(np.asarray(y.lower, float), np.asarray(y.upper, float))
    return stand_ins(*(side.astype(jnp.promote_types(lower.dtype, upper.dtype)) for side in (lower, upper)))
