"""Many short series whose values of phi come from one population, sampled by NumPyro with the gaps as parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions

import jaxar

for_phi, for_series, for_gaps, for_sampler = jax.random.split(jax.random.key(0), 4)


def t_model(phi: jax.Array) -> jaxar.AR:
    return jaxar.AR(0.0, [phi], jaxar.StudentT(1.0, 4.0))


truth = 0.5 + 0.15 * jax.random.normal(for_phi, (40,))
whole = jax.vmap(lambda key, phi: jaxar.simulate(key, t_model(phi), 25))(jax.random.split(for_series, 40), truth)
gaps = np.nonzero(jax.random.bernoulli(for_gaps, 0.15, whole.shape).at[:, 0].set(False))
y = whole.at[gaps].set(jnp.nan)


def population() -> None:
    centre = numpyro.sample("centre", distributions.Normal(0, 1))
    spread = numpyro.sample("spread", distributions.HalfNormal(0.3))
    scores = numpyro.sample("scores", distributions.Normal().expand([len(y)]))
    phi = numpyro.deterministic("phi", centre + spread * scores)
    # The fills need no prior of their own, since the model gives them their law.
    fills = numpyro.sample("fills", distributions.Normal().expand([len(gaps[0])]).mask(False))
    densities = jax.vmap(lambda phi, series: jaxar.log_density(t_model(phi), series))(phi, y.at[gaps].set(fills))
    numpyro.factor("series", densities.sum())


sampler = numpyro.infer.MCMC(numpyro.infer.NUTS(population), num_warmup=200, num_samples=300, progress_bar=False)
sampler.run(for_sampler)
draws = sampler.get_samples()
print(f"centre {draws['centre'].mean():.2f} ± {draws['centre'].std():.2f}, truly 0.50")
print(f"spread {draws['spread'].mean():.2f} ± {draws['spread'].std():.2f}, truly 0.15")
