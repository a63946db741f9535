"""SAEM on one chain, with a ridge penalty on phi."""

import jax
import jax.numpy as jnp

import jaxar
from jaxar import gibbs, saem

RIDGE = 300.0
truth = jaxar.AR(1.0, [0.5], jaxar.StudentT(0.01, 2.5))
y = jaxar.delete_at_random(jax.random.key(1), jaxar.simulate(jax.random.key(2), truth, 300), 0.1)


def iteration(carry: tuple, number: jax.Array) -> tuple[tuple, None]:
    chain, model, average = carry
    chain, _ = gibbs.step(jax.random.fold_in(jax.random.key(3), number), chain, model)
    # The penalty joins the fresh statistics, so that the step size weighs it as it does the data.
    fresh = saem.penalize(saem.statistics(chain), lambda model: RIDGE / 2 * jnp.square(model.phi).sum())
    average = saem.approximate(average, fresh, 1 / jnp.maximum(number - 30, 1))
    return (chain, saem.maximize(average)[0], average), None


@jax.jit
def estimate(start: jaxar.AR) -> jaxar.AR:
    chain = gibbs.init(jax.random.key(4), start, y, layout=jaxar.layout_of(y))
    chain, _ = gibbs.step(jax.random.key(5), chain, start)
    (_, model, _), _ = jax.lax.scan(iteration, (chain, start, saem.statistics(chain)), jnp.arange(300))
    return model


model = estimate(jaxar.AR(jnp.nanmedian(y), [0.0], jaxar.StudentT(jnp.nanvar(y), 4.0)))
print(model.phi)
