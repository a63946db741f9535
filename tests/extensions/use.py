"""Run against a copy of the package that holds the two files beside this one."""

import numpy as np
from scipy import optimize, signal, stats

import jaxar
from jaxar._cli.main import main

rng = np.random.default_rng(0)
y = signal.lfilter([1], [1, -0.6], rng.normal(size=200) * np.where(rng.random(200) < 0.1, 3, 1))
gaps = np.arange(5, 195, 10)
y[gaps] = np.nan
complete = ~np.isnan(np.diff(y))


def cost(vector):
    """A lone gap joins two innovations, each of which is narrow or wide."""
    intercept, phi, sigma2 = vector
    one, parts = (y[1:] - intercept - phi * y[:-1])[complete], [(0.9, sigma2), (0.1, 9 * sigma2)]
    two = y[gaps + 1] - intercept * (1 + phi) - phi**2 * y[gaps - 1]
    first = sum(share * stats.norm.pdf(one, scale=own**0.5) for share, own in parts)
    second = sum(a * b * stats.norm.pdf(two, scale=(u + phi**2 * v) ** 0.5) for a, u in parts for b, v in parts)
    return -np.log(first).sum() - np.log(second).sum()


fit, peak = jaxar.fit(y, family="contaminated"), optimize.minimize(cost, [0, 0.5, 1], method="Nelder-Mead")
estimate = np.r_[fit.model.intercept, fit.model.phi, fit.model.innovations.sigma2]
assert (np.abs(estimate - peak.x) < 0.3 * np.sqrt(np.diag(fit.covariance()))).all()
assert abs(fit.log_likelihood() + cost(estimate)) < 0.15
assert "Contaminated normal AR(1) by SAEM" in str(fit)
fit.save("fit.jaxar")
assert np.isfinite(jaxar.load("fit.jaxar").impute()).all()

fit = jaxar.fit(y, family="gaussian", method="least-squares")
np.testing.assert_allclose(np.r_[fit.model.phi, fit.model.intercept], np.polyfit(y[:-1][complete], y[1:][complete], 1))
assert "Gaussian AR(1) by least squares" in str(fit)

np.save("y.npy", y)
assert main(["fit", "y.npy", "--family", "contaminated"]) == 0
assert main(["fit", "y.npy", "--family", "gaussian", "--method", "least-squares"]) == 0
model = {"family": "contaminated", "phi": [0.6], "sigma2": 1}
estimator = {"family": "gaussian", "method": "least-squares"}
table = jaxar.sweep({"replications": 16, "lengths": 500, "models": model, "estimators": estimator}).table
assert abs(table.sigma2.mean() - 1.8) < 4.5 * table.sigma2.sem()
