"""What the Gibbs kernels share."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxar._models.family import Latent

BURN_IN = 40
THINNING = 2


class Chain(NamedTuple):
    """One draw of everything hidden, by row or by time."""

    fill: Float[Array, "*places"]
    """The missing values, less their placeholders."""
    latent: Latent
