"""The law of the unobserved values given the observed ones. A forecast is the case of a gap at the end.

These functions cover a series from time 0 to `stop`. They take a stack of models, and share their
chains out among them, which is how the uncertainty of the parameters gets in. Each call runs a block of
chains, numbered from `first`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Integer, PRNGKeyArray

from jaxar._engines.common.observations import Observations, is_censored
from jaxar._engines.common.series import Series
from jaxar._engines.common.units import Units
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import PerRow, Rows
from jaxar._engines.packed.kernel import conditional_moments, walk
from jaxar._engines.packed.law import PackedLaw, Stop
from jaxar._engines.packed.particles import Prediction, filter_rows
from jaxar._models.ar import AR
from jaxar._models.family import Latent
from jaxar._models.mapping import Output, mapped
from jaxar._models.noise import Noise

Call = tuple[Any, int, int, PRNGKeyArray, AR, Observations, Stop, Stop]
"""The layout, how many chains, how many moments or particles of each, a key, the models, the data, `stop`, `first`."""
PerDraw = Float[Array, "moments chains lanes rows"]


class Bundle(NamedTuple):
    """A block of chains over one series, in standard units."""

    units: Units
    models: AR
    gaps: Any
    """The series as its engine arranges it."""
    noise: Noise
    chains: Integer[Array, " chains"]
    moments: int

    @classmethod
    def of(cls, units: Units, gaps: Any, call: Call) -> "Bundle":
        """The block of chains that a call asks for, over gaps in these units."""
        _, chains, count, key, models, _, _, first = call
        return cls(units, mapped(units.model)(models), gaps, Noise.of(key), first + jnp.arange(chains), count)

    def model(self, chain: Array | int) -> AR:
        return jax.tree.map(lambda leaf: leaf[chain % len(leaf)], self.models)

    def over_chains(self, function: Callable[[Noise, AR], Output]) -> Output:
        lone = len(self.models.intercept) == 1
        return mapped(lambda chain: function(self.noise.fold(chain), self.model(0 if lone else chain)))(self.chains)

    def prediction(self, found: Prediction, censored: Array | bool = False) -> Prediction:
        """A prediction in the user's units, whose `mean` is the predicted value, with no chances in the gaps."""
        exact = self.gaps.scored
        density, below, above = (jnp.where(exact | censored, part, jnp.nan) for part in (found.log_density, *found[2:]))
        mean = self.units.restored(self.gaps.filled + found.mean)
        return Prediction(density - exact * jnp.log(self.units.scale), mean, below, above)


def moments_for(length: int) -> int:
    """How many draws each chain gives. All are held at once, so a long series makes do with fewer."""
    return 16 if length <= 8192 else 8 if length <= 131_072 else 2


def _bundle(*call: *Call) -> Bundle:
    layout, _, _, _, models, seen, stop, _ = call
    law = PackedLaw.of(layout, jax.tree.map(lambda leaf: leaf[0], models), seen, stop)
    return Bundle.of(law.units, law.gaps, call)


def _at_gaps(bundle: Bundle, fill: PerRow) -> tuple[Array, PerRow]:
    """The time of each row whose value is missing, or else the padded length, and the values with this fill."""
    rows = bundle.gaps.rows
    return jnp.where(rows.missing, rows.times, len(bundle.gaps.filled)), bundle.units.restored(rows.placeholders + fill)


def sample(*call: *Call) -> tuple[Array, Array]:
    """The missing times, and draws there. Each is from a chain of its own, so that they are independent."""
    bundle = _bundle(*call)
    return _at_gaps(bundle, bundle.over_chains(lambda noise, model: walk(noise, model, bundle.gaps.rows, 1).fill[0]))


def moments(*call: *Call) -> tuple[Array, PerDraw, PerDraw, Latent]:
    """The missing times, each value's mean and scale given each draw of the latents, and those draws.

    Given the latents a value is normal, so its law is a mixture of normals, one per draw. That has far less
    noise than draws of the value, and none for Gaussian innovations.
    """
    bundle = _bundle(*call)
    rows = bundle.gaps.rows

    def one(noise: Noise, model: AR) -> tuple[Array, Array, Latent]:
        def lane(rows: Rows, latent: Latent) -> tuple[PerRow, PerRow]:
            mean, factor = conditional_moments(model, rows, latent)
            return mean, jnp.sqrt(banded.covariances(model.phi, rows, factor).variances)

        latents = PackedLaw(bundle.units, model, bundle.gaps).states(noise, bundle.moments)
        return *mapped(partial(mapped(lane), rows))(latents), latents

    means, scales, latents = jax.tree.map(lambda part: part.swapaxes(0, 1), bundle.over_chains(one))
    return *_at_gaps(bundle, means), bundle.units.scale * scales, latents


def responsibilities(*call: *Call) -> Float[Array, "components time"]:
    """The chance that each innovation came from each component, and NaN in the first p positions."""
    bundle = _bundle(*call)
    model, gaps = bundle.model(0), bundle.gaps

    def one(noise: Noise, model: AR) -> Array:
        fills = walk(noise, model, gaps.rows, bundle.moments).fill
        return model.innovations.responsibilities(gaps.rows.innovations(model, fills)).mean(0)

    sampled = jnp.where(gaps.rows.scored[..., None], bundle.over_chains(one).mean(0), jnp.nan)
    known = jnp.where(gaps.complete[:, None], model.innovations.responsibilities(gaps.innovations(model)), jnp.nan)
    return gaps.unpack(sampled, known).T


def one_step(*call: *Call) -> Prediction:
    """What the observed past predicts at each time. Here `mean` is the prediction itself."""
    bundle, (_, _, particles, _, _, seen, _, _) = _bundle(*call), call
    model, gaps = bundle.model(0), bundle.gaps
    family, innovations, rows = model.innovations, gaps.innovations(model), gaps.rows
    above = family.scaled(-jnp.ones_like(bundle.units.scale)).cdf(-innovations)
    known = Prediction(family.log_density(innovations), family.mean() - innovations, family.cdf(innovations), above)

    def joined(of_rows: PerRow, of_complete: Series) -> Series:
        return gaps.unpack(jnp.where(rows.scored, of_rows, jnp.nan), jnp.where(gaps.complete, of_complete, jnp.nan))

    whole = jax.tree.map(joined, filter_rows(bundle.noise, model, rows, particles), known)
    return bundle.prediction(whole, seen.limits is not None and is_censored(seen.limits))
