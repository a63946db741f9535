"""What the Gibbs kernels share."""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxar._models.family import Latent
from jaxar._models.noise import Noise

BURN_IN = 40
THINNING = 2
PARTICLES = 2048
"""How many particles make one-step predictions."""


class Chain(NamedTuple):
    """One draw of everything hidden, by row or by time."""

    fill: Float[Array, "*places"]
    """The missing values, less their placeholders."""
    latent: Latent


def streams(noise: Noise, member: Array | None) -> list[Noise]:
    """The random numbers of a sweep's swap move and of its draws, for a lone chain or for one of SAEM's."""
    return [part if member is None else part.fold(member) for part in noise.split(2)]
