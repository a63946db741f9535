"""Gaussian maximum likelihood with covariates or skipped lags, conditional on the first values."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxar._engines.common.algebra import Scalar
from jaxar._engines.common.coordinates import moved
from jaxar._engines.wide.gaussian import gaussian_likelihood
from jaxar._estimators.gibbs import Chains
from jaxar._estimators.parts import Averages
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

    def statistics(self, chains: Chains) -> Averages:
        noisy, windows = super().statistics(chains), chains.problem.gaps
        origin = jnp.zeros_like(noisy.score)
        score = jax.grad(lambda step: gaussian_likelihood(moved(chains.model, step), windows))(origin)
        return noisy._replace(score=score, scores=score[None])

    def stopping(self, chains: Chains) -> tuple[Array, Scalar | float, int]:
        return jnp.array(False), super().stopping(chains)[1], 0
