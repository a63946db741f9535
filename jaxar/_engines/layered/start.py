"""Where SAEM starts: the highest peak of the approximate likelihood, with each layer or without it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxar._engines.common.algebra import Scalar, Statistics, Vector
from jaxar._engines.common.problem import Problem
from jaxar._engines.common.series import typical
from jaxar._engines.layered.ascent import peak
from jaxar._engines.layered.sketch import Sketch, sketch
from jaxar._models.ar import AR, cast
from jaxar._models.family import Family
from jaxar._models.innovations import Gaussian, StudentT
from jaxar._models.layers import LEAST_NOISE, LEAST_VOLATILITY, Volatility
from jaxar._models.student import NU_MAX

_MOST_STEPS, _LEAST_GAIN = 60, 0.003
_FIRST_NU = 8.0
# The persistence and sigma2 of a slow volatility, a quick one and none.
SLOW, _QUICK, _STILL = (0.97, 0.02), (0.7, 0.1), (0.0, LEAST_VOLATILITY)
# The squared scales of the innovations and the noise, where the typical step is 1.
_LOUD, _FAINT, _SILENT = (0.3, 1.0), (1.5, 0.15), (1.5, 1.5 * LEAST_NOISE)


def _guesses(problem: Problem) -> list[tuple[AR, int]]:
    """Models to climb from, each with the number of parameters that it spares by having a layer vanish."""
    spec, track = problem.spec, problem.gaps
    correlation = jnp.clip(1 - 0.5 / jnp.square(typical(track.filled, track.scored)), -0.9, 0.99)

    def spared(layer: str) -> int:
        free = [name for name in spec.names if name.startswith(layer) and name not in spec.known]
        return len(free) * (f"{layer}.sigma2" in free and spec.sampled)

    def law(blank: Family | None, sigma2: float, nu: float) -> Family | None:
        return blank and (StudentT(sigma2, nu) if isinstance(blank, StudentT) else Gaussian(sigma2))

    def guess(scales: tuple[float, float], volatility: tuple[float, float]) -> tuple[AR, int]:
        blank, phi = spec.blank(), jnp.maximum(correlation, 0.9) if scales is _LOUD else correlation
        model = replace(
            blank,
            phi=jnp.zeros(spec.order, phi.dtype).at[:1].set(phi * (spec.lags[:1] == (1,))),
            innovations=law(blank.innovations, scales[0], _FIRST_NU),
            volatility=blank.volatility and Volatility(*volatility),
            noise=law(blank.noise, scales[1], NU_MAX if scales is _SILENT else _FIRST_NU),
        )
        count = spared("noise") * (scales is _SILENT) + spared("volatility") * (volatility is _STILL)
        return problem.constrain(cast(model, phi.dtype)), count

    scales = [_LOUD if spec.noise else _FAINT, *[_SILENT] * bool(spared("noise"))]
    volatilities = [SLOW, *[_STILL] * bool(spared("volatility"))]
    return [guess(_FAINT, _QUICK), *(guess(one, other) for one in scales for other in volatilities)]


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
    """The highest of the peaks, at which a layer must gain 1 for each of its parameters, as AIC asks.

    Without that, some persistence or some nu would nearly always find a trace of a layer in a series that has none.
    """
    guesses, spared = zip(*_guesses(problem), strict=True)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *guesses)
    models, heights = jax.vmap(lambda model: _climbed(problem, model))(stacked)
    return jax.tree.map(lambda leaf: leaf[(heights + jnp.array(spared)).argmax()], models)
