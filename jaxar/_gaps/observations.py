"""What was seen of a series."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Integer


class Observations(NamedTuple):
    """Values on a grid with NaN in the gaps, or with `times` the observed values followed by NaN."""

    values: Float[Array, "*batch time"]
    times: Integer[Array, "*batch time"] | None = None
    exog: Float[Array, "*batch time terms"] | None = None
    """The covariates, trend and seasons. Where a value is missing they may be too."""

    def columns(self) -> Float[Array, "time terms"]:
        """`exog`, with zeros where there is no value."""
        assert self.exog is not None
        return jnp.where(jnp.isnan(self.values)[:, None], 0, self.exog)

    def less(self, beta: Float[Array, " terms"] | None) -> "Observations":
        """What the regression leaves."""
        if beta is None:
            return self
        return Observations(self.values - jnp.matmul(self.columns(), beta, precision="highest"), self.times)

    def packed(self) -> "Observations":
        """With the observed values first, as the stationary likelihood takes them."""
        places = jnp.argsort(jnp.isnan(self.values), stable=True)
        times = places if self.times is None else jnp.take_along_axis(self.times, places, -1)
        exog = None if self.exog is None else jnp.take_along_axis(self.exog, places[..., None], -2)
        return Observations(jnp.take_along_axis(self.values, places, -1), times, exog)
