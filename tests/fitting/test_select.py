import json
import warnings

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from statsmodels.tsa import stattools

import jaxar
from jaxar._models.ar import flatten, unflatten

MIXTURE = jaxar.AR(0.0, [0.5], jaxar.StudentTMixture([0.4, 0.6], [-3.0, 3.0], [1.0, 0.5], [4.0, 4.0]))


def test_gaussian_reference_fits(shared):
    for case in json.loads((shared / "reference/gaussian.json").read_text()):
        y = pd.read_csv(shared / "data" / case["file"])[case["column"]]
        fit = jaxar.fit(y, case["order"], family="gaussian", transform=case.get("transform"))
        np.testing.assert_allclose(fit.model.phi, case["phi"], atol=1e-3)
        assert fit.log_likelihood() == pytest.approx(case["log_likelihood"], abs=1e-3)
        np.testing.assert_allclose(fit.standard_errors().phi, case["standard_error"][:-1], rtol=0.02)


def test_each_gaussian_series_gets_its_own_order():
    truths = [(0.0,), (0.8,), (0.5, -0.6)]
    y = np.stack([oracles.simulate(seed, 500, phi=phi, nu=None, missing=0.3)[1] for seed, phi in enumerate(truths)])
    choice = jaxar.select(y, 4, family="gaussian", penalty=15)
    assert choice.order.tolist() == [0, 1, 2]
    assert (choice.fit.model.phi != 0).tolist() == [[False, False], [True, False], [True, True]]
    table = choice.table
    np.testing.assert_allclose(choice.fit.log_likelihood(), table[table.chosen].log_likelihood, atol=1e-5)
    for criterion, penalty in ((None, 4), ("aic", 2), ("bic", np.log(350))):
        table = jaxar.select(y[:, :], 4, family="gaussian", criterion=criterion).table
        np.testing.assert_allclose(table.criterion, penalty * (table.order + 2) - 2 * table.log_likelihood)


def test_the_order_is_capped_where_the_data_cannot_support_it():
    with pytest.warns(jaxar.FitWarning, match="capped at 4"):
        choice = jaxar.select(np.random.default_rng(0).normal(size=22), 10, family="gaussian")
    assert choice.table.order.max() == 4


def test_candidates_of_all_families_score_the_same_observations():
    y, _ = oracles.simulate(0, 400, phi=(0.6,), nu=2)
    choice = jaxar.select(y, 2, family=["gaussian", "t"])
    table = choice.table.set_index(["family", "order"])
    assert (choice.family, choice.order, set(table.observations)) == ("t", 1, {398})
    for order in (0, 1, 2):
        design = np.column_stack([np.ones(398), y[1:-1], y[:-2]])[:, : order + 1]
        variance = np.linalg.lstsq(design, y[2:])[1][0] / 398
        assert table.log_likelihood["gaussian", order] == pytest.approx(-199 * (np.log(2 * np.pi * variance) + 1))
    assert table.log_likelihood["t", 1] == pytest.approx(
        oracles.lone_gap_likelihood(jaxar.fit(y[1:]).model, y[1:]), abs=1e-3
    )


def test_a_mixture_with_gaps_is_chosen_and_fitted_at_its_peak():
    y = np.array(jaxar.simulate(jax.random.key(0), MIXTURE, 500))
    y[5:-5:12] = np.nan
    choice = jaxar.select(y, 1, min_order=1, family="t-mixture")
    assert (choice.components, choice.table.components.tolist()) == (2, [1, 2, 3])
    fit = choice.fit
    estimate, errors = flatten(fit.model), flatten(fit.standard_errors())
    assert (np.abs(estimate - flatten(MIXTURE))[:-2] <= 4.5 * errors[:-2]).all()

    def likelihood(free):
        return oracles.lone_gap_likelihood(unflatten(np.r_[0, free[:2], 1 - free[1], free[2:]], MIXTURE), y)

    free = [1, 2, *range(4, 10)]
    gradient, hessian = oracles.derivatives(likelihood, estimate[free], 0.01 * errors[free])
    assert (np.abs(np.linalg.solve(hessian, gradient)) < 0.3 * errors[free]).all()
    np.testing.assert_allclose(errors[free], np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=0.1)

    shares, shocks = fit.responsibilities(), oracles.innovations(0, fit.model.phi, y)
    np.testing.assert_allclose(shares.sum(0)[1:], 1)
    assert shares[0, 1:][np.abs(shocks + 3) < 1].min() > 0.95


def test_no_component_collapses_onto_ties():
    y = np.random.default_rng(1).standard_t(5, 500)
    y[::60] = 0.25
    y[5:-5:12] = np.nan
    with warnings.catch_warnings(action="ignore", category=jaxar.FitWarning):
        family = jaxar.fit(y, family="t-mixture").model.innovations
    assert family.sigma2.min() > 0.9e-3 * family.sigma2.max()
    assert family.weights.min() * 458 > 9
    assert family.loc[0] <= family.loc[1]


def test_sample_correlations_keep_labels():
    frame = pd.DataFrame(oracles.simulate(0, (2, 200))[0].T, columns=["a", "b"])
    np.testing.assert_allclose(jaxar.acf(frame, 5).b, stattools.acf(frame.b, nlags=5))
    np.testing.assert_allclose(jaxar.pacf(frame, 5).a, stattools.pacf(frame.a, 5, method="ywm"))
