"""The sufficient statistics and the M-step of a model of one series.

The expected complete log-likelihood Q is quadratic in the intercept and phi. It is kept as its score
and curvature at the current model, rather than as raw sums of squares, so the closed form (equations
16 and 17 of Liu et al., AR(p)) gives a correction to the model and rounding does not build up.
The family's parameters take the same form, which makes their step Fisher scoring on the t likelihood.

The *coordinates* are the intercept, the coefficients of y[t-1] and of the differences between
successive lags, then beta, and then those of the `Layers`. Lags of a price are nearly collinear; their differences are
not.
"""

from dataclasses import replace
from itertools import pairwise

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxar._engines.common.algebra import Matrix, Maximum, Quadratic, Selection, Statistics, Vector, invert, times
from jaxar._engines.common.series import filtered
from jaxar._models.ar import AR, layers_of, linear
from jaxar._models.slopes import Loop, reversible, root

Values = Float[Array, "..."]

_LONGEST_PHI_STEP = 0.5
_MOST_PASSES = 8
# For so few, plain sums take less time than a matrix product.
_FEW_REGRESSORS = 2


def regressors(window: list[Values]) -> list[Values]:
    lags = window[1:]
    return [jnp.ones_like(window[0]), *lags[:1], *(older - newer for newer, older in pairwise(lags))]


def expected_scores(
    means: list[Values], joint: Float[Array, "... lags"], pull: Values, precision: Values
) -> list[Values]:
    """The regression's score of windows with these means, whose lags have these covariances with the innovation."""
    spreads = regressors([precision, *jnp.unstack(joint, axis=-1)[: len(means) - 1]])[1:]
    return [pull, *(pull * a + precision * b for a, b in zip(regressors(means)[1:], spreads, strict=True))]


def moved(model: AR, step: Vector) -> AR:
    """The model after a step in its coordinates."""
    in_lags = step[1 : model.order + 1]
    phi = model.phi + in_lags - jnp.pad(in_lags, (0, 1))[1:]
    beta = None if model.beta is None else model.beta + step[model.order + 1 : linear(model)]
    layers = layers_of(model).moved(step[linear(model) :])._asdict()
    return replace(model, intercept=model.intercept + step[0], phi=phi, beta=beta, **layers)


def regression_statistics(window: list[Values], precision: Values, pull: Values) -> Quadratic:
    design = jnp.stack([column.ravel() for column in regressors(window)])
    if len(design) <= _FEW_REGRESSORS:
        return Quadratic((design * pull.ravel()).sum(1), (design[:, None] * (design * precision.ravel())).sum(2))
    sums = times(design, jnp.concatenate([pull.reshape(1, -1), design * precision.ravel()]).T)
    return Quadratic(sums[:, 0], sums[:, 1:])


def window_statistics(model: AR, window: list[Values], counted: Bool[Array, "..."]) -> Quadratic:
    """The statistics of fully known windows, with the latents integrated out in closed form."""
    innovations = jnp.where(counted, filtered(model.phi, window) - model.intercept, 0)
    precision, pull = model.innovations.expected_weights(innovations)
    regression = regression_statistics(window, counted * precision, counted * pull)
    return regression.beside(Quadratic(*model.innovations.statistics(innovations, counted, counted)))


def bounds(model: AR, observations: Array) -> tuple[Vector, Vector]:
    """How far each coordinate may move down and up."""
    down, up = layers_of(model).bounds(observations.astype(model.phi.dtype), linear(model))
    before = (linear(model), 0)
    return jnp.pad(down, before, constant_values=-jnp.inf), jnp.pad(up, before, constant_values=jnp.inf)


def at_bound(model: AR, free: Selection, observations: Array, slack: float = 1e-5) -> Selection:
    down, up = bounds(model, observations)
    return free & ((down > -slack) | (up < slack))


@reversible
def step_within(
    loop: Loop, statistics: Quadratic, free: Selection, box: tuple[Vector, Vector], gauge: Vector
) -> tuple[Vector, Matrix]:
    """The peak of the quadratic within a box and at right angles to `gauge`, by a primal-dual active set."""
    score, curvature = statistics

    def solve(carry: tuple) -> tuple:
        passes, _, wanted, _, _ = carry
        stopped = outside(wanted)
        held = jnp.where(stopped, jnp.clip(wanted, *box), 0)
        inverse, _ = invert(curvature, free & ~stopped)
        step, lean = held + times(inverse, score - times(curvature, held)), times(inverse, gauge)
        give = times(gauge, lean)
        per_give = (give > 0) / jnp.where(give > 0, give, 1)
        multiplier = times(gauge, step) * per_give
        step -= multiplier * lean
        # A coordinate stays at its bound only while the slope that remains presses it there.
        pressed = (score - times(curvature, step) - multiplier * gauge) * (wanted - held) >= 0
        wanted = jnp.where(stopped & pressed, wanted, step)
        return passes + 1, (outside(wanted) != stopped).any(), wanted, step, inverse - per_give * jnp.outer(lean, lean)

    def outside(step: Vector) -> Selection:
        return (step < box[0]) | (step > box[1])

    zeros = jnp.zeros_like(score)
    start = jnp.array(0), jnp.array(True), jnp.clip(zeros, *box), zeros, jnp.zeros_like(curvature)
    *_, step, inverse = loop(lambda carry: carry[1] & (carry[0] < _MOST_PASSES), solve, start, _MOST_PASSES)
    return jnp.clip(step, *box), inverse


def free_of(statistics: Statistics) -> Selection:
    """The coordinates that are free by default: all but a mixture's intercept, whose locations carry the level."""
    return (jnp.arange(len(statistics.score)) > 0) | (not statistics.model.innovations.has_components)


def peak(statistics: Statistics, free: Selection | None, reach: ArrayLike = jnp.inf) -> tuple[AR, Maximum]:
    """The model at the peak of the statistics' quadratic, within the family's bounds and `reach` standard errors."""
    score, curvature, model, observations = statistics
    size = linear(model)
    free = free_of(statistics) if free is None else free
    down, up = (jnp.where(free, limit, 0) for limit in bounds(model, observations))
    gauge = jnp.pad(model.innovations.gauge(), (size, 0)).astype(down.dtype)
    step, inverse = step_within(Quadratic(score, curvature), free, (down, up), gauge)

    # Far from the peak the quadratic is a poor guide.
    regression, family = step[:size], step[size:]
    stride = root(jnp.abs((regression[:, None] * curvature[:size, :size] * regression).sum()))
    in_phi = jnp.abs(regression[1 : model.order + 1]).max(initial=0)
    excess = jnp.maximum(in_phi / _LONGEST_PHI_STEP, jnp.maximum(stride / reach, 1))
    family /= jnp.maximum(model.innovations.step_size(family), 1)
    return moved(model, jnp.concatenate([regression / excess, family])), Maximum(inverse, stride / excess)
