"""A program that was written against the parts of SAEM in release bbb8793."""

import jax
import jax.numpy as jnp

import jaxar
from jaxar import gibbs, saem

CHAINS, STEPS = 16, 150

for_series, for_gaps, for_start, for_steps = jax.random.split(jax.random.key(0), 4)
truth = jaxar.AR(1.0, [0.5], jaxar.StudentT(0.01, 2.5))
y = jaxar.delete_at_random(for_gaps, jaxar.simulate(for_series, truth, 300), 0.1)


def expect(key: jax.Array, chains: gibbs.State, model: jaxar.AR) -> tuple[gibbs.State, saem.Statistics]:
    chains, _ = jax.vmap(gibbs.step, (0, 0, None))(jax.random.split(key, CHAINS), chains, model)
    return chains, jax.tree.map(lambda each: each.mean(0), jax.vmap(saem.statistics)(chains))


def iteration(carry: tuple, number: jax.Array) -> tuple[tuple, None]:
    model, chains, average = carry
    chains, fresh = expect(jax.random.fold_in(for_steps, number), chains, model)
    average = saem.approximate(average, fresh, jnp.maximum(number - 30, 1) ** -0.9)
    model, _ = saem.maximize(average)
    return (model, chains, average), None


@jax.jit
def estimate(start: jaxar.AR) -> jaxar.AR:
    layout = jaxar.layout_of(y, start.order)
    chains = jax.vmap(lambda key: gibbs.init(key, start, y, layout=layout))(jax.random.split(for_start, CHAINS))
    (model, _, _), _ = jax.lax.scan(iteration, (start, *expect(for_steps, chains, start)), jnp.arange(STEPS))
    return model


model = estimate(jaxar.AR(jnp.nanmedian(y), [0.0], jaxar.StudentT(jnp.nanvar(y), 4.0)))
print(model.phi, jaxar.fit(y).model.phi)
