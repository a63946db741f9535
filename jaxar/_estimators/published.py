"""SAEM with the parts that Liu, Kumar and Palomar chose."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import digamma
from jaxtyping import Array

from jaxar._engines.common.algebra import Maximum, Quadratic, Scalar, Selection, Statistics, Vector, invert, times
from jaxar._engines.common.chain import Chain
from jaxar._engines.common.coordinates import moved, window_statistics
from jaxar._engines.common.monitor import Monitor
from jaxar._engines.common.problem import Problem
from jaxar._engines.packed import start
from jaxar._engines.packed.expectation import with_complete
from jaxar._engines.packed.gaps import Gaps
from jaxar._engines.protocol import Engine
from jaxar._estimators.gibbs import Chains
from jaxar._estimators.parts import Averages, averaged
from jaxar._estimators.saem import SAEM, Count
from jaxar._models import student
from jaxar._models.ar import AR
from jaxar._models.family import Family
from jaxar._models.innovations import StudentT
from jaxar._models.noise import Noise

_UNIT_STEPS = 30


@dataclass(frozen=True)
class Published(SAEM):
    name, title, rank, heeds_dense = "saem-paper", "SAEM with the papers' settings", 1, False

    takes_terms = takes_bounds = preconditions = False

    iterations: int = 100
    chains: int = 10
    tolerance: float = 0.1

    @classmethod
    def fits(cls, family: type[Family]) -> bool:
        return family is StudentT

    def start(self, noise: Noise, engine: Engine, problem: Problem) -> tuple[AR, bool]:
        return start.gaussian(problem), False

    def statistics(self, chains: Chains) -> Averages:
        def of_drawn_series(model: AR, gaps: Gaps, chain: Chain, *_: Any) -> tuple[Statistics, Vector]:
            incomplete = window_statistics(model, gaps.rows.windows(chain.fill), gaps.rows.scored)
            whole = with_complete(model, gaps, incomplete)
            return whole, whole.score[:0]

        return averaged(chains, of_drawn_series)

    def step_size(self, monitor: Monitor, iteration: Count) -> Scalar:
        return 1 / jnp.maximum(iteration - _UNIT_STEPS, 1).astype(monitor.drift.dtype)

    def maximize(self, problem: Problem, average: Statistics, reach: Scalar) -> tuple[AR, Maximum]:
        windows, free = problem.gaps.complete.sum() + problem.gaps.rows.scored.sum(), problem.spec.movable()
        model = maximize_as_published(average.model, Quadratic(average.score, average.curvature), free, windows)
        return model, super().maximize(problem, average, reach)[1]

    def stopping(self, chains: Chains) -> tuple[Array, float, int]:
        return chains.problem.sampled(), 2 * self.tolerance, self.iterations


def maximize_as_published(model: AR, statistics: Quadratic, free: Selection, windows: Array) -> AR:
    """Equations 16 to 19 of Liu et al., AR(p), for t innovations, written in terms of the score."""
    size, nu = model.order + 1, model.innovations.nu  # pyright: ignore[reportAttributeAccessIssue]
    score, (in_scale, in_tail) = statistics.score[:size], statistics.score[size:]
    regression = times(invert(statistics.curvature[:size, :size], free[:size])[0], score)
    variance_ratio = 1 + (2 * in_scale - (regression * score).sum()) / windows

    def excess(nu: Array) -> Array:
        return jnp.log(nu / 2) - digamma(nu / 2)

    # excess(nu) is close to 1/nu, so rescaling by the miss is a fast fixed-point iteration.
    wanted = jnp.maximum(excess(nu) + 2 * in_tail / (nu * (nu + 1) * windows), 1e-3)
    solved = lax.fori_loop(0, 16, lambda _, guess: guess * excess(guess) / wanted, nu)
    tail = student.to_tail(jnp.clip(solved, student.NU_MIN, student.NU_MAX)) - student.to_tail(nu)
    family = jnp.stack([jnp.log(jnp.maximum(variance_ratio, 1e-6)), tail])
    return moved(model, jnp.concatenate([regression, jnp.where(free[size:], family, 0)]))
