"""A series or a system as the engines' laws take it: without its regression, and moved along in time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jaxar._engines.common.algebra import Flag, Scalar
from jaxar._engines.common.observations import Observations, is_censored
from jaxar._models.ar import longest
from jaxar._models.slopes import with_slope_of
from jaxar._models.terms import explained

PerValue = Float[Array, "*series time"]


class Frame(NamedTuple):
    seen: Observations
    explained: PerValue
    """The regression, with NaN where a covariate is not finite."""
    rest: Observations
    """What the regression leaves, `shift` steps later."""
    shift: Integer[Array, ""]

    @classmethod
    def around(cls, model: Any, seen: Observations, run_in: int) -> "Frame":
        """The frame with `run_in` empty rows first if a value is missing within the longest lag, and else last."""
        return cls._shifted(model, seen, run_in, run_in * jnp.isnan(seen.values[..., : longest(model)]).any())

    @classmethod
    def from_first(cls, model: Any, seen: Observations) -> "Frame":
        """The frame that begins with the first row that has a value."""
        return cls._shifted(model, seen, 0, -jnp.isnan(jnp.atleast_2d(seen.values)).all(0).argmin())

    @classmethod
    def _shifted(cls, model: Any, seen: Observations, room: int, shift: Array) -> "Frame":
        regression = unknown = jnp.zeros_like(seen.values)
        if seen.exog is not None:
            # Arithmetic on the NaN themselves would leak into gradients.
            regression = regression + explained(model.beta, jnp.where(jnp.isfinite(seen.exog), seen.exog, 0))
            unknown = jnp.where(jnp.isfinite(seen.exog).all(1), unknown, jnp.nan)
        values, _, _, limits = seen._replace(values=seen.values - regression).followed_by_gaps(room)
        limits = None if limits is None else jnp.roll(limits, shift, 0)
        rest = Observations(jnp.roll(values, shift, -1), limits=limits)
        return cls(seen, regression + unknown, rest, shift.astype(jnp.int32))

    @property
    def stop(self) -> Integer[Array, ""]:
        """The time after the last of the data, in `rest`."""
        return self.seen.values.shape[-1] + self.shift

    def soundness(self, fits: Flag) -> Scalar:
        """A factor of 1, or of NaN without values, with an infinite one, without its covariates or without room."""
        values = self.seen.values
        usable = jnp.isnan(values) | jnp.isfinite(values + self.explained)
        return jnp.where(fits & usable.all() & ~jnp.isnan(values).all(), jnp.ones((), values.dtype), jnp.nan)

    def cut(self, values: PerValue) -> PerValue:
        """Values over the times of `rest`, at those of the data."""
        return jnp.roll(values, -self.shift, -1)[..., : self.seen.values.shape[-1]]

    def filled(self, values: PerValue) -> PerValue:
        """The data, with these values of `rest` and the regression in its gaps and censored values."""
        y, limits = self.seen.values, self.seen.limits
        if limits is None:
            return jnp.where(jnp.isnan(y), self.cut(values) + self.explained, y)
        # The way back from standard units rounds, and must not cross a limit.
        found, hidden = self.cut(values) + self.explained, jnp.isnan(y) | is_censored(limits)
        inside = jnp.where(is_censored(limits), jnp.clip(found, y + limits[:, 0], y + limits[:, 1]), found)
        return jnp.where(hidden, with_slope_of(lambda same: same, inside, found), y)
