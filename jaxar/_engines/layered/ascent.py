"""The M-step of a layered model, and its start at the peak of the approximate likelihood."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxar._engines.common.algebra import Matrix, Maximum, Quadratic, Scalar, Selection, Statistics, Vector, times
from jaxar._engines.common.coordinates import bounds, moved, step_within
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import typical
from jaxar._engines.layered.sketch import Sketch, sketch
from jaxar._models.ar import AR, cast, layers_of, linear
from jaxar._models.innovations import StudentT
from jaxar._models.layers import LEAST_VOLATILITY, Volatility
from jaxar._models.slopes import root

_MOST_STEPS, _LEAST_GAIN = 60, 0.003
_FIRST_NU = 8.0
FIRST_VOLATILITIES = (0.97, 0.02), (0.7, 0.1)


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
    return Habit(*(np.array(part, model.phi.dtype) for part in numbers), np.array(proportional))  # pyright: ignore[reportArgumentType]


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
    free = (limits[0] < limits[1]) & (True if free is None else free)
    quadratic = Quadratic(score, curvature + jnp.diag(habits.ridge))
    step, inverse = step_within(quadratic, free, tuple(free * limits), jnp.zeros_like(score))
    regression = step[: linear(model)]
    stride = root(jnp.abs(times(regression, times(curvature[: linear(model), : linear(model)], regression))))
    step /= (excess := jnp.maximum(stride / reach, 1))
    step = jnp.where(habits.proportional, jnp.log1p(habits.proportional * step), step)
    return moved(model, step), Maximum(inverse, stride / excess)


def _guesses(problem: Problem) -> list[AR]:
    """Models to climb from: a slow signal and a slow volatility, then quick ones, and then no volatility."""
    spec, timeline = problem.spec, problem.gaps
    blank = jax.tree.map(
        lambda law: replace(law, nu=_FIRST_NU) if isinstance(law, StudentT) else law,
        spec.blank(),
        is_leaf=lambda part: isinstance(part, StudentT),
    )
    blank = cast(blank, timeline.filled.dtype)
    # The typical step is 1.
    correlation = jnp.clip(1 - 0.5 / jnp.square(typical(timeline.filled, timeline.scored)), -0.9, 0.99)

    def guess(phi: Scalar, own: float, blur: float, volatility: tuple[float, float]) -> AR:
        model = replace(
            blank,
            phi=blank.phi.at[:1].set(phi * (spec.lags[:1] == (1,))),
            innovations=blank.innovations.scaled(jnp.sqrt(own)),
            volatility=blank.volatility and Volatility(*volatility),
            noise=blank.noise and blank.noise.scaled(jnp.sqrt(blur)),
        )
        return problem.constrain(cast(model, timeline.filled.dtype))

    slow, quick = (jnp.maximum(correlation, 0.9), 0.3, 1.0), (correlation, 1.5, 0.15)
    first = slow if spec.noise else quick
    guesses = [guess(*first, FIRST_VOLATILITIES[0]), guess(*quick, FIRST_VOLATILITIES[1])]
    return guesses + [guess(*first, (0.0, LEAST_VOLATILITY))] * _may_vanish(problem)


def _may_vanish(problem: Problem) -> bool:
    return problem.spec.volatility and "volatility.sigma2" not in problem.spec.known


def _climbed(problem: Problem, model: AR) -> tuple[AR, Scalar]:
    """The peak of the approximate likelihood near a model, by Fisher scoring with halved steps, and its height."""
    observations = problem.gaps.scored.sum(dtype=model.phi.dtype)

    def step(state: tuple) -> tuple:
        steps, _, size, trial, best, known = state
        found = sketch(trial, problem.gaps)
        better = (found.height > known.height) & jnp.isfinite(found.information).all()
        gain = jnp.where(better, found.height - known.height, size)
        best, known = jax.tree.map(lambda new, old: jnp.where(better, new, old), (trial, found), (best, known))
        size = jnp.where(better, jnp.minimum(2 * size, 1), size / 4)
        trial = peak(Statistics(size * known.score, known.information, best, observations), problem.free())[0]
        return steps + 1, gain, size, trial, best, known

    zeros: Vector = jnp.zeros(problem.spec.size, model.phi.dtype)
    start = 0, zeros[0] + 1, zeros[0] + 1, model, model, Sketch(zeros[0] - jnp.inf, zeros, jnp.diag(zeros))
    *_, best, known = lax.while_loop(lambda state: (state[0] < _MOST_STEPS) & (state[1] > _LEAST_GAIN), step, start)
    return best, known.height


def start(problem: Problem) -> AR:
    """The highest of the peaks. A volatility must gain 1 for each of its parameters, as AIC asks.

    Without that, some persistence would nearly always find a trace of volatility in a series that has none.
    """
    guesses = jax.tree.map(lambda *leaves: jnp.stack(leaves), *_guesses(problem))
    models, heights = jax.vmap(lambda model: _climbed(problem, model))(guesses)
    if _may_vanish(problem):
        heights = heights.at[-1].add(2 - ("volatility.persistence" in problem.spec.known))
    best: Array = heights.argmax()
    return jax.tree.map(lambda leaf: leaf[best], models)
