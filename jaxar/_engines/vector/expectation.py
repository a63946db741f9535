"""The E-step of a vector model."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxar._engines.common.algebra import Statistics, Vector
from jaxar._engines.vector.coordinates import Moments, moved
from jaxar._engines.vector.kernel import Weighted
from jaxar._engines.vector.system import PerCell, System, Whitener, shifted
from jaxar._models.ar import flatten
from jaxar._models.dense import product
from jaxar._models.var import VAR


def expectation(model: VAR, system: System, fill: PerCell, drawn: Weighted, _: Any) -> tuple[Statistics, Vector]:
    """One chain's score with the missing values integrated out, and the moments that its curvature is made of."""
    weights, rows = system.counted * drawn.weights, system.filled(model, fill)
    zeros = jnp.zeros_like(flatten(model))
    score = jax.grad(lambda step: system.log_likelihood(moved(model, step), *drawn))(zeros)
    if model.innovations.nu is not None:
        # A weight says much more of nu than the data does, so here the weights are integrated out instead.
        squares = Whitener.of(model).squares(rows)
        in_tail = jax.grad(lambda step: (system.touched * moved(model, step).innovations.log_kernel(squares)).sum())
        score = score.at[-1].add(in_tail(zeros)[-1])
    lags, ones = (0, *model.lags), jnp.ones_like(weights)[:, None]
    lagged = jnp.hstack([ones, *shifted(rows, lags)[1:]])
    terms = shifted(ones[:, :0] if system.exog is None else system.exog, lags)
    terms = jnp.concatenate([jnp.zeros((len(lags), *ones.shape), ones.dtype).at[0].set(1), terms], 2)
    moments = Moments(
        product("ta,tb->ab", weights[:, None] * lagged, lagged),
        product("kta,ltb->kalb", weights[:, None] * terms, terms),
        zeros[0],
    )
    return Statistics(score, moments, model, system.counted.sum(dtype=score.dtype)), zeros[:0]
