"""A series checked, centred and scaled, and the way back to the user's units."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Integer

from jaxar._engines.common.algebra import Flag, Maximum, Scalar, Selection, Statistics
from jaxar._engines.common.coordinates import at_bound
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Series, typical
from jaxar._engines.common.units import Basis, Units
from jaxar._models.ar import AR, Tree, cast, linear
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status

Code = Integer[Array, ""]


def screen(y: Series, least: int) -> Code:
    """Why a series that needs `least` observed values cannot be fitted, or else NOT_CONVERGED."""
    observed = (~jnp.isnan(y)).sum()
    faults = {
        Status.ALL_MISSING: observed == 0,
        Status.INFINITE: jnp.isinf(y).any(),
        Status.TOO_SHORT: observed < least,
        Status.CONSTANT: jnp.nanmax(y) == jnp.nanmin(y),
    }
    return first_of(faults, Status.NOT_CONVERGED)


def screen_terms(seen: Observations, basis: Basis | None, status: Code) -> Code:
    """`status`, unless the covariates cannot be used."""
    if basis is None:
        return status
    faults = {Status.COVARIATE_MISSING: ~jnp.isfinite(seen.columns()).all(), Status.COLLINEAR: basis.collinear}
    return jnp.where(status >= FIRST_FAILURE, status, first_of(faults, status))


def screen_bounds(seen: Observations, least: int, status: Code) -> Code:
    """`status`, unless the limits rule a fit out. Only a value with two finite ones counts towards the `least`."""
    if seen.limits is None:
        return status
    bounded = (~jnp.isnan(seen.values) & jnp.isfinite(seen.limits).all(1)).sum()
    faults = {
        Status.BOUNDS_CROSSED: ~(seen.limits[:, 0] <= seen.limits[:, 1]).all(),
        Status.ALL_CENSORED: (bounded == 0) & (status != Status.ALL_MISSING),
        Status.TOO_SHORT: (bounded > 0) & (bounded < least),
    }
    return first_of(faults, status)


def first_of(cases: dict[Status, Array], otherwise: Code | int) -> Code:
    status = jnp.asarray(otherwise, jnp.int32)
    for code, holds in reversed(cases.items()):
        status = jnp.where(holds, int(code), status)
    return status


def blank_failure(model: Tree, status: Code) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(status < FIRST_FAILURE, leaf, jnp.nan), model)


def unless_straight(seen: Observations, order: int, status: Code) -> Code:
    """`status`, unless the series is a straight line, which no stationary model fits exactly but one nearly does."""
    values, missing = seen.values, jnp.isnan(seen.values)
    times = jnp.arange(len(values)) if seen.times is None else seen.times
    first, last = missing.argmin(), len(values) - 1 - missing[::-1].argmin()
    along = (times - times[first]).astype(values.dtype) / (times[last] - times[first])
    off = values - values[first] - (values[last] - values[first]) * along
    straight = jnp.nanmax(jnp.abs(off)) <= 8 * jnp.finfo(values.dtype).eps * jnp.nanmax(jnp.abs(values))
    return jnp.where(straight & (status < FIRST_FAILURE) & (order > 0), int(Status.DETERMINISTIC), status)


class Problem(eqx.Module):
    """One series in standard units, and the model wanted of it."""

    spec: Spec
    units: Units
    gaps: Any
    """The series as its engine arranges it."""
    least_variance: Scalar
    """The variance under which the innovations are rounding error."""
    status: Code

    @classmethod
    def of(cls, seen: Observations, spec: Spec, split: Callable[[Observations, tuple, ArrayLike], Any]) -> "Problem":
        y, spec = seen.values, cast(replace(spec, init=None), seen.values.dtype)
        units = Units.covering(seen, spec)
        gaps = split(units.seen(seen), spec.lags, spec.presample)
        least = spec.least_observations()
        status = screen_terms(seen, units.basis, screen_bounds(seen, least, screen(y, least)))
        late = {Status.TOO_SHORT: gaps.scored.sum() < least, Status.LAYOUT_TOO_SMALL: ~gaps.fits}
        status = jnp.where(status >= FIRST_FAILURE, status, first_of(late, status))

        rounding, size = jnp.finfo(y.dtype).eps, typical(gaps.filled, gaps.scored)
        spread = size if spec.centred else 1
        level = jnp.abs(units.centre) + (0 if units.basis is None else spec.terms * typical(y, gaps.scored))
        lost = 4 * rounding * (level / units.scale + size) + rounding**0.7 * spread
        return cls(spec, units, gaps, jnp.square(lost), status)

    def free(self) -> Selection:
        return self.spec.movable()

    def with_prior(self, statistics: Statistics) -> Statistics:
        return statistics

    def sampled(self) -> Flag:
        return (self.gaps.hidden if self.spec.censored else self.gaps.missing).any()

    def negligible_drift(self, model: AR, tolerance: float) -> Scalar:
        # Even without noise the iterates cannot settle more finely than the data is rounded.
        rounding = jnp.sqrt(self.least_variance / model.innovations.bulk_variance())
        return jnp.clip(10 * rounding, tolerance / 50, tolerance)

    def collapsing(self, model: AR, observations: Array) -> Flag:
        """Whether a parameter other than nu is at a bound."""
        others = jnp.array([True] * linear(model) + [name != "nu" for name in model.innovations.coordinate_names()])
        return at_bound(model, others & self.spec.free(), observations, slack=0.05).any()

    def at_bounds(self, model: AR, found: Maximum, observations: Array) -> dict[Status, Array]:
        return {
            Status.COMPONENT_AT_BOUND: self.collapsing(model, observations),
            Status.NU_AT_BOUND: at_bound(model, self.free(), observations).any(),
        }

    def constrain(self, model: AR) -> AR:
        return self.spec.impose(model, self.units.scale)

    def init(self, spec: Spec) -> AR:
        """The user's start, which is not kept here, so that steps compile once with and without it."""
        assert spec.init is not None
        return self.constrain(self.units.model(spec.init))

    def report(self, model: AR) -> AR:
        """The model in the user's units, with the known values exactly as given and any components in their order."""
        model = self.spec.impose(self.units.restore(model))
        return replace(model, innovations=model.innovations.canonical())

    def diagnose(self, model: AR, status: Code) -> Code:
        """`status`, unless the model has collapsed or broken down."""
        # Ties leave some innovations at their full size, and a linear recursion none.
        innovations = jnp.abs(self.gaps.innovations(model) - model.innovations.mean())
        noisy = (self.gaps.complete & (innovations > 1e3 * jnp.sqrt(self.least_variance))).any()
        collapsed = model.innovations.bulk_variance() < self.least_variance
        finite = jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves(self.units.restore(model))))
        representable = finite & (model.innovations.bulk_variance() * self.units.scale * self.units.scale > 0)
        faults = {
            Status.TIES: collapsed & noisy,
            Status.DETERMINISTIC: collapsed,
            Status.NUMERICAL_FAILURE: ~representable,
        }
        return jnp.where(self.status >= FIRST_FAILURE, self.status, first_of(faults, status))
