import jax
import numpy as np
import oracles
import pytest
from scipy import optimize, stats

import jaxar

TIANS_STARTS = [(1.2, 0.5), (0.2, 0.4), (0.4, -0.4)]


def gaussian(phi, intercept=0.0, sigma2=1.0):
    return jaxar.AR(intercept, phi, jaxar.Gaussian(sigma2))


def dense_likelihood(vector, y):
    law = oracles.dense_law(vector[0], vector[1:3], np.full(len(y), vector[3]), y[:2])
    return oracles.condition(*law, y, 2)[2]


@pytest.mark.parametrize("coordinatewise", [False, True])
def test_em_never_lowers_its_likelihood_and_ends_at_the_peak(coordinatewise):
    _, y = oracles.simulate(0, 60, phi=(0.6, 0.2), intercept=0.1, sigma=1, nu=None, missing=0.4)
    result = jaxar.em.run(y, 2, init=gaussian([-0.5, 0.4], 2.0, 9.0), coordinatewise=coordinatewise)
    trace = np.column_stack(jax.tree.leaves(result.trace))[: result.iterations + 1]
    heights = np.array([dense_likelihood(vector, y) for vector in trace])
    assert result.converged
    assert np.diff(heights).min() > -1e-10
    best = optimize.minimize(lambda vector: -dense_likelihood(vector, y), trace[-1] + 0.02, method="BFGS")
    np.testing.assert_allclose(trace[-1], best.x, atol=1e-4)


@pytest.mark.parametrize("gap", [[30], [30, 31]])
def test_both_m_steps_agree_from_all_of_tians_starts(gap):
    y, _ = oracles.simulate(1, 100, phi=(0.6, 0.2), intercept=0, sigma=1, nu=None)
    y[gap] = np.nan
    options = {"family": "gaussian", "intercept": False, "fixed": {"sigma2": 1.0}}
    fits = [
        jaxar.fit(y, 2, method=method, init=gaussian(start), **options)
        for method in ("em", "ecm")
        for start in TIANS_STARTS
    ]
    best = optimize.minimize(
        lambda phi: -dense_likelihood([0, *phi, 1], y), [0.5, 0.1], method="Nelder-Mead", options={"xatol": 1e-7}
    )
    np.testing.assert_allclose([fit.model.phi for fit in fits], [best.x] * 6, atol=1e-5)
    assert fits[3].trace.phi[0].tolist() == [1.2, 0.5]
    assert fits[3].iterations > fits[0].iterations


def test_one_gap_has_the_likelihood_of_tians_theorem():
    phi, gap = np.array([0.6, -0.3]), 10
    y, _ = oracles.simulate(2, 25, phi=phi, intercept=0, sigma=1, nu=None)
    y[gap] = 0
    residuals, slopes = oracles.innovations(0, phi, y), np.r_[1, -phi]
    near = residuals[gap - 2 : gap + 1]
    a2, b, c = slopes @ slopes, slopes @ near, near @ near
    others = stats.norm.logpdf(np.delete(residuals, range(gap - 2, gap + 1))).sum()
    y[gap] = np.nan
    theorem = others - np.log(2 * np.pi) - np.log(a2) / 2 - (c - b * b / a2) / 2
    assert jaxar.log_likelihood(gaussian(phi), y) == pytest.approx(theorem, abs=1e-10)


def test_a_gaussian_random_walk_uses_the_conditional_likelihood_and_says_so():
    _, y = oracles.simulate(3, 200, phi=(1.0,), nu=None, missing=0.3)
    fit = jaxar.fit(y, family="gaussian", random_walk=True)
    times = np.flatnonzero(~np.isnan(y))
    steps, spans = np.diff(y[times]), np.diff(times)
    drift = steps.sum() / spans.sum()
    assert (fit.model.intercept, fit.model.phi[0]) == pytest.approx((drift, 1))
    assert fit.model.innovations.sigma2 == pytest.approx(np.mean((steps - drift * spans) ** 2 / spans), rel=1e-5)
    assert "conditional" in fit.notes[0]
