import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxar
from jaxar._engines.common.algebra import Quadratic
from jaxar._engines.common.coordinates import step_within

compiled = jax.jit(step_within)


@given(st.integers(0, 2**16), st.booleans())
def test_the_step_is_the_constrained_peak_of_the_quadratic(seed, gauged):
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(12, 6))
    score, curvature = 4 * rng.normal(size=6), design.T @ design + np.eye(6)
    box = np.r_[-np.inf, -np.inf, -rng.uniform(0, 0.3, 4)], np.r_[np.full(4, np.inf), rng.uniform(0, 0.3, 2)]
    gauge = gauged * np.array([0, 0.5, 0.3, 0.2, 0, 0])
    step, _ = compiled(Quadratic(score, curvature), np.ones(6, bool), box, gauge)
    peak = optimize.minimize(
        lambda x: (x @ curvature @ x / 2 - score @ x, curvature @ x - score),
        np.zeros(6),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(*box),
        constraints=[optimize.LinearConstraint(gauge, 0, 0)] * gauged,
        tol=1e-14,
    )
    np.testing.assert_allclose(step, peak.x, atol=1e-6)


def test_a_mixture_with_too_many_components_settles_and_keeps_their_least_weight():
    y = np.random.default_rng(0).standard_t(3, (8, 50))
    with pytest.warns(jaxar.FitWarning, match="least weight"):
        fit = jaxar.fit(y, family="t-mixture", components=3)
    assert (fit.status != jaxar.Status.NOT_CONVERGED).all()
    assert fit.model.innovations.weights.min() == pytest.approx(1 / 6, rel=1e-4)
