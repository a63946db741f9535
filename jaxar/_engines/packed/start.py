"""Where SAEM starts: the fit to the complete windows, or Gaussian EM when those are too few."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxar._engines.common.algebra import Flag, Selection, Statistics, invert, times
from jaxar._engines.common.coordinates import moved, peak, regression_statistics, window_statistics
from jaxar._engines.common.monitor import Monitor
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import Mask, Series, filtered, lagged, typical
from jaxar._engines.packed.gaussian import first_guess, update
from jaxar._engines.packed.kernel import start_chain
from jaxar._models.ar import AR, cast
from jaxar._models.noise import Noise
from jaxar._models.slopes import Loop, reversible

_EM_STEPS = 100
# The powers of the t weights in successive reweightings. With heavy tails or spikes, each of these ends at a lower peak
# now and then, but seldom on the same ones.
_ABRUPT = (1.0, 1.0, 1.0, 1.0)
_GRADUAL = (0.0, 0.5, 0.75, 1.0)
# sigma over the geometric mean of |innovation|, for a moderate nu.
_SIGMA_PER_TYPICAL = 1.6
# A value is wild if its step, or its distance from the centre, is this many times the typical one.
_WILD = 25
_TAMED = 5


def _with_variance(problem: Problem, model: AR, variance: Array) -> AR:
    """The regression of `model`, with the spec's family at this bulk variance."""
    family = cast(problem.spec.blank().innovations, variance.dtype).scaled(jnp.sqrt(variance))
    intercept, family = family.absorb(model.intercept + model.innovations.mean())
    return problem.constrain(replace(model, intercept=intercept, innovations=family))


@reversible
def _gaussian(loop: Loop, problem: Problem, wanted: Flag) -> AR:
    """A rough Gaussian EM fit, which takes no steps unless it is `wanted`."""
    known = {name: value for name, value in problem.spec.known.items() if name in ("intercept", "phi")}
    problem = eqx.tree_at(lambda p: p.spec.known, problem, known)

    def going(carry: tuple[AR, Array, Array]) -> Array:
        model, distance, steps = carry
        alive = model.innovations.bulk_variance() > problem.least_variance
        return wanted & alive & (distance > 0.01) & (steps < _EM_STEPS)

    guess = first_guess(problem)
    start = guess, jnp.ones_like(guess.intercept), jnp.array(0)
    return loop(going, lambda carry: (*update(carry[0], problem), carry[2] + 1), start, _EM_STEPS)[0]


def _clipped(problem: Problem) -> Problem:
    """The problem, clipped if any value is wild. One sentinel would leave a Gaussian fit no correlation to see."""
    gaps, size = problem.gaps, typical(problem.gaps.filled, problem.gaps.scored)
    reach = jnp.where(jnp.abs(gaps.filled).max() > _WILD * size, _TAMED * size, jnp.inf)
    clipped = tuple(jnp.clip(values, -reach, reach) for values in (gaps.filled, gaps.rows.held))
    return eqx.tree_at(lambda whole: (whole.gaps.filled, whole.gaps.rows.held), problem, clipped)


def _reweighted(problem: Problem, model: AR, series: Series, counted: Mask, free: Selection, powers: Array) -> AR:
    """Robust least squares that measures its scale afresh at each step, so it can start anywhere."""
    window, size = lagged(series, model.lags), model.order + 1

    # A mixture's intercept is held at 0, but not until `_with_variance` has moved it into the locations.
    movable = free[:size].at[0].set(free[:size].any() & ("intercept" not in problem.spec.known))

    def residuals(model: AR) -> tuple[Series, Array]:
        values = jnp.where(counted, filtered(model.phi, window) - model.intercept - model.innovations.mean(), 0)
        variance = jnp.square(_SIGMA_PER_TYPICAL * typical(values, counted))
        return values, jnp.maximum(jnp.where((values != 0).any(), variance, 0), problem.least_variance / 2)

    def step(number: int, model: AR) -> AR:
        values, variance = residuals(model)
        whole = variance / (3 * variance + jnp.square(values))
        # A power of three quarters at most needs two roots, which cost far less than a general one.
        half, power = jnp.sqrt(whole), powers[number]
        powered = jnp.select([power == 1, power == 0.75, power == 0.5], [whole, half * jnp.sqrt(half), half], 1)
        weights = counted * powered
        score, curvature = regression_statistics(window, weights, weights * values)
        return moved(model, jnp.pad(times(invert(curvature, movable)[0], score), (0, len(free) - size)))

    model = lax.fori_loop(0, len(powers), step, model)
    return _with_variance(problem, model, residuals(model)[1])


def _tame(series: Series, counted: Mask, lags: tuple[int, ...]) -> Mask:
    """The counted windows with no wild lag, if they are most. Fitting such a window leads to a peak of its own."""
    wild = jnp.abs(series) > _WILD * typical(series, counted)
    # The first value has only the step after it to be judged by.
    wild |= jnp.abs(jnp.diff(series, prepend=series[1:2])) > _WILD
    tame = counted & (sum(lagged(wild.astype(jnp.int8), lags)[1:]) == 0)
    return jnp.where(2 * tame.sum() > counted.sum(), tame, counted)


@reversible
def _climb(
    loop: Loop,
    problem: Problem,
    model: AR,
    series: Series,
    counted: Mask,
    free: Selection,
    *,
    within: float,
    limit: int,
) -> AR:
    """Maximise the likelihood of the counted windows, to `within` that many standard errors."""
    window = lagged(series, model.lags)

    def step(carry: tuple[AR, Monitor, Array]) -> tuple[AR, Monitor, Array]:
        model, monitor, steps = carry
        fresh, gain = window_statistics(model, window, counted), monitor.gain()
        model, found = peak(Statistics(gain * fresh.score, fresh.curvature, model, counted.sum()), free)
        return model, monitor.update(fresh.score[None], False, found.inverse, gain, within), steps + 1

    def going(carry: tuple[AR, Monitor, Array]) -> Array:
        model, monitor, steps = carry
        return ~monitor.steady & (steps < limit) & (model.innovations.bulk_variance() > problem.least_variance)

    return loop(going, step, (model, Monitor.start(1, free.astype(series.dtype)), jnp.array(0)), limit)[0]


def best_start(noise: Noise, problem: Problem, model: AR, series: Series, counted: Mask, free: Selection) -> AR:
    """The highest of several climbs: from the family's own starts if it has any, and else from each regression."""
    window, tame = lagged(series, model.lags), _tame(series, counted, model.lags)

    def regression(powers: tuple[float, ...] | Array, windows: Mask) -> AR:
        return _reweighted(problem, model, series, windows, free, jnp.asarray(powers, series.dtype))

    def attempt(start: AR, within: float, limit: int) -> tuple[AR, Array]:
        fitted = _climb(problem, start, series, counted, free, within=within, limit=limit)
        densities = fitted.innovations.log_density(filtered(fitted.phi, window) - fitted.intercept)
        return fitted, jnp.nan_to_num(jnp.where(counted, densities, 0).sum(), nan=-jnp.inf)

    first = regression(_ABRUPT, tame)
    families = first.innovations.starts(noise, filtered(first.phi, window) - first.intercept, counted)
    if families is None:
        powers, masks = jnp.array([_ABRUPT, _GRADUAL]), jnp.stack([tame, counted])
        fitted, heights = jax.vmap(lambda *how: attempt(regression(*how), 0.1, 30))(powers, masks)
    else:
        starts = jax.vmap(lambda family: problem.constrain(replace(first, innovations=family)))(families)
        fitted, heights = jax.vmap(lambda start: attempt(start, 0.03, 150))(starts)
    # A component pressed against its least weight or scale has found a few points, not a peak.
    spurious = jax.vmap(lambda model: problem.collapsing(model, counted.sum()))(fitted)
    best = jnp.where(spurious & ~spurious.all(), -jnp.inf, heights).argmax()
    return jax.tree.map(lambda leaf: leaf[best], fitted)


def gaussian(problem: Problem) -> AR:
    """The papers' first model, in standard units."""
    model = _gaussian(problem, jnp.array(True))
    return _with_variance(problem, model, model.innovations.bulk_variance())


def robust(noise: Noise, problem: Problem, dense: bool) -> AR:
    """The default first model, in standard units."""
    spec, gaps = problem.spec, problem.gaps
    for_fill, for_starts = noise.split(2)
    model = problem.constrain(cast(spec.blank(), gaps.filled.dtype))
    series, counted, free = gaps.filled, gaps.complete, spec.movable()
    if not dense:
        # Keep EM's regression, and fit the family to the innovations of one Gaussian imputation.
        sparse = gaps.complete.sum() < spec.least_windows()
        rough = _gaussian(_clipped(problem), sparse)
        drawn = gaps.unpack(gaps.rows.placeholders + start_chain(for_fill, rough, gaps.rows).fill, series)
        fallback = _with_variance(problem, rough, rough.innovations.bulk_variance()), drawn, gaps.scored
        model, series, counted = jax.tree.map(lambda a, b: jnp.where(sparse, a, b), fallback, (model, series, counted))
        free &= ~sparse | (jnp.arange(len(free)) > spec.order)
    return best_start(for_starts, problem, model, series, counted, free)
