"""What is found by quadrature: sums of t variates, and from them order-1 likelihoods and t forecasts."""

from types import SimpleNamespace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import jaxar
from jaxar._data.data import MAX_LENGTH
from jaxar._engines.common import sums
from jaxar._engines.common.layout import round_up
from jaxar._engines.packed import markov
from jaxar._results.scalar import assessment
from jaxar._runtime.workers import Workers


@given(st.floats(0.4, 100), st.floats(-3, 3), st.floats(-4, 4))
def test_a_sum_of_two_has_the_density_of_their_convolution(nu, weight, at):
    law = sums.transform(np.array([1.0, weight]), np.array(nu)).prod(0)
    nodes = np.sinh(np.linspace(-40, 40, 50_001))
    wanted = integrate.trapezoid(stats.t.pdf(nodes, nu) * stats.t.pdf(at - weight * nodes, nu), nodes)
    assert log_density(law, at) == pytest.approx(np.log(wanted), abs=1e-3)


@given(st.floats(0.4, 130), st.floats(0.5, 200), st.floats(0.001, 0.999), st.sampled_from([200, np.inf]))
def test_one_variate_has_students_density_and_its_derivatives(nu, weight, level, reach):
    at = np.clip(weight * stats.t.ppf(level, nu), -200, 200)
    law = sums.transform(np.full((1, 1), weight), np.full((1, 1), nu), reach)
    height, slope, bend = sums.log_density(law, np.zeros(1, int), np.array([at])).ravel()
    spread = nu * weight**2 + at**2
    assert height == pytest.approx(stats.t.logpdf(at, nu, scale=weight), abs=1e-3)
    assert slope == pytest.approx(-(nu + 1) * at / spread, abs=1e-2 * np.sqrt((nu + 1) / spread))
    assert bend == pytest.approx(-(nu + 1) * (spread - 2 * at**2) / spread**2, abs=1e-1 * (nu + 1) / spread)


@given(st.floats(0.6, 100), st.floats(0.002, 0.998))
def test_one_variate_has_students_quantiles(nu, level):
    found = sums.running_quantiles(np.ones((1, 1)), np.array([nu]), [level])
    assert found == pytest.approx(stats.t.ppf(level, nu), rel=1e-3, abs=1e-5)


def log_density(law, at):
    return sums.log_density(law.reshape(1, 1, -1), np.zeros(1, int), np.array([at]))[0].item()


@pytest.mark.parametrize(("nu", "at"), [(0.3, 1.0), (200.0, 1.0), (30.0, 9.0), (1.0, 1e6)])
def test_what_the_grids_cannot_resolve_is_nan(nu, at):
    law = sums.transform(np.ones(1), np.array([nu]))
    assert np.isnan(log_density(law, at))
    assert np.isnan(sums.running_quantiles(np.ones((1, 1)), np.array([nu]), [stats.t.sf(at, nu)]))


def cauchy_likelihood(vector, y):
    """Sums of Cauchy innovations are Cauchy, however long the gap."""
    (intercept, phi, sigma2, _), times = vector, np.flatnonzero(~np.isnan(y))
    drift, scale = (np.array([np.sum(own ** np.arange(steps)) for steps in np.diff(times)]) for own in (phi, abs(phi)))
    centre = phi ** np.diff(times) * y[times[:-1]] + intercept * drift
    return stats.cauchy.logpdf(y[times[1:]], centre, scale * sigma2**0.5).sum()


@pytest.mark.parametrize("phi", [-0.8, 0.0, 1.0, 1.01])
def test_long_gaps_in_a_batch_of_cauchy_series(phi):
    _, y = oracles.simulate(0, (3, 150), phi=(phi,), nu=1, missing=0.5)
    y[0, 40:110], y[1, :7], y[2, -30:] = np.nan, np.nan, np.nan
    vectors = np.array([[1, phi, 0.01, 1]]) * [[1, 1, 1, 1], [1.1, 1, 2, 1], [1, 0.99, 1, 1]]
    wanted = [cauchy_likelihood(*own) for own in zip(vectors, y, strict=True)]
    np.testing.assert_allclose(markov.log_likelihood(y, vectors), wanted, atol=1e-3)


@pytest.mark.parametrize(("phi", "nu"), [(0.5, 2.5), (-0.9, 1.2), (1.0, 20.0), (0.3, 50.0), (0.7, 99.0)])
def test_the_curvature_is_that_of_the_likelihood_by_plain_quadrature(phi, nu):
    y, _ = oracles.simulate(1, (1, 200), phi=(phi,), nu=nu)
    y[:, 5:-5:4] = np.nan
    (found,), (centre,) = markov.curvature(y, np.array([[1, phi, 0.01, nu]]))

    def likelihood(step):
        own = [1 + 0.1 * step[0] - centre * step[1], phi + step[1], 0.01 * np.exp(step[2])]
        return oracles.lone_gap_likelihood(oracles.t_model([*own, 1 / np.expm1(np.log1p(1 / nu) + step[3])]), y[0])

    units = 1 / np.sqrt(np.diagonal(found))
    _, hessian = oracles.derivatives(lambda step: likelihood(units * step), np.zeros(4), np.full(4, 0.01))
    np.testing.assert_allclose(units * found * units[:, None], -hessian, atol=1e-3)


def test_a_fit_takes_quadrature_where_it_holds_and_monte_carlo_elsewhere():
    y, _ = oracles.simulate(3, (3, 200))
    y[1, 51:] += 1e7 * 0.5 ** np.arange(149)
    y[:, 5:-5:9] = np.nan
    fit = jaxar.fit(y + 1e3)
    (values, errors), vectors = fit.log_likelihood(return_error=True), oracles.vector(fit.model)
    assert (errors > 0).tolist() == [False, True, False]
    for series, own in enumerate(y + 1e3):

        def likelihood(vector, own=own):
            return oracles.lone_gap_likelihood(oracles.t_model(vector), own)

        assert values[series] == pytest.approx(likelihood(vectors[series]), abs=1e-3 + 4.5 * errors[series])
        if not errors[series]:
            # Along these axes the Hessian is minus the identity, if the covariance is right. At the peak itself a
            # change of coordinates would leave it so, and the estimate is within about 0.05 of that.
            root = np.linalg.cholesky(fit.covariance()[series])
            step = np.full(4, 0.01)
            _, hessian = oracles.derivatives(
                lambda z, at=vectors[series], root=root: likelihood(at + root @ z), 0 * step, step
            )
            np.testing.assert_allclose(hessian, -np.eye(4), atol=0.03)


def test_a_forecast_from_known_values_has_exact_quantiles_and_one_from_a_gap_is_drawn():
    y, _ = oracles.simulate(4, (2, 200), phi=(0.9, -0.5), nu=1)
    y[1, -1] = np.nan
    fit = jaxar.fit(y, 2, fixed={"nu": 1})
    forecast, (intercept, *phi, sigma2, _) = fit.forecast(30), oracles.vector(fit.model)[0]
    past = oracles.signal.lfiltic([1], [1, *-np.array(phi)], y[0, :-3:-1])
    centre, _ = oracles.signal.lfilter([1], [1, *-np.array(phi)], np.full(30, intercept), zi=past)
    scale = np.abs(oracles.signal.lfilter([1], [1, *-np.array(phi)], np.arange(30) == 0)).cumsum() * sigma2**0.5
    found = forecast.quantile([0.001, 0.5, 0.9])
    np.testing.assert_allclose(found[:, 0], stats.cauchy.ppf([[0.001], [0.5], [0.9]], centre, scale), rtol=1e-4)
    np.testing.assert_allclose(forecast.point[0], centre)
    assert (np.diff(found[:, 1], axis=0) > 0).all()
    np.testing.assert_allclose(forecast.point[1], found[1, 1])
    # The default interval comes from the run that gave the point, and any other from a run of its own.
    np.testing.assert_allclose(forecast.interval()[::-1], forecast.quantile([0.975, 0.025, 0.3])[:2])


def test_the_longest_series_is_not_too_large_for_the_quadrature():
    cohort = SimpleNamespace(options=SimpleNamespace(workers=Workers.of), estimates=SimpleNamespace(parameters=None))
    seen = SimpleNamespace(values=np.broadcast_to(0.0, (1, round_up(MAX_LENGTH, 8))))
    batch, *_ = assessment._for_quadrature(cohort, seen)
    assert batch.size == 1
