"""Fits with a volatility or noise, and what follows from them, beside filters on a grid."""

import json

import grids
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxar
from jaxar import posterior
from jaxar._cli.main import main
from jaxar._models.ar import flatten, unflatten

KEY, LENGTH = jax.random.key(0), 250
CLUSTERED = jaxar.AR(0.1, [0.4], jaxar.Gaussian(0.8), volatility=jaxar.Volatility(0.9, 0.2))
SPIKY = jaxar.AR(0.2, [0.85], jaxar.Gaussian(0.7), noise=jaxar.StudentT(0.5, 1.5))
RETURNS = np.asarray(jaxar.simulate(KEY, CLUSTERED, LENGTH + 20))
SENSOR = np.array(jaxar.simulate(KEY, SPIKY, LENGTH))
SENSOR[1:-1][np.random.default_rng(0).random(LENGTH - 2) < 0.15] = np.nan
CASES = {
    "volatility": (CLUSTERED, RETURNS[:LENGTH], grids.over_volatility, {"volatility": True}),
    "noise": (SPIKY, SENSOR, grids.over_signal, {"noise": "t"}),
}


@pytest.fixture(scope="module")
def fits():
    return {name: jaxar.fit(y, family="gaussian", **options) for name, (_, y, _, options) in CASES.items()}


def height_of(name, y=None):
    truth, values, grid, _ = CASES[name]
    return lambda point: grid(unflatten(point, truth), values if y is None else y).log_densities.sum()


def within_error(samples, exact, slack=0.0):
    """Whether the mean of independent estimates is as near as their scatter allows."""
    samples = np.asarray(samples)
    allowed = stats.t.isf(1e-4 / np.size(exact), len(samples) - 1) * stats.sem(samples) + slack
    return (np.abs(samples.mean(0) - exact) <= allowed).all()


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_its_errors_and_its_likelihood(name, fits):
    fit, height = fits[name], height_of(name)
    estimate, (value, error) = flatten(fit.model), fit.log_likelihood(return_error=True)
    covariance = np.linalg.inv(-grids.hessian(height, estimate))
    errors, score = np.sqrt(np.diag(covariance)), grids.slopes(height, estimate, 1e-4 * np.eye(len(estimate))) / 1e-4
    assert fit.status == jaxar.Status.CONVERGED
    # SAEM stops at a Monte Carlo error of 0.05 standard errors.
    assert np.abs(covariance @ score / errors).max() < 4 * 0.05
    np.testing.assert_allclose(flatten(fit.standard_errors()), errors, rtol=0.15)
    assert abs(value - height(estimate)) < 4 * max(error, 0.03)


def test_the_volatility_and_the_quantiles_follow_the_grid(fits):
    fit, later = fits["volatility"], RETURNS[LENGTH:]
    model, exact = fit.model, grids.over_volatility(fit.model, RETURNS[:LENGTH])
    logs = np.log(exact.nodes)
    centre = exact.smooth @ logs
    spread, wanted = (
        np.sqrt(exact.smooth @ logs**2 - centre**2),
        [grids.quantile(logs, exact.smooth, q) for q in (0.1, 0.9)],
    )
    # A tenth quantile of 512 draws, worth a third as many independent ones, is off by 0.13 standard deviations.
    assert np.sqrt(np.mean(np.square((np.log(fit.volatility(0.8)) - [centre, *wanted]) / spread))) < 0.13

    ahead, centres = (
        grids.over_volatility(model, RETURNS).ahead[LENGTH:],
        model.intercept + model.phi * RETURNS[LENGTH - 1 : -1],
    )

    def chances(limits):
        return (ahead[: len(limits)] * stats.norm.cdf((limits - centres[: len(limits)])[:, None] / exact.nodes)).sum(1)

    limits = fit.predict(later, quantiles=[0.01, 0.9])
    np.testing.assert_allclose([*map(chances, limits)], np.outer([0.01, 0.9], np.ones(20)), rtol=0.05)
    np.testing.assert_allclose(fit.predict(later), centres)
    assert chances(fit.forecast(2).to_frame(0.9).upper.to_numpy()[:1]) == pytest.approx(0.95, abs=0.01)
    # Nothing that is said of a value depends on it, or on any after it.
    changed = fit.predict(np.r_[later[:10], 9 * later[10:]], quantiles=[0.01, 0.9])
    np.testing.assert_allclose(changed[:, :11], limits[:, :11], rtol=1e-6)
    assert (changed[0, 12:] < limits[0, 12:]).all()


def test_the_signal_and_the_fills_follow_the_grid(fits):
    fit, gaps = fits["noise"], np.isnan(SENSOR)
    exact, noise = grids.over_signal(fit.model, SENSOR), grids.law_of(fit.model.noise)
    centre = exact.smooth @ exact.nodes
    spread = np.sqrt(exact.smooth @ exact.nodes**2 - centre**2)
    wanted = [centre, *(grids.quantile(exact.nodes, exact.smooth, level) for level in (0.05, 0.95))]
    # Each of 512 draws gives a whole normal law, so this is no more than the error of their mean.
    assert np.sqrt(np.mean(np.square((np.array(fit.signal()) - wanted) / spread))) < 512**-0.5
    np.testing.assert_array_equal(fit.impute()[~gaps], SENSOR[~gaps])
    below = (exact.smooth[gaps] * noise.cdf(fit.interval(0.9)[0][gaps, None] - exact.nodes)).sum(1)
    places = [(exact.smooth[gaps] * noise.cdf(draw[gaps, None] - exact.nodes)).sum(1) for draw in fit.sample(16)]
    assert within_error(below, 0.05)
    assert stats.kstest(np.ravel(places), "uniform").pvalue > 1e-4
    np.testing.assert_allclose(fit.impute(causal=True)[gaps], (exact.ahead @ exact.nodes)[gaps], atol=spread.max() / 20)


def test_the_derivatives_of_the_likelihood_and_of_a_forecast():
    y, at, keys = RETURNS[:60], flatten(CLUSTERED), jax.random.split(KEY, 8)
    height, steps = height_of("volatility", y), 1e-4 * np.eye(len(at))

    def variance(point):
        exact = grids.over_volatility(unflatten(point, CLUSTERED), np.r_[y, np.nan])
        return exact.ahead[-1] @ exact.nodes**2

    def ours(point, key):
        return jaxar.log_likelihood(unflatten(point, CLUSTERED), y, key=key, tolerance=1.0)

    def forecast(point, key):
        return posterior.forecast(key, unflatten(point, CLUSTERED), y, 1, chains=16).variance[0]

    @jax.jit
    def all_of(key):
        twice = jax.jacfwd(lambda point: (jax.grad(ours)(point, key),) * 2, has_aux=True)
        return *twice(jnp.asarray(at)), jax.grad(forecast)(jnp.asarray(at), key)

    bends, scores, of_forecast = zip(*map(all_of, keys), strict=True)
    assert within_error(scores, grids.slopes(height, at, steps) / 1e-4)
    assert within_error(of_forecast, grids.slopes(variance, at, steps) / 1e-4)
    # Differences over 0.6 standard errors leave an error of about 0.6² / 12 of the curvature.
    hessian = grids.hessian(height, at)
    assert within_error(bends, hessian, 0.03 * np.sqrt(np.abs(np.outer(np.diag(hessian), np.diag(hessian)))))
    with pytest.raises(NotImplementedError, match="must be taken in the model"):
        jax.eval_shape(jax.hessian(lambda y: jaxar.log_likelihood(CLUSTERED, y)), y)


def test_the_derivative_of_an_estimate_in_the_data_and_in_a_known_value():
    y, direction = SENSOR[:80], np.random.default_rng(0).normal(size=80)

    def peak(shift, known):
        def depth(point):
            model = jaxar.AR(point[0], point[1:2], jaxar.Gaussian(np.exp(point[2])), noise=jaxar.Gaussian(known))
            return -grids.over_signal(model, y + shift * direction).log_densities.sum()

        return optimize.minimize(depth, [0.2, 0.85, 0.0], jac="3-point", options={"gtol": 1e-7}).x[1]

    def ours(shift, known):
        options = {"family": "gaussian", "noise": "gaussian", "fixed": {"noise.sigma2": known}}
        return jaxar.saem.run(KEY, y + shift * direction, **options).model.phi[0]

    wanted = grids.slopes(lambda point: peak(*point), np.array([0, 0.8]), 0.01 * np.eye(2)) / 0.01
    np.testing.assert_allclose(jax.jit(jax.grad(ours, (0, 1)))(0.0, 0.8), wanted, rtol=0.01)


def test_without_the_effect_a_fit_ends_at_the_bound_and_can_leave_it_again(fits):
    model, status = jaxar.AR(0.2, [0.6], jaxar.Gaussian(1.0)), jaxar.Status
    calm = np.array([jaxar.simulate(key, model, LENGTH) for key in jax.random.split(KEY, 8)])
    for name, wanted in {"volatility": status.VOLATILITY_AT_BOUND, "noise": status.NOISE_AT_BOUND}.items():
        calm[:, 9] = np.nan if name == "noise" else calm[:, 9]
        each = [jaxar.fit(y, family="gaussian", **CASES[name][3]) for y in calm]
        bounded = [(fit, y) for fit, y in zip(each, calm, strict=True) if fit.status == wanted]
        # Two idle parameters gain over 2 with a chance of at most exp(-2).
        assert len(bounded) >= stats.binom.ppf(1e-3, len(calm), 1 - np.exp(-2))
        fit, y = bounded[0]
        assert fit.converged
        assert fit.model.phi == pytest.approx(jaxar.fit(y, family="gaussian", method="em").model.phi, abs=0.005)
        assert np.isnan(flatten(fit.standard_errors())).tolist() == [False] * 3 + [True] * 2
    again = fit.apply(SENSOR, refit=True)
    apart = (flatten(again.model) - flatten(fits["noise"].model)) / flatten(fits["noise"].standard_errors())
    assert np.abs(apart).max() < 4 * 0.05 * np.sqrt(2)


def test_a_halt_does_no_harm_and_diagnose_points_to_the_volatility(fits):
    fit, halted = fits["volatility"], np.r_[RETURNS[: LENGTH - 30], np.zeros(30)]
    found, shorter = (jaxar.fit(y, family="gaussian", volatility=True) for y in (halted, halted[:-30]))
    np.testing.assert_array_equal(flatten(found.model), flatten(shorter.model))
    assert "30 zeros or repeats" in found.notes[0]
    steady = jaxar.fit(jaxar.simulate(KEY, CLUSTERED, 2000), family="gaussian")
    assert steady.diagnose().advice["variance"] == "try volatility=True"
    assert fit.diagnose().advice["variance"] == ""


def test_the_commands_and_the_plots(fits, tmp_path, capsys):
    table = str(tmp_path / "y.csv")
    assert main(["simulate", "--family", "gaussian", "--volatility", "0.9,0.3", "--length", "250", "-o", table]) == 0
    picture = ["--plot", str(tmp_path / "y.png"), "--plot-kind", "volatility"]
    assert main(["fit", table, "--family", "gaussian", "--volatility", "--json", *picture]) == 0
    (found,) = json.loads(capsys.readouterr().out)["series"]
    for name, true in {"volatility.persistence": 0.9, "volatility.sigma2": 0.3}.items():
        value = found["parameters"][name]
        assert abs(np.log(value / true)) < 4 * found["standard_errors"][name] / value
    np.testing.assert_allclose(fits["noise"].plot("signal").axes[0].lines[0].get_ydata(), fits["noise"].signal().point)
    with pytest.raises(ValueError, match="for a fit with volatility=True"):
        fits["noise"].volatility()


def test_a_sweep_of_both_layers_with_a_season_in_single_precision():
    truth = {"phi": [0.8], "sigma2": 1, "volatility": {"persistence": 0.9, "sigma2": 0.3}, "noise": {"sigma2": 0.3}}
    terms = {"family": "gaussian", "seasons": {"7": 1}}
    estimator = terms | {"volatility": True, "noise": "gaussian", "dtype": "float32", "tolerance": 0.4}
    estimator["fixed"] = {"noise.sigma2": 0.3}
    config = {"replications": 8, "lengths": 500, "models": truth | terms | {"beta": [1, -2]}, "estimators": estimator}
    table = jaxar.sweep(config | {"gaps": {"kind": "random", "fraction": 0.1}}).table
    names = ["phi[0]", "beta[0]", "beta[1]", "volatility.persistence", "volatility.sigma2"]
    assert within_error(table[names], [0.8, 1, -2, 0.9, 0.3])
    assert table["volatility.sigma2"].median() > 0.1


@pytest.mark.parametrize(
    ("name", "options"),
    [("hang_seng_returns", {"volatility": True}), ("jumps_in_noise", {"noise": "gaussian"})],
)
def test_a_reference_case_with_t_innovations(shared, name, options):
    case, y = json.loads((shared / "latent/exact.json").read_text())[name], pd.read_csv(shared / f"latent/{name}.csv").y
    fit = jaxar.fit(y, **options)
    found = flatten(fit.model)[[fit.parameter_names.index(one.replace("phi", "phi[0]")) for one in case["names"]]]
    assert np.abs((found - case["estimate"]) / case["standard_errors"]).max() < 4 * 0.05
    assert fit.log_likelihood() == pytest.approx(case["log_likelihood"], abs=0.3)
