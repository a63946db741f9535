import json

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxar
from jaxar._engines.common.coordinates import window_statistics
from jaxar._engines.common.series import lagged
from jaxar._estimators.published import maximize_as_published
from jaxar._models.ar import cast

KEY = jax.random.key(0)


@pytest.mark.parametrize("case", ["t_ar1", "t_ar1_40pct", "t_ar1_cauchy", "t_ar1_light", "t_ar3_lone_gaps"])
def test_reference_estimates(shared, case):
    exact = json.loads((shared / "reference/student_t.json").read_text())[case]
    y = pd.read_csv(shared / f"reference/{case}.csv").y.to_numpy()
    fits = [jaxar.fit(y, exact["order"], seed=seed) for seed in range(10)]
    worst = [np.abs((oracles.vector(fit.model) - exact["estimate"]) / exact["standard_error"]).max() for fit in fits]
    assert all(fit.converged for fit in fits)
    assert np.median(worst) < 0.1
    assert max(worst) < 0.3
    assert fits[0].log_likelihood() == pytest.approx(exact["log_likelihood"], abs=0.1)
    misses = np.abs(oracles.vector(fits[0].standard_errors()) / exact["standard_error"] - 1)
    assert (misses < [0.1] * (len(misses) - 1) + [0.2]).all()


def peak(y, fit, free):
    """The maximum of the quadrature likelihood over the `free` parameters, and their standard errors."""

    start, steps = oracles.vector(fit.model), 0.02 * oracles.vector(fit.standard_errors())[free]

    def likelihood(values):
        vector = np.array(start, float)
        vector[free] = values
        return oracles.lone_gap_likelihood(oracles.t_model(vector), y)

    at = np.array(start, float)[free]
    for _ in range(3):
        gradient, hessian = oracles.derivatives(likelihood, at, steps)
        at = at - np.linalg.solve(hessian, gradient)
    return at, np.sqrt(np.diag(np.linalg.inv(-hessian)))


@pytest.mark.parametrize(
    ("truth", "options", "fixed"),
    [
        ({}, {}, {}),
        ({"nu": 0.6}, {}, {}),
        ({"intercept": 0.0}, {"intercept": False, "fixed": {"nu": 4}}, {0: 0.0, 3: 4.0}),
        ({"phi": [1.0], "intercept": 0.05}, {"random_walk": True, "fixed": {"sigma2": 0.012}}, {1: 1.0, 2: 0.012}),
    ],
    ids=["free", "nu below 1", "no intercept, known nu", "random walk, known sigma2"],
)
def test_the_estimate_is_the_peak_of_the_quadrature_likelihood(truth, options, fixed):
    y, _ = oracles.simulate(3, 200, **truth)
    y[5:-5:9] = np.nan
    fit = jaxar.fit(y, **options)
    estimate, free = oracles.vector(fit.model), [index for index in range(4) if index not in fixed]
    exact, errors = peak(y, fit, free)
    assert {index: estimate[index] for index in fixed} == fixed
    assert (np.abs(estimate[free] - exact) < 0.3 * errors).all()
    reported = oracles.vector(fit.standard_errors())
    np.testing.assert_allclose(reported[free], errors, rtol=0.1)
    assert not reported[list(fixed)].any()


def test_where_em_is_slow_the_seeds_do_not_all_stop_short():
    """Here two large lags pull phi apart, and plain EM steps stop 0.2 standard errors from the peak."""
    shocks = np.random.default_rng(0).standard_t(1.7, (7, 500))[6]
    y = oracles.signal.lfilter([1], [1, -0.6, -0.25], 1 + 0.1 * shocks)[200:]
    y[4:-3:5] = np.nan
    fits = jaxar.fit(np.tile(y, (16, 1)), 2)
    exact, errors = peak(y, fits[0], [0, 1, 2, 3, 4])
    assert np.abs(np.median(oracles.vector(fits.model) - exact, 0) / errors).max() < 0.1


def test_without_gaps_the_fit_is_exact_and_draws_nothing():
    y, _ = oracles.simulate(4, 300)
    fit = jaxar.fit(y)
    exact, errors = peak(y, fit, [0, 1, 2, 3])
    assert (np.abs(oracles.vector(fit.model) - exact) < 0.005 * errors).all()
    np.testing.assert_array_equal(oracles.vector(fit.model), oracles.vector(jaxar.fit(y, seed=1).model))


@pytest.mark.parametrize(("a", "b"), [(1e-9, 0), (1e9, 0), (1, 1e8), (1e-9, -0.1), (1e9, 1e17)])
def test_equivariance(a, b):
    _, y = oracles.simulate(5, 300)
    intercept, phi, sigma2, nu = oracles.vector(jaxar.fit(y).model)
    fit = jaxar.fit(a * y + b)
    moved = oracles.vector(fit.model)
    np.testing.assert_allclose(moved[1:], [phi, a * a * sigma2, nu], rtol=1e-5)
    assert (moved[0] - b * (1 - moved[1])) / a == pytest.approx(intercept, abs=1e-5)
    assert fit.standard_errors().phi == pytest.approx(jaxar.fit(y).standard_errors().phi, rel=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_cauchy_series_of_order_three(dtype):
    phi = (0.9, 0.12, -0.16)
    _, y = oracles.simulate(6, (16, 300), phi=phi, nu=1, missing=0.2)
    fit = jaxar.fit(y, 3, dtype=dtype)
    assert np.isfinite(oracles.vector(fit.model)).all()
    # Under Cauchy innovations phi has an error of order 1/n, and log nu one of about 1.6/√n.
    oracles.assert_mean(fit.model.phi, phi, sigmas=5.3, resolves=5.3 * 4 / 240 / 16**0.5)
    oracles.assert_mean(np.log(fit.model.innovations.nu), 0, sigmas=5.3, resolves=5.3 * 2 * 1.6 / (240 * 16) ** 0.5)


def test_huge_jumps_lead_neither_the_steps_nor_the_start_astray():
    """Unbounded strides run away on most keys in the first series, and one start alone misses the second's peak."""
    phi = (0.9, 0.12, -0.16)
    gapped, whole = (
        oracles.simulate(seed, 300, phi=phi, nu=1, missing=0.2)[part] for seed, part in [(1400, 1), (216, 0)]
    )
    fit = jaxar.fit(np.array([gapped] * 15 + [whole]), 3)
    # Least squares on Gaussian data would have this standard error, and a Cauchy series pins phi far more tightly.
    assert np.abs(fit.model.phi[:-1] - phi).max() < 300**-0.5

    def height(intercept, phi, sigma2, nu):
        return stats.t.logpdf(oracles.innovations(intercept, phi, whole), nu, scale=sigma2**0.5).sum()

    intercept, *estimate, sigma2, nu = oracles.vector(fit.model)[-1]
    assert height(intercept, estimate, sigma2, nu) > height(1, phi, 0.01, 1)


def test_run_composes_with_jit_and_vmap():
    _, y = oracles.simulate(7, (4, 120), missing=0.15)
    y[1, :9] = y[2, -9:] = np.nan
    y[3] = np.nan
    keys, y = jax.random.split(KEY, 4), jnp.asarray(y, jnp.float32)
    batched = jax.jit(jax.vmap(lambda key, y: jaxar.saem.run(key, y, order=1)))
    result = batched(keys, y)
    assert result.model.phi.dtype == jnp.float32
    assert result.converged.tolist() == [True, True, True, False]
    assert result.status[3] == jaxar.Status.ALL_MISSING
    assert np.isnan(result.model.phi[3]).all()
    np.testing.assert_array_equal(result.trace.phi[0, result.iterations[0]], result.model.phi[0])
    assert np.isnan(result.trace.phi[0, result.iterations[0] + 1])
    for series in range(3):
        fit = jaxar.fit(y[series])
        assert abs(result.model.phi[series] - fit.model.phi) < 0.3 * fit.standard_errors().phi


def test_fit_is_a_scan_of_the_public_step():
    _, y = oracles.simulate(8, 300)
    fit = jaxar.fit(y)
    state = jaxar.saem.init(KEY, y, order=1)
    scan = jax.jit(
        lambda state: jax.lax.scan(lambda own, _: jaxar.saem.step(KEY, own), state, length=int(fit.iterations))
    )
    state, info = scan(state)
    np.testing.assert_allclose(oracles.vector(state.model), oracles.vector(fit.model), rtol=1e-6)
    assert state.done
    assert info.step_size[0] == 1 > scan(state)[1].step_size[-1]


def test_the_published_m_step_is_equations_16_to_19():
    y, _ = oracles.simulate(9, 200, phi=(0.5, 0.2))
    model = cast(jaxar.AR(0.7, [0.4, 0.3], jaxar.StudentT(0.05, 5.0)), float)
    statistics = window_statistics(model, lagged(jnp.asarray(y), 2), jnp.arange(200) >= 2)
    updated = maximize_as_published(model, statistics, jnp.ones(5, bool), 198)

    rate = (5 + oracles.innovations(0.7, [0.4, 0.3], y) ** 2 / 0.05) / 2
    tau, design = 3 / rate, np.column_stack([np.ones(198), y[1:-1], y[:-2]])
    beta = np.linalg.solve(design.T * tau @ design, design.T * tau @ y[2:])
    s1 = np.mean(special.digamma(3) - np.log(rate) - tau)
    nu = optimize.brentq(lambda nu: np.log(nu / 2) + 1 - special.digamma(nu / 2) + s1, 0.1, 100)
    np.testing.assert_allclose(
        oracles.vector(updated), [*beta, np.mean(tau * (y[2:] - design @ beta) ** 2), nu], rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::jaxar.FitWarning")
def test_the_papers_settings_climb_from_the_gaussian_fit_to_the_peak():
    y, _ = oracles.simulate(5, 300)
    y[5:-5:9] = np.nan
    # Their update of nu is slow, so 100 iterations reach the peak only where it is known.
    fits = [jaxar.fit(y, method="saem-paper", fixed={"nu": 2.5}, seed=seed) for seed in range(16)]
    start, (exact, errors) = oracles.vector(fits[0].trace)[0, :3], peak(y, fits[0], [0, 1, 2])
    assert fits[0].iterations == 100
    assert start[1] == pytest.approx(jaxar.fit(y, family="gaussian", method="em").model.phi, abs=2e-3)
    assert np.abs((start - exact) / errors).max() > 3
    oracles.assert_mean(
        [(oracles.vector(fit.model)[:3] - exact) / errors for fit in fits], 0, sigmas=5.3, resolves=0.05
    )
    free = jaxar.fit(y, method="saem-paper")
    exact, errors = peak(y, jaxar.fit(y), [0, 1, 2, 3])
    assert (np.abs(oracles.vector(free.model) - exact) < errors).all()


def test_confidence_intervals_are_walds_on_scales_that_keep_the_range():
    y, _ = oracles.simulate(3, 200)
    y[5:-5:9] = np.nan
    fit = jaxar.fit(y)
    scales = [lambda x: x, lambda x: x, np.log, lambda nu: -np.log1p(1 / nu)]
    estimate, lower, upper = (oracles.vector(model) for model in (fit.model, *fit.confidence_intervals(0.9)))
    for scale, at, low, high, error in zip(scales, estimate, lower, upper, peak(y, fit, [0, 1, 2, 3])[1], strict=True):
        reach = stats.norm.ppf(0.95) * error * (scale(at + 1e-7) - scale(at - 1e-7)) / 2e-7
        assert scale(high) - scale(at) == pytest.approx(scale(at) - scale(low))
        assert scale(high) - scale(at) == pytest.approx(reach, rel=0.1)
    assert [limit.innovations.nu for limit in jaxar.fit(y, fixed={"nu": 4}).confidence_intervals()] == [4, 4]
    with pytest.raises(ValueError, match="level"):
        fit.confidence_intervals(95)


def test_confidence_intervals_cover():
    lower, upper = map(oracles.vector, jaxar.fit(oracles.simulate(11, (256, 300))[1]).confidence_intervals(0.8))
    truth = np.array([1, 0.5, 0.01, 2.5])
    oracles.assert_mean((lower < truth) & (truth < upper), 0.8, sigmas=4, resolves=0.12)


def test_intervals_for_phi_cover_where_a_few_windows_hold_the_information():
    """Wald's cover 90% of these."""
    lower, upper = jaxar.fit(oracles.simulate(12, (1024, 300), nu=1.5)[0]).confidence_intervals()
    oracles.assert_mean((lower.phi < 0.5) & (upper.phi > 0.5), 0.95, sigmas=4, resolves=0.04)


def test_light_tails_end_at_the_bound_of_nu_and_the_summary_says_so():
    shocks = np.random.default_rng(0).uniform(-1, 1, 300)
    shocks[10::20] = np.nan
    fit = jaxar.fit(shocks)
    assert (fit.status, fit.converged) == (jaxar.Status.NU_AT_BOUND, True)
    assert fit.model.innovations.nu == pytest.approx(100)
    assert np.isnan(fit.standard_errors().innovations.nu)
    assert fit.standard_errors().phi > 0
    assert "at its bound" in str(fit)


def test_the_limit_on_iterations_is_reported():
    with pytest.warns(jaxar.FitWarning, match="not settled"):
        fit = jaxar.fit(oracles.simulate(5, 300)[1], iterations=3)
    assert (fit.converged, fit.iterations, fit.trace.phi.shape) == (False, 3, (4, 1))


def test_hard_gap_patterns():
    """No complete window, a gap in the first p, a long gap, ragged edges: estimates centre on the truth."""
    phi = (0.6, 0.25)
    y, _ = oracles.simulate(10, (3, 64, 400), phi=phi, nu=4)
    y[0, :, 2::3] = np.nan
    y[1, :, 1] = y[1, :, 100:300] = np.nan
    y[2, :, :40] = y[2, :, -60:] = y[2, :, 41::3] = y[2, :, 42::7] = np.nan
    fit = jaxar.fit(y, 2)
    assert fit.converged.all()
    # Joining the values across the gaps would move phi by 0.1 or more, and log sigma2 by 0.2.
    oracles.assert_mean(fit.model.phi.swapaxes(0, 1), phi, resolves=0.08)
    oracles.assert_mean(np.log(fit.model.innovations.sigma2.T), np.log(0.01), resolves=0.16)
