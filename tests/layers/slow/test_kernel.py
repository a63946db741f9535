"""The layered kernel leaves the joint law of everything unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxar
from jaxar._engines.common.observations import Observations
from jaxar._engines.layered import kernel
from jaxar._engines.layered.signal import Scales
from jaxar._engines.layered.track import LayeredLayout, Track
from jaxar._engines.packed.law import Ends
from jaxar._models.ar import cast
from jaxar._models.noise import Noise

LENGTH, COPIES, GAPS = 16, 20_000, [4, 7, 8, 9, 14, 15]
T, VOLATILITY = jaxar.StudentT, jaxar.Volatility(0.8, 0.5)
MODELS = {
    "volatility": jaxar.AR(0.3, [0.7, 0.2], T(0.5, 3.0), volatility=VOLATILITY),
    "both": jaxar.AR(0.3, [0.7, 0.2], T(0.5, 3.0), volatility=VOLATILITY, noise=T(0.4, 2.0)),
}


def joint_draws(model, rng):
    """Draws of the values, the signal, the errors and the scales, given that the first two values are 0."""
    shape, noisy = (COPIES, LENGTH), model.noise is not None
    levels = rng.normal(size=shape) * np.sqrt(np.r_[VOLATILITY.variance(), [VOLATILITY.sigma2] * (LENGTH - 1)])
    weights, noise_weights = (rng.gamma(nu / 2, 2 / nu, shape) for nu in (3.0, 2.0))
    errors = rng.normal(size=shape) * np.sqrt(0.4 * noisy / noise_weights)
    signal = -errors
    for time in range(1, LENGTH):
        levels[:, time] += VOLATILITY.persistence * levels[:, time - 1]
        if time >= 2:
            shock = rng.normal(size=COPIES) * np.sqrt(0.5 * np.exp(levels[:, time]) / weights[:, time])
            signal[:, time] = 0.3 + 0.7 * signal[:, time - 1] + 0.2 * signal[:, time - 2] + shock
    y = np.where(np.isin(np.arange(LENGTH), GAPS), np.nan, signal + errors)
    return y, signal, errors, Scales(levels, weights, noise_weights)


def features(signal, errors, scales):
    """Bounded or light-tailed functions of each row, and of its dependence on the others."""
    levels, weights, noise_weights = (np.asarray(part)[:, 2:] for part in scales)
    innovations = np.asarray(signal[:, 2:] - 0.7 * signal[:, 1:-1] - 0.2 * signal[:, :-2] - 0.3)
    sizes, errors = np.log(np.abs(innovations)), np.arctan(errors[:, 2:])
    each = [levels, levels**2, levels * np.roll(levels, 1, 1), np.log(weights), np.log(noise_weights), sizes]
    each += [np.arctan(signal[:, 2:]), sizes * np.roll(sizes, 1, 1), errors, errors**2, errors * np.arctan(innovations)]
    # A sweep draws the signal after the last value before it moves the volatility there.
    return np.hstack([*each, (sizes * levels)[:, :-2], (sizes * np.log(weights))[:, :-2]])


@pytest.mark.parametrize("name", MODELS)
def test_sweeps_from_a_joint_draw_give_a_joint_draw(name):
    model, (y, signal, errors, scales) = cast(MODELS[name], float), joint_draws(MODELS[name], np.random.default_rng(0))

    def swept(key, y, signal, errors, scales):
        track = Track.of(Observations(y), model.lags, LayeredLayout(LENGTH), ends=Ends(0.0, 1.0, LENGTH))
        chain = kernel.Hidden(signal - track.filled, errors, scales, jnp.int32(100))

        def step(number, chain):
            return kernel.sweep(Noise.of(key).fold(number), model, track, chain, True)[0]

        chain = jax.lax.fori_loop(0, 4, step, chain)
        return track.filled + chain.fill, chain.errors, chain.scales

    after = jax.jit(jax.vmap(swept))(jax.random.split(jax.random.key(0), COPIES), y, signal, errors, scales)
    assert np.mean(after[2].levels != scales.levels) > 0.8
    changes = features(*after) - features(signal, errors, scales)
    changes = changes[:, changes.std(0) > 1e-9]
    assert np.abs(changes.mean(0) / stats.sem(changes)).max() < stats.norm.isf(1e-4 / changes.shape[1])
