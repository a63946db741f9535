"""A series checked, centred and scaled, and the way back to the user's units."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Integer

from jaxar._gaps.layout import Layout
from jaxar._gaps.observations import Observations
from jaxar._gaps.windows import Gaps, Series, carry_forward, find_gaps, typical, typical_step
from jaxar._models.ar import AR, Tree, cast
from jaxar._models.spec import Spec
from jaxar._models.status import FIRST_FAILURE, Status

Scalar = Float[Array, ""]
Code = Integer[Array, ""]


class Units(NamedTuple):
    """The map y -> (y - centre) / scale. It conditions the arithmetic, and no estimate depends on it."""

    centre: Scalar
    scale: Scalar

    @classmethod
    @partial(jax.jit, static_argnums=(0, 2))
    def of(cls, y: Series, centred: bool = True) -> "Units":
        y = lax.stop_gradient(y)
        observed, (filled, _) = ~jnp.isnan(y), carry_forward(y)
        scale = typical_step(filled)

        def towards_median(_: int, centre: Scalar) -> Scalar:
            weights = observed / (1 + jnp.abs(filled - centre) / scale)
            return centre + (weights * (filled - centre)).sum() / weights.sum()

        return cls(lax.fori_loop(0, 6, towards_median, filled[0]) if centred else jnp.zeros_like(scale), scale)

    def series(self, y: Series) -> Series:
        # Arithmetic on the NaN themselves would leak into gradients.
        missing = jnp.isnan(y)
        return jnp.where(missing, jnp.nan, (jnp.where(missing, 0, y) - self.centre) / self.scale)

    def model(self, model: AR) -> AR:
        """The model in standard units."""
        model = cast(model, self.scale.dtype)
        level = model.intercept - self.centre * (1 - model.phi.sum())
        intercept, innovations = model.innovations.scaled(1 / self.scale).absorb(level / self.scale)
        return AR(intercept, model.phi, innovations)

    def restore(self, model: AR) -> AR:
        """The model in the user's units."""
        level = self.scale * model.intercept + self.centre * (1 - model.phi.sum())
        intercept, innovations = model.innovations.scaled(self.scale).absorb(level)
        return AR(intercept, model.phi, innovations)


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


def first_of(cases: dict[Status, Array], otherwise: Code | int) -> Code:
    status = jnp.asarray(otherwise, jnp.int32)
    for code, holds in reversed(cases.items()):
        status = jnp.where(holds, int(code), status)
    return status


def blank_failure(model: Tree, status: Code) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(status < FIRST_FAILURE, leaf, jnp.nan), model)


def unless_straight(seen: Observations, order: int, status: Code) -> Code:
    """No stationary model fits a straight line exactly, so a method that assumes one would return a near miss."""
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
    gaps: Gaps
    least_variance: Scalar
    """Under this, the innovations are rounding error."""
    status: Code

    @classmethod
    def of(cls, y: Series, spec: Spec, layout: Layout) -> "Problem":
        spec = cast(replace(spec, init=None), y.dtype)
        units = Units.of(y, spec.centred)
        gaps = find_gaps(units.series(y), spec.order, layout, presample=spec.presample)
        status = screen(y, spec.least_observations())
        late = {Status.TOO_SHORT: gaps.scored.sum() < spec.least_observations(), Status.LAYOUT_TOO_SMALL: ~gaps.fits}
        status = jnp.where(status >= FIRST_FAILURE, status, first_of(late, status))

        rounding, size = jnp.finfo(y.dtype).eps, typical(gaps.filled, gaps.scored)
        spread = size if spec.centred else 1
        least = 4 * rounding * (jnp.abs(units.centre) / units.scale + size) + rounding**0.7 * spread
        return cls(spec, units, gaps, jnp.square(least), status)

    def constrain(self, model: AR) -> AR:
        return self.spec.impose(model, self.units.scale)

    def init(self, spec: Spec) -> AR:
        """The user's start, which is not kept here, so that steps compile once with and without it."""
        assert spec.init is not None
        return self.constrain(self.units.model(spec.init))

    def report(self, model: AR) -> AR:
        """In the user's units, with the known values exactly as given."""
        return self.spec.impose(self.units.restore(model))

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
