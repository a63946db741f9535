"""Which of the last two weeks' days to measure, by how fast the variance of a forecast grows with each one's doubt."""

import jax
import jax.numpy as jnp

import jaxar

for_series, for_forecast = jax.random.split(jax.random.key(0))
model = jaxar.AR(0.0, [0.5, 0.4], jaxar.Gaussian(1.0), lags=[1, 7])
rough = jaxar.simulate(for_series, model, 21)


def variance(widths: jax.Array) -> jax.Array:
    """Tomorrow's variance, if each day's value is known only to lie within a band of that width."""
    known = jaxar.Censored(rough - widths / 2, rough + widths / 2)
    return jaxar.posterior.forecast(for_forecast, model, known, horizon=1).variance[0]


widths = jnp.where(jnp.arange(21) < 7, 0.0, 1.5)
before, slopes = jax.value_and_grad(variance)(widths)
chosen = jnp.argsort(-slopes)[:2]
print(f"Measure the values of {21 - chosen[0]} and {21 - chosen[1]} days before the forecast.")
print(f"Its variance falls from {before:.3f} to {variance(widths.at[chosen].set(0)):.3f}.")
