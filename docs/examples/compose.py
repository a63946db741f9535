"""SAEM from its five parts. With the step sizes that `fit` chooses, it makes `fit`'s own iterates."""

import jax
import jax.numpy as jnp

import jaxar
from jaxar import gibbs, saem

key, truth = jax.random.key(0), jaxar.AR(1.0, [0.5], jaxar.StudentT(0.01, 2.5))
y = jaxar.delete_at_random(jax.random.key(1), jaxar.simulate(jax.random.key(2), truth, 300), 0.1)
start = saem.init(key, y)
problem = start.chains.problem


def iteration(carry: tuple, step_size: jax.Array) -> tuple[tuple, jaxar.AR]:
    chains, model, average, reach = carry
    chains, _ = gibbs.step(key, chains, model, swap=chains.sweeps % 4 == 0)
    average = saem.approximate(average, saem.statistics(chains), step_size)
    guide = saem.precondition(average, step_size, free=problem.free())
    model, found = saem.maximize(guide, free=problem.free(), reach=reach)
    return (chains.at_rest(), model, average, found.reach), problem.report(model)


@jax.jit
def iterates(step_sizes: jax.Array) -> jaxar.AR:
    return jax.lax.scan(iteration, (start.chains, start.standard, start.average, start.reach), step_sizes)[1]


models = iterates(jnp.maximum(jnp.arange(150.0) - 30, 1) ** -0.9)
print(models.phi[-1], jaxar.fit(y).model.phi)
