"""The layered engine's law of the missing values. A state is the `Scales`."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxar._engines.common.algebra import Flag
from jaxar._engines.common.law import Given, innovation_terms
from jaxar._engines.common.observations import Observations
from jaxar._engines.common.series import Mask, Series
from jaxar._engines.common.units import Units
from jaxar._engines.layered import kernel
from jaxar._engines.layered.signal import Scales, damping, drawn_fill, factored, smoothed
from jaxar._engines.layered.track import LayeredLayout, Track, memory
from jaxar._engines.layered.volatility import shocks
from jaxar._engines.packed import banded
from jaxar._engines.packed.law import Stop, ends_of
from jaxar._models.ar import AR, every_lag, is_sampled
from jaxar._models.family import Latent
from jaxar._models.layers import Volatility
from jaxar._models.logarithms import log
from jaxar._models.noise import Noise


def _followed(volatility: Volatility, levels: Series, blind: Mask, averaged: bool) -> tuple[Series, Series]:
    """The levels, of which the blind move with the parameters, and the log prior density of each of the others.

    If `averaged`, a blind level is the logarithm of its exponential's mean, given the last that is not blind.
    """
    new, precision = shocks(volatility, levels)
    gain = (blind * volatility.persistence)[:, None]

    def recursed(gain: Series, drive: Series) -> Series:
        return banded.substitute(banded.Factor(gain, drive, drive, drive), drive)

    drive = 0 if averaged else lax.stop_gradient(new * jnp.sqrt(precision)) * lax.rsqrt(precision)
    found = recursed(gain, jnp.where(blind, drive, levels))
    found += recursed(gain * gain, blind / precision) / 2 if averaged else 0
    return found, ~blind * (log(precision) - precision * jnp.square(new)) / 2


class LayeredLaw(eqx.Module):
    units: Units
    model: AR
    """The model in standard units."""
    track: Track

    @classmethod
    def of(cls, layout: LayeredLayout, model: AR, seen: Observations, stop: Stop) -> "LayeredLaw":
        """The law of the values from time 0 to `stop`."""
        units = Units.of(seen.values)
        model = units.model(model)
        seen = units.keeping_beta(seen)
        swell = 1 if model.volatility is None else jnp.exp(model.volatility.variance() / 4)
        bare = AR(model.intercept, every_lag(model), model.innovations.scaled(swell))  # pyright: ignore[reportArgumentType]
        return cls(units, model, Track.of(seen, model.lags, layout, ends=ends_of(bare, seen.values, stop)))

    @property
    def sampled(self) -> bool:
        return is_sampled(self.model)

    @property
    def fits(self) -> Flag:
        return self.track.fits

    @property
    def blind(self) -> Mask:
        """The rows after the last value."""
        return lax.cummax(self.track.observed.astype(jnp.int32), reverse=True) == 0

    @property
    def unbounded(self) -> Mask:
        wild = self.model.noise is not None and jnp.isinf(self.model.noise.variance())
        return self.track.missing & (wild | (self.blind & jnp.isinf(self.model.innovations.variance())))

    def states(self, noise: Noise, count: int) -> Scales:
        if self.sampled:
            return kernel.walk(noise, self.model, self.track, count)[0].scales
        return jax.tree.map(lambda part: part[None], Scales.unit(self.track))

    def given(self, noise: Noise, state: Scales, averaged: bool) -> Given:
        model, track, (for_fill, for_errors) = self.model, self.track, noise.at(self.track.times).split(2)
        (levels, weights, noise_weights), sharpness, logs = state, None, jnp.zeros_like(state.levels)
        if model.volatility is not None:
            levels, logs = _followed(model.volatility, levels, self.blind, averaged)
        _, precision, of_weights = innovation_terms(model.innovations, Latent(weights), self.blind & averaged)
        if model.noise is not None:
            _, sharpness, of_noise = innovation_terms(model.noise, Latent(noise_weights), ~track.observed & averaged)
            logs += (track.observed | track.missing) * of_noise
        damped = damping(model, levels)
        factor, terms = factored(model, track, precision * damped * damped, sharpness)
        exact = model.innovations.log_density(track.innovations(model) * damped) - levels / 2
        logs += jnp.where(track.certain(model), exact, terms + track.recursive * of_weights)

        law, drawn = smoothed(model, track, factor), drawn_fill(model, track, factor, for_fill.normal())
        variance = law.variance + (0 if sharpness is None else 1 / sharpness)
        drawn += 0 if sharpness is None else for_errors.normal().astype(drawn.dtype) * lax.rsqrt(sharpness)
        mean, drawn = (self.units.restored(track.remainder(model) + part) for part in (law.fill, drawn))
        return Given(mean, self.units.scale**2 * variance, drawn, self._nearby(logs))

    def _nearby(self, terms: Series) -> Series:
        """For each row, the sum of the terms that it has not forgotten. The others would add only noise to a slope."""
        reach = memory(lax.stop_gradient(replace(self.model, beta=None)))
        # The terms of rows before the first value or after the last count with that value's.
        place = jnp.cumsum(self.track.observed, dtype=jnp.int32)
        sums = jnp.cumsum(jax.ops.segment_sum(terms, place + 1, len(terms) + 2, indices_are_sorted=True))
        reach = jnp.minimum(reach, len(terms)).astype(jnp.int32)
        return sums[jnp.minimum(place + 1 + reach, len(terms) + 1)] - sums[jnp.maximum(place - reach, 0)]

    def placed(self, values: Series, elsewhere: Series) -> Series:
        return jnp.where(self.track.missing, values, elsewhere)
