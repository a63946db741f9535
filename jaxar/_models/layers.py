"""What may lie over an autoregression: a changing volatility, and the noise of a measurement."""

import math
from itertools import accumulate
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, PRNGKeyArray

from jaxar._models import student
from jaxar._models.family import Coordinates, Family, Values, as_parameter, check_positive
from jaxar._models.innovations import Gaussian, StudentT

LEAST_VOLATILITY, MOST_VOLATILITY = 1e-6, 9.0
_MOST_PERSISTENCE = 0.9999
# The least squared scale of the noise relative to that of the innovations, and the other way round.
LEAST_NOISE, _LEAST_SIGNAL = 1e-4, 1e-6
# Those two bounds move with the other scale, so a value whose logarithm is this near counts as on its bound.
_NEAR = 0.3
# Noise at its least scale still explains rare spikes if its nu is under this.
_SPIKY = 4.0


class Volatility(eqx.Module):
    """A changing scale. The squared scale of the innovation at t is multiplied by exp(h[t]).

    h is the stationary series h[t] = persistence·h[t-1] + N(0, sigma2).
    """

    persistence: Values = eqx.field(converter=as_parameter)
    sigma2: Values = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        check_positive(sigma2=self.sigma2)
        if isinstance(self.persistence, np.ndarray) and (np.abs(self.persistence) >= 1).any():
            raise ValueError(f"persistence must lie between -1 and 1, not {self.persistence}")

    def variance(self) -> Values:
        """The variance of h."""
        return self.sigma2 / ((1 - self.persistence) * (1 + self.persistence))

    def sample(self, key: PRNGKeyArray, length: int) -> Values:
        """Draw h at this many successive times."""
        shocks = jax.random.normal(key, (length + 1,), jnp.result_type(self.sigma2))

        def advance(level: Values, shock: Values) -> tuple[Values, Values]:
            return self.persistence * level + jnp.sqrt(self.sigma2) * shock, level

        return jax.lax.scan(advance, jnp.sqrt(self.variance()) * shocks[0], shocks[1:])[1]

    def coordinate_names(self) -> tuple[str, ...]:
        return "persistence", "sigma2"

    def moved(self, step: Coordinates) -> Self:
        """The volatility after a step in the artanh of its persistence and the log of its sigma2."""
        turn = jnp.tanh(step[0])
        return type(self)((self.persistence + turn) / (1 + self.persistence * turn), self.sigma2 * jnp.exp(step[1]))


class Layers(NamedTuple):
    """The laws of all that is random in a model of one series. Their coordinates follow one another in this order."""

    innovations: Family
    volatility: Volatility | None
    noise: Gaussian | StudentT | None

    def _present(self) -> dict[str, Any]:
        return {name: law for name, law in self._asdict().items() if law is not None}

    @property
    def sampled(self) -> bool:
        """Whether the law of the gaps is other than Gaussian, so that it takes draws."""
        return self.innovations.has_latents or self.volatility is not None or isinstance(self.noise, StudentT)

    def coordinate_names(self) -> tuple[str, ...]:
        """The parameter that each coordinate belongs to, such as "nu" or "noise.nu"."""
        laws = self._present().items()
        return tuple(f"{at}.{name}".removeprefix("innovations.") for at, law in laws for name in law.coordinate_names())

    def redundant(self) -> Bool[np.ndarray, " coordinates"]:
        own = self.innovations.redundant()
        return np.pad(own, (0, len(self.coordinate_names()) - len(own)))

    def coordinates(self) -> Coordinates:
        """The coordinates of Gaussian and t laws and of the volatility, to which `moved` adds its step."""
        leaves, names = jax.tree.leaves(self), self.coordinate_names()
        charts = {"sigma2": jnp.log, "nu": student.to_tail, "persistence": jnp.arctanh}
        return jnp.stack([charts[name.rpartition(".")[2]](leaf) for name, leaf in zip(names, leaves, strict=True)])

    def moved(self, step: Coordinates) -> "Layers":
        laws = self._present()
        ends = accumulate(len(law.coordinate_names()) for law in laws.values())
        pairs = zip(laws.items(), ends, strict=True)
        return self._replace(
            **{at: law.moved(step[end - len(law.coordinate_names()) : end]) for (at, law), end in pairs}
        )

    def bounds(self, observations: Values, regressors: int) -> tuple[Coordinates, Coordinates]:
        """How far each coordinate may move down and up. One that no longer matters is held.

        A layer that has vanished stays so, since its persistence or its nu then says nothing of where to go. Only the
        exact slopes of a Gaussian model can bring its noise back.
        """
        parts = [self.innovations.bounds(observations, regressors)]
        if (volatility := self.volatility) is not None:
            most, here = math.atanh(_MOST_PERSISTENCE), self.coordinates()[len(parts[0][0]) :][:2]
            ends = jnp.array([[-most, math.log(LEAST_VOLATILITY)], [most, math.log(MOST_VOLATILITY)]])
            down, up = (ends - here).astype(volatility.sigma2.dtype)
            parts.append((jnp.where(down[1] > -_NEAR, 0, down), jnp.where(down[1] > -_NEAR, 0, up)))
        if (noise := self.noise) is not None:
            ratio = jnp.log(noise.sigma2 / self.innovations.bulk_variance())
            room = jnp.stack([math.log(_LEAST_SIGNAL) + ratio, math.log(LEAST_NOISE) - ratio])
            room, (down, up) = jnp.where(room > -_NEAR, 0, room), noise.bounds(observations, regressors)
            idle = (room[1] == 0) & (getattr(noise, "nu", jnp.inf) > _SPIKY) & self.sampled
            parts[0] = parts[0][0].at[0].set(room[0]), parts[0][1]
            parts.append((jnp.where(idle, 0, down.at[0].set(room[1])), jnp.where(idle, 0, up)))
        downs, ups = zip(*parts, strict=True)
        return jnp.concatenate(downs), jnp.concatenate(ups)
