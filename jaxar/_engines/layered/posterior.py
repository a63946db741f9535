"""The laws of the missing values, of the signal and of the volatility, and one-step predictions.

Each function takes a `Call`, and runs one block of chains over the series from time 0 to its `stop`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import times
from jaxar._engines.common.series import Mask, Series
from jaxar._engines.layered import kernel, particles
from jaxar._engines.layered.kernel import Hidden, Swept
from jaxar._engines.layered.law import LayeredLaw
from jaxar._engines.layered.signal import smoothed
from jaxar._engines.packed.particles import Prediction
from jaxar._engines.packed.posterior import Bundle, Call
from jaxar._models.ar import AR
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise

PerDraw = Float[Array, "moments chains time"]
# Draws of a level become normal laws that keep this share of their distance from the mean, and the same variance.
_KEPT = 0.9


def _bundle(*call: *Call) -> Bundle:
    layout, _, _, _, models, seen, stop, _ = call
    law = LayeredLaw.of(layout, jax.tree.map(lambda leaf: leaf[0], models), seen, stop)
    return Bundle.of(law.units, law.track, call)


def _over_draws(call: tuple, note: Callable[[AR, Bundle, Hidden, Swept], tuple[Series, Series]]) -> tuple:
    """The bundle, and the two parts of what `note` gives at each moment of each chain."""
    bundle = _bundle(*call)

    def one(noise: Noise, model: AR) -> tuple[Array, Array]:
        return mapped(lambda *state: note(model, bundle, *state))(
            *kernel.walk(noise, model, bundle.gaps, bundle.moments)
        )

    return bundle, *(part.swapaxes(0, 1) for part in bundle.over_chains(one))


def _restored(model: AR, bundle: Bundle, exog: Array | None, fill: Series) -> Series:
    """The signal with its own row's regression, in the user's units."""
    explained = 0 if model.beta is None or exog is None else times(exog, model.beta)
    return bundle.units.restored(bundle.gaps.remainder(model) + fill) + explained


def _times(bundle: Bundle, wanted: Mask) -> Array:
    return jnp.where(wanted, bundle.gaps.times, len(wanted))


def sample(*call: *Call) -> tuple[Array, Array]:
    """The missing times, and draws there, each from a chain of its own."""

    def note(model: AR, bundle: Bundle, chain: Hidden, _: Swept) -> tuple[Series, Series]:
        return _restored(model, bundle, call[5].exog, chain.fill + chain.errors), chain.fill

    bundle, values, _ = _over_draws(call, note)
    return _times(bundle, bundle.gaps.missing), values[0]


def _normal_laws(call: tuple, measured: bool) -> tuple[Array, PerDraw, PerDraw]:
    def note(model: AR, bundle: Bundle, _: Hidden, swept: Swept) -> tuple[Series, Series]:
        law, sharpness = smoothed(model, bundle.gaps, swept.factor), swept.scales.precisions(model)[1]
        variance = law.variance + (1 / sharpness if measured and sharpness is not None else 0)
        return _restored(model, bundle, call[5].exog, law.fill), bundle.units.scale * jnp.sqrt(variance)

    bundle, means, scales = _over_draws(call, note)
    return _times(bundle, bundle.gaps.missing | (bundle.gaps.observed & (not measured))), means, scales


def moments(*call: *Call) -> tuple[Array, PerDraw, PerDraw]:
    """The missing times, and each value's mean and scale given each draw of the scales."""
    return _normal_laws(call, True)


def signal(*call: *Call) -> tuple[Array, PerDraw, PerDraw]:
    """All the times, and the mean and scale of the series without its noise, given each draw of the scales."""
    return _normal_laws(call, False)


def volatility(*call: *Call) -> tuple[Array, PerDraw, PerDraw]:
    """All the times, and normal laws whose mixture is that of the logarithm of each innovation's scale."""

    def note(model: AR, bundle: Bundle, chain: Hidden, _: Swept) -> tuple[Series, Series]:
        usual = jnp.log(bundle.units.scale) + jnp.log(model.innovations.bulk_variance()) / 2
        return usual + chain.scales.levels / 2, chain.fill

    bundle, drawn, _ = _over_draws(call, note)
    centre, spread = drawn.mean((0, 1)), drawn.std((0, 1)) * (1 - _KEPT**2) ** 0.5
    wanted = bundle.gaps.missing | bundle.gaps.observed
    return _times(bundle, wanted), centre + _KEPT * (drawn - centre), jnp.broadcast_to(spread, drawn.shape)


def responsibilities(*call: *Call) -> Float[Array, "1 time"]:
    track = _bundle(*call).gaps
    return jnp.where(track.recursive, jnp.ones_like(track.filled), jnp.nan)[None]


def one_step(*call: *Call) -> Prediction:
    """What the observed past predicts at each time. Here `mean` is the prediction itself."""
    bundle = _bundle(*call)
    found, _ = particles.filtered(bundle.noise, bundle.model(0), bundle.gaps, bundle.moments)
    return bundle.prediction(found._replace(mean=jnp.where(bundle.gaps.recursive, found.mean, jnp.nan)))


def step_quantiles(levels: tuple[float, ...], *call: *Call) -> Float[Array, "levels time"]:
    """The quantiles of each value, given those before it."""
    bundle = _bundle(*call)
    _, found = particles.filtered(bundle.noise, bundle.model(0), bundle.gaps, bundle.moments, levels)
    return jnp.where(bundle.gaps.recursive, bundle.units.restored(bundle.gaps.filled + found.T), jnp.nan)
