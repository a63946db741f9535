"""Parameters that series share."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, signal, stats
from statsmodels.tools.numdiff import approx_hess

import jaxar
from jaxar._cli.main import main
from jaxar._results.scalar.pool import bias_of_score


def panel(count, length, phi, nu=np.inf, seed=0):
    rng = np.random.default_rng(seed)
    shocks = (
        stats.t.rvs(nu, size=(count, length + 100), random_state=rng)
        if nu < np.inf
        else rng.normal(size=(count, length + 100))
    )
    y = signal.lfilter([1], np.r_[1, -np.array(phi)], shocks)[:, 100:] * np.exp(rng.normal(size=(count, 1)) / 2)
    missing = (rng.random(y.shape) < 0.2) & (np.arange(length) >= len(phi))
    return np.where(missing, np.nan, y + 5 * rng.normal(size=(count, 1)))


def dense(y, intercept, phi, sigma2, stationary):
    """The log-likelihood of a Gaussian AR(1), from the covariance of all its values."""
    seen, mean = ~np.isnan(y), intercept / (1 - phi)
    covariance = sigma2 / (1 - phi**2) * linalg.toeplitz(phi ** np.arange(len(y)))[np.ix_(seen, seen)]
    whole = stats.multivariate_normal.logpdf(y[seen] - mean, cov=covariance)
    return whole - (0 if stationary else stats.norm.logpdf(y[0], mean, covariance[0, 0] ** 0.5))


@pytest.mark.parametrize("method", ["exact", "em"])
def test_two_gaussian_series_reach_the_peak_of_the_summed_likelihoods(method):
    y = panel(2, 60, [0.6])
    fit = jaxar.fit(y, family="gaussian", method=method, pool="phi")

    def cost(x):
        return -sum(dense(y[k], x[1 + k], x[0], x[3 + k], method == "exact") for k in (0, 1))

    model, errors = fit.model, fit.standard_errors()
    ours = np.r_[model.phi[0], model.intercept, model.innovations.sigma2]
    peak = optimize.minimize(
        cost,
        ours * 1.02,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-11, "maxiter": 5000, "maxfev": 5000},
    )
    np.testing.assert_allclose(ours, peak.x, atol=1e-4)
    np.testing.assert_allclose(fit.log_likelihood().sum(), -peak.fun, atol=1e-6)
    expected = np.sqrt(np.diag(np.linalg.inv(approx_hess(peak.x, cost))))
    np.testing.assert_allclose(np.r_[errors.phi[1], errors.intercept, errors.innovations.sigma2], expected, rtol=2e-3)
    assert fit.aic().sum() == pytest.approx(2 * peak.fun + 10)


def test_complete_t_series_reach_the_peak_too():
    y = [np.nan_to_num(values, nan=np.nanmedian(values)) for values in panel(3, 200, [0.5], 4)]
    model = jaxar.fit(y, pool=("phi", "nu")).model

    def cost(x):
        return -sum(
            stats.t.logpdf(one[1:], x[1], x[2 + k] + x[0] * one[:-1], x[5 + k]).sum() for k, one in enumerate(y)
        )

    ours = np.r_[model.phi[0], model.innovations.nu[0], model.intercept, model.innovations.sigma2**0.5]
    assert cost(ours) - optimize.minimize(cost, ours, method="BFGS").fun < 0.05**2 * len(ours) / 2


@pytest.mark.parametrize(
    ("phi", "options"),
    [
        ([0.5], {}),
        ([0.9], {"family": "gaussian"}),
        ([0.5, 0.2], {"family": "gaussian", "method": "em"}),
        ([0.5], {"family": "gaussian", "trend": 1}),
    ],
)
def test_short_series_give_phi_without_the_bias_of_their_levels(phi, options):
    fit = jaxar.fit(
        panel(2000, 30, phi, np.inf if options else 4), len(phi), pool=("phi", "nu")[: 2 - bool(options)], **options
    )
    assert fit.converged.all()
    assert np.ptp(fit.model.phi, 0).max() == 0
    np.testing.assert_allclose(fit.model.phi[0], phi, atol=0.02)
    assert any("is corrected" in note for note in fit.notes)


def test_the_stationary_correction_is_the_slope_of_the_restricted_likelihood():
    columns = np.c_[np.ones(12), np.arange(12)]

    def term(phi):
        covariance = linalg.toeplitz(jaxar.AR(0.0, phi, jaxar.Gaussian(1.0)).autocovariance(11))
        return -np.linalg.slogdet(columns.T @ np.linalg.solve(covariance, columns))[1] / 2

    phi, padded = np.array([0.5, -0.3, 0.2]), np.pad(columns, ((0, 4), (0, 0)))[None]
    np.testing.assert_allclose(bias_of_score(phi, padded, True)[0], optimize.approx_fprime(phi, term), atol=1e-5)


def test_a_straight_line_does_not_decide_for_the_others():
    y = panel(6, 60, [0.5])
    with pytest.warns(jaxar.FitWarning):
        fit = jaxar.fit(np.vstack([y, np.arange(60)]), family="gaussian", pool="phi")
    assert fit.status[-1] == jaxar.Status.DETERMINISTIC
    np.testing.assert_allclose(fit.model.phi[:-1], jaxar.fit(y, family="gaussian", pool="phi").model.phi, atol=1e-5)


def test_a_pool_works_with_the_rest(tmp_path):
    y = pd.DataFrame(panel(12, 80, [0.5], 4).T).add_prefix("s").assign(flat=1.0)
    with pytest.warns(jaxar.FitWarning, match="flat"):
        fit = jaxar.fit(y, pool=("phi", "nu"))
    errors = fit.standard_errors()
    assert fit.status[-1] == jaxar.Status.CONSTANT
    np.testing.assert_allclose(errors.phi[:-1], errors.phi[0, 0])
    assert abs(errors.phi[0, 0] / np.sqrt(0.75 / (12 * 64) * 0.7) - 1) < 0.3
    fit["s3"].save(tmp_path / "one")
    one = jaxar.load(tmp_path / "one")
    np.testing.assert_allclose(one.standard_errors().phi, errors.phi[3])
    assert np.isfinite(
        [
            one.forecast(3, parameter_uncertainty=True).interval(),
            one.impute(edges=True)[:3].to_numpy() * np.ones((2, 1)),
        ]
    ).all()
    with pytest.warns(jaxar.FitWarning, match="flat"):
        assert np.ptp(fit.apply(y[:60], refit=True).model.phi[:-1]) == 0
    y.iloc[:, :-1].to_csv(tmp_path / "in.csv", index_label="time")
    assert main(["fit", str(tmp_path / "in.csv"), "--pool", "phi,nu", "-o", str(tmp_path / "out.csv")]) == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["phi[0]"], fit.model.phi[0, 0], atol=0.2 * errors.phi[0, 0]
    )


@pytest.mark.parametrize(
    "options",
    [
        {"dtype": "float32"},
        {"random_walk": True, "order": 2},
        {"lags": [1, 4], "seasons": {6: 1}},
        {"fixed": {"nu": 4}},
        {"floor": -1},
    ],
    ids=str,
)
def test_a_pool_of_copies_is_the_fit_of_one(options):
    y, options = panel(1, 200, [0.5], 4)[0], dict(options)
    y = y - np.nanmedian(y)
    both = np.stack([y, y])
    if floor := options.pop("floor", None):
        y, both = (
            jaxar.Censored(np.where(one < floor, -np.inf, one), np.where(one < floor, floor, one)) for one in (y, both)
        )
    alone, pooled = jaxar.fit(y, **options), jaxar.fit(both, pool=("phi", "sigma2"), **options)
    errors = alone.standard_errors()
    assert (np.abs(pooled.model.phi - alone.model.phi) < 0.25 * errors.phi).all()
    np.testing.assert_allclose(pooled.standard_errors().phi[0] * np.sqrt(2), errors.phi, rtol=0.15)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pool": "nu", "family": "gaussian"}, "names 'nu'"),
        ({"pool": "phi", "fixed": {"phi": 0.5}}, "names 'phi'"),
        ({"pool": "phi", "family": "t-mixture"}, "mixture"),
        ({"pool": "phi", "family": "gaussian", "method": "ratio"}, "ratio"),
    ],
)
def test_what_cannot_be_pooled_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxar.fit(panel(2, 30, [0.5]), **options)
