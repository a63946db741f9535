"""What the common methods mean for a system of series."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxar
from jaxar._api.base import posterior_of
from jaxar._models.ar import flatten

PHI, MIXING = (
    np.array([[0.6, 0.2, 0], [0, 0.5, 0.1], [0.2, 0, 0.4]]),
    np.array([[1, 0, 0], [0.9, 0.4, 0], [0.7, 0, 0.7]]),
)
ROWS = 60


def systems(count, rows=ROWS):
    y = np.random.default_rng(0).normal(size=(count, rows + 50, 3)) @ MIXING.T
    for time in range(1, y.shape[1]):
        y[:, time] += 1 + y[:, time - 1] @ PHI.T
    return y[:, 50:].mT + np.arange(rows) / 10


WHOLE = pd.DataFrame(systems(1)[0].T, columns=list("abc"))
Y = WHOLE.mask(np.arange(3 * ROWS).reshape(-1, 3) % 17 == 12)


@pytest.fixture(scope="module")
def fit():
    return jaxar.fit_var(Y, family="gaussian", trend=1)


def test_columns_in_another_order_take_their_own_parameters_and_errors(fit):
    other = fit.apply(Y[["c", "a", "b"]]).apply(Y[["b", "c", "a"]])
    shared = [name for name in fit.parameter_names if name in other.parameter_names]
    shared += [f"se_{name}" for name in shared]
    pd.testing.assert_frame_equal(other.to_frame()[[*shared, "aic"]], fit.to_frame()[[*shared, "aic"]])
    np.testing.assert_array_equal(other.model.innovations.scatter[0, 2], fit.model.innovations.scatter[1, 0])


def test_an_empty_series_is_filled_from_the_others(fit):
    filled = fit.apply(Y.assign(b=np.nan)).impute(edges=True)["b"]
    assert np.std(filled - WHOLE["b"]) < 0.75 * np.std(fit.decompose().loc["b", "rest"].dropna())
    with pytest.raises(ValueError, match="needs all its 3 series"):
        fit.apply(Y[["a", "b"]])
    with pytest.raises(ValueError, match="needs all its 3 series"):
        fit["a"].apply(Y["a"])


def test_the_parts_sum_to_the_values_and_the_table_is_a_dataset(fit):
    parts = fit.decompose()
    np.testing.assert_allclose(parts.sum(axis=1, skipna=False), Y.T.to_numpy().ravel())
    np.testing.assert_allclose(np.diff(parts.loc["c", "trend"]), fit.model.beta[2, 0])
    assert fit.to_xarray()["phi[0, a, b]"].item() == fit.model.phi[0, 0, 1]


def test_the_error_of_the_estimates_adds_what_the_delta_method_says(fit):
    like, estimate, count = fit.model, flatten(fit.model), 1000

    def step_ahead(parameters):
        intercept, phi, beta = parameters[:3], parameters[3:12].reshape(3, 3), parameters[12:15]
        return beta * ROWS + intercept + phi @ (Y.to_numpy()[-1] - beta * (ROWS - 1))

    slopes = np.array([step_ahead(estimate + axis) - step_ahead(estimate - axis) for axis in np.eye(21) * 1e-5]) / 2e-5
    expected = np.diagonal(like.innovations.scatter + slopes.T @ fit.covariance() @ slopes)
    paths = np.array(fit.forecast(1, parameter_uncertainty=True).paths(count))[:, 0]
    np.testing.assert_allclose(paths.var(0), expected, rtol=4 * (2.3 / count) ** 0.5)
    plain, wide = (np.diff(fit.forecast(1, parameter_uncertainty=on).interval(), axis=0) for on in (False, True))
    assert (wide > plain).all()


def test_a_margins_correlations_are_those_of_the_lyapunov_equation(fit):
    (phi,), marginal = fit.model.phi, posterior_of(fit).marginal(1)
    variance = linalg.solve_discrete_lyapunov(phi, fit.model.innovations.scatter)
    first, second = ((np.linalg.matrix_power(phi, lag) @ variance)[1, 1] / variance[1, 1] for lag in (1, 2))
    np.testing.assert_allclose(
        marginal.correlations(2), [[first, second], [first, (second - first**2) / (1 - first**2)]]
    )


def test_one_system_of_a_batch_and_one_system_for_a_batch(tmp_path):
    y = systems(2)
    y[:, 1, 20] = np.nan
    batch = jaxar.fit_var(y, family="gaussian", trend=1)
    batch[1].save(tmp_path / "one.jaxar")
    for one in batch[1], jaxar.load(tmp_path / "one.jaxar"):
        np.testing.assert_array_equal(one.model.phi, batch.model.phi[1])
        np.testing.assert_allclose(one.sample(4), batch.sample(4)[:, 1])
    np.testing.assert_allclose(batch[1, 1].impute(), batch.impute()[1, 1])
    np.testing.assert_allclose(batch[1].apply(y).impute()[1], batch.impute()[1])
