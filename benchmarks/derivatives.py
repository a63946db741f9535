"""What derivatives cost: python benchmarks/derivatives.py

The gradient of `posterior.moments` is timed beside its value, and that of `log_density` beside a density written in
NumPyro. Each is in the model and the values, under `jax.jit`, in double precision.
"""

import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import peers
from numpyro import distributions

import jaxar

LENGTH = 500
KEY = jax.random.key(0)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, float]:
    """The seconds of a first call, and the least of the warm ones."""
    start, compiled = time.perf_counter(), jax.jit(function)
    jax.block_until_ready(compiled(*arguments))
    first, timer = time.perf_counter() - start, timeit.Timer(lambda: jax.block_until_ready(compiled(*arguments)))
    calls = timer.autorange()[0]
    return first, min(timer.repeat(5, calls)) / calls


def models() -> dict[str, Any]:
    t, phi = jaxar.StudentT(1.0, 4.0), 0.5 * np.eye(3)[None]
    mixture = jaxar.StudentTMixture([0.7, 0.3], [-0.3, 0.7], [1.0, 2.0], [4.0, 8.0])
    return {
        "Gaussian AR(2)": jaxar.AR(0.0, [0.5, 0.2], jaxar.Gaussian(1.0)),
        "t AR(1)": jaxar.AR(0.0, [0.6], t),
        "t AR(3)": jaxar.AR(0.0, [0.5, 0.2, 0.1], t),
        "t mixture": jaxar.AR(0.0, [0.6], mixture),
        "Gaussian, lags 1 and 24": jaxar.AR(0.0, [0.5, 0.3], jaxar.Gaussian(1.0), lags=[1, 24]),
        "t, lags 1 and 24": jaxar.AR(0.0, [0.5, 0.3], t, lags=[1, 24]),
        "t, censored": jaxar.AR(0.0, [0.6], t),
        "Gaussian, 3 series": jaxar.VAR(np.zeros(3), phi, jaxar.Multivariate(np.eye(3))),
        "t, 3 series": jaxar.VAR(np.zeros(3), phi, jaxar.Multivariate(np.eye(3), 4.0)),
    }


def of_moments(name: str, model: Any) -> None:
    y = jaxar.simulate(KEY, model, LENGTH)
    y = jnp.where(jax.random.bernoulli(jax.random.key(1), 0.1, y.shape).at[..., :24].set(False), jnp.nan, y)
    y = jaxar.Censored.floor(y, -1.0) if "censored" in name else y
    layout = (jaxar.var if "series" in name else jaxar).layout_of(y, lags=model.lags)

    def total(model: Any, y: Any) -> jax.Array:
        return sum(part.sum() for part in jaxar.posterior.moments(KEY, model, y, layout=layout))

    (first, value), (first_slope, slope) = timed(total, model, y), timed(jax.value_and_grad(total, (0, 1)), model, y)
    peers.row(name, f"{first:.0f} s", f"{1e3 * value:.3g} ms", f"{first_slope:.0f} s", f"{slope / value:.1f}")


def of_density() -> None:
    def ours(parameters: jax.Array, y: jax.Array) -> jax.Array:
        intercept, phi, sigma2, nu = parameters
        return jaxar.log_density(jaxar.AR(intercept, [phi], jaxar.StudentT(sigma2, nu)), y)

    def by_hand(parameters: jax.Array, y: jax.Array) -> jax.Array:
        intercept, phi, sigma2, nu = parameters
        return distributions.StudentT(nu, intercept + phi * y[:-1], jnp.sqrt(sigma2)).log_prob(y[1:]).sum()

    for length in (150, 15_000):
        arguments = jnp.array([0.0, 0.6, 1.0, 4.0]), jax.random.normal(KEY, (length,))
        (first, warm), (_, peer) = (
            timed(jax.value_and_grad(density, (0, 1)), *arguments) for density in (ours, by_hand)
        )
        peers.row(f"{length:,}", f"{first:.1f} s", f"{1e6 * warm:.0f} µs", f"{1e6 * peer:.0f} µs", f"{warm / peer:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(peers.machine())
    peers.header("values", "first call", "gradient of log_density", "NumPyro's", "ratio")
    of_density()
    peers.header("model", "first value", "warm value", "first gradient", "warm gradient over value")
    for name, model in models().items():
        of_moments(name, model)
