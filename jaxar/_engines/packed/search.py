"""A search among the peaks of a t likelihood, for series with a huge jump.

Each window after such a jump can be fitted, which holds phi to a narrow ridge, or be an outlier. Peaks lie where
ridges cross, and the windows that touch a gap often favour another peak than the complete ones do. So the search
takes in all windows, through a mean-field bound on the likelihood in which each innovation has one variance. It blurs
that bound and climbs it as it sharpens, several times over. A particle filter decides between peaks that are close.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxar._engines.common.algebra import Flag, Scalar, invert, times
from jaxar._engines.common.coordinates import moved, regressors
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import filtered, lagged
from jaxar._engines.packed import banded
from jaxar._engines.packed.gaps import Gaps, PerRow, Rows
from jaxar._engines.packed.particles import filter_rows
from jaxar._models.ar import AR
from jaxar._models.innovations import StudentT
from jaxar._models.mapping import mapped
from jaxar._models.noise import Noise
from jaxar._models.slopes import Loop, reversible
from jaxar._models.spec import Spec

PerWindow = Float[Array, " windows"]
"""The complete windows by time, and then the rows."""

# Ridges matter once a single step holds this many times the information of all the innovations.
_RUGGED = 25
# Each climb starts with sigma2 times the first number, the doubt about phi times the second, and the weights to the
# power of the third. All three then move to 1. The first climb blurs nothing, and so finds the peak beside the start.
_BLURS = ((1, 1, 1), (30, 1, 1), (1, 10, 1), (1000, 1, 1), (1, 3, 1), (1, 5, 0.75), (1, 100, 1), (10, 3, 0.6))
_BLURRED, _SHARP = 10, 4
# The bound can misjudge a peak by about this much.
_CLOSE = 3.0
_PARTICLES = 512
_MOST_FILTERED = 8192


class _Point(NamedTuple):
    model: AR
    fill: PerRow
    variances: PerWindow


def applies(spec: Spec) -> bool:
    return spec.law is StudentT and spec.order > 0 and "phi" not in spec.known


def is_rugged(model: AR, gaps: Gaps) -> Flag:
    # With one lag no ridges cross, and the two starts decide about a jump whose windows are complete.
    settled = gaps.complete[1:] & jnp.append(gaps.complete[2:], True) & (model.order == 1)
    largest = jnp.square(jnp.diff(gaps.filled)).max(initial=0, where=~settled)
    return largest > _RUGGED * gaps.scored.sum() * model.innovations.bulk_variance()


def _joined(complete: Array, rows: Array) -> Array:
    return jnp.concatenate([complete, rows.reshape(*complete.shape[:-1], -1)], axis=-1)


def _of_rows(values: PerWindow, gaps: Gaps) -> PerRow:
    return values[len(gaps.filled) :].reshape(gaps.rows.prior.shape)


def _step(
    problem: Problem, t: StudentT, point: _Point, blur: Array, moving: Array, judged: Array
) -> tuple[_Point, Scalar]:
    """A Gauss-Newton step in the regression and the fill together, then new variances, and the bound if `judged`."""
    (model, fill, variances), gaps, (heat, doubt, power) = point, problem.gaps, blur
    counted, order = _joined(gaps.complete, gaps.rows.scored), point.model.order
    softening = jnp.clip(t.sigma2 / variances, 1e-30, 1e30).astype(jnp.float32)
    precision = counted * jnp.exp((power - 1).astype(jnp.float32) * jnp.log(softening)) / variances

    def lane(rows: Rows, fill: PerRow, precision: PerRow) -> tuple[Array, ...]:
        """The residuals and the regressors, each less what the missing values can take up of it."""
        residuals = jnp.where(rows.scored, rows.innovations(model, fill), fill)
        columns = jnp.stack([residuals, *(rows.scored * column for column in regressors(rows.windows(fill)))])
        precision = jnp.where(rows.scored, precision, rows.prior)

        def solve(column: PerRow) -> tuple[PerRow, banded.Factor]:
            factor, _ = banded.eliminate(model.phi, rows, precision, column)
            return banded.substitute(factor, factor.offset), factor

        changes, factors = jax.vmap(solve)(columns)
        factor = jax.tree.map(lambda part: part[0], factors)
        _, unknown, joint, _ = banded.covariances(model.phi, rows, factor)
        spreads = jnp.vstack([unknown, joint.T])
        return columns + filtered(model.phi, lagged(changes, order)), changes, spreads, factor.variance

    *per_lane, conditionals = mapped(lane)(gaps.rows, fill, _of_rows(precision, gaps))
    columns, changes, spreads = (part.swapaxes(0, 1) for part in per_lane)
    columns = _joined(jnp.stack([gaps.innovations(model), *regressors(lagged(gaps.filled, order))]), columns)
    residuals, design = columns[0], columns[1:]
    spreads = list(_joined(jnp.zeros((order + 1, len(gaps.filled)), fill.dtype), spreads))
    unknown = spreads[0]

    def bound() -> Scalar:
        entropy = jnp.log(jnp.where(gaps.missing, conditionals, 1)).sum() / 2
        return jnp.where(counted, t.log_density(jnp.sqrt(jnp.square(residuals) + unknown)), 0).sum() + entropy

    score = times(design * residuals + jnp.stack([0 * unknown, *regressors(spreads)[1:]]), precision)
    # For one so flat a matrix, a library's product takes several times as long as one for each of its rows.
    curvature = jnp.stack([times(design, column) for column in design * precision])
    inverse, _ = invert(curvature, problem.spec.movable()[: order + 1] & moving)
    step = times(inverse, score)
    step /= jnp.maximum(jnp.abs(step[1:]).max(initial=0) / 0.3, 1)
    leverage = jnp.maximum(sum(column * times(row, design) for column, row in zip(design, inverse, strict=True)), 0)
    # MacKay's form of the update. It has EM's fixed points, and frees a window that phi fits only by yielding to it.
    squares = jnp.square(residuals - times(step, design)) + (doubt - 1) * leverage
    variances = (t.nu * t.sigma2 * heat + squares) / (t.nu + jnp.maximum(1 - (unknown + leverage) * precision, 0))
    fill += changes[0] - (step[:, None, None] * changes[1:]).sum(0)
    model = moved(model, jnp.pad(step, (0, 2)))
    return _Point(AR(model.intercept, model.phi, t), fill, variances), lax.cond(judged, bound, lambda: 0 * t.nu)


def _run_off(noise: Noise, gaps: Gaps, peaks: AR, bounds: Float[Array, " climbs"]) -> Array:
    """The place of the highest peak."""
    rows, ranks = gaps.rows, jnp.argsort(-bounds)
    predictions = jax.vmap(lambda peak: filtered(peak.phi, lagged(gaps.filled, peak.order)) - peak.intercept)(peaks)
    predictions = predictions[ranks] * gaps.scored
    alike = jnp.square(predictions - predictions[:, None]).sum(-1) < peaks.innovations.bulk_variance()[0]
    rivals = (bounds[ranks] > bounds.max() - _CLOSE) & ~jnp.tril(alike, -1).any(1)
    # Without gaps the bound is exact, and over very many the filter is no better than it.
    rivals &= (rivals.sum() > 1) & rows.missing.any() & (rows.scored.sum() * peaks.order <= _MOST_FILTERED)

    def judge(carry: tuple[Array, Array, Scalar]) -> tuple[Array, Array, Scalar]:
        waiting, best, highest = carry
        place = ranks[waiting.argmax()]
        model = jax.tree.map(lambda leaf: leaf[place], peaks)
        known = model.innovations.log_density(gaps.innovations(model))
        densities = _joined(known, filter_rows(noise, model, rows, _PARTICLES).log_density)
        height = jnp.where(_joined(gaps.complete, rows.scored), densities, 0).sum()
        waiting = waiting.at[waiting.argmax()].set(False)
        return waiting, jnp.where(height > highest, place, best), jnp.fmax(height, highest)

    return lax.while_loop(lambda carry: carry[0].any(), judge, (rivals, ranks[0], -jnp.inf + 0 * bounds[0]))[1]


@reversible
def search(loop: Loop, noise: Noise, problem: Problem, model: AR, wanted: Flag) -> tuple[AR, PerRow]:
    """The regression of the highest peak found, and each row's precision there. Unless `wanted`, it takes no steps."""
    gaps, t = problem.gaps, model.innovations
    assert isinstance(t, StudentT)
    left = np.r_[np.linspace(1, 0, _BLURRED), np.zeros(_SHARP)]
    schedule = jnp.asarray(np.array(_BLURS)[:, None] ** left[:, None], gaps.filled.dtype)
    climbs, steps = schedule.shape[:2]
    flat = _joined(jnp.ones_like(gaps.filled), jnp.ones_like(gaps.rows.prior))
    first = _Point(model, jnp.zeros_like(gaps.rows.prior), t.sigma2 * flat)

    def advance(carry: tuple[Array, _Point, tuple[_Point, Array]]) -> tuple[Array, _Point, tuple[_Point, Array]]:
        # A climb's worth of steps comes first, in which the variances find the jumps and the model stays.
        (number, point, found), (climb, within) = carry, divmod(carry[0], steps)
        climb = jnp.maximum(climb - 1, 0)
        after, bound = _step(problem, t, point, schedule[climb, within], number >= steps, within == steps - 1)
        found = jax.tree.map(lambda all_, new: all_.at[climb].set(new), found, (point, lax.stop_gradient(bound)))
        return number + 1, after, found

    found = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (climbs, *leaf.shape)), (first, -jnp.inf * flat[0]))
    total = (climbs + 1) * steps
    *_, (peaks, bounds) = loop(lambda carry: carry[0] < wanted * total, advance, (jnp.array(0), first, found), total)
    best = _run_off(noise, *lax.stop_gradient((gaps, peaks.model)), jnp.where(jnp.isnan(bounds), -jnp.inf, bounds))
    peak = jax.tree.map(lambda all_, start: jnp.where(jnp.isfinite(bounds[best]), all_[best], start), peaks, first)
    return problem.constrain(peak.model), 1 / _of_rows(peak.variances, gaps)
