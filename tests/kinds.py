"""One small case of each kind of model, as a function of how far each of its ingredients is moved."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import oracles

import jaxar

LENGTH, HORIZON = 24, 2
INGREDIENTS = ("phi", "level and scale", "tails", "data")
KINDS = ("gaussian", "t", "mixture", "covariates", "lags", "t lags", "censored", "vector", "t vector", "layers")
EXACT = ("gaussian", "lags", "vector")


class Case(NamedTuple):
    model: Any
    y: Any
    complete: Any
    exog: Any
    """The covariates of the values, and then those of the forecast."""


def case(kind, moves):
    phi, level, tails, data = moves
    rng, vector = np.random.default_rng(1), "vector" in kind
    complete = oracles.simulate(0, (2, LENGTH) if vector else LENGTH, 0.3, (0.6,), 1.0, 5.0, 0)[0]
    complete = complete + data * rng.normal(size=complete.shape).astype(moves.dtype)
    gaps = np.isin(np.arange(LENGTH), [7, 13, 14, LENGTH - 1])
    gaps = np.array([gaps, np.isin(np.arange(LENGTH), [8, 14, 15])]) if vector else gaps
    complete, exog, beta = complete.astype(moves.dtype), None, None
    y, lags = jnp.where(gaps, jnp.nan, complete), (1, 4) if "lags" in kind else (1, 2)
    if kind in ("covariates", "vector"):
        exog = jnp.asarray(rng.normal(size=(LENGTH + HORIZON, 1)), moves.dtype) * (1 + data)
        beta = (0.5 + level) * jnp.ones((2, 1) if vector else 1, moves.dtype)
    if vector:
        scatter = jnp.array([[1 + level, 0.4], [0.4, 2 + level]])
        innovations = jaxar.Multivariate(scatter, 6 + 4 * tails if kind == "t vector" else None)
        matrix = jnp.array([[[0.5 + phi / 2, 0.2], [-0.1 + phi / 2, 0.4]]])
        return Case(jaxar.VAR(jnp.array([0.3 + level, 0.1]), matrix, innovations, beta=beta), y, complete, exog)
    if kind == "censored":
        times, censored = np.arange(LENGTH), [4, 5, 12, 19]
        below, above = np.where(times == 19, 0.5, np.inf), jnp.where(times == 19, 1 + data, 0.3)
        y = jaxar.Censored(*(jnp.where(np.isin(times, censored), bound, y) for bound in (y - below, y + above)))
    family = jaxar.Gaussian(1 + level) if kind in EXACT else jaxar.StudentT(1 + level, 6 + 4 * tails)
    if kind == "mixture":
        weights = jnp.array([0.7 + tails / 2, 0.3 - tails / 2])
        family = jaxar.StudentTMixture(weights, jnp.array([-0.3, 1 + level]), jnp.array([1 + level, 0.6]), [7.0, 9.0])
    layers = {
        "volatility": jaxar.Volatility(0.7 + phi / 2, 0.2 + tails / 2),
        "noise": jaxar.StudentT(0.5 + level, 7 + tails),
    }
    model = jaxar.AR(
        0.3 + level, jnp.array([0.5 + phi / 2, 0.2]), family, beta=beta, lags=lags, **layers if kind == "layers" else {}
    )
    return Case(model, y, complete, exog)
