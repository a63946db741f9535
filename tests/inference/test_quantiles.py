"""Quantiles of mixtures of normals."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxar._results.quantiles import Mixture


@given(st.integers(2, 300), st.floats(0.3, 30), st.floats(0, 1000), st.floats(1e-6, 1 - 1e-6))
def test_a_quantile_has_its_level_however_heavy_or_far_apart_the_parts(draws, nu, apart, level):
    rng = np.random.default_rng(draws)
    means, scales = apart * rng.choice([-1, 1], (draws, 7)), rng.gamma(nu / 2, 2 / nu, (draws, 7)) ** -0.5
    found = stats.norm.cdf(Mixture(means, scales).quantile(level), means, scales).mean(0)
    np.testing.assert_allclose(stats.norm.ppf(found), stats.norm.ppf(level), atol=1e-4)


def test_a_value_that_is_unknown_or_certain_leaves_the_others_alone():
    means, scales = np.array([[0, np.nan, 3], [1, 0, 3]]), np.array([[1, 1, 0], [1, 1, 0.0]])
    np.testing.assert_allclose(Mixture(means, scales).quantile(0.5), [0.5, np.nan, 3], atol=1e-6)
