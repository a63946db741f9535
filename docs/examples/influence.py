"""How much each observation moves the estimate of phi, under Gaussian and under t innovations."""

import jax
import jax.numpy as jnp

import jaxar

for_series, for_gaps, for_fit = jax.random.split(jax.random.key(0), 3)
truth = jaxar.AR(0.0, [0.6], jaxar.StudentT(1.0, 4.0))
y = jaxar.delete_at_random(for_gaps, jaxar.simulate(for_series, truth, 200), 0.1)
y = y.at[99:102].set(jnp.array([0.5, 15.0, 12.0]))  # A shock that dies away more slowly than phi has it.

gaussian = jax.grad(lambda y: jaxar.em.run(y, order=1).model.phi[0])(y)
heavy = jax.grad(lambda y: jaxar.saem.run(for_fit, y, order=1).model.phi[0])(y)

print("time    value   d phi / d y[time]\n               Gaussian        t")
for time in jnp.argsort(-jnp.abs(gaussian))[:5]:
    print(f"{time:4d} {y[time]:8.2f} {gaussian[time]:9.4f} {heavy[time]:8.4f}")
