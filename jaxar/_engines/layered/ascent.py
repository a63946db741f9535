"""The M-step of a layered model."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from jaxar._engines.common.algebra import Matrix, Maximum, Quadratic, Selection, Statistics, times
from jaxar._engines.common.coordinates import bounds, moved, step_within
from jaxar._models.ar import AR, layers_of, linear
from jaxar._models.slopes import root


class Habit(NamedTuple):
    """How a kind of coordinate steps."""

    down: float = -math.inf
    up: float = math.inf
    """The longest steps that are trusted."""
    ridge: float = 0.0
    """The curvature that is added, for a coordinate on which the data may say nothing."""
    proportional: bool = False
    """Whether the likelihood is near a quadratic in the parameter itself, and so steps are shares of it."""


_VANISHING, _TAIL = Habit(-0.8, 3.0, proportional=True), Habit(-0.15, 0.15, 4.0)
_HABITS = {"phi": Habit(-0.5, 0.5), "sigma2": Habit(-2.0, 2.0), "volatility.persistence": Habit(-0.7, 0.7, 0.25)}
_HABITS |= {"nu": _TAIL, "noise.nu": _TAIL, "volatility.sigma2": _VANISHING, "noise.sigma2": _VANISHING}


def habits_of(model: AR) -> Habit:
    """The habits of all the coordinates, as one array for each field."""
    terms = linear(model) - model.order - 1
    names = "intercept", *["phi"] * model.order, *["beta"] * terms, *layers_of(model).coordinate_names()
    *numbers, proportional = zip(*(_HABITS.get(name, Habit()) for name in names), strict=True)
    fields: Any = *(np.array(part, model.phi.dtype) for part in numbers), np.array(proportional)
    return Habit._make(fields)


def carried(curvature: Matrix, old: AR, new: AR) -> Matrix:
    """A curvature in the logarithms of the old model's proportional parameters, in those of the new one's."""
    change = jnp.pad(layers_of(new).coordinates() - layers_of(old).coordinates(), (linear(new), 0))
    growth = jnp.exp(habits_of(new).proportional * change)
    return curvature * jnp.outer(growth, growth)


def peak(statistics: Statistics, free: Selection | None, reach: ArrayLike = jnp.inf) -> tuple[AR, Maximum]:
    """The model at the peak of the statistics' quadratic, within its bounds and the longest trusted steps."""
    (score, curvature, model, observations), habits = statistics, habits_of(statistics.model)
    limits = jnp.stack(bounds(model, observations))
    limits = jnp.where(habits.proportional, jnp.expm1(jnp.minimum(limits, 2)), limits).clip(habits.down, habits.up)
    wanted = jnp.ones(len(score), bool) if free is None else free
    free = wanted & (limits[0] < limits[1])
    quadratic = Quadratic(score, curvature + jnp.diag(habits.ridge))
    step, inverse = step_within(quadratic, free, tuple(jnp.where(free, limits, 0)), jnp.zeros_like(score))
    regression = step[: linear(model)]
    stride = root(jnp.abs(times(regression, times(curvature[: linear(model), : linear(model)], regression))))
    step /= (excess := jnp.maximum(stride / reach, 1))
    step = jnp.where(habits.proportional, jnp.log1p(habits.proportional * step), step)
    if model.noise is not None:
        # Noise that has vanished keeps to its bound, which moves with the innovations' scale.
        place = len(score) - len(model.noise.coordinate_names())
        step = step.at[place].add(jnp.where(wanted[place] & ~free[place], step[linear(model)], 0))
    return moved(model, step), Maximum(inverse, stride / excess)
