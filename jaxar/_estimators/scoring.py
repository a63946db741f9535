"""Gaussian maximum likelihood with covariates or skipped lags, conditional on the first values."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxar._engines.common.coordinates import Matrix, Statistics, Vector, moved
from jaxar._engines.common.problem import Problem
from jaxar._engines.packed import kernel as gibbs
from jaxar._engines.wide.expectation import gaussian_likelihood
from jaxar._estimators.saem import SAEM
from jaxar._models.family import Family
from jaxar._models.spec import Spec


@dataclass(frozen=True)
class Scoring(SAEM):
    """SAEM with the exact score. Its one chain gives only the curvature, which sets the length of a step."""

    name, title, rank, heeds_dense, takes_bounds = "scoring", "scoring", 4, False, False

    chains: int = 1

    @classmethod
    def fits(cls, family: type[Family]) -> bool:
        return not family.has_latents

    @classmethod
    def of(cls, spec: Spec, **settings: Any) -> SAEM:
        if spec.plain:
            raise ValueError("method 'scoring' is for exog, trend, seasons or skipped lags; use 'em'")
        if settings.get("chains") is not None or settings.get("tolerance") is not None:
            raise ValueError("chains and tolerance are options of SAEM, and method 'scoring' has an exact score")
        return super().of(spec, **settings)

    def statistics(self, chain: gibbs.State, gram: Matrix) -> tuple[Statistics, Vector]:
        (windows, model, *_), (noisy, _) = gibbs.last_pass(chain), super().statistics(chain, gram)
        score = jax.grad(lambda step: gaussian_likelihood(moved(model, step), windows))(jnp.zeros_like(noisy.score))
        return noisy._replace(score=score), score

    def sampled(self, problem: Problem) -> Bool[Array, ""]:
        return jnp.array(False)
