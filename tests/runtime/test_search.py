"""The search among peaks, for a few series of an accelerator's wide chunk."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxar._runtime import settle


@pytest.mark.parametrize(("count", "widths"), [(0, []), (3, [512]), (512, [512]), (513, [4096])])
def test_only_a_narrow_chunk_is_searched_and_each_series_gets_its_own_result(count, widths):
    wanted, seen = np.sort(np.random.default_rng(0).choice(4096, count, replace=False)), []
    marks, values = np.isin(np.arange(4096), wanted), np.arange(4096 * 2.0).reshape(-1, 2)

    def search(states):
        seen.append(len(states[0]))
        return states[0], states[1] + 0.5 * states[0][:, None]

    search.devices = [SimpleNamespace(platform="gpu")]
    _, found = settle._searched(search, [marks, values], wanted, 4096)
    np.testing.assert_array_equal(found, values + 0.5 * marks[:, None])
    assert seen == widths
