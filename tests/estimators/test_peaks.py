"""A t likelihood with several peaks. A fit started at the truth shows a height that the default must reach."""

import jax
import numpy as np
import oracles
import pytest
from scipy import stats

import jaxar

PHI = (0.9, 0.12, -0.16)


def height(vector, y):
    intercept, *phi, sigma2, nu = vector
    return np.nansum(stats.t.logpdf(y[1:] - intercept - phi[0] * y[:-1], nu, scale=sigma2**0.5))


@pytest.mark.parametrize("places", [[90], [0], [40, 90, 150], [90, 91, 92]], ids=str)
@pytest.mark.parametrize("sentinel", [-999, 1e7])
def test_sentinels_do_not_lead_to_a_lower_peak(places, sentinel):
    y, _ = oracles.simulate(0, (4, 300), intercept=3, phi=(0.85,), sigma=1, nu=None)
    y[:, places] = sentinel
    start = jaxar.AR(3.0, [0.85], jaxar.StudentT(1.0, 2.0))
    found, known = (oracles.vector(jaxar.fit(y, init=init).model) for init in (None, start))
    for ours, theirs, own in zip(found, known, y, strict=True):
        assert height(ours, own) > height(theirs, own) - 0.01


def test_a_sentinel_among_values_with_few_complete_windows():
    y, _ = oracles.simulate(1, (4, 500), intercept=3, phi=(0.85,), sigma=1, nu=None)
    y[:, 30::3] = y[:, 31::3] = y[:, :20] = np.nan
    y[:, 25] = -999
    # The standard error of phi is about 0.03, and the lower peak is at 0.
    assert jaxar.fit(y).model.phi == pytest.approx(0.85, abs=0.15)


@pytest.mark.filterwarnings("ignore:.*least weight")
def test_a_sentinel_does_not_mislead_a_mixture():
    y, _ = oracles.simulate(2, 300, intercept=3, phi=(0.85,), sigma=1, nu=None)
    y[90] = -999
    assert jaxar.fit(y, family="t-mixture").model.phi == pytest.approx(0.85, abs=0.15)


def test_cauchy_jumps_beside_gaps():
    """Climbing from the complete windows ends 9 to 23 short on these series, whose highest peaks have no rivals."""
    rng, full = np.random.default_rng([0, 1]), oracles.simulate(0, (1570, 500), phi=PHI, nu=1)[0]
    y, chosen = full.copy(), [281, 902, 1213, 1510, 1547, 1569]
    for row in y:
        row[rng.choice(np.arange(3, 499), 100, replace=False)] = np.nan
    found, known = (
        jaxar.fit(y[chosen], 3, init=init) for init in (None, jaxar.AR(1.0, PHI, jaxar.StudentT(0.01, 1.0)))
    )
    # On one peak the predictions agree to a few scales, and those of the lower peaks are 12 to 1,700 scales off.
    lags = np.lib.stride_tricks.sliding_window_view(full[chosen], 3, axis=1)[..., ::-1]
    assert np.abs(np.einsum("stp,sp->st", lags, found.model.phi - known.model.phi)).max() < 5 * 0.1


def test_the_pure_function_searches_as_fit_does():
    _, y = oracles.simulate(3, 300, nu=0.8)
    y[np.nanargmax(np.abs(np.diff(y))) + 1] = np.nan
    state = jaxar.saem.init(jax.random.key(0), y)
    np.testing.assert_allclose(state.model.phi, jaxar.fit(y).trace.phi[0], rtol=1e-6)
