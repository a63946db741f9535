"""Truncated normal laws, against SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxar._engines.wide.censored import period_of
from jaxar._models import truncated
from jaxar._results.quantiles import Mixture

LEVELS = np.array([1e-4, 0.01, 0.3, 0.5, 0.9, 0.999])
INTERVALS = [(-np.inf, np.inf), (-1, 2), (0, np.inf), (-np.inf, -5), (7.9, 9), (8.1, 9), (30, np.inf), (-30.02, -30)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("a", "b"), INTERVALS)
def test_draws_follow_the_inverse_distribution_function(a, b, dtype):
    mean, scale, low, high = np.array([1, 2, 1 + 2 * a, 1 + 2 * b], dtype)
    values = np.sort(truncated.draw(LEVELS.astype(np.float32), mean, scale, low, high))
    assert values.dtype == dtype
    # An interval below the mean is drawn from its other end.
    levels = np.sort(1 - LEVELS) if b < -a else LEVELS
    np.testing.assert_allclose(stats.truncnorm.cdf(values, a, b, 1, 2), levels, atol=2e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("a", "b"), [*INTERVALS, (0.5, 0.5 + 2**-16), (20, 20 + 2**-12), (300, np.inf)])
def test_the_mass_between_bounds(a, b, dtype):
    near = np.clip(0, a, b)
    exact = np.log(
        integrate.quad(lambda x: np.exp((near**2 - x**2) / 2), max(a, near - 9), min(b, near + 9 / max(near / 4, 1)))[0]
    )
    found = truncated.log_mass(*np.array([0, 1, a, b], dtype))
    np.testing.assert_allclose(found, exact + stats.norm.logpdf(near), rtol=2e-6, atol=2e-5)


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e6), st.floats(-1e6, 1e6), st.floats(0, 1e6) | st.just(np.inf))
def test_any_draw_is_finite_and_within_its_bounds(mean, scale, low, width):
    mean, scale, low, high = np.array([mean, scale, low, low + width], np.float32)
    values = np.asarray(truncated.draw(np.float32([2**-24, 0.5, 1 - 2**-24]), mean, scale, low, high))
    assert np.isfinite(values).all()
    assert ((values >= low - 1e-30) & (values <= high + 1e-30)).all()


def test_mixtures_of_truncated_normals():
    rng, bounds = np.random.default_rng(0), np.array(INTERVALS).T
    means, scales = rng.normal(size=(5, len(INTERVALS))), rng.uniform(0.8, 1.2, (5, len(INTERVALS)))
    law, parts = (
        Mixture(means, scales, bounds),
        stats.truncnorm(*((own - means) / scales for own in bounds), means, scales),
    )
    np.testing.assert_allclose(law.mean(), parts.mean().mean(0), atol=1e-7)
    for level in LEVELS:
        np.testing.assert_allclose(parts.cdf(law.quantile(level)).mean(0), level, atol=1e-6)


@given(st.sets(st.integers(1, 60), max_size=5), st.integers(1, 15))
def test_runs_that_move_together_share_no_window(lags, width):
    period = period_of(tuple(sorted(lags)), width)
    first, *others = (
        {start + own + lag for own in range(width) for lag in (0, *lags)} for start in range(0, 200, period)
    )
    assert not any(first & other for other in others)
