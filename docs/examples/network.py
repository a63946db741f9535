"""A small network maps each series' covariate to a t model, and is trained through the error of that model's fills."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxar

for_series, for_gaps, for_network, for_training = jax.random.split(jax.random.key(0), 4)
covariates = jnp.linspace(-1, 1, 16)


def t_model(phi: jax.Array) -> jaxar.AR:
    return jaxar.AR(0.0, [phi], jaxar.StudentT(1.0, 4.0))


keys = jax.random.split(for_series, len(covariates))
whole = jax.vmap(lambda key, phi: jaxar.simulate(key, t_model(phi), 150))(keys, 0.8 * covariates)
y = jnp.where(jax.random.bernoulli(for_gaps, 0.25, whole.shape).at[:, 0].set(False), jnp.nan, whole)
layout = jaxar.layout_of(y, order=1)  # Under vmap the gaps are traced, so say how much room they need.


def loss(network: eqx.nn.MLP, key: jax.Array) -> jax.Array:
    def fill(key: jax.Array, covariate: jax.Array, y: jax.Array) -> jax.Array:
        return jaxar.posterior.moments(key, t_model(network(covariate)), y, chains=2, layout=layout).mean

    return optax.huber_loss(jax.vmap(fill)(jax.random.split(key, len(y)), covariates, y), whole).mean()


@eqx.filter_jit
def train(network: eqx.nn.MLP, state: optax.OptState, key: jax.Array) -> tuple[eqx.nn.MLP, optax.OptState]:
    updates, state = optimiser.update(eqx.filter_grad(loss)(network, key), state)
    return eqx.apply_updates(network, updates), state


network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, jnp.tanh, key=for_network)
optimiser = optax.adam(0.03)
state = optimiser.init(eqx.filter(network, eqx.is_array))
for key in jax.random.split(for_training, 50):
    network, state = train(network, state, key)

learnt = jax.vmap(network)(covariates)
for covariate, phi in zip(covariates[::5], learnt[::5], strict=True):
    print(f"covariate {covariate:5.2f}: phi {phi:5.2f}, truly {0.8 * covariate:5.2f}")
