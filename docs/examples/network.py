"""A small network maps each series' covariate to its model, and is trained through the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxar

for_data, for_network, for_training = jax.random.split(jax.random.key(0), 3)
covariates = jnp.linspace(-1, 1, 16)


def observe(key: jax.Array, covariate: jax.Array) -> jax.Array:
    for_series, for_gaps = jax.random.split(key)
    truth = jaxar.AR(0.0, [0.8 * covariate], jaxar.StudentT(1.0, 4.0))
    return jaxar.delete_at_random(for_gaps, jaxar.simulate(for_series, truth, 100), 0.05)


y = jax.vmap(observe)(jax.random.split(for_data, len(covariates)), covariates)
layout = jaxar.layout_of(y, order=1)  # Under vmap the gaps are traced, so say how much room they need.


def model_for(network: eqx.nn.MLP, covariate: jax.Array) -> jaxar.AR:
    phi, log_sigma2 = network(covariate[None])
    return jaxar.AR(0.0, [jnp.tanh(phi)], jaxar.StudentT(jnp.exp(log_sigma2), 4.0))


def loss(network: eqx.nn.MLP, key: jax.Array) -> jax.Array:
    def one(key: jax.Array, covariate: jax.Array, y: jax.Array) -> jax.Array:
        return jaxar.log_likelihood(model_for(network, covariate), y, key=key, layout=layout, tolerance=1.0)

    return -jax.vmap(one)(jax.random.split(key, len(y)), covariates, y).mean()


@eqx.filter_jit
def train(network: eqx.nn.MLP, state: optax.OptState, key: jax.Array) -> tuple[eqx.nn.MLP, optax.OptState]:
    updates, state = optimiser.update(eqx.filter_grad(loss)(network, key), state)
    return eqx.apply_updates(network, updates), state


network = eqx.nn.MLP(1, 2, width_size=8, depth=1, activation=jnp.tanh, key=for_network)
optimiser = optax.adam(0.03)
state = optimiser.init(eqx.filter(network, eqx.is_array))
for key in jax.random.split(for_training, 60):
    network, state = train(network, state, key)

learnt = jax.vmap(lambda covariate: model_for(network, covariate).phi[0])(covariates)
for covariate, phi in zip(covariates[::5], learnt[::5], strict=True):
    print(f"covariate {covariate:5.2f}: phi {phi:5.2f}, truly {0.8 * covariate:5.2f}")
