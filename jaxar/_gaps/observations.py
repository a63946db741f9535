"""What was seen of a series."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Integer


class Observations(NamedTuple):
    """Values on a grid with NaN in the gaps, or with `times` the observed values followed by NaN."""

    values: Float[Array, "*batch time"]
    times: Integer[Array, "*batch time"] | None = None

    def packed(self) -> "Observations":
        """With the observed values first, as the stationary likelihood takes them."""
        places = jnp.argsort(jnp.isnan(self.values), stable=True)
        times = places if self.times is None else jnp.take_along_axis(self.times, places, -1)
        return Observations(jnp.take_along_axis(self.values, places, -1), times)
