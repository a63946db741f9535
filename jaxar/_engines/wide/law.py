"""The wide engine's law of the hidden values. A state is a chain, of whose fill only the censored values count."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxar._engines.common import blocks
from jaxar._engines.common.algebra import Flag
from jaxar._engines.common.blocks import PerPlace
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.law import Given, group_numbers, group_sums, innovation_terms, out_of_sight
from jaxar._engines.common.layout import WideLayout
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Mask, Series, lagged
from jaxar._engines.common.units import Units
from jaxar._engines.packed.law import Stop
from jaxar._engines.wide import censored, kernel
from jaxar._engines.wide.gaussian import factors_of
from jaxar._engines.wide.windows import Windows, find_windows
from jaxar._models import truncated
from jaxar._models.ar import AR, longest
from jaxar._models.family import Latent
from jaxar._models.noise import Noise


def covered(layout: WideLayout, lags: tuple[int, ...], seen: Observations, stop: Stop) -> tuple[Units, Windows]:
    """A series' standard units, and its windows in them from time 0 to `stop`."""
    units = Units.of(seen.values)
    scaled = units.keeping_beta(seen)
    return units, find_windows(scaled, lags, layout, stop=stop)


class WideLaw(eqx.Module):
    units: Units
    model: AR
    """The model in standard units."""
    windows: Windows

    @classmethod
    def of(cls, layout: WideLayout, model: AR, seen: Observations, stop: Stop) -> "WideLaw":
        """The law of the values from time 0 to `stop`."""
        units, windows = covered(layout, model.lags, seen, stop)
        return cls(units, units.model(model), windows)

    @property
    def sampled(self) -> bool:
        return self.windows.needs_draws(self.model)

    @property
    def fits(self) -> Flag:
        return self.windows.fits

    @property
    def blind(self) -> Mask:
        windows = self.windows
        return windows.missing & out_of_sight(windows.scored, jnp.arange(len(windows.filled)), self.model.lags)

    @property
    def unbounded(self) -> Bool[Array, "blocks band"]:
        return self.windows.at_places(self.blind) & jnp.isinf(self.model.innovations.variance())

    def states(self, noise: Noise, count: int) -> Chain:
        if self.sampled:
            return kernel.walk(noise, self.model, self.windows, count, Chain)
        zeros = jnp.zeros_like(self.windows.filled)[None]
        return Chain(zeros, Latent(zeros + 1))

    def given(self, noise: Noise, state: Chain, averaged: bool) -> Given:
        windows, family, at_places = self.windows, self.model.innovations, self.windows.at_places
        recursion, missing = windows.recursion(self.model), at_places(windows.missing)
        fill, log_volumes = censored.followed(family, windows, windows.censored * state.fill)
        *terms, log_priors = innovation_terms(family, state.latent, self.blind & averaged)
        centres, precision = kernel.gaussian_terms(windows, *terms)

        def pull(fill: Series, precision: Series) -> PerPlace:
            return -at_places(recursion.transposed(precision * (recursion.innovations(fill) - centres)))

        factors = factors_of(recursion, windows, precision)
        whitened = blocks.forwards(factors, missing * pull(fill, precision))
        mean = at_places(fill) + blocks.backwards(factors, whitened)
        drawn = mean + blocks.backwards(factors, missing * noise.at(windows.places).normal().astype(mean.dtype))
        variance = missing * blocks.inverse_diagonal(factors)

        squares = jnp.square(recursion.innovations(self.placed(mean, fill)) - centres)
        touched = windows.recursive & (sum(lagged(windows.hidden.astype(jnp.int8), self.model.lags)) > 0)
        logs = jnp.where(touched, (jnp.log(precision) - precision * squares) / 2 + log_priors, 0) + log_volumes
        logs -= self.placed(blocks.log_pivots(factors), jnp.zeros_like(logs))
        groups = group_numbers(windows.hidden, longest(self.model))

        if averaged and windows.limits is not None:
            # A censored value is a truncated normal given all the others, of which the blind are integrated out.
            bounded, precision = at_places(windows.censored), precision * ~self.blind
            alone = 1 / jnp.where(bounded, at_places(recursion.diagonal(precision)), 1)
            low, high = (jnp.where(bounded, at_places(limit), 0) for limit in windows.fill_limits)
            centre = drawn + alone * pull(self.placed(drawn, fill), precision)
            within = truncated.moments(centre, lax.sqrt(alone), low, high)
            mean, variance = jnp.where(bounded, within[0], mean), jnp.where(bounded, within[1], variance)
        mean, drawn = (self.units.restored(at_places(windows.filled) + part) for part in (mean, drawn))
        return Given(mean, self.units.scale**2 * variance, drawn, at_places(group_sums(logs, groups)[groups]))

    def placed(self, values: PerPlace, elsewhere: Series) -> Series:
        return elsewhere.at[self.windows.places].set(values, mode="drop")
