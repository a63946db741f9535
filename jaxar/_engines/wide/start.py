"""Where SAEM starts when few windows may be complete."""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from jaxar._engines.common.problem import Problem
from jaxar._engines.packed.start import best_start
from jaxar._engines.wide.censored import scattered
from jaxar._models.ar import AR, cast
from jaxar._models.noise import Noise


def interpolated(noise: Noise, problem: Problem) -> AR:
    """The first model, for which straight lines stand in for the long lags that are missing."""
    windows, spec = problem.gaps, problem.spec
    time = jnp.arange(len(windows.filled), dtype=windows.filled.dtype)
    before = lax.cummax(jnp.where(windows.missing, 0, time))
    after = lax.cummin(jnp.where(windows.missing, time[-1], time), reverse=True)
    rise = windows.filled[after.astype(int)] - windows.filled
    series = windows.filled + rise * (time - before) / jnp.maximum(after - before, 1)
    series += scattered(noise.fold(-1), windows) if spec.censored else 0
    # The origin of beta is a fair estimate already.
    bare = replace(problem, spec=spec.with_terms(0))
    enough = windows.near.complete.sum() >= bare.spec.least_windows()
    counted, model = jnp.where(enough, windows.near.complete, windows.scored), cast(bare.spec.blank(), series.dtype)
    model = best_start(noise, bare, bare.constrain(model), series, counted, bare.spec.movable())
    return replace(model, beta=jnp.zeros(spec.terms, series.dtype) if spec.terms else None)
