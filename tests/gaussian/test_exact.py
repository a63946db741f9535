import json
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.arima.model import ARIMA

import jaxar
from jaxar._engines.common.observations import Observations
from jaxar._engines.stationary.engine import StationaryEngine
from jaxar._engines.stationary.schedule import Plan, choose_plan
from jaxar._engines.stationary.stationary import log_likelihood
from jaxar._estimators.exact import Exact
from jaxar._models.ar import flatten
from jaxar._models.spec import Spec
from jaxar._models.status import Status

# Most tests share these sizes, and so a compilation.
CAPACITY, PLAN = 160, Plan(steps=512)
PHI = np.array([0.9, -0.4])
likelihood = jax.jit(log_likelihood, static_argnums=5)


class Found(NamedTuple):
    intercept: Any
    phi: Any
    sigma2: Any
    log_likelihood: Any
    status: Any
    iterations: Any
    trace: Any


def exact_fit(values, times, order, plan, init=None, iterations=200, **known):
    start = None if init is None else jaxar.AR(init[0], init, jaxar.Gaussian(1.0))
    spec = Spec.of(order, "gaussian", fixed=known, init=start)
    model, status, steps, trace = Exact(iterations).init(
        None, Observations(values, times), spec, StationaryEngine(plan)
    )
    leaves = jax.tree.leaves(model)
    return Found(*leaves, log_likelihood(*leaves, values, times, plan), status, steps, trace)


def exact_path(values, times, order, plan):
    return Exact().path(plan, 3, None, Observations(values, times), Spec.of(order, "gaussian"))


compiled = jax.jit(exact_fit, static_argnums=(2, 3), static_argnames="iterations")


def fit(series, order=2, **options):
    return jax.device_get(compiled(*series, order, PLAN, **options))


@pytest.fixture(scope="module")
def series(oracle):
    return oracle.pack(oracle.simulate(0, PHI, 150, missing=0.25, mean=3.0), CAPACITY)


@pytest.mark.parametrize("index", range(4))
def test_fits_match_r(shared, oracle, index):
    case = json.loads((shared / "reference" / "gaussian.json").read_text())[index]
    y = pd.read_csv(shared / "data" / case["file"])[case["column"]].to_numpy(float)
    series = oracle.pack(np.log(y) if "transform" in case else y, CAPACITY)
    found = fit(series, case["order"])
    assert found.status == Status.CONVERGED
    np.testing.assert_allclose(found.phi, case["phi"], atol=1e-3)
    assert found.log_likelihood == pytest.approx(case["log_likelihood"], abs=1e-3)

    def at(point):
        return float(likelihood(point[-2] * (1 - point[:-2].sum()), point[:-2], point[-1], *series, PLAN))

    hessian = approx_hess3(np.r_[found.phi, found.intercept / (1 - found.phi.sum()), found.sigma2], at)
    # R's Hessian is a coarse finite difference.
    np.testing.assert_allclose(np.sqrt(np.diag(np.linalg.inv(-hessian)))[:-1], case["standard_error"], rtol=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("missing", [0.0, 0.3, 0.6, 0.8, 0.9])
def test_the_maximum_is_true_and_not_below_that_of_statsmodels(oracle, missing):
    y = oracle.simulate(1, PHI, int(45 / (1 - missing)), missing, mean=-2.0)
    series = oracle.pack(y, CAPACITY)
    found = fit(series)
    assert found.log_likelihood == pytest.approx(oracle.dense(*found[:3], *series), abs=1e-9)
    assert found.log_likelihood >= ARIMA(y, order=(2, 0, 0)).fit(cov_type="none").llf - 1e-3


@given(st.floats(-30, 30), st.sampled_from([-1, 1]), st.floats(-1e6, 1e6))
def test_units_do_not_matter(series, exponent, sign, level):
    scale, (values, times) = sign * 10**exponent, series
    plain, moved = fit(series), fit((scale * (values + level), times))
    np.testing.assert_allclose(moved.phi, plain.phi, atol=1e-8)
    assert moved.sigma2 / scale**2 == pytest.approx(plain.sigma2)
    mean, moved_mean = (found.intercept / (1 - found.phi.sum()) for found in (plain, moved))
    assert moved_mean / scale - level == pytest.approx(mean, abs=1e-6)
    shift = np.isfinite(values).sum() * np.log(abs(scale))
    assert moved.log_likelihood + shift == pytest.approx(plain.log_likelihood)


def test_the_trace_climbs_to_the_estimate(series):
    found = fit(series)
    trace = jax.tree.leaves(found.trace)
    climb = [likelihood(*(leaf[step] for leaf in trace), *series, PLAN) for step in range(found.iterations + 1)]
    assert found.iterations > 0
    assert np.all(np.diff(climb) > 0)
    for field, last in zip(trace, found[:3], strict=True):
        np.testing.assert_allclose(field[found.iterations], last, rtol=1e-14)
        assert np.isnan(field[found.iterations + 1 :]).all()


@pytest.mark.parametrize("intercept", [0.0, 1.2])
@pytest.mark.parametrize("init", [[-0.5, 0.1], [2.0, 1.0], [0, 1 - 1e-13]], ids=["inside", "outside", "edge"])
def test_known_values_are_kept_and_the_rest_is_maximised(series, intercept, init):
    found = fit(series, intercept=intercept, sigma2=1.5, init=np.array(init))
    assert (found.status, found.intercept, found.sigma2) == (Status.CONVERGED, intercept, 1.5)

    def cost(phi):
        return np.nan_to_num(-likelihood(intercept, phi, 1.5, *series, PLAN), nan=np.inf)

    best = optimize.minimize(cost, PHI, method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-8})
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(found.phi, best.x, atol=1e-3)


@given(st.lists(st.floats(-3, 3), min_size=2, max_size=2))
def test_a_dense_series_has_one_answer_from_any_start(series, init):
    found, usual = (fit(series, intercept=1.2, sigma2=1.5, init=np.array(phi)) for phi in (init, PHI))
    assert found.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-5)


def test_the_iteration_limit_is_reported_with_estimates(series):
    found = fit(series, 1, init=np.array([-0.8]), iterations=2)
    assert (found.status, found.iterations) == (Status.NOT_CONVERGED, 2)
    assert found.trace.phi[0, 0] == pytest.approx(-0.8)
    assert -0.8 < found.phi[0] < 1


def test_order_zero_is_the_sample_mean_and_variance(series):
    found = fit(series, 0)
    assert found.status == Status.CONVERGED
    assert (found.intercept, found.sigma2) == pytest.approx((np.nanmean(series[0]), np.nanvar(series[0])))


@pytest.mark.parametrize(
    ("y", "status"),
    [
        ([np.nan] * 9, Status.ALL_MISSING),
        ([1, 2, np.nan, 0], Status.TOO_SHORT),
        ([0.1] * 9, Status.CONSTANT),
        ([1, 2, 0, np.inf, 4, 1, 3], Status.INFINITE),
        (np.arange(100), Status.DETERMINISTIC),
        (np.sin(np.arange(100)), Status.DETERMINISTIC),
        (np.where(np.arange(900) % 100, np.nan, np.arange(900)), Status.LAYOUT_TOO_SMALL),
    ],
)
def test_what_cannot_be_fitted_says_why(oracle, y, status):
    found = fit(oracle.pack(np.array(y, float), CAPACITY))
    assert found.status == status
    assert np.isnan(np.hstack(found[:4])).all()


@pytest.mark.parametrize("integrations", [1, 2])
def test_unit_roots_still_give_a_stationary_fit(oracle, integrations):
    y = oracle.simulate(2, [], CAPACITY)
    for _ in range(integrations):
        y = y.cumsum()
    y[1::7] = np.nan
    found = fit(oracle.pack(y, CAPACITY))
    assert found.status == Status.CONVERGED
    assert 0.8 < np.abs(np.roots(np.r_[1, -found.phi])).max() < 1


@pytest.mark.parametrize("phi", [0.95, -0.95])
def test_the_sign_is_found_without_adjacent_values(oracle, phi):
    y = oracle.simulate(3, [phi], 400)
    y[~np.isin(np.arange(400) % 5, [0, 2])] = np.nan
    assert np.sign(fit(oracle.pack(y, CAPACITY), 1).phi[0]) == np.sign(phi)


def test_batch_padding_and_plan_do_not_change_an_answer(oracle):
    gapped = [oracle.simulate(4, [0.9], length, 1 - 50 / length) for length in (60, 400, 50_000)]
    values, times = map(np.array, zip(*(oracle.pack(y, 96) for y in gapped), strict=True))
    plan = choose_plan(values, times, 1)
    together = jax.jit(jax.vmap(lambda *series: exact_fit(*series, 1, plan)))(values, times)
    assert plan.steps is None
    for index in (0, 1):
        alone = fit(oracle.pack(gapped[index], CAPACITY), 1)
        np.testing.assert_allclose(np.hstack([field[index] for field in together[:6]]), np.hstack(alone[:6]))


def test_the_path_rises_through_each_order_in_float32(series):
    path = jax.jit(exact_path, static_argnums=(2, 3))(series[0].astype("f"), series[1], 3, PLAN)
    parameters, heights, status, _ = jax.device_get(path)
    assert parameters.dtype == heights.dtype == np.float32
    assert np.all(status == Status.CONVERGED)
    assert np.all(np.diff(heights) >= 0)
    assert not np.triu(parameters[:, 1:-1]).any()
    for order in range(3):
        alone = fit(series, order)
        assert heights[order] == pytest.approx(alone.log_likelihood, abs=1e-3)
        np.testing.assert_allclose(parameters[order, 1 : order + 1], alone.phi, atol=1e-3)


@pytest.mark.parametrize(("function", "plan"), [(exact_fit, Plan()), (exact_path, PLAN)])
def test_fits_lower_for_accelerators_without_library_calls(series, function, plan):
    lowered = jax.export.export(
        jax.jit(lambda *series: jax.tree.leaves(function(*series, 2, plan))), platforms=["cuda", "tpu"]
    )
    text = lowered(series[0].astype("f"), series[1]).mlir_module()
    assert "custom_call" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general %" in line)


@pytest.mark.parametrize(
    ("missing", "fixed"), [(0.3, {}), (0.3, {"intercept": 1.0}), (0.3, {"sigma2": 1.5}), (0.9, {})], ids=str
)
def test_the_covariance_inverts_the_dense_likelihoods_hessian(oracle, missing, fixed):
    u = oracle.simulate(5, [1.3, -0.5], round(150 / (1 - missing)), missing, mean=5.0)
    x = np.random.default_rng(6).normal(size=len(u)).cumsum() / 10
    fit = jaxar.fit(y := u + 2 * x, 2, family="gaussian", exog=x, fixed=fixed)
    estimate, free = flatten(fit.model), np.array([name not in fixed for name in fit.parameter_names])
    root = np.linalg.cholesky(fit.covariance()[np.ix_(free, free)])

    def height(z):
        intercept, *phi, beta, sigma2 = estimate + np.eye(5)[:, free] @ root @ z
        return oracle.dense(intercept, phi, sigma2, y - beta * x, np.arange(len(y)))

    np.testing.assert_allclose(approx_hess3(np.zeros(len(root)), height, 1e-3), -np.eye(len(root)), atol=2e-3)
