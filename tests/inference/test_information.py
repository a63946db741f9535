import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest

import jaxar
from jaxar._engines.common.coordinates import moved
from jaxar._engines.packed.gaps import find_gaps
from jaxar._engines.packed.likelihood import information, local_likelihood, snapshots
from jaxar._models.ar import cast
from jaxar._models.noise import Noise

FAMILIES = [
    jaxar.Gaussian(0.5),
    jaxar.StudentT(0.5, 3.0),
    jaxar.StudentTMixture([0.3, 0.7], [-2.0, 1.0], [0.2, 0.5], [3.0, 8.0]),
]


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_the_closed_form_is_the_second_derivative_at_the_same_draws(family):
    model = cast(jaxar.AR(0.0, [0.6, 0.2], family), float)
    y = oracles.delete(np.random.default_rng(0), np.array(jaxar.simulate(jax.random.key(0), model, 40)), 0.2, 2)
    gaps = find_gaps(jnp.asarray(y), 2, jaxar.layout_of(y, 2))

    @jax.jit
    def both(model, gaps):
        draws = snapshots(Noise.of(jax.random.key(1)), model, gaps)
        closed = information(model, gaps, draws.latent)
        return closed, jax.hessian(lambda step: -local_likelihood(moved(model, step), gaps, draws))(0 * closed[0])

    closed, differentiated = both(model, gaps)
    np.testing.assert_allclose(closed, differentiated, rtol=1e-6, atol=1e-6)
