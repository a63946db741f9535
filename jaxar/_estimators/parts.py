"""The parts of SAEM that follow the kernel: the E-step, the running average, its correction, and the M-step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxar._engines.choice import engine_for
from jaxar._engines.common.algebra import Matrix, Maximum, Scalar, Selection, Statistics, Vector, invert, times
from jaxar._engines.common.coordinates import free_of, moved
from jaxar._estimators import gibbs
from jaxar._models.ar import AR

_LEAST_SHARE = 0.08
_SHORT_STEP = 0.2


class Averages(NamedTuple):
    """The `Statistics` of several chains together, with what only their differences can tell."""

    score: Vector
    curvature: Any
    model: Any
    observations: Scalar
    lost: Matrix
    """The part of the curvature that the latents hide, in the leading coordinates, where EM may be slow."""
    scores: Float[Array, "chains coordinates"]
    """Each chain's own last score, whose scatter measures the Monte Carlo error."""


Taken = TypeVar("Taken", Statistics, Averages)


def statistics(state: gibbs.State | gibbs.Chains, *, gram: Matrix | None = None) -> Any:
    """The E-step at the model of the last `gibbs.step`: the `Statistics` of one chain, or the `Averages` of several.

    Before any step a lone chain's score is NaN. `gram` spares it the costly part of its curvature.
    """
    if isinstance(state, gibbs.Chains):
        return averaged(state, state.engine.expect)
    return state.engine.expect(state.model, state.gaps, state.chain, state.drawn, gram)[0]


def averaged(chains: gibbs.Chains, expect: Callable[..., tuple[Statistics, Vector]]) -> Averages:
    """The chains' `Averages`, from a function with the arguments and results of `Engine.expect`."""
    problem, model = chains.problem, chains.model
    if chains.drawn is None:
        raise ValueError("the statistics of chains are those of their last sweep, so call gibbs.step first")

    def of_chain(chain: Any, drawn: Any) -> tuple[Statistics, Vector]:
        found, given_latents = expect(model, problem.gaps, chain, drawn, chains.gram)
        return problem.with_prior(found), given_latents

    axes: Any = Statistics(*(0, 0, None, None)), 0  # pyright: ignore[reportArgumentType]
    each, given_latents = jax.vmap(of_chain, out_axes=axes)(chains.chain, chains.drawn)
    apart = given_latents - given_latents.mean(0)
    lost = times(apart.T, apart) / max(len(apart) - 1, 1)
    lost = chains.engine.lost(model, problem.gaps, lost, len(apart)) if lost.size else lost
    score, curvature = jax.tree.map(lambda leaf: leaf.mean(0), each[:2])
    return Averages(score, curvature, model, each.observations, lost, each.score)


def approximate(average: Taken, fresh: Taken, step_size: ArrayLike) -> Taken:
    """Move the running average towards fresh statistics (equation 8 of Liu et al., AR(p); the step size is gamma).

    The old score is dropped: `fresh` must have been taken at the peak of `average`, where that score is zero. So the
    new score is the fresh one times the step size, and only the curvatures have a past to keep. A penalty therefore
    belongs in `fresh`, where `penalize` puts it. The first step has size 1.
    """
    gain = jnp.asarray(step_size, fresh.score.dtype)
    towards = partial(jax.tree.map, lambda old, new: old + gain * (new - old))
    past = engine_for(fresh.model).carried(average.curvature, average.model, fresh.model)
    lost = {"lost": towards(average.lost, fresh.lost)} if isinstance(average, Averages) else {}  # pyright: ignore[reportAttributeAccessIssue]
    return fresh._replace(score=gain * fresh.score, curvature=towards(past, fresh.curvature), **lost)


def precondition(average: Statistics | Averages, step_size: ArrayLike, *, free: ArrayLike | None = None) -> Statistics:
    """The statistics with their curvature less what the latents hide of it, which lengthens the steps where EM crawls.

    The estimate that the steps lead to stays the same. `free` is as for `maximize`. One chain cannot tell what is
    hidden, so its `Statistics` come back as they are.
    """
    whole = Statistics(*average[:4])
    if not isinstance(average, Averages) or not (size := len(average.lost)):
        return whole
    leading, moving = whole.curvature[:size, :size], jnp.asarray(free_of(whole) if free is None else free)[:size]
    if size == len(whole.score):
        kept = _discounted(leading, average.lost, moving, jnp.asarray(step_size, leading.dtype))
    else:
        kept = _observed(leading, average.lost, moving, whole.score[:size])
    return whole._replace(curvature=whole.curvature.at[:size, :size].set(kept))


def maximize(
    statistics: Statistics | Averages, *, free: ArrayLike | None = None, reach: ArrayLike = jnp.inf
) -> tuple[Any, Maximum]:
    """The M-step: the peak of the statistics' quadratic, within the family's bounds, and a record of the step.

    `free` has a boolean for each coordinate, and by default frees all but a mixture's intercept. The intercept,
    phi and beta move by at most `reach` standard errors. A vector model has no reach, and can hold only whole lags
    and nu.
    """
    whole = Statistics(*statistics[:4])
    return engine_for(whole.model).peak(whole, None if free is None else jnp.asarray(free), reach)


def penalize(fresh: Taken, penalty: Callable[[AR], Scalar]) -> Taken:
    """Fresh statistics of the log-likelihood less `penalty(model)`, which must be smooth and convex."""
    if not isinstance(fresh.curvature, jax.Array | np.ndarray):
        raise TypeError("a vector model keeps its curvature in factors, and takes no penalty; use shrinkage")
    origin, slope = jnp.zeros_like(fresh.score), jax.grad(lambda step: penalty(moved(fresh.model, step)))
    return fresh._replace(score=fresh.score - slope(origin), curvature=fresh.curvature + jax.jacfwd(slope)(origin))


def _observed(curvature: Matrix, lost: Matrix, free: Selection, score: Vector) -> Matrix:
    """The curvature, times 1 - f / (1 + 0.6·f⁴) in each direction in which a share f of it is `lost`.

    EM covers only 1 - f of the way at each step, and would take the rest for noise. With this, a step and the stopping
    rule both reckon with the distance that remains. An f over 1 is noise or a stale curvature, and does little.
    """
    inverse, _ = invert(curvature, free)
    # EM never leaps from one peak to another, so its long steps are left nearly as they are.
    lost /= 1 + times(score, times(inverse, score)) / _SHORT_STEP**2
    # Fourth powers of a wild f would swamp every other direction.
    lost /= jnp.maximum((inverse * lost).sum() / (2 * len(lost)), 1)
    squared = times(times(lost, inverse), lost)
    doubted, _ = invert(curvature + 0.6 * times(times(squared, inverse), squared), free)
    taken = times(times(lost, doubted), curvature)
    return curvature - (taken + taken.T) / 2


def _discounted(curvature: Matrix, lost: Matrix, free: Selection, gain: Scalar) -> Matrix:
    """The curvature times about 1 - f², for censored values, which hide a share f of every coordinate, up to nearly 1.

    EM covers 1 - f of the way at each step, and this covers at least half, which is best for a step size of 2/n. The
    estimate of f may pass 1, so squares take the place of the difference. No step grows longer than a whole one of EM.
    """
    rest, inverse = curvature, invert(curvature, free)[0]
    lost = times(times(lost, inverse), lost)
    for again in (True, False):
        half = rest - lost / 2
        rest, lost = times(times(half, inverse), half), times(times(lost, inverse), lost) / 4
        inverse = invert(rest, free)[0] if again else inverse
    return rest + jnp.maximum(gain, _LEAST_SHARE) * (curvature - rest)
