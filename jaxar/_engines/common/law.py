"""The law of the hidden values under one model, as a mixture of Gaussian laws that a Markov chain visits.

A *state* of the chain holds all that must be known for the missing values to be Gaussian: the innovations' latents,
and any censored values. Each engine lists the hidden values in its own way, by *place*.

A *blind* value is a missing one on which no observed value depends, such as a forecast. Its innovation keeps its prior.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Integer

from jaxar._engines.common.algebra import Flag
from jaxar._engines.common.series import Mask, Series
from jaxar._models.family import Family, Latent, Values
from jaxar._models.noise import Noise
from jaxar._models.slopes import held_unless

PerPlace = Float[Array, "*places"]


class Given(NamedTuple):
    """What one state says of the hidden values, in the user's units. All of it is differentiable."""

    mean: PerPlace
    variance: PerPlace
    draw: PerPlace
    log_density: PerPlace
    """The log density of the state and the data, up to a constant, in the group of values that each belongs to."""


class Law(Protocol):
    """A model with one series or system, as a JAX tree."""

    @property
    def sampled(self) -> bool:
        """Whether there is more than one state."""
        ...

    @property
    def fits(self) -> Flag:
        """Whether the layout holds the gaps."""
        ...

    @property
    def unbounded(self) -> Bool[Array, "*places"]:
        """Which values are blind, under innovations that have no variance."""
        ...

    def states(self, noise: Noise, count: int) -> Any:
        """The states of a new chain at `count` moments after its burn-in, stacked."""
        ...

    def given(self, noise: Noise, state: Any, averaged: bool) -> Given:
        """The Gaussian law that a state sets.

        If `averaged`, those parts of the state are integrated out that can be. The moments then have the same mixture
        with less noise, and the draw is of no use.
        """
        ...

    def placed(self, values: PerPlace, elsewhere: Array) -> Array:
        """An array of the data's shape, with these values at the hidden places."""
        ...


def out_of_sight(observed: Mask, times: Integer[Array, "..."], lags: tuple[int, ...]) -> Bool[Array, "..."]:
    """Whether each time is so late that no observed value has it as a lag."""
    return times + min(lags, default=len(observed)) >= len(observed) - observed[::-1].argmax()


def innovation_terms(family: Family, latent: Latent, blind: Bool[Array, "..."]) -> tuple[Values, Values, Values]:
    """Each innovation's mean and precision given its latent, and that latent's log prior density.

    A `blind` one has the family's own mean and variance instead, or its bulk variance if that is infinite.
    """
    latent, log_prior = family.follow(latent)
    (mean, precision), finite = family.given(latent), jnp.isfinite(family.variance())
    variance = jnp.where(finite, held_unless(finite, family).variance(), family.bulk_variance())
    return jnp.where(blind, family.mean(), mean), jnp.where(blind, 1 / variance, precision), ~blind * log_prior


def group_numbers(hidden: Mask, span: int) -> Integer[Array, " time"]:
    """Number the runs of times that are tied together by windows of this span. Their hidden values are independent."""
    time = jnp.arange(len(hidden), dtype=jnp.int32)
    earlier = jnp.pad(lax.cummax(jnp.where(hidden, time, -span - 1))[:-1], (1, 0), constant_values=-span - 1)
    return jnp.maximum(jnp.cumsum(hidden & (time - earlier > span), dtype=jnp.int32) - 1, 0)


def group_sums(terms: Series, groups: Integer[Array, " time"]) -> Series:
    """The sum of the terms in each group, by its number, and then zeros."""
    return jax.ops.segment_sum(terms, groups, len(terms), indices_are_sorted=True)
